"""WeightPoolCallback under the ways in which users call fit."""

import subprocess
import sys

import keras
import numpy as np
import pytest
import tensorflow as tf

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import chain, compiled, digits, distance_to_keras, small_classifier
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Samples
from wp_graph.formats.tflite import read_model
from wp_graph.pooling.clustering import find_pool
from wp_graph.pooling.layers import unit_vectors
from wp_graph.pooling.settings import PoolSettings
from wp_keras.training.fused_norm import fused_batch_norm
from wp_keras.training.optimizer import ProportionalAdam

X, Y = digits()
TRAIN, TEST = (X[:1280], Y[:1280]), (X[1280:], Y[1280:])


@pytest.fixture(scope="module")
def teacher():
    model = compiled(small_classifier())
    model.fit(*TRAIN, epochs=6, verbose=0)
    return model


def converted_accuracy(model):
    return wp_runtime.run(wp_convert.convert(model).model, Samples([TEST[0]], TEST[1])).accuracy


def state(model, name="pool"):
    return getattr(model.get_layer("second"), name).numpy()


def fit(model, *data, callbacks=(), **options):
    return model.fit(
        *data, callbacks=[*callbacks, wp.WeightPoolCallback()], verbose=0, **options
    ).history


@pytest.mark.parametrize("bits", [8, 3])
def test_validation_accuracy_is_the_converted_models_at_every_epoch(teacher, bits, tmp_path):
    pooled = compiled(wp.pool_model(teacher, activation_bits=bits))
    saver = keras.callbacks.ModelCheckpoint(tmp_path / "{epoch}.keras")
    history = fit(pooled, *TRAIN, epochs=3, validation_data=TEST, callbacks=[saver])
    for epoch, expected in enumerate(history["val_accuracy"], 1):
        assert converted_accuracy(tmp_path / f"{epoch}.keras") == pytest.approx(expected, abs=0.012)
    assert history["val_accuracy"][-1] > 0.92


