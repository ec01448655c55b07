"""The kinds of data that users give."""

import zipfile

import numpy as np
import pytest
from PIL import Image

import wp_runtime
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import load_data
from wp_common.data.samples import ModelInterface

MODEL = ModelInterface({"image": (4, 6, 1)})
X = np.random.default_rng(0).integers(256, size=(5, 4, 6, 1), dtype=np.uint8)
Y = np.array([0, 2, 1, 2, 0])


@pytest.mark.parametrize("x", [X, X.astype("f4"), X.astype(">f8"), X[..., 0], np.asfortranarray(X)])
@pytest.mark.parametrize("y", [Y, Y[:, None], Y.astype("f4"), np.eye(3)[Y], Y.astype("u1")])
def test_types_and_label_forms_give_the_same_samples(x, y, tmp_path):
    np.savez(tmp_path / "data.npz", x=x, y=y)
    samples = load_data(tmp_path / "data.npz", MODEL).testing
    np.testing.assert_array_equal(samples.x[0], X)
    np.testing.assert_array_equal(samples.y, Y)


@pytest.mark.parametrize("dtype", ["u1", "f2", "f4", "f8"])
def test_types_give_the_same_outputs(dtype, tflite, samples):
    x = (samples["x"] > 0.5).astype("f4")
    np.testing.assert_array_equal(
        wp_runtime.run(tflite, x.astype(dtype)).rows, wp_runtime.run(tflite, x).rows
    )


def test_the_target_may_be_given_by_position(tflite, samples):
    assert len(wp_runtime.run(tflite, samples["x"], "host", None, 2).rows) == 2


def test_one_sample_and_a_split(tmp_path):
    for one in (X[:1], X[0], X[0, ..., 0]):
        np.save(tmp_path / "one.npy", one)
        np.testing.assert_array_equal(load_data(tmp_path / "one.npy", MODEL).testing.x[0], X[:1])
    np.savez(tmp_path / "split.npz", X_train=X[:3], y_train=Y[:3], X_test=X[3:], y_test=Y[3:])
    both = load_data(tmp_path / "split.npz", MODEL)
    assert (len(both.training), both.testing.y.tolist()) == (3, [2, 0])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": X.transpose(0, 2, 1, 3)}, r"\(5, 6, 4, 1\).*\(4, 6, 1\)"),
        ({"x": X * np.nan}, "NaN"),
        ({"x": X[:0]}, "no samples"),
        ({"x": np.array([{}], object)}, "pickled"),
        ({"x": np.array(["a"])}, "real numbers"),
        ({"x": X, "y": Y[:4]}, "5 samples"),
        ({"x": X, "y": np.array(list("abcde"))}, "class numbers"),
        ({"images": X}, "name the samples x"),
    ],
)
def test_bad_arrays_name_their_cause(arrays, message, tmp_path):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(WeightPoolError, match=message):
        load_data(tmp_path / "bad.npz", MODEL)


def test_bad_files_name_their_cause(tmp_path, monkeypatch):
    np.savez_compressed(path := tmp_path / "data.npz", x=np.zeros((9000, 4, 6, 1)))
    whole = path.read_bytes()
    for content, message in ((whole[:200], "damaged"), (b"1,2\n", "no NumPy file"), (b"", "empty")):
        path.write_bytes(content)
        with pytest.raises(WeightPoolError, match=message):
            load_data(path, MODEL)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("x", "not an array")
    with pytest.raises(WeightPoolError, match="real numbers"):
        load_data(path, MODEL)
    path.write_bytes(whole)
    monkeypatch.setattr("wp_common.data.arrays.MAX_DATA_BYTES", 100_000)
    with pytest.raises(WeightPoolError, match=r"unpacks to.*past the limit"):
        load_data(path, MODEL)


def test_an_untidy_image_folder_gives_the_same_samples(tmp_path):
    grey = Image.fromarray(np.full((4, 6), 90, np.uint8))
    files = {
        "a b/1.JPG": grey.convert("RGB"),
        "a b/2 é.png": grey,
        "a b/deeper/3.png": grey.convert("RGBA"),
        "café/4.gif": grey.convert("P"),
        "café/5.bmp": grey.resize((30, 10)),
        "café/6.png": Image.fromarray(np.full((4, 6), 90 << 8, np.uint16)),
    }
    for name, image in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        image.save(tmp_path / name)
    for name in ("a b/notes.txt", "café/broken.png", ".DS_Store"):
        (tmp_path / name).write_text("stray")
    with pytest.warns(WeightPoolWarning) as said:
        samples = load_data(
            tmp_path, ModelInterface({"image": (4, 6, 3)}, input_range=(0, 255))
        ).testing
    np.testing.assert_array_equal(samples.x[0], np.full((6, 4, 6, 3), 90))
    assert samples.y.tolist() == [0, 0, 0, 1, 1, 1]
    assert [str(warning.message)[:9] for warning in said] == ["Skipped 2"]
