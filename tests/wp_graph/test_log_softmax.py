"""An output of log-probabilities."""

import keras
import numpy as np
from keras import layers

import wp_runtime
from benchmarks.synthetic import activation, single
from tests.fuzzers.originals import as_tflite, assert_imports
from tests.helpers.support import assert_works, chain, digits, inputs_for, op_kinds
from tests.tflm_ops.test_int8_kernels import assert_like_tflm as assert_cores_like_tflm
from tests.wp_graph.test_executor import assert_like_tflm
from wp_compress import compress


def classifier(shape=(4, 4, 8)):
    keras.utils.set_random_seed(0)
    convs = [layers.Conv2D(8, 3, padding="same", activation="relu") for _ in range(2)]
    return chain(shape, *convs, layers.Flatten(), layers.Dense(10, "log_softmax"))


def test_it_converts_from_keras_and_from_either_kind_of_tflite(tmp_path):
    x = inputs_for(model := classifier())
    conversions = [assert_imports(file, tmp_path, x) for file in as_tflite(model)]
    for conversion in [*conversions, assert_works(model, tmp_path)]:
        assert op_kinds(conversion.model)[-1] == "LOG_SOFTMAX"
        assert conversion.report.meanings == ["classes"]


def test_any_scale_and_any_number_of_classes_gives_the_bytes_of_tflm():
    rng = np.random.default_rng(0)
    graphs = [
        single(
            "LOG_SOFTMAX", [activation((6, depth), scale, 3)], activation((6, depth), 1 / 16, 127)
        )
        for depth in (1, 2, 10, 1000)
        for scale in (1e-4, 0.03, 0.121, 0.125, 0.5, 3, 20)
    ]
    for graph in graphs:
        assert_like_tflm(rng, graph, 20)
    assert_cores_like_tflm(rng, graphs)


def test_a_classifier_that_ends_in_it_is_tuned_and_judged_by_its_classes():
    (x, y), model = digits(), classifier((8, 8, 1))
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    model.fit(x[:1280], y[:1280], epochs=6, verbose=0)
    result = compress(model, x[:1280], terms=2, epochs=1, accuracy_budget=3)
    [scores] = wp_runtime.run(result.conversion.model, x[1280:]).real_outputs
    was, now = (np.mean(np.argmax(each, 1) == y[1280:]) for each in (model(x[1280:]), scores))
    assert "points, within" in result.summary and now > was - 0.03 > 0.8
    np.testing.assert_allclose(np.exp(scores).sum(axis=1), 1, atol=0.04)