@pytest.mark.parametrize("training", [True, False])
def test_fused_batch_norm_is_keras_own(training):
    x = tf.constant(np.random.default_rng(0).normal(3, 2, (16, 8, 8, 4)), tf.float32)

    def step(fused):
        model = chain((8, 8, 4), keras.layers.BatchNormalization())
        with fused_batch_norm(*[model] * fused), tf.GradientTape() as tape:
            tape.watch(x)
            y = model(x, training=training)
            loss = tf.reduce_sum(tf.sin(y))
        assert "call" not in vars(model.layers[-1])
        return [y, *tape.gradient(loss, [x, *model.trainable_weights]), *model.get_weights()]

    for ours, theirs in zip(step(True), step(False), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


def test_the_pull_keeps_latent_weights_nearer_to_their_pool_vectors(teacher):
    def distance(pull):
        keras.utils.set_random_seed(0)
        pooled = compiled(wp.pool_model(teacher), 0.01)
        pooled.fit(*TRAIN, epochs=3, callbacks=[wp.WeightPoolCallback(pull=pull)], verbose=0)
        entries = (state(pooled) * state(pooled, "pool_step"))[state(pooled, "indices").ravel()]
        bank = pooled.get_layer("second").layer.kernel.numpy().transpose(3, 0, 1, 2)
        return np.mean(np.square(unit_vectors(bank, 8) - entries))

    assert distance(1.0) < 0.7 * distance(0.0)


def test_layers_after_a_batch_norm_with_fixed_statistics_train_too():
    image = keras.Input((8, 8, 8))
    x = keras.layers.BatchNormalization()(image, training=False)
    pooled = wp.pool_model(keras.Model(image, keras.layers.Conv2D(8, 3, name="second")(x)))
    x = np.random.default_rng(0).normal(size=(64, 8, 8, 8))
    wp.cluster(pooled, x)
    before = state(pooled, "indices")
    pooled.compile(keras.optimizers.Adam(0.05), "mse")
    fit(pooled, x, x[:, 1:7, 1:7], epochs=2)
    assert np.mean(state(pooled, "indices") != before) > 0.2


def test_each_filter_takes_steps_of_its_own_size():
    sizes = np.array([0.0, 0.015, 1.5], "float32")
    kernels = [
        keras.Variable(np.ones((2, 2, 1, 1), "f") * each) for each in (sizes, sizes[:, None])
    ]
    ProportionalAdam(0.015).apply([tf.ones(each.shape) for each in kernels], kernels)
    for kernel in kernels:
        np.testing.assert_allclose(kernel.numpy()[0, 0].ravel(), 0.9 * sizes, rtol=1e-3)


def test_large_tensors_take_longer_steps_in_fine_tuning():
    starts = np.array([0.0, 0.1, 0.6, -100.0])
    variables = [keras.Variable(np.full(3, start, "float32")) for start in starts]
    ProportionalAdam(0.01).apply([tf.ones(3)] * len(starts), variables)
    steps = starts - [variable.numpy()[0] for variable in variables]
    np.testing.assert_allclose(steps, [0.01, 0.01, 0.04, 0.1], rtol=1e-3)


def test_ranges_start_from_the_data():
    pooled = compiled(wp.pool_model(small_classifier()), 1e-4)
    x = 40 + 20 * X[:320]
    fit(pooled, x, Y[:320])
    content = wp_convert.convert(pooled).model
    assert 255 * read_model(content).inputs[0].scale == pytest.approx(60)
    assert distance_to_keras(pooled, content, [x]) < 0.03


def test_restoring_the_best_weights_restores_indices_and_ranges(teacher, tmp_path):
    pooled = compiled(wp.pool_model(teacher))
    # The "best" epoch is the one of highest loss, so that it is not the last.
    stop = keras.callbacks.EarlyStopping("loss", mode="max", patience=2, restore_best_weights=True)
    fit(
        pooled,
        *TRAIN,
        epochs=3,
        callbacks=[stop, keras.callbacks.ModelCheckpoint(tmp_path / "{epoch}.h5")],
    )
    first, last = (wp_convert.convert(tmp_path / f"{epoch}.h5").twin for epoch in (1, 3))
    assert wp_convert.convert(pooled).twin == first != last


def test_a_checkpoint_resumes_in_a_new_process_with_its_pool(stored, tmp_path):
    script = (
        "import sys, keras, numpy, wp_keras as wp\n"
        "model, data = keras.saving.load_model(sys.argv[1]), numpy.load(sys.argv[2])\n"
        "model.compile('adam', 'sparse_categorical_crossentropy')\n"
        "for seed in (1, 2):\n"
        "    model.fit(data['x'], data['y'], callbacks=[wp.WeightPoolCallback(seed=seed)])\n"
        "model.save(sys.argv[3])\n"
    )
    paths = [tmp_path / "saved.keras", stored / "samples.npz", tmp_path / "resumed.keras"]
    model, data = compiled(wp.load_model(stored / "model.keras")), np.load(paths[1])
    fit(model, data["x"], data["y"])
    model.save(paths[0])
    subprocess.run([sys.executable, "-c", script, *paths], check=True)
    before, after = wp.load_model(paths[0]), wp.load_model(paths[2])
    np.testing.assert_array_equal(state(before), state(after))
    assert np.mean(state(before, "indices") == state(after, "indices")) > 0.6  # chance is 1/64
    assert not np.array_equal(state(before, "range_bounds"), state(after, "range_bounds"))


class Batches(keras.utils.PyDataset):
    def __len__(self):
        return 40

    def __getitem__(self, number):
        return tuple(array[32 * number : 32 * (number + 1)] for array in TRAIN)


SOURCES = {
    "tf.data": lambda: tf.data.Dataset.from_tensor_slices(TRAIN).batch(30),
    "tf.data of unknown length": lambda: SOURCES["tf.data"]().filter(lambda x, y: True),
    "PyDataset": Batches,
}


@pytest.mark.filterwarnings("ignore:Your input ran out")
@pytest.mark.parametrize("source", SOURCES)
def test_data_sources(teacher, source):
    pooled = compiled(wp.pool_model(teacher), steps_per_execution=3 if source == "tf.data" else 1)
    fit(pooled, SOURCES[source](), epochs=2)
    assert converted_accuracy(pooled) > 0.88


def test_a_distribution_strategy_on_two_logical_cpus(tmp_path):
    script = (
        "import sys, tensorflow as tf\n"
        "cpu = tf.config.list_physical_devices('CPU')[0]\n"
        "tf.config.set_logical_device_configuration(cpu, "
        "[tf.config.LogicalDeviceConfiguration()] * 2)\n"
        "import wp_keras as wp\n"
        "from tests.helpers.support import compiled, digits, small_classifier\n"
        "with tf.distribute.MirroredStrategy(['CPU:0', 'CPU:1']).scope():\n"
        "    pooled = compiled(wp.pool_model(small_classifier()), 0.01)\n"
        "x, y = digits()\n"
        "pooled.fit(x[:1280], y[:1280], epochs=4, callbacks=[wp.WeightPoolCallback()], verbose=0)\n"
        "pooled.save(sys.argv[1])\n"
    )
    prefix = f"import sys; sys.path[:0] = {sys.path!r}\n"
    subprocess.run([sys.executable, "-c", prefix + script, tmp_path / "model.keras"], check=True)
    assert converted_accuracy(tmp_path / "model.keras") > 0.85


def test_mistakes_name_their_cause(teacher):
    pooled = compiled(wp.pool_model(teacher))
    with pytest.raises(WeightPoolError, match=r"no pool yet.*WeightPoolCallback"):
        pooled.fit(*TRAIN, verbose=0)
    with pytest.raises(WeightPoolError, match="never clustered"):
        wp_convert.convert(pooled)
    with pytest.raises(WeightPoolError, match="not pooled"):
        wp_convert.convert(teacher)
    with pytest.raises(WeightPoolError, match="no WeightPool layer"):
        fit(compiled(small_classifier()), *TRAIN)
    wp.cluster(pooled, X[:8])
    with pytest.warns(WeightPoolWarning, match="without WeightPoolCallback"):
        compiled(pooled).fit(X[:8], Y[:8], verbose=0)
    kernel = pooled.get_layer("third").layer.kernel
    kernel.assign(kernel * np.nan)
    with pytest.raises(WeightPoolError, match=r"'third'.*NaN"):
        wp_convert.convert(pooled)


def test_a_rehearsal_gives_the_size_and_leaves_the_model_alone(teacher, stored):
    pooled = wp.pool_model(teacher, sparse=False)
    report = wp_convert.rehearse(pooled)
    assert report.file_bytes == pytest.approx((stored / "model.tflite").stat().st_size, rel=0.02)
    assert not pooled.get_layer("second").clustered


def test_fine_tuning_resumes_after_its_last_whole_epoch(teacher, tmp_path):
    begun, states = [], []

    class Interrupter(keras.callbacks.Callback):
        def on_epoch_begin(self, epoch, logs=None):
            begun.append(epoch)
            states.append([v.numpy() for v in self.model.weights + self.model.optimizer.variables])
            if begun == [0, 1, 2]:
                raise KeyboardInterrupt

    def tuned(pool_size=64, x=TRAIN[0]):
        return wp.fine_tune(
            wp.pool_model(teacher, pool_size),
            teacher,
            x,
            None,
            3,
            callbacks=[Interrupter()],
            checkpoint=tmp_path / "run",
        )

    with pytest.raises(KeyboardInterrupt):
        tuned()
    (notes := tmp_path / "run/notes.txt").write_text("the user's own")
    with pytest.raises(WeightPoolError, match=r"other options; .* a new folder"):
        tuned(pool_size=32)
    with pytest.raises(WeightPoolError, match="other options"):
        tuned(x=TRAIN[0] / 2)  # all shapes are the same
    assert converted_accuracy(tuned()) > 0.9
    assert list(notes.parent.iterdir()) == [notes]
    assert begun == [0, 1, 2, 2]
    for saved, restored in zip(*states[2:], strict=True):
        np.testing.assert_array_equal(restored, saved)


def test_the_bit_search_keeps_its_budget_and_no_more_bits(stored):
    pooled = wp.load_model(stored / "model.keras")

    def points():
        return 100 * np.mean(np.argmax(pooled(TEST[0]), axis=1) == TEST[1])

    full, cycles = points(), wp_convert.cycles_by_bits(pooled)
    [bits] = set(wp.search_bits(pooled, *TEST, 2.0).values())
    assert bits < 8 and points() >= full - 2
    for name in cycles:
        pooled.get_layer(name).activation_bits = bits - 1
    assert points() < full - 2
    widths = wp.search_bits(pooled, *TEST, 2.0, per_layer=True, cycles=cycles)
    assert points() >= full - 2
    assert sum(cycles[n][b - 1] for n, b in widths.items()) <= sum(
        c[bits - 1] for c in cycles.values()
    )
    assert converted_accuracy(pooled) == pytest.approx(points() / 100, abs=0.015)


@pytest.mark.parametrize("seed", range(6))
def test_a_pool_fits_its_lut_exactly(seed):
    rng = np.random.default_rng(seed)
    settings = PoolSettings(int(rng.integers(16, 257)), [4, 8, 16][seed % 3], [4, 8, 16][seed // 2])
    vectors = rng.standard_t(4, (2000, settings.group_size)).astype("float32")
    pool, step = find_pool(vectors, settings, seed)
    assert pool.shape == (settings.pool_size, settings.group_size) and np.abs(pool).max() <= 127
    assert max(np.maximum(sign * pool, 0).sum(axis=1).max() for sign in (1, -1)) < 2 ** (
        settings.lut_bits - 1
    )
    errors = np.square(vectors[:, None] - pool * step).sum(axis=2).min(axis=1)
    assert errors.mean() < 0.85 * np.square(vectors).sum(axis=1).mean()


def test_a_gradient_that_overflows_leaves_the_weights_finite():
    weights = keras.Variable(np.ones(4, "float32"))
    ProportionalAdam(0.01).apply([tf.constant([np.inf, np.nan, -1e30, 1.0])], [weights])
    np.testing.assert_allclose(weights.numpy(), [0.933, 1, 1.067, 0.933], atol=0.002)
