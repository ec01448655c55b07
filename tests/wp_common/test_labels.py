"""Labels that do not match the model, a task that the user states, and images of another size."""

import json
import re

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers
from PIL import Image
from scipy.special import softmax

import wp_runtime
from tests.helpers.support import chain, error_of
from wp_cli import convert, run
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Data, Samples, load_data
from wp_common.data.resizing import ImageShape, resized
from wp_common.data.samples import ModelInterface
from wp_common.input_record import InputRecord
from wp_common.task import CLASSES, Task
from wp_compress import compress
from wp_compress.preparing import prepare
from wp_compress.source_model import SourceModel
from wp_keras.training.distillation import Distillation

RNG = np.random.default_rng(0)
Y = RNG.integers(6, size=600)
X = (4 * np.eye(6)[Y] + RNG.normal(size=(600, 6))).astype("float32")
SWAPPED = np.array([0, 1, 4, 3, 2, 5])[Y]
NOTHING, AS_BYTES = InputRecord(), InputRecord(pixel_range=(0, 255))
no_warnings = pytest.mark.filterwarnings("error::wp_common.WeightPoolWarning")


def passing_on(width, activation=None, shape=None):
    """A model whose logits are its input."""
    model = chain(shape or (width,), layers.Flatten(), layers.Dense(width, activation))
    model.set_weights([np.eye(width), np.zeros(width)])
    return model


@pytest.fixture(scope="module")
def given():
    return SourceModel.of(passing_on(6, "softmax"), X)


def seen_in(logits, y):
    return Task((CLASSES,)).given(["softmax"], [softmax(logits, axis=-1)], y)


@pytest.mark.parametrize("head", ["softmax", ""])
@pytest.mark.parametrize(
    ("rows", "y", "cause"),
    [
        (Y < 6, SWAPPED, "labelled 2 in class 4, and .* labelled 4 in class 2"),
        (Y < 6, Y + 1, "go up to 6, but the model has 6 classes"),
        (Y < 5, Y + 1, "labelled 1 in class 0"),
        (Y != 4, Y - (Y > 4), "labelled 4 in class 5"),
        (Y < 6, (Y + 2) % 6, "labelled 0 in class 4"),
    ],
)
def test_another_numbering_is_named(head, rows, y, cause):
    output = softmax(X[rows], axis=1) if head else X[rows]
    task = Task.implied([head], [(6,)]).given([head], [output], y[rows])
    assert task.labelled is None and not task.teaches_labels([head])
    assert re.search(cause, task.unused.reason)


def test_two_classes_under_one_label_are_named():
    assert "labelled 1 in class 5" in seen_in(X, np.where(Y == 5, 1, Y)).unused.reason


@pytest.mark.parametrize(("classes", "count"), [(2, 60), (10, 100), (10, 1000), (100, 500)])
def test_a_model_that_is_merely_bad_keeps_its_labels(classes, count):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = rng.integers(classes, size=count)
        looks = np.where(y == 2, 1, y)  # class 2 is always taken for class 1
        skill = rng.uniform(1.5, 3.5, classes)
        logits = (skill * np.eye(classes))[looks] + rng.normal(size=(count, classes))
        assert seen_in(logits, y).labelled == 0


def test_fine_tuning_does_not_learn_swapped_labels(given):
    with pytest.warns(WeightPoolWarning, match="labels are not used: .* labelled 2 in class 4"):
        assert Distillation(given.graph, [X], SWAPPED, Task((CLASSES,))).labels is None
    assert Distillation(given.graph, [X], Y, Task((CLASSES,))).labels is not None


@pytest.mark.parametrize(
    ("split", "y", "kept"),
    [
        ("train", SWAPPED, []),
        ("validation", SWAPPED, []),
        ("validation", RNG.permutation(Y), []),
        ("test", Y + 1, ["train", "validation"]),
    ],
)
def test_every_split_is_checked(given, split, y, kept):
    parts = dict.fromkeys(("train", "validation", "test"), (X, Y)) | {split: (X, y)}
    with pytest.warns(WeightPoolWarning, match=f"{split} (split|labels)"):
        data, task, _ = prepare(given, Data(**parts), NOTHING)
    assert [name for name, part in data.splits.items() if part.y is not None] == kept
    assert task.labelled == (0 if kept else None) and len(data.splits) == 3


