"""What a model's outputs mean, and the loss, augmentation, score and warnings that follow."""

import json
import os
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers
from PIL import Image
from scipy.special import expit, softmax

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import chain, compiled, digits, small_classifier
from wp_cli import convert, run
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Data, Samples, conform_labels
from wp_common.losses import class_weights
from wp_common.sampling import Reservoir
from wp_common.task import Task
from wp_compress import compress
from wp_keras.graphs.importing import graph_of
from wp_keras.training.augmentation import harmless_changes, mirror

X, Y = digits()
RNG = np.random.default_rng(0)
LABELS = RNG.integers(4, size=600)
LOGITS = 4 * np.eye(4)[LABELS] + RNG.normal(size=(600, 4))
IS_FIRST = (LABELS == 0).astype(int)


@pytest.fixture(scope="module")
def classifier():
    model = compiled(small_classifier())
    model.fit(X[:1280], Y[:1280], epochs=6, verbose=0)
    return model


def fit(model, loss, x, y, **options):
    model.compile(keras.optimizers.Adam(0.005), loss)
    callbacks = [wp.WeightPoolCallback(calibration_samples=256)] * wp.is_pooled(model)
    model.fit(x, y, verbose=0, callbacks=callbacks, **options)
    return model


def on_device(model, x):
    return wp_runtime.run(wp_convert.convert(model).model, x).real_outputs[0]


@pytest.mark.parametrize(
    ("head", "output", "y", "meaning"),
    [
        ("", LOGITS, LABELS, "classes"),
        ("", LOGITS, None, "unknown"),
        ("", LOGITS[:, :1] - 2, IS_FIRST, "logit"),
        ("sigmoid", expit(LOGITS[:, :1] - 2), IS_FIRST, "probability"),
        ("sigmoid", expit(LOGITS[:, :1]), expit(LOGITS[:, :1]), "numbers"),
        ("", LOGITS[:, :1] / 4, IS_FIRST, "numbers"),  # a regression toward 0 and 1
        ("", LOGITS[:, [0, 1, 3, 2]], LABELS, "numbers"),  # an embedding, half right by luck
        ("", np.hstack([LOGITS, LOGITS**2]), 1 - IS_FIRST, "numbers"),  # an autoencoder
        ("", LOGITS.reshape(150, 2, 2, 4), LABELS.reshape(150, 4), "classes"),
    ],
)
def test_the_meaning_of_an_output(head, output, y, meaning):
    task = Task.implied([head], [output.shape[1:]]).given([head], [output], y)
    assert task.meanings == (meaning,)
    has_answers = meaning not in ("numbers", "unknown")
    assert task.accuracy([output], y) > 0.9 if has_answers else task.accuracy([output], y) is None


def test_a_grid_with_one_marked_cell_is_no_one_hot_row():
    marks = np.eye(4, dtype=int)[LABELS]
    np.testing.assert_array_equal(conform_labels(marks.reshape(-1, 2, 2), 600, [(2, 2, 2)]), marks)
    np.testing.assert_array_equal(conform_labels(np.eye(2)[marks], 600, [(4, 2)]), marks)
    np.testing.assert_array_equal(conform_labels(marks, 600, [(4, 2), (4,)]), LABELS)


def test_an_autoencoder_with_labels_stays_one():
    x = (RNG.normal(size=(600, 3)) @ RNG.normal(size=(3, 16)) + 3).astype("float32")
    keras.utils.set_random_seed(0)
    model = fit(chain((16,), layers.Dense(32, "relu"), layers.Dense(16)), "mse", x, x, epochs=8)
    result = compress(model, (x, IS_FIRST), terms=3, epochs=4, accuracy_budget=3)
    assert result.accuracy is None and "Output error" in result.summary
    ran = wp_runtime.run(result.conversion.model, Samples([x[:2]], np.array([0, 1])))
    assert ran.accuracy is None and result.conversion.report.meanings == ["numbers"]
    assert np.square(on_device(result.pooled, x) - model(x)).mean() < 0.03 * x.var(axis=0).mean()


def test_the_file_knows_which_head_has_the_classes_and_that_one_logit_is_a_logit():
    x = LOGITS.astype("float32")
    keras.utils.set_random_seed(0)
    hidden = layers.Dense(16, "relu")(inputs := keras.Input((4,)))
    model = keras.Model(inputs, [layers.Dense(2)(hidden), layers.Dense(1)(hidden)])
    losses = ["mse", keras.losses.BinaryCrossentropy(from_logits=True)]
    fit(model, losses, x, [x[:, 1:3], IS_FIRST], epochs=12)
    result = compress(model, (x, IS_FIRST), epochs=0)
    logits = np.asarray(model(x)[1])[:, 0]
    assert result.accuracy > 0.95 and result.conversion.report.meanings[1] == "logit"
    rows = np.flatnonzero((logits > 0.15) & (logits < 0.45))  # these alone look like probabilities
    samples = Samples([x[rows]], np.ones(len(rows), int))
    assert len(rows) and wp_runtime.run(result.conversion.model, samples).accuracy == 1


