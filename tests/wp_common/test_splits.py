"""Splits and labels under the names that users give them, and data files that are damaged."""

import io

import numpy as np
import pytest
from PIL import Image

from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Data, load_data
from wp_common.data.samples import ModelInterface

pytestmark = pytest.mark.filterwarnings("error::wp_common.WeightPoolWarning")
MODEL = ModelInterface({"image": (2, 3, 1)}, input_range=(0, 255))
X = np.random.default_rng(0).integers(256, size=(9, 2, 3, 1), dtype=np.uint8)
Y = np.array([0, 1, 1, 0, 1, 0, 0, 1, 1])
ROWS = {"train": slice(4), "validation": slice(4, 7), "test": slice(7, 9)}


def labels_by_split(data):
    return {
        name: part.y if part.y is None else part.y.tolist() for name, part in data.splits.items()
    }


@pytest.mark.parametrize(
    "names",
    [
        {"train": "X labels"},
        {"train": "x_train y", "test": "x_test y_test"},
        {"train": "x y_train", "validation": "x_val y_val", "test": "xTest yTest"},
        {"train": "train_image train_labels", "validation": "Valid_X valid-targets"},
        {"validation": "x_validation y_validation", "test": "x_test y"},
        {"validation": "x_dev y"},
    ],
)
def test_arrays_are_read_under_their_usual_names(names, tmp_path):
    arrays = {"mean": np.float32(3)}
    for split, pair in names.items():
        arrays |= zip(pair.split(), (X[ROWS[split]], Y[ROWS[split]]), strict=True)
    np.savez(tmp_path / "data.npz", **arrays)
    for source in (tmp_path / "data.npz", arrays):
        data = load_data(source, MODEL)
        assert labels_by_split(data) == {split: Y[ROWS[split]].tolist() for split in names}
        np.testing.assert_array_equal(data.training.x[0], X[ROWS[next(iter(names))]])
        np.testing.assert_array_equal(data.testing.x[0], X[ROWS[list(names)[-1]]])


def test_a_split_in_memory_may_be_a_pair_or_an_array():
    data = load_data(Data(X, validation=(X[:2], np.eye(2))), MODEL)
    assert labels_by_split(data) == {"train": None, "validation": [0, 1]}


@pytest.mark.parametrize(
    ("name", "array"), [("truth", Y), ("x_holdout", X[:2]), ("y_test", Y[:2]), ("X", X)]
)
def test_an_array_that_is_left_over_is_named(name, array):
    with pytest.warns(WeightPoolWarning, match=rf"\['{name}'\] are not read"):
        load_data({"x_train": X, name: array}, MODEL)


def test_labels_that_fit_no_split_are_refused():
    with pytest.raises(WeightPoolError, match=r"holds \['x_test', 'x_train', 'y'\]"):
        load_data({"x_train": X[:4], "x_test": X[4:], "y": Y}, MODEL)


def folder_of(root, places):
    for place in places.split():
        (root / place).mkdir(parents=True)
        for name in ("1.png", "2.png"):
            Image.fromarray(X[0, ..., 0]).save(root / place / name)
    (root / ".DS_Store").write_text("stray")
    return root


@pytest.mark.parametrize(
    ("places", "classes", "splits"),
    [
        ("Train/a Train/b Test/b", "a b", "train test"),
        ("training/a validation/b", "a b", "train validation"),
        ("pets/v2/a pets/v2/b", "a b", "train"),
        ("pets/valid/a pets/TestSet/b", "a b", "validation test"),
        ("train_test/train/a train_test/test/b", "a b", "train test"),
        ("seg_train/seg_train/a seg_test/seg_test/b", "a b", "train test"),
        ("VAL/a VAL/b", "a b", "validation"),
        ("car train train/steam", "car train", "train"),
        ("invalid valid", "invalid valid", "train"),
        ("train test", "", "train test"),
    ],
)
def test_folders_are_told_apart_as_splits_and_classes(places, classes, splits, tmp_path):
    data = load_data(folder_of(tmp_path, places), MODEL)
    assert (list(data.class_names), list(data.splits)) == (classes.split(), splits.split())
    assert sum(map(len, data.splits.values())) == 2 * len(places.split())


def test_a_folder_that_is_left_over_is_named(tmp_path):
    with pytest.warns(WeightPoolWarning, match=r"\['extra', 'test'\] are not read"):
        data = load_data(folder_of(tmp_path, "train/a train/b test extra/a"), MODEL)
    assert labels_by_split(data) == {"train": [0, 0, 1, 1]}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning")
@pytest.mark.parametrize("save", [np.save, np.savez, np.savez_compressed])
def test_a_flipped_bit_is_refused_or_loses_nothing(save, tmp_path):
    is_npy, content = save is np.save, io.BytesIO()
    save(content, X) if is_npy else save(content, x=X, y=Y)
    whole, refused = content.getvalue(), 0
    for bit in range(0, 8 * 80, 3) if is_npy else range(0, 8 * len(whole), 11):
        damaged = bytearray(whole)
        damaged[bit // 8] ^= 1 << bit % 8
        (path := tmp_path / "data").write_bytes(damaged)
        try:
            samples = load_data(path, MODEL).training
        except WeightPoolError as error:
            refused += "\n" not in str(error)
            continue
        assert samples.x[0].tobytes() == X.tobytes() and (is_npy or (samples.y == Y).all())
    assert refused > 150
