"""The magnitude of a spectrum that a model computes by itself, against ONNX Runtime."""

import numpy as np
import pytest

from tests.fuzzers.onnx_graphs import Net, imported, in_onnx_runtime
from wp_graph.formats.tflite import write_model
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_runtime.host import run_in_tflm


@pytest.mark.parametrize("is_split", [True, False])
def test_quiet_bins_keep_their_steps(is_split, tmp_path):
    net = Net((40,))
    mirrored = net.Pad("x", [0, 0, 0, 24], mode="reflect")
    if is_split:
        parts = net.Split(net.linear(mirrored, 32, 64), outputs=2, num_outputs=2, axis=1)
    else:
        parts = [net.linear(mirrored, 16, 64) for _ in range(2)]
    path = net.save(net.Sqrt(net.Add(*(net.Pow(x, 2.0) for x in parts))), path=tmp_path / "m.onnx")
    [x] = net.samples(200)
    x[100:] /= 20
    calibrate(graph := imported(path), [x])
    twin = twin_of(graph)
    [codes] = run_in_tflm(write_model(twin), [twin.inputs[0].quantized(x)])
    [theirs] = in_onnx_runtime(path, [x])
    errors = twin.outputs[0].dequantized(codes) - theirs
    assert np.std(errors[100:]) < 0.005 * theirs.max()