def test_a_grid_of_classes_is_scored_by_cell():
    x = RNG.normal(size=(400, 6, 8)).astype("float32")
    cells = x[..., :3].argmax(axis=-1)
    keras.utils.set_random_seed(0)
    model = chain((6, 8), layers.Conv1D(16, 1, activation="relu"), layers.Dense(3, "softmax"))
    fit(model, "sparse_categorical_crossentropy", x, cells, epochs=8)
    result = compress(model, (x, cells), terms=4, epochs=1, accuracy_budget=5)
    ran = wp_runtime.run(result.conversion.model, Samples([x], cells))
    assert ran.accuracy == np.mean(ran.outputs[0].argmax(axis=-1) == cells) > 0.85


def test_class_weights_are_read_from_the_probabilities():
    logits = RNG.normal(0, 1.5, (20_000, 3)) - [0, 0, 3]
    labels = (logits + RNG.gumbel(size=logits.shape)).argmax(axis=1)
    np.testing.assert_array_equal(class_weights(softmax(logits, axis=1), labels), 1)
    found = class_weights(softmax(logits + np.log([1, 1, 15]), axis=1), labels)
    np.testing.assert_allclose(found / found[0], [1, 1, 15], rtol=0.12)
    even = labels < 2
    np.testing.assert_array_equal(
        class_weights(softmax(logits[even, :2] + [0, 3], 1), labels[even]), 1
    )


def test_fine_tuning_keeps_the_recall_of_a_rare_class():
    y = (RNG.random(2000) < 0.05).astype(int)
    x = (RNG.normal(size=(2000, 16)) + 0.45 * y[:, None]).astype("float32")
    keras.utils.set_random_seed(0)
    model = chain((16,), layers.Dense(16, "relu"), layers.Dense(2, "softmax"))
    fit(model, "sparse_categorical_crossentropy", x, y, epochs=2, class_weight={0: 1, 1: 19})
    pooled = wp.fine_tune(wp.pool_model(model, pool_dense=True, terms=3), model, x, y, 4)
    before, after = (np.mean(np.argmax(each(x[y == 1]), axis=1)) for each in (model, pooled))
    assert before > 0.7 and after > before - 0.07


def test_a_class_that_loses_much_is_named(classifier):
    glaring = np.where((Y == 3)[:, None, None, None], 60 * X, X)  # past the range of the rest
    data = Data(Samples([X[:900]], Y[:900]), Samples([glaring[900:]], Y[900:]))
    with pytest.warns(WeightPoolWarning) as said:
        result = compress(classifier, data, epochs=0, terms=4)
    assert result.worst_class.label == 3 and "Class 3 lost most" in result.summary
    assert any("Class 3 fell" in str(each.message) for each in said)


@pytest.mark.parametrize("is_sided", [True, False])
def test_mirroring_must_be_harmless_to_rare_classes_too(is_sided):
    y = RNG.choice(3, 800, p=[0.94, 0.03, 0.03])
    x = np.zeros((800, 4, 4, 1), "float32")
    x[y == 1, 0, 0] = x[y == 2, 3 * (not is_sided), 3] = 1
    kernel = np.zeros((4, 4, 3))
    kernel[0, 0, 1] = kernel[3 * (not is_sided), 3, 2] = 9
    if not is_sided:
        kernel += kernel[:, ::-1]
    model = chain((4, 4, 1), layers.Flatten(), layers.Dense(3, "softmax"))
    model.set_weights([kernel.reshape(16, 3), np.array([4, 0, 0])])
    assert (mirror in harmless_changes(graph_of(model), x, y)) != is_sided


def test_the_reservoir_is_fair_and_keeps_the_extremes():
    kept, values = Reservoir(500, seed=0), np.arange(20_000.0)[:, None]
    values[777] = -1e6
    for batch in np.split(values, 200):
        kept.add([batch])
    [drawn] = kept.samples()
    assert len(np.unique(drawn)) == 500 and 9000 < np.median(drawn) < 11_000
    assert np.sort(kept.extremes[0].ravel()).tolist() == [-1e6, *range(8), *range(19_991, 20_000)]


def test_ranges_cover_data_that_comes_in_order():
    x = np.linspace(3, 0, 3000)[:, None, None] + 0.02 * RNG.normal(size=(3000, 4, 8))
    x, y = x.astype("float32"), x.mean(axis=(1, 2))[:, None]
    keras.utils.set_random_seed(0)
    model = chain((4, 8), layers.Conv1D(8, 3), layers.Flatten(), layers.Dense(1))
    pooled = wp.pool_model(fit(model, "mse", x, y, epochs=1), terms=4)
    fit(pooled, "mse", x, y, batch_size=100, shuffle=False)
    np.testing.assert_allclose(on_device(pooled, x[:5]), pooled(x[:5]), atol=0.05)
    assert on_device(pooled, x[:5]).min() > 2


