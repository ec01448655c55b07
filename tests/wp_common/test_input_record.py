"""What the world's data becomes is known, stored and kept, or else the command asks."""

import json
import struct
import tracemalloc
from pathlib import Path

import keras
import numpy as np
import pytest
import soundfile
import tensorflow as tf
from keras import layers
from PIL import Image

import wp_convert
import wp_runtime
from tests.helpers import FIXTURES
from tests.helpers.support import chain
from wp_cli import convert, run
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import load_data
from wp_common.data.samples import ModelInterface
from wp_common.input_record import InputRecord
from wp_compress.preparing import prepare
from wp_compress.source_model import SourceModel
from wp_graph.formats.tflite import read_model

RNG = np.random.default_rng(0)
PIXELS = RNG.integers(256, size=(40, 2, 3, 3), dtype=np.uint8)
SOUND = RNG.integers(-9000, 9000, (20, 64), dtype=np.int16)
FOLDER = FIXTURES / "metadata5"
STORED = InputRecord(("dark", "light"), pixel_range=(-1, 1), resizing="bilinear")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def images(pixels=PIXELS, names=("dark", "light"), pattern="images/{}/{:02}.png"):
    for number, image in enumerate(pixels):
        path = Path(pattern.format(names[len(names) * number // len(pixels)], number))
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path)
    return "images"


def prepared(source, *first, shape=(2, 3, 3), **asked):
    model = chain(shape, *first, layers.Flatten(), layers.Dense(2))
    return prepare(SourceModel.of(model, None), source, InputRecord.of(**asked), "numbers")[0]


@pytest.mark.parametrize(
    ("first", "ends"),
    [
        (lambda: [layers.Rescaling(1 / 255)], (0, 255)),
        (lambda: [layers.Rescaling(1 / 127.5, -1)], (0, 255)),
        (lambda: [layers.Rescaling(2, -1)], (0, 1)),
        (lambda: [layers.Normalization(mean=0.45, variance=0.05)], (0, 1)),
        (lambda: [layers.Normalization(mean=120, variance=4000)], (0, 255)),
        (lambda: [layers.Rescaling(1 / 255), layers.Normalization(-1, 0.45, 0.05)], (0, 255)),
    ],
)
def test_a_first_layer_shows_the_range_of_pixels(first, ends):
    data = prepared(images(), *first())
    assert data.record.pixel_range == ends
    np.testing.assert_allclose(data.train.x[0], PIXELS / 255 * ends[1], rtol=1e-6)


@pytest.mark.parametrize("first", [[], [layers.Rescaling(1.0)], [layers.Rescaling(1 / 16)]])
def test_with_nothing_to_show_the_range_it_is_asked_for(first):
    with pytest.raises(WeightPoolError, match="--pixel-range LOW HIGH"):
        prepared(images(), *first)


def test_both_files_keep_the_record_and_every_text_prints_it(capsys):
    model = chain((1, 1, 3), layers.Flatten(), layers.Dense(2))
    model.set_weights([np.array([[-1, 1]] * 3), np.zeros(2)])
    model.save("m.keras")
    images(np.sort(PIXELS, axis=0))
    line = "m.keras --data images --pixel-range -1 1 --terms 5 --epochs 0"
    assert convert.main(line.split()) == 0
    assert convert.main(["m.pooled.keras", "--library", "net", "--report", "r.html"]) == 0
    for name in ("m.tflite", "m.pooled.tflite"):
        assert read_model(Path(name).read_bytes()).input_record == STORED
    assert run.main(["m.pooled.tflite", "--data", "images", "--min-accuracy", "0.8"]) == 0
    said = "Pixels of 0 and 255 are inputs of -1 and 1."
    assert capsys.readouterr().out.count(said) == 3
    assert said in Path("r.html").read_text() and said in Path("net/src/net.h").read_text()


def test_the_files_that_first_stored_the_record_open():
    again = wp_convert.convert(FOLDER / "images.keras").model
    for content in ((FOLDER / "images.tflite").read_bytes(), again):
        assert read_model(content).input_record == STORED
        found = wp_runtime.run(content, np.array([0, 255], "u1").repeat(3).reshape(2, 1, 1, 3))
        np.testing.assert_allclose(found.real_outputs[0], [[3, -3], [-3, 3]], atol=0.7)


def test_a_pooled_model_that_is_converted_again_gives_the_same_file(capsys):
    chain((8, 2), layers.Conv1D(8, 3), layers.Flatten(), layers.Dense(2)).save("m.keras")
    np.savetxt("log.csv", RNG.normal(size=(400, 3)), delimiter=",", header="a,b,c")
    options = "--columns 3,a --hop 2 --raw-scale 1/900 --class-names no,yes --terms 3 --epochs 0"
    assert convert.main(f"m.keras --data log.csv {options} --accuracy-budget 99".split()) == 0
    capsys.readouterr()
    assert convert.main(["m.pooled.keras", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["input_record"]["channel_names"] == ["c", "a"]
    assert (content := Path("m.tflite").read_bytes()) == Path("m.pooled.tflite").read_bytes()
    assert read_model(content).input_record == InputRecord(("no", "yes"), 2, ("c", "a"), (1 / 900,))


def test_a_calibrated_input_shows_the_range_of_pixels(tflite, samples):
    pixels = np.rint(255 * samples["x"]).astype("u1")
    found = wp_runtime.run(tflite, images(pixels[..., 0], ["all"])).rows
    np.testing.assert_array_equal(found[:10], wp_runtime.run(tflite, pixels[:10] / 255).rows)


@pytest.mark.parametrize(
    ("x", "first"),
    [
        (PIXELS / 255, lambda: layers.Rescaling(1 / 255)),
        (PIXELS, lambda: layers.Rescaling(2, -1)),
        (8192 * RNG.normal(size=(40, 9, 3)), lambda: layers.Normalization(-1, 0.3, 0.5)),
    ],
)
def test_arrays_that_the_first_layer_contradicts_are_refused(x, first):
    with pytest.raises(WeightPoolError, match="not in the model's units"):
        prepared(x, first(), shape=x.shape[1:])


def test_pixels_with_only_their_mean_taken_off_are_in_order():
    data = prepared(PIXELS, layers.Rescaling(1.0, [-123.7, -116.8, -103.9]))
    np.testing.assert_array_equal(data.train.x[0], PIXELS)


def test_pixels_that_the_scores_or_the_labels_contradict_are_refused():
    model = chain((1, 1, 1), layers.Flatten(), layers.Dense(2, "softmax"))
    model.set_weights([np.array([[-5, 5]]), np.zeros(2)])  # for pixels from -1 to 1
    given, x = SourceModel.of(model, None), np.arange(256, dtype="u1").reshape(-1, 1, 1, 1)
    for data, cause in ((x, "in the hundreds"), ((x / 255, x.ravel() > 127), "far better")):
        with pytest.raises(WeightPoolError, match=cause):
            prepare(given, data, InputRecord())
    assert prepare(given, (x, x.ravel() > 127), InputRecord(pixel_range=(-1, 1)))[1].labelled == 0


def test_a_run_gives_the_share_of_clipped_values_and_refuses_other_units(tflite, samples):
    x = samples["x"]
    assert wp_runtime.run(tflite, x).as_dict()["clipped"] == 0
    with pytest.warns(WeightPoolWarning, match="of the values are clipped"):
        assert wp_runtime.run(tflite, 2 * x).clipped == np.mean(2 * x > 1 + 1 / 255) > 0.1
    for factor, ends in ((255, "0 to 255"), (1 / 255, "0 to 0.0039")):
        with pytest.raises(WeightPoolError, match=f"{ends}.* takes 0 to 1;"):
            wp_runtime.run(tflite, x * factor)


def test_a_photo_is_read_as_keras_reads_it_whatever_its_orientation():
    (orientation := Image.Exif())[274] = 6
    Path("images/a").mkdir(parents=True)
    Image.fromarray(PIXELS[0]).save("images/a/1.png", exif=orientation)
    [(theirs, _)] = keras.utils.image_dataset_from_directory("images", image_size=(2, 3))
    np.testing.assert_array_equal(prepared("images", pixel_range=(0, 255)).train.x[0], theirs)


def test_images_may_have_their_class_in_their_name():
    data = prepared(images(pattern="images/{}.{}.png"), pixel_range=(0, 1))
    assert data.class_names == ("dark", "light") and data.train.y.tolist() == [0] * 20 + [1] * 20


def clips():
    Path("clips").mkdir()
    for number, clip in enumerate(SOUND):
        soundfile.write(f"clips/{number:02}.wav", clip, 8000)
    return "clips"


def test_sound_gets_the_units_that_the_model_or_the_user_gives():
    folder, quiet = clips(), keras.initializers.RandomNormal(stddev=1e-5, seed=0)
    for first, asked, scale in (
        ([layers.Rescaling(1 / 32768)], {}, 1),
        ([], {}, 1 / 32768),
        ([layers.Dense(8, kernel_initializer=quiet)], {"raw_scale": 2}, 2),
    ):
        data = prepared(folder, *first, shape=(64,), **asked)
        np.testing.assert_array_equal(data.train.x[0], scale * SOUND.astype("f4"))
        assert data.record.raw_scale == (scale,)
    with pytest.raises(WeightPoolError, match=r"--raw-scale 1 if .* --raw-scale 1/32768 if"):
        prepared(folder, layers.Dense(8, kernel_initializer=quiet), shape=(64,))


@pytest.mark.parametrize("claimed", [0, 128 + 36, 128 + 44])
def test_a_wav_header_with_a_careless_size_is_read(claimed):
    soundfile.write("a.wav", SOUND[0], 8000)
    content = bytearray(Path("a.wav").read_bytes())
    content[4:8], content[40:44] = struct.pack("<I", claimed + 36), struct.pack("<I", claimed)
    Path("a.wav").write_bytes(content)
    data = load_data("a.wav", ModelInterface({"x": (64,)}, sample_rate=8000))
    np.testing.assert_array_equal(32768 * data.train.x[0], SOUND[:1])


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_absurd_wav_headers_get_one_error_or_none():
    model = ModelInterface({"x": (64,)}, sample_rate=16000)
    soundfile.write("slow.wav", SOUND.ravel(), 1)
    with pytest.raises(WeightPoolError, match="claims a rate of 1 Hz"):
        load_data("slow.wav", model)
    soundfile.write("a.wav", SOUND[0], 16000, format="RF64")
    content = bytearray(Path("a.wav").read_bytes())
    content[32:36] = b"\0\0\0\x80"  # the high half of the sound's size
    Path("a.wav").write_bytes(content)
    np.testing.assert_array_equal(32768 * load_data("a.wav", model).train.x[0], SOUND[:1])


def test_a_dataset_gives_its_samples_in_batches_or_not():
    model, y = ModelInterface({"x": (2, 3, 3)}), np.arange(40) % 3
    pairs = tf.data.Dataset.from_tensor_slices((PIXELS, y))
    for dataset in (pairs, pairs.batch(13), pairs.map(lambda x, y: ({"x": x}, y, 1.0)).batch(1)):
        samples = load_data(dataset, model).train
        np.testing.assert_array_equal(samples.x[0], PIXELS)
        np.testing.assert_array_equal(samples.y, y)
    assert load_data(pairs.map(lambda x, _: x), model).train.y is None
    for dataset, cause in ((pairs.repeat(), "no end"), (pairs.take(0), "empty")):
        with pytest.raises(WeightPoolError, match=cause):
            load_data(dataset, model)


@pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")
def test_the_windows_of_a_recording_are_never_all_in_memory():
    content = (FIXTURES / "metadata3/stream.tflite").read_bytes()
    [x] = read_model(content).inputs
    frames = RNG.normal(size=(8000, *x.sample_shape[1:])).astype("f4")
    windows = np.stack([frames[first : first + x.frames] for first in range(3)])
    expected = wp_runtime.run(content, windows).rows
    tracemalloc.start()
    answers = wp_runtime.run(content, frames, hop=1).rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (answers[:3] == expected).all()
    assert peak < len(answers) * x.size
