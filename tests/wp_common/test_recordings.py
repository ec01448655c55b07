"""WAV and CSV files, as people save them, become the right windows or one clear error."""

import wave
from pathlib import Path

import keras
import numpy as np
import pytest
import soundfile

import wp_keras as wp
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Data, Samples, load_data
from wp_common.data.samples import ModelInterface
from wp_common.input_record import InputRecord
from wp_common.layouts import ChannelsFirst
from wp_compress.samples import FITTED, Split
from wp_graph.builder import float_tensor
from wp_graph.graph import Graph

pytestmark = pytest.mark.filterwarnings("error::wp_common.WeightPoolWarning")
VALUES = np.random.default_rng(0).normal(0, [1, 30, 900], (20, 3)).round(2)
NAMES = ["ax", "ay", "gz"]
IN_ONES = InputRecord(raw_scale=(1 / 32768,))


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def lines(values=VALUES, separator=",", form="{}", before=lambda row: (), after=lambda row: ()):
    return [
        separator.join([*before(n), *map(form.format, row), *after(n)])
        for n, row in enumerate(values)
    ]


def written(rows, name="log.csv", end="\n", encoding="utf-8"):
    (path := Path(name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(row + end for row in rows).encode(encoding))
    return path


def read(path, shape=(10, 3), rate=None, outputs=(), layout=(), **asked):
    """Sound is read in +/-1."""
    model = ModelInterface({"x": shape}, outputs, IN_ONES, ChannelsFirst(layout), rate)
    return load_data(path, model, InputRecord.of(**asked))


def german(rows):
    return [row.translate(str.maketrans(",.", ".,")) for row in rows]


HEADER = ",".join(NAMES)
DIALECTS = {
    "no header": lines(),
    "header": [HEADER, *lines()],
    "title": ["Wrist sensor, left", "", "Rate,100", "Gain,2,,", HEADER, "g,g,dps", *lines()],
    "comments": ["# 119 Hz", f"# {HEADER}", *lines()[:5], "# 5 rows", *lines()[5:]],
    "runs": [HEADER, *lines()[:10], "", ",,", *lines()[10:], "", ""],
    "joined files": [HEADER, *lines()[:10], HEADER, *lines()[10:]],
    "time": [f"Time (ms),{HEADER}", *lines(before=lambda n: [str(n // 2)])],
    "time last": [f"{HEADER},timestamp", *lines(after=lambda n: [str(1e12 + n)])],
    "time with no header": lines(before=lambda n: [str(n / 100)]),
    "dates": lines(before=lambda n: [f"2024-01-02 10:00:{n:02}"]),
    "pandas": [",0,1,2", *lines(before=lambda n: [str(n)])],
    "decimal commas": ["sep=;", ";".join(NAMES), *german(lines(separator=";"))],
    "thousands points": german(lines(separator=";", form="{:,.2f}")),
    "quoted decimal commas": [row.replace(".", ",") for row in lines(form='"{}"')],
    "tabs": lines(separator="\t", form="{:e}"),
    "spaces": lines(separator=" ", form="{:10.2f}"),
    "trailing commas": [HEADER, *lines(separator=", ", after=lambda n: [""])],
    "total": [f"t,{HEADER}", *lines(before=lambda n: [str(n)]), "Total,1,2,3"],
    "counter": [f"sequence,{HEADER}", *lines(before=lambda n: [str(n)])],
    "monitor": [f"10:00:{n:02}.020 -> {row}" for n, row in enumerate([HEADER, *lines()])],
    "semicolon at the end": [f"{row};" for row in lines()],
    "minus signs": [row.replace("-", "\u2212") for row in lines()],
}


@pytest.mark.parametrize("name", DIALECTS)
def test_each_dialect_gives_the_same_windows(name):
    for options in (
        {},
        {"end": "\r\n", "encoding": "utf-8-sig"},
        {"end": "\r", "encoding": "utf-16"},
    ):
        samples = read(written(DIALECTS[name], **options)).train
        np.testing.assert_array_equal(samples.x[0], VALUES.reshape(2, 10, 3).astype("f4"))
        assert samples.y is None
    assert samples.recordings.tolist() == [0, name in ("runs", "joined files")]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("utf-8", ("a", "é")),
        ("cp1252", ("café", "thé")),
        ("cp932", ("歩行", "階段を上る")),
        ("gbk", ("走路", "跑步")),
        ("cp949", ("걷기", "달리기")),
    ],
)
def test_labels_are_read_in_the_code_page_that_excel_wrote(encoding, names):
    path = written(lines(after=lambda n: [names[n // 10]]), encoding=encoding)
    assert read(path).class_names == names


def test_a_file_of_many_blocks_keeps_its_rows_and_their_lines(monkeypatch):
    monkeypatch.setattr("wp_common.data.csv_files._BLOCK", 30)
    rows = [HEADER, *lines()[:10], *[""] * 99, *lines()[10:]]
    np.testing.assert_allclose(read(written(rows)).train.x[0].reshape(-1, 3), VALUES, rtol=1e-6)
    with pytest.raises(WeightPoolError, match="line 121, has 4 values"):
        read(written([*rows, "1,2,3,4"]))


@pytest.mark.parametrize(
    ("row", "text", "cause"),
    [
        (7, "1,,3", "nothing in column 'ay'"),
        (7, "1,nan,3", "'nan'"),
        (7, "1,1e99,3", "'1e99'"),
        (7, "1,1_0,3", "'1_0'"),
        (7, "1,2 g,3", "'2 g'"),
        (7, "1,2", "nothing in column 'gz'"),
        (7, "1,2,3,4", "4 values where"),
        (7, "rebooted", "'rebooted' in column 'ax'"),
        (7, '1,"2,5",3', "'2,5' in column 'ay'"),
        (7, '1,"2,3', "quote"),
        (7, "1,\0,3", "not text"),
        (0, "1,#REF!,3", "'#REF!'"),
        (7, "#DIV/0!,2,3", "'#DIV/0!'"),
        (0, "x,y,3", "'x'"),
        (0, "2.5,3", "nothing in column 'gz'"),
        (19, "1,2", "nothing in column 'gz'"),
    ],
)
def test_damage_is_refused_by_file_and_line(row, text, cause):
    rows = lines()
    rows[row] = text
    with pytest.raises(WeightPoolError, match=f"^log.csv, line {row + 2}, .*{cause}.*; "):
        read(written([HEADER, *rows]))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["1,234;5;6"] * 10, "line 1, has '1,234' in column 1, which may be in thousands"),
        (["1.234;5;6"] * 10, "line 1, has '1.234' in column 1, which may be in thousands"),
        ([HEADER], "no line of plain numbers"),
        (lines(after=lambda n: ["7"]), r"line 1, has 4 channels \(1, 2, 3, 4\)"),
        (["t,ax,ay", *lines(VALUES[:, :2], before=lambda n: [str(n)])], "line 2, has 2 channels"),
        ([f"{HEADER},gx", *lines()], "line 2, has 3 values, but the header has 4"),
        (lines(after=lambda n: ["ann", "walk"]), "line 1, has columns 4 and 5"),
        (lines(after=lambda n: ["walk" * (n != 4)]), "line 5, has no label"),
        (lines()[:4], "fills half of the model's window"),
    ],
)
def test_what_is_ambiguous_is_refused(rows, cause):
    with pytest.raises(WeightPoolError, match=cause) as refusal:
        read(written(rows))
    assert "log.csv" in str(refusal.value) and "\n" not in str(refusal.value)


def test_a_column_of_labels_parts_the_recordings():
    data = read(written(lines(after=lambda n: ["walk" if n < 10 else "run"])), (5, 3))
    assert data.class_names == ("run", "walk") and data.train.y.tolist() == [1, 1, 0, 0]
    assert data.train.recordings.tolist() == [0, 0, 1, 1]
    assert read("log.csv", class_names=["walk", "sit", "run"]).train.y.tolist() == [0, 2]
    data = read(written([f"Label,{HEADER}", *lines(before=lambda n: ["10" if n < 10 else "2"])]))
    assert data.train.y.tolist() == [10, 2] and not data.class_names


def test_a_flat_input_takes_rows_end_to_end_or_one_each():
    path = written([f"t,{HEADER}", *lines(before=lambda n: [str(n)])])
    with pytest.raises(WeightPoolError, match=r"column 't', which rises.* --columns ax,ay,gz\.$"):
        read(path, (30,))
    for columns in (NAMES, [2, 3, 4], ["AX", "3", "gz"]):
        data = read(path, (30,), channel_names=columns)
        np.testing.assert_allclose(data.train.x[0], VALUES.reshape(2, 30), rtol=1e-6)
        assert data.record.channel_names == tuple(NAMES)
    table = read(path, (3,)).train
    assert table.x[0].shape == (20, 3) and table.recordings is None


@pytest.mark.parametrize(
    "clock", [str, lambda n: str(n % 32), lambda n: str(1e12 + 20 * n + n % 3)]
)
def test_a_clock_never_stands_in_for_a_channel(clock):
    values = np.tile(VALUES, (5, 1))
    rows = lines(values[:, :2], after=lambda n: [clock(n)])
    for shape in ((10, 3), (30,)):
        with pytest.raises(WeightPoolError, match="beside column 3, which rises"):
            read(written(rows), shape)
    assert read("log.csv", channel_names=[1, 2, 3]).train.x[0][0, 1, 2] == np.float32(clock(1))
    [x] = read(written(lines(values, after=lambda n: [clock(n)]))).train.x
    np.testing.assert_allclose(x.reshape(-1, 3), values, rtol=1e-6)
    with pytest.raises(WeightPoolError, match="has a clock in column 4"):
        read("log.csv", channel_names=[2, 3, 4])


def test_known_channels_are_picked_by_name_or_else_taken_in_order():
    rows = ["battery,gz,ax,ay", *lines(VALUES[:, [0, 2, 0, 1]])]
    for path in (written(rows), written(lines(), "bare.csv")):
        [x] = read(path, (30,), channel_names=NAMES).train.x
        np.testing.assert_allclose(x, VALUES.reshape(2, 30), rtol=1e-6)
    with pytest.raises(WeightPoolError, match=r"but the channels are \['ax', 'nose'\]"):
        read("log.csv", (30,), channel_names=["ax", "nose"])


def test_real_targets_are_read_as_they_are():
    targets = np.linspace(-3.5, 105.5, 20).round(2)
    path = written([f"{HEADER},target", *lines(after=lambda n: [str(targets[n])])])
    np.testing.assert_allclose(read(path, (3,)).train.y.ravel(), targets, rtol=1e-6)
    np.testing.assert_allclose(read(path).train.y.ravel(), targets[[9, 19]], rtol=1e-6)


@pytest.mark.parametrize("word", ["average", "Mean", "sum"])
def test_a_last_class_is_no_row_of_totals(word):
    rows = [f"label,{HEADER}", *lines(before=lambda n: [word if n == 19 else "good"])]
    data = read(written(rows), (3,))
    assert len(data.train) == 20 and data.class_names[data.train.y[-1]] == word


def test_labels_that_differ_only_in_case_are_one_class_unless_the_model_has_both():
    path = written(lines(after=lambda n: ["Walk" if n == 3 else "walk" if n < 10 else "run"]))
    data = read(path, outputs=[(2,)])
    assert data.class_names == ("run", "walk") and data.train.y.tolist() == [1, 0]
    assert read(path, class_names=["WALK", "RUN"]).train.y.tolist() == [0, 1]
    assert read(path, (3,), outputs=[(3,)]).class_names == ("Walk", "run", "walk")


@pytest.mark.parametrize("pattern", ["logs/{}.csv", "logs/{}.17.csv", "logs/training/{}.a.b.csv"])
def test_a_class_may_be_in_the_name_of_its_file(pattern):
    for name in ("wave", "idle"):
        written(lines(), pattern.format(name))
    data = read("logs", outputs=[(2,)])
    assert data.class_names == ("idle", "wave") and data.train.y.tolist() == [0, 0, 1, 1]
    assert read("logs", outputs=[(5,)]).train.y is None


def test_a_row_may_hold_a_whole_sample():
    x = VALUES.reshape(5, 4, 3)
    by_step, by_channel = x.reshape(5, 12), x.swapaxes(1, 2).reshape(5, 12)
    header = ",".join(f"{axis}{n}" for axis in "xyz" for n in range(4))
    for rows, layout in (
        (lines(by_step, before=lambda n: [str(n % 2)]), ()),
        (lines(by_step, after=lambda n: [f"{n % 2}.0"]), ()),
        (lines(by_channel, after=lambda n: ["ab"[n % 2]]), (0,)),
        ([f"{header},label", *lines(by_channel, after=lambda n: [str(n % 2)])], ()),
    ):
        samples = read(written(rows), (4, 3), outputs=[(2,)], layout=layout).train
        np.testing.assert_allclose(samples.x[0], x, rtol=1e-6)
        assert samples.y.tolist() == [0, 1, 0, 1, 0] and samples.recordings is None


def test_an_input_with_its_channels_first_takes_a_column_for_each():
    [x] = read(written(lines()), (3, 10)).train.x
    np.testing.assert_allclose(x, VALUES.reshape(2, 10, 3).swapaxes(1, 2), rtol=1e-6)


def test_short_runs_are_lengthened_or_left_out_with_a_warning():
    rows = lines()
    with pytest.warns(WeightPoolWarning) as warned:
        [x] = read(written([*rows[:11], "", *rows[11:17], "", *rows[17:]])).train.x
    np.testing.assert_allclose(
        x, [VALUES[:10], VALUES[[*range(11, 17), 16, 16, 16, 16]]], rtol=1e-6
    )
    assert ["line 13" in str(warned[0].message), "line 20" in str(warned[1].message)] == [True] * 2


def test_folders_give_splits_and_classes_and_headers_give_the_order_of_channels():
    written([HEADER, *lines()], "all/train/up/a.csv")
    written(["GZ,ax,ay", *lines(VALUES[:, [2, 0, 1]])], "all/train/down/b.CSV")
    written(lines(), "all/val/up/c.csv")
    data = read("all")
    assert data.class_names == ("down", "up") and data.record.channel_names == ("GZ", "ax", "ay")
    assert data.train.y.tolist() == [0, 0, 1, 1] and data.validation.y.tolist() == [1, 1]
    np.testing.assert_array_equal(data.train.x[0][:2], data.train.x[0][2:])
    written(["ax,ay,az", *lines()], "all/train/up/d.csv")
    with pytest.raises(WeightPoolError, match=r"d.csv, line 2, has the columns .* are \['GZ'"):
        read("all")
    for name in ("train", "test"):
        written(lines(), f"two/{name}.csv")
    assert [*read("two").splits] == ["train", "test"]
    for name in ("900", "1500"):
        written(lines(), f"speeds/{name}/a.csv")
    assert read("speeds").class_names == ("1500", "900")


def tone(rate, seconds=1.0):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(round(rate * seconds)) / rate)


@pytest.mark.parametrize(
    ("rate", "width", "channels"), [(16000, 2, 1), (8000, 1, 1), (44100, 3, 2), (48000, 4, 6)]
)
def test_any_usual_wav_gives_the_same_sound(rate, width, channels):
    samples = np.outer(tone(rate), np.linspace(0.5, 1.5, channels) if channels > 1 else [1])
    whole = np.rint(samples * 2 ** (8 * width - 1)).astype("<i4") + 128 * (width == 1)
    with wave.open("a.wav", "wb") as file:
        file.setparams((channels, width, rate, 0, "NONE", ""))
        file.writeframes(whole.reshape(-1, 1).view("u1")[:, :width].tobytes())
    model = keras.Sequential([keras.Input((16000,)), wp.AudioFeatures()])
    [[x]] = wp.load_recordings("a.wav", model).train.x
    np.testing.assert_allclose(
        x[200:-200], tone(16000)[200:-200], atol=1e-2 if width == 1 else 1e-4
    )
    assert x.dtype == "float32" and not (x * 32768 % 1).any()


def test_clips_of_any_length_fill_the_window():
    def windows(samples):
        soundfile.write("a.wav", samples, 1000, "FLOAT")
        return read("a.wav", (1000,), rate=1000).train.x[0]

    [short] = windows(np.full(300, 0.5))
    assert short.tolist() == [0.5] * 300 + [0] * 700
    [word] = windows(np.pad(np.full(400, 0.5), (800, 700)))
    assert word.sum() == 200 and word[250] == word[750] == 0
    np.testing.assert_array_equal(windows(np.arange(3500) / 4096).ravel(), np.arange(3000) / 4096)


def test_a_wav_that_is_damaged_or_does_not_suit_is_refused_by_name():
    soundfile.write("a.wav", tone(8000), 8000)
    whole = Path("a.wav").read_bytes()
    for content, cause in ((whole[:5000], "cut off"), (whole[:30], "damaged"), (b"1,2", "damaged")):
        Path("b.wav").write_bytes(content)
        with pytest.raises(WeightPoolError, match=f"^b.wav is {cause}"):
            read("b.wav", (8000,))
    Path("b.wav").write_bytes(whole[:40] + b"\xff" * 4 + whole[44:])  # as from a pipe
    assert len(read("b.wav", (8000,)).train) == 1
    for samples, cause in (([], "holds no sound"), ([0, 900], "of 900"), ([np.nan], "of nan")):
        soundfile.write("b.wav", np.array(samples, "f4"), 8000, "FLOAT")
        with pytest.raises(WeightPoolError, match=f"^b.wav .*{cause}"):
            read("b.wav", (8000,))
    with pytest.raises(WeightPoolError, match=r"start the model with wp\.AudioFeatures"):
        read("a.wav", (49, 10, 1))
    soundfile.write("b.wav", tone(16000), 16000)
    with pytest.raises(WeightPoolError, match=r"b.wav has 16,000 samples a second, but a.wav"):
        read(".", (8000,))
    with pytest.raises(WeightPoolError, match="by 32768"):
        read(np.full((2, 8000), 900, "int16"), (8000,), rate=8000)


@pytest.mark.parametrize("seed", range(8))
def test_no_recording_is_on_both_sides_of_the_held_out_split(seed):
    rng, graph = np.random.default_rng(seed), Graph([x := float_tensor("x", (1,))], [], [x])
    origins = np.repeat(np.arange(4 + 5 * seed), rng.integers(1, 60, 4 + 5 * seed))
    split = Split(Data(Samples([origins[:, None]], origins % 3, origins)), graph, 0.3, trains=True)
    held, fitted = ({*part.x[0].ravel()} for part in (split.held_out, split.training()))
    assert (
        held and not held & fitted and len(split.held_out) + len(split.training()) == len(origins)
    )
    assert {*split.training().y} == {0, 1, 2}
    one_each = Data(Samples([origins[:, None]], origins, origins))
    assert Split(one_each, graph, 0.3, True).kind == FITTED