def test_two_rare_classes_that_are_swapped_are_found_among_many_samples(given):
    rows = np.concatenate(
        [np.flatnonzero(Y % 2 == 1).repeat(50), np.flatnonzero(Y != SWAPPED)[:30]]
    )
    with pytest.warns(WeightPoolWarning, match="labelled 2 in class 4"):
        assert prepare(given, (X[rows], SWAPPED[rows]), NOTHING)[0].train.y is None


def test_a_negative_label_is_none(given):
    with pytest.warns(WeightPoolWarning, match="Left out 1 of the train samples"):
        data, task, _ = prepare(given, (X, np.concatenate([[-1], Y[1:]])), NOTHING)
    assert task.labelled == 0 and data.train.y.tolist() == Y[1:].tolist()


@no_warnings
def test_signs_are_two_classes_and_a_regression_keeps_its_negative_targets():
    given, x = SourceModel.of(passing_on(1), X[:, :1]), X[:, :1] - 2
    data, task, _ = prepare(given, (x, np.where(Y == 0, 1, -1)), NOTHING)
    assert task.meanings == ("logit",) and (data.train.y == (Y == 0)).all()
    data, task, _ = prepare(given, (x + 3, np.round(x + 3)), NOTHING)
    assert task.meanings == ("numbers",) and len(data.train) == 600
    assert "no class labels of this model" in str(task.unused)


@pytest.mark.parametrize(("share", "apart", "gain"), [(0.5, 1.7, 0.1), (0.8, 1, 1), (0.2, 0.9, 1)])
def test_a_weak_classifier_with_one_logit_is_a_classifier(share, apart, gain):
    rng = np.random.default_rng(0)
    y = (rng.random(1000) < share).astype(int)
    logits = apart * (apart * (y - 0.5) + rng.normal(size=1000)) + np.log(share / (1 - share))
    outputs = [gain * logits[:, None]]
    task = Task.implied([""], [(1,)]).given([""], outputs, y)
    assert task.meanings == ("logit",) and 0.77 < task.accuracy(outputs, y) < 0.85


def test_unused_labels_are_explained_and_the_task_can_be_stated():
    model, data = passing_on(6), (X, RNG.permutation(Y))
    with pytest.warns(WeightPoolWarning, match="give --task classes"):
        result = compress(model, data, terms=5, epochs=0)
    assert result.accuracy is None and "labels are not used" in result.summary
    content = result.conversion.model
    assert "--task classes" in wp_runtime.run(content, data).unused_labels
    assert wp_runtime.run(content, (X, Y), task="classes").accuracy > 0.95
    given = SourceModel.of(model, X)
    assert prepare(given, X, NOTHING, "classes")[1].meanings == ("classes",)
    assert prepare(given, (X, Y), NOTHING, ["numbers"])[1].meanings == ("numbers",)
    for words, message in (("logit", "one of classes, numbers"), ("auto,auto", "has 1 outputs")):
        with pytest.raises(WeightPoolError, match=message):
            prepare(given, X, NOTHING, words)


def write_images(folder, images, names):
    for number, (image, name) in enumerate(zip(images, names, strict=True)):
        (folder / name).mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.clip(image, 0, 255).astype("uint8")).save(
            folder / name / f"{number}.png"
        )