def test_frozen_layers_are_named_by_fit_and_by_the_command_which_can_tune_them(
    classifier, tmp_path, capsys
):
    pooled = wp.pool_model(classifier, pool_size=16, group_size=16)
    for name in ("second", "third"):
        pooled.get_layer(name).trainable = False
    with pytest.warns(WeightPoolWarning, match="'second' and 1 more are pooled but frozen"):
        fit(pooled, "sparse_categorical_crossentropy", X[:256], Y[:256])
    pooled.save(path := tmp_path / "frozen.h5")
    assert convert.main([str(path)]) == 0 and "pooled but frozen" in capsys.readouterr().err
    result = compress(path, (X, Y), epochs=2)
    before, after = (each.get_layer("third").indices.numpy() for each in (pooled, result.pooled))
    assert (before != after).any() and result.accuracy > result.accuracy_before + 0.03
    assert not result.conversion.report.findings


def test_one_layer_that_does_most_of_the_harm_is_named():
    keras.utils.set_random_seed(0)
    big, small = (layers.Dense(8, name=name) for name in ("big", "small"))
    x = keras.Input((16,))
    model = keras.Model(x, big(x) + 0.05 * small(x))
    with pytest.warns(WeightPoolWarning, match="layer 'big' does most of the harm"):
        compress(model, RNG.normal(size=(1200, 16)), terms=1, epochs=0)


def test_a_folder_of_images_takes_the_pixel_range_of_training(classifier, tmp_path, capsys):
    for number, (image, label) in enumerate(zip(X[:500], Y, strict=False)):
        (folder := tmp_path / "images" / str(label)).mkdir(parents=True, exist_ok=True)
        Image.fromarray((255 * image[..., 0]).astype("uint8")).save(folder / f"{number}.png")
    classifier.save(tmp_path / "m.keras")
    data = ["--data", str(tmp_path / "images")]
    line = [str(tmp_path / "m.keras"), *data, "--epochs", "0", "--terms", "4"]
    assert convert.main(line) == 1 and "--pixel-range LOW HIGH" in capsys.readouterr().err
    assert convert.main([*line, "--pixel-range", "0", "1"]) == 0
    out, err = capsys.readouterr()
    assert "runs from 0 to 1" in out and "pixel-range" not in err
    assert run.main([str(tmp_path / "m.tflite"), *data, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["accuracy"] > 0.93
    with pytest.raises(WeightPoolError, match="in that range already"):
        wp_runtime.run(tmp_path / "m.tflite", 255 * X, pixel_range=(0, 1))


@pytest.mark.parametrize(("setting", "is_told"), [(None, True), ("0", False)])
def test_python_users_hear_of_onednn_and_importing_sets_nothing(setting, is_told):
    script = (
        "import os; before = dict(os.environ); from wp_keras.training import onednn\n"
        "assert before.get('TF_ENABLE_ONEDNN_OPTS') == os.environ.get('TF_ENABLE_ONEDNN_OPTS')\n"
        "onednn._pywrap_util_port.IsMklEnabled = lambda: False\n"
        "onednn.suggest_onednn(); onednn.suggest_onednn()"
    )
    kept = {name: value for name, value in os.environ.items() if "ONEDNN" not in name}
    kept |= {"TF_ENABLE_ONEDNN_OPTS": setting} if setting else {}
    done = subprocess.run([sys.executable, "-c", script], env=kept, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("twice as fast") == is_told


def test_the_command_tunes_a_tanh_after_batch_norm(tmp_path):
    stack = (
        layers.Conv2D(8, 3, use_bias=False),
        layers.BatchNormalization(),
        layers.Activation("tanh"),
    )
    chain((8, 8, 1), *stack, layers.Conv2D(8, 3)).save(tmp_path / "m.keras")
    np.save(tmp_path / "x.npy", X[:200])
    line = "m.keras --data x.npy --epochs 1 --terms 4 --json"
    command = [Path(sys.executable).with_name("wp-convert"), *line.split()]  # which has oneDNN on
    assert json.loads(subprocess.check_output(command, cwd=tmp_path))["output_error"] < 5


def test_a_frozen_backbone_is_tuned(classifier):
    (base := keras.models.clone_model(classifier)).set_weights(classifier.get_weights())
    base.trainable = False
    result = compress(chain((8, 8, 1), base), (X, Y), terms=1, epochs=1, accuracy_budget=5)
    assert all(layer.trainable for layer in result.pooled._flatten_layers())
    assert result.accuracy > result.accuracy_before - 0.05
