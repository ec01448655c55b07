"""Activations that TFLM has no int8 kernel for."""

import math
from functools import partial

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import wp_runtime
from tests.fuzzers.onnx_graphs import Net, assert_like_onnx_runtime
from tests.fuzzers.originals import as_tflite, assert_imports
from tests.helpers.support import assert_works, chain, inputs_for, op_kinds
from wp_common import WeightPoolError
from wp_convert.emit.tflm_source import tflm_header
from wp_graph.formats.tflite import read_model
from wp_graph.graph import Operator, Tensor
from wp_graph.operators import KINDS
from wp_keras.functions import Curve


def network(activation="gelu"):
    keras.utils.set_random_seed(0)
    convs = [layers.Conv2D(8, 3, padding="same", activation=activation) for _ in range(2)]
    return chain((4, 4, 8), *convs, layers.Flatten(), layers.Dense(4))


def test_its_curve_is_that_of_the_error_function():
    x = np.linspace(-12, 12, 999)
    exact = [each * (1 + math.erf(each / 2**0.5)) / 2 for each in x]
    np.testing.assert_allclose(
        KINDS["GELU"].in_float(Operator("GELU", [], None))(x), exact, atol=1e-6
    )


@pytest.mark.parametrize("approximate", [False, True])
def test_either_form_converts_from_either_kind_of_tflite(approximate, tmp_path):
    x = inputs_for(model := network(partial(keras.activations.gelu, approximate=approximate)))
    for file in as_tflite(model):
        assert op_kinds(assert_imports(file, tmp_path, x).model).count("GELU") == 2


def test_it_converts_from_keras_and_runs_on_tflm_and_on_a_core(tmp_path):
    conversion = assert_works(model := network(), tmp_path)
    assert op_kinds(conversion.model).count("GELU") == 2
    header = tflm_header(read_model(conversion.model), conversion.model, 1)
    assert all(f"Add{op}()" in header for op in ("Cast", "Add", "Gather")) and "Gelu" not in header
    [x] = inputs_for(model, 2)
    on_board = wp_runtime.run(conversion.model, x, on="cortex-m4")
    np.testing.assert_array_equal(on_board.rows, wp_runtime.run(conversion.model, x).rows)


def test_an_exponential_converts_from_every_format_and_is_told_from_a_gelu(tmp_path):
    keras.utils.set_random_seed(0)
    scaled = layers.Dense(8), layers.Rescaling(0.2), layers.Activation("exponential")
    x = inputs_for(model := chain((4, 8), layers.Conv1D(8, 1, activation="gelu"), *scaled))
    kinds = op_kinds(assert_works(model, tmp_path).model)
    assert (kinds.count("GELU"), kinds.count("EXP")) == (1, 1)
    for file in as_tflite(model):
        assert "EXP" in op_kinds(assert_imports(file, tmp_path, x).model)
    net = Net((8,))
    path = net.save(net.Exp(net.linear("x", 4, 8)), path=tmp_path / "model.onnx")
    assert "EXP" in [op.kind for op in assert_like_onnx_runtime(path, net.samples()).operators]


def test_a_table_holds_its_nearest_value_where_the_grid_passes_the_domain():
    x, y = Tensor("", (1,), "int8", (0.1,), (0,)), Tensor("", (1,), "int8", (0.02,), (0,))
    table = KINDS["CURVE"].table(Operator("CURVE", [x], y, {"Formula": "log(x)"}))
    assert (table[:129] == -128).all()
    np.testing.assert_allclose(y.real(table[129:]), np.log(np.arange(1, 128) / 10), atol=0.011)


def test_a_root_after_a_relu_has_a_finite_gradient():
    with tf.GradientTape() as tape:
        tape.watch(x := tf.constant([[0.0, 4.0]]))
        y = Curve("sqrt(x)")(x)
    np.testing.assert_array_equal(tape.gradient(y, x), [[0, 0.25]])


@pytest.mark.parametrize("formula", ["x.shape", "print(x)", "sqrt(", "sqrt()"])
def test_a_saved_formula_is_never_run_as_code(formula):
    with pytest.raises(WeightPoolError, match="unknown formula"):
        Curve(formula)