def test_a_folder_that_lacks_a_class_is_numbered_by_the_names_that_are_given(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    names, rows = np.array([*"abcdfe"]), np.flatnonzero(Y != 1)[:100]
    write_images(tmp_path / "images/Val", (20 * X[rows] + 80).reshape(-1, 2, 3), names[Y[rows]])
    (model := passing_on(6, "softmax", (2, 3, 1))).save("m.keras")
    with pytest.warns(WeightPoolWarning, match=r"5 classes, but the model has 6, .* 1 \('c'\) in"):
        data, task, _ = prepare(
            SourceModel.of(model, None), "images", InputRecord(pixel_range=(0, 12))
        )
    assert data.validation.y is None and task.labelled is None and data.train is None
    assert data.validation.x[0].max() <= 12

    common = "--data images --pixel-range 0 12"
    line = f"m.keras {common} --terms 5 --epochs 0 --task classes --class-names a,b,c,d,f,e"
    assert convert.main(line.split()) == 0
    found = f"validation split has 100 samples, of 5 classes (a: {np.sum(Y[rows] == 0)}, b: 0, c: "
    out, err = capsys.readouterr()
    assert found in out and "labels" not in err
    assert run.main(f"m.tflite {common} --min-accuracy 95%".split()) == 0
    assert found in capsys.readouterr().out


def test_the_run_command_holds_a_model_to_an_accuracy(
    stored, samples, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    x, y, line = samples["x"], samples["y"], f"{stored / 'model.tflite'} --data d.npz"
    right = wp_runtime.run(stored / "model.tflite", x).rows.argmax(axis=1)
    np.savez("d.npz", x=x[:10], y=np.concatenate([[(right[0] + 1) % 10], right[1:10]]))
    for least, status in (("0.9", 0), ("90", 0), ("90.1%", 3)):
        assert run.main(f"{line} --json --min-accuracy {least}".split()) == status
        out, err = capsys.readouterr()
        assert json.loads(out)["accuracy"] == 0.9 and ("is below" in err) == bool(status)
    assert "not a share" in error_of(run, f"{line} --min-accuracy nan", capsys)
    np.savez("d.npz", x=x)
    assert run.main(f"{line} --min-accuracy 0".split()) == 1
    assert "no accuracy to check" in capsys.readouterr().err
    with pytest.warns(WeightPoolWarning, match="labels do not match the model"):
        wp_runtime.run(stored / "model.tflite", Samples([x.repeat(3, 0)], (y.repeat(3) + 1) % 10))
    with pytest.warns(WeightPoolWarning, match="leaves out 1 of the samples"):
        assert wp_runtime.run(stored / "model.tflite", (x, [-1, *right[1:]])).accuracy == 1


@pytest.mark.parametrize("shape", [(37, 50, 3), (3, 40, 1), (1, 1, 4)])
def test_images_are_resized_as_tensorflow_does(shape):
    pixels = RNG.integers(256, size=shape, dtype=np.uint8)
    ours = resized(pixels, ImageShape(7, 5), "bilinear", None)
    np.testing.assert_allclose(ours, tf.image.resize(pixels, (7, 5)), atol=0.501)


@pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")
def test_images_are_smoothed_only_for_a_model_that_needs_it_and_then_in_every_run(tmp_path):
    rng, y = np.random.default_rng(0), np.arange(80) % 2
    images = (120 + 16 * y)[:, None, None] + rng.uniform(-100, 100, (80, 32, 32))
    write_images(tmp_path / "all", images, y.astype(str))
    [(theirs, _)] = keras.utils.image_dataset_from_directory(
        tmp_path / "all", color_mode="grayscale", image_size=(1, 1), batch_size=80, shuffle=False
    )
    ours = load_data(tmp_path / "all", ModelInterface({"image": (1, 1, 1)}), AS_BYTES).train.x[0]
    np.testing.assert_allclose(ours, theirs, atol=0.501)

    model = chain((1, 1, 1), layers.Flatten(), layers.Dense(1))
    model.set_weights([np.ones((1, 1)), np.array([-128.0])])  # whether it is bright on the whole
    result = compress(model, tmp_path / "all", terms=5, epochs=0, pixel_range=(0, 255))
    assert result.accuracy > 0.95
    write_images(tmp_path / "dark", images[y == 0], ["0"] * 40)  # one class cannot show the way
    assert wp_runtime.run(result.conversion.model, tmp_path / "dark").accuracy > 0.95

    write_images(
        tmp_path / "flat", np.ones((80, 4, 4)) * images.mean((1, 2))[:, None, None], y.astype(str)
    )
    data, *_ = prepare(SourceModel.of(model, None), tmp_path / "flat", AS_BYTES)
    assert data.record.resizing == "bilinear"
