"""What it means for a model to work, and small models to try it on."""

import functools
from pathlib import Path

import keras
import numpy as np
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness
from wp_common.data.loading import Samples
from wp_convert.targets import F207
from wp_graph.executor import predict
from wp_graph.formats.tflite import read_model
from wp_keras.graphs.tracing import outputs_of, trace


def chain(shape, *stack):
    return keras.Sequential([keras.Input(shape), *stack])


def small_classifier(seed=0):
    """For the 8x8 digits."""
    keras.utils.set_random_seed(seed)
    return chain(
        (8, 8, 1),
        layers.Conv2D(16, 3, activation="relu", name="first"),
        layers.Conv2D(16, 3, use_bias=False, name="second"),
        layers.BatchNormalization(momentum=0.8),
        layers.ReLU(),
        layers.Conv2D(16, 3, activation="relu", name="third"),
        layers.Flatten(),
        layers.Dense(10, activation="softmax", name="scores"),
    )


def digits():
    from sklearn.datasets import load_digits

    data = load_digits()
    order = np.random.default_rng(0).permutation(len(data.target))
    return (data.images[order, ..., None] / 16).astype("float32"), data.target[order]


def compiled(model, rate=0.003, **options):
    model.compile(
        keras.optimizers.Adam(rate),
        "sparse_categorical_crossentropy",
        metrics=["accuracy"],
        **options,
    )
    return model


def inputs_for(model, count=32):
    rng = np.random.default_rng(0)
    return [rng.normal(size=(count, *x.shape)).astype("float32") for x in trace(model).inputs]


def trained(pooled, x):
    """Two steps toward its own outputs. Eagerly, since tracing takes far longer than they do."""
    traced = trace(pooled)
    targets = [np.asarray(y) for y in outputs_of(pooled, x)]
    pooled.compile(keras.optimizers.Adam(1e-4), "mse", run_eagerly=True)
    pooled.fit(
        keras.tree.pack_sequence_as(traced.input_structure, x),
        keras.tree.pack_sequence_as(traced.output_structure, targets),
        batch_size=len(x[0]) // 2,
        callbacks=[wp.WeightPoolCallback()],
        verbose=0,
    )
    return pooled


def distance_to_keras(pooled, content, x):
    """The largest RMS error of an output, as a share of that output's range."""
    outputs, errors = wp_runtime.run(content, Samples(x)).outputs, []
    for codes, tensor, real in zip(
        outputs, read_model(content).outputs, outputs_of(pooled, x), strict=True
    ):
        assert codes.shape == real.shape
        errors.append(
            np.sqrt(np.mean(np.square(codes - np.asarray(real) / tensor.scale - tensor.zero_point)))
            / 255
        )
    return max(errors)


def assert_converts(pooled, x, standalone=True, tolerance=0.02, force=False):
    conversion = wp_convert.convert(pooled, force=force)
    graph, run = read_model(conversion.model), wp_runtime.run(conversion.model, Samples(x))
    np.testing.assert_array_equal(run.rows, wp_runtime.run(conversion.twin, Samples(x)).rows)
    for ours, theirs in zip(predict(graph, x), run.real_outputs, strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert len(np.unique(run.rows)) > 1
    assert distance_to_keras(pooled, conversion.model, x) < tolerance
    if standalone:
        first = [tensor.quantized(array)[:1] for array, tensor in zip(x, graph.inputs, strict=True)]
        [outputs] = harness.outputs_on([harness.standalone(graph, first)], [F207])[F207]
        np.testing.assert_array_equal(np.concatenate(outputs), run.rows[0])
    return conversion


def assert_works(
    model, folder, x=None, standalone=True, tolerance=0.02, suffix=".keras", **options
):
    """It pools, trains, saves, converts and runs: with the twin's bytes, and close to Keras."""
    pooled = wp.pool_model(model, **options)
    x = x or inputs_for(pooled)
    if isinstance(model, keras.Model):
        for before, after in zip(outputs_of(model, x), outputs_of(pooled, x), strict=True):
            np.testing.assert_allclose(after, before, rtol=1e-3, atol=1e-4)
    trained(pooled, x).save(path := folder / f"pooled{suffix}")
    return assert_converts(wp.load_model(path), x, standalone, tolerance)


def layer_reports(conversion):
    return {layer.name: layer for layer in conversion.report.layers}


def op_kinds(content):
    return [op.kind for op in read_model(content).operators]


@functools.cache
def every_kind_of_layer():
    """A pooled classifier of five classes that uses most kernels, and samples for it."""
    keras.utils.set_random_seed(0)
    image = keras.Input((20, 20, 3))
    x = layers.MaxPooling2D(3, 2)(layers.Conv2D(24, 3, activation="relu")(image))
    y = layers.Conv2D(24, 3, padding="same", activation="relu")(x)
    y = layers.DepthwiseConv2D(3, padding="same")(y)
    x = layers.Conv2D(32, 1, activation="relu")(layers.Add()([x, y]))
    x = layers.DepthwiseConv2D(3, 3, activation="relu")(x)
    x = layers.Conv2D(18, 3, padding="same", activation="hard_silu")(x)
    scores = layers.Dense(5, "softmax")(layers.GlobalAveragePooling2D()(x))
    pooled = wp.pool_model(keras.Model(image, scores), terms=2)
    wp.cluster(pooled, samples := inputs_for(pooled, 8))
    return pooled, samples[0]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def error_of(command, line, capsys):
    """The one line that a refused command prints, having changed no file."""
    before = contents()
    try:
        status = command.main(line.split())
    except SystemExit as exit:
        status = exit.code
    out, err = capsys.readouterr()
    assert status and not out and err.count("\n") == 1 and contents() == before
    return err
