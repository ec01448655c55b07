"""ONNX files and channels-first data in the commands, and files that must be refused."""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import onnx
import pytest
import tensorflow as tf
from PIL import Image

import wp_compress
import wp_keras as wp
import wp_runtime
from tests.fuzzers.onnx_graphs import Net, assert_like_onnx_runtime, in_onnx_runtime
from tests.fuzzers.originals import as_tflite
from tests.helpers import FIXTURES
from tests.helpers.support import error_of, op_kinds
from wp_cli import convert, run
from wp_common import WeightPoolError
from wp_graph.formats.onnx import reading
from wp_graph.formats.tflite.reading import Reader

pytestmark = pytest.mark.filterwarnings("ignore:The budget")  # these samples are few


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def classifier(shape=(3, 3, 3)):
    """Its input is a cube, so that no shape can tell the order of its data."""
    net = Net(shape)
    x = net.Relu(net.conv(net.Relu(net.conv("x", 8, 3, 3, 3, pads=[1] * 4)), 8, 8, 1, 1))
    return net, net.Softmax(net.linear(net.Flatten(x), 3, 8 * shape[1] * shape[2]))


def facts(command, line, capsys):
    assert command.main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_both_commands_take_the_models_own_data(capsys):
    net, y = classifier()
    [x], path = net.samples(200), net.save(y, save_as_external_data=True, size_threshold=0)
    np.savez("data.npz", x=x, y=in_onnx_runtime(path, [x])[0].argmax(axis=1))
    assert "--data DATA" in error_of(convert, "model.onnx --library net", capsys)
    assert "only on the host" in error_of(run, "model.onnx --data data.npz --on cortex-m4", capsys)
    assert facts(run, "model.onnx --data data.npz", capsys)["accuracy"] == 1

    line = "model.onnx --data data.npz --terms 4 --epochs 1 --keep-int8 gemm5 --library net"
    report = facts(convert, line, capsys)
    order = "channels last, as [3 rows][3 columns][3 channels]"
    assert order in report["changed_ends"][0] and order in Path("net/src/net.h").read_text()
    converted = Path("model.tflite").read_bytes()
    assert json.loads(Reader(converted).notes())["version"] == 3
    assert facts(run, "model.tflite --data data.npz", capsys)["accuracy"] > 0.9
    assert facts(run, "model.tflite --data data.npz --on cortex-m4 --limit 2", capsys)[
        "matches_host"
    ]
    facts(convert, "model.pooled.keras --board cortex-m3 -o again.tflite", capsys)
    assert facts(run, "again.tflite --data data.npz", capsys)["accuracy"] > 0.9


def test_images_and_arrays_of_either_order_give_the_same_answers():
    net = Net((3, "height", "width"))
    path = net.save(net.Flatten(net.GlobalMaxPool(net.conv("x", 4, 3, 2, 3))))
    pixels = net.rng.integers(256, size=(4, 5, 6, 3), dtype="u1")
    Path("images").mkdir()
    for number, image in enumerate(pixels):
        Image.fromarray(image).save(f"images/{number}.png")
    first = np.moveaxis(pixels, 3, 1)
    [right] = in_onnx_runtime(path, [first.astype("float32")])
    for data in ("images", first):
        found = wp_runtime.run(path, data, pixel_range=(0, 255))
        np.testing.assert_allclose(found.rows, right, 1e-5)
    result = wp_compress.compress(path, "images", epochs=0, terms=1, pixel_range=(0, 255))
    converted = result.conversion.model
    rows = [wp_runtime.run(converted, data).rows for data in ("images", first, pixels)]
    assert np.ptp(rows[0]) and (np.array(rows) == rows[0]).all()
    with pytest.raises(WeightPoolError, match=r"takes samples of \(3, 5, 6\)"):
        wp_runtime.run(converted, first[..., 1:])


def test_a_map_of_classes_is_scored_with_its_channels_last():
    net = Net((3, 4, 4))
    path, [x] = net.save(net.Softmax(net.conv("x", 4, 3, 1, 1), axis=1)), net.samples(40)
    [scores] = in_onnx_runtime(path, [x])
    result = wp_compress.compress(path, (x, scores.argmax(axis=1)), epochs=0, terms=1)
    assert result.accuracy > 0.95 and "gives output 0 with the channels last" in result.summary
    one_hot = scores == scores.max(axis=1, keepdims=True)
    given = wp_runtime.run(path, (x, one_hot))
    assert given.accuracy == 1
    np.testing.assert_allclose(given.real_outputs[0], scores, atol=1e-6)


def test_a_channels_first_recording_streams():
    net = Net((3, 12))
    x = net.Relu(net.conv(net.Relu(net.conv("x", 8, 3, 3)), 8, 8, 3))
    path = net.save(net.linear(net.Flatten(net.GlobalAveragePool(x)), 2, 8))
    recording = net.rng.normal(size=(3, 200)).astype("float32")
    windows = np.stack([recording[:, at : at + 12] for at in range(0, 189, 4)])
    result = wp_compress.compress(path, recording, epochs=0, terms=4, hop=4, board="cortex-m4")
    streamed = wp_runtime.run(result.conversion.model, recording, on="cortex-m4")
    [right] = in_onnx_runtime(path, [windows])
    assert streamed.board["matches_host"]
    assert np.std(streamed.real_outputs[0] - right) < 0.05 * np.std(right)


def test_a_channels_first_tflite_loses_its_transposes():
    rng = np.random.default_rng(0)
    kernels, dense = rng.normal(0, 0.3, (2, 3, 3, 3, 3)), rng.normal(0, 0.2, (27, 3))

    def network(inputs):
        [x] = inputs
        for kernel in kernels:
            y = tf.nn.conv2d(tf.transpose(x, (0, 2, 3, 1)), kernel, 1, "SAME")
            x = (
                tf.pad(tf.transpose(y, (0, 3, 1, 2)), [(0, 0), (0, 0), (1, 0), (0, 0)])[:, :, :3]
                + x
            )
        return [tf.matmul(tf.reshape(x, (1, 27)), dense.astype("float32"))]

    x = rng.normal(size=(64, 3, 3, 3)).astype("float32")
    for content in as_tflite(network, x=[x]):
        Path("theirs.tflite").write_bytes(content)
        result = wp_compress.compress("theirs.tflite", x, epochs=0, accuracy_budget=0.1)
        assert "TRANSPOSE" in [op.kind for op in Reader(content).graph().operators]
        assert "TRANSPOSE" not in op_kinds(result.conversion.model)
        assert "channels last" in result.changed_ends[0]
        [right] = wp_runtime.run(content, x).real_outputs
        [ours] = wp_runtime.run(result.conversion.model, x).real_outputs
        for found in (ours, wp.load_model("theirs.tflite")(x)):  # which keeps the file's order
            assert np.std(found - right) < 0.05 * np.std(right)


def test_a_converted_file_keeps_the_order_of_its_data_in_later_releases():
    folder = FIXTURES / "format3"
    stored = np.load(folder / "channels_first.npz")
    rows = wp_runtime.run(folder / "channels_first.tflite", stored["x"]).rows
    np.testing.assert_array_equal(rows, stored["outputs"])


def test_load_model_keeps_the_files_order():
    net, y = classifier((3, 4, 5))
    path, [x] = net.save(y), net.samples()
    np.testing.assert_allclose(wp.load_model(path)(x), in_onnx_runtime(path, [x])[0], atol=1e-5)


def refusals(name, capsys):
    np.save("x.npy", np.zeros((1, 3, 3, 3)))
    return "".join(
        {error_of(c, f"{name} --data x.npy", capsys).split(": ", 1)[1] for c in (convert, run)}
    )


def test_side_files_are_read_only_from_the_models_folder(tmp_path, capsys, monkeypatch):
    net, y = classifier()
    Path("inner").mkdir()
    options = {"save_as_external_data": True, "location": "side", "size_threshold": 0}
    assert_like_onnx_runtime(net.save(y, path="inner/model.onnx", **options), net.samples())
    Path("outside").write_bytes(weights := Path("inner/side").read_bytes())
    Path("inner/link").symlink_to(tmp_path / "outside")
    Path("inner/short").write_bytes(weights[:-1])
    for location, said in (
        *((each, "outside its folder") for each in ("../outside", tmp_path / "outside", "link")),
        *(("lost", "is missing"), ("short", "cut off")),
    ):
        model = onnx.load("inner/model.onnx", load_external_data=False)
        model.graph.initializer[-1].external_data[0].value = str(location)
        Path("inner/other.onnx").write_bytes(model.SerializeToString())
        assert said in refusals("inner/other.onnx", capsys)
    monkeypatch.setattr(reading, "MAX_FILE_BYTES", len(weights))
    assert "past the limit" in refusals("inner/model.onnx", capsys)


def test_files_that_are_damaged_old_huge_or_of_a_batch(capsys):
    net, y = classifier()
    whole = net.model(y).SerializeToString()
    old, huge, batched = (net.model(y) for _ in range(3))
    old.opset_import[0].version = 6
    huge.graph.initializer[0].dims[0] = 1 << 40
    batched.graph.input[0].type.tensor_type.shape.dim[0].dim_value = 32
    for content, said in (
        *((each, "cut off or damaged") for each in (whole[:-9], whole[:2], b"version https://git")),
        (old.SerializeToString(), "opset 6"),
        (huge.SerializeToString(), "100,000,000 weights"),
        (batched.SerializeToString(), "a batch of 32"),
    ):
        Path("model.onnx").write_bytes(content)
        assert said in refusals("model.onnx", capsys)


class Marker:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_a_pytorch_file_is_never_unpickled(capsys):
    for name in ("model.pt", "renamed.onnx"):
        with zipfile.ZipFile(name, "w") as archive:
            archive.writestr("model/data.pkl", pickle.dumps(Marker()))
    Path("plain.pth").write_bytes(pickle.dumps(Marker()))
    Path("old.bin").write_bytes(pickle.dumps(0x1950A86A20F9469CFC6C, 2) + pickle.dumps(Marker()))
    for name in ("model.pt", "renamed.onnx", "plain.pth", "old.bin"):
        assert refusals(name, capsys).count("torch.onnx.export(") == 1
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("package", ["onnx", "onnxruntime"])
def test_without_the_extra_the_error_gives_the_command(package, monkeypatch, capsys):
    net, y = classifier()
    net.save(y)
    monkeypatch.setitem(sys.modules, package, None)
    assert "pip install onnx onnxruntime" in refusals("model.onnx", capsys)


STOP_AT_ONNX_RUNTIME = """
import os, sys
class Spy:
    def find_spec(name, *_):
        if name == "onnxruntime":
            sys.exit(print(os.environ["ORT_DISABLE_TELEMETRY"]))
sys.meta_path.insert(0, Spy)
"""


@pytest.mark.parametrize(
    "use",
    [
        "from wp_graph.formats.onnx import read_onnx; read_onnx('model.onnx')",
        "import tests.fuzzers.onnx_graphs",
    ],
)
def test_telemetry_is_off_before_onnx_runtime_loads(use, request):
    command = [sys.executable, "-c", STOP_AT_ONNX_RUNTIME + use]
    env = os.environ | {"ORT_DISABLE_TELEMETRY": "0"}
    assert subprocess.check_output(command, cwd=request.config.rootpath, env=env).strip() == b"1"
