"""wp-run --events: the files that it reads, and the mistakes that it counts."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import wp_runtime
from tests.helpers import FIXTURES
from tests.helpers.pages import text_of
from tests.helpers.support import error_of
from wp_cli import run
from wp_common import WeightPoolError
from wp_graph.formats.tflite import read_model
from wp_runtime.events import read_events
from wp_runtime.timelines import Event

MODEL = FIXTURES / "format3/audio.tflite"  # of the classes 0, 1 and 2
HOP, SECONDS_AN_ANSWER, WINDOW = 2, 150 / 16000, 1025 / 16000
CLASSES = ["Hey you", "café", "3", "7"]
WORDS = [(1.25, 2.0, "Hey you"), (70.5, 71.125, "café")]


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, only="", encoding="utf-8"):
    Path("e.csv").write_bytes(text.encode(encoding))
    return read_events(Path("e.csv"), CLASSES, only, 100)


@pytest.mark.parametrize(
    "text",
    [
        "1.250000\t2.000000\tHey you\n70.500000\t71.125000\tcafé\n",
        "1,250000\t2,000000\tHey you\r\n\\\t90,5\t4000,0\r\n70,500000\t71,125000\tcafé\r\n",
        "\ufeffLabel;Start (s);End (s);Note\r\nCAFÉ;70,5;71,125;\r\nhey you;1,25;2;soft\r\n;;;\r\n",
        "Monday's take\n\nword,from,to\nHey you,0:01.25,0:02\ncafé,0:01:10.5,1:11.125\n",
        ",onset_ms,duration_ms,event_label\n0,1250,750,Hey you\n1,70500,625,café\n",
        "Hey you,1.25,2\ncafé,70.5,71.125\nHey you,1.25,2",
        "file,start time in s,end,label\na.wav,1.25,2,Hey you\na.wav,70.5,71.125,café\n",
    ],
)
def test_the_forms_that_people_save(text):
    assert read(text) == WORDS == read(text.lstrip("\ufeff"), encoding="utf-16")


def test_lone_times_classes_that_are_numbers_and_no_labels():
    assert read("1.5\t2.5\t7\n") == [(1.5, 2.5, "7")]
    assert read("9.5,7\n20.1,3\n") == [(9.5, 9.5, "7"), (20.1, 20.1, "3")]
    assert read("1.5\t2.5\t\n4.0\t4.0\t\n", "café") == [(1.5, 2.5, "café"), (4, 4, "café")]
    assert read("time\n1.1\n", "3") == [(1.1, 1.1, "3")]
    assert read("start,end,label\n") == [] == read("start;end\r\n;\r\n", encoding="utf-16")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,café\n3,4,cafe\n", "line 2, has the label 'cafe', which is no class"),
        ("1250,2000,café\n", "from 1250 to 2000, in 100.0 seconds"),
        ("1,2000,café\n", "from 1 to 2000"),
        ("start,end (min),label\n1,2,café\n", r"column 'end \(min\)'; give seconds"),
        ("filename,onset,label\na.wav,1,café\nb.wav,2,café\n", "several files"),
        ("café\ncafé\n", "no line of plain numbers"),
        ("5,1,café\n", "from 5 to 1"),
        ("1.5,2.5\n", "has no label"),
        ("Anfang;Ende;Wort\n1;2;café\n", "which column is which"),
        ("start,end,what\n1,2,café\n", "which column is which"),
        ("0,1.5,2.5,café\n", "which column is which"),
        ("1.5 s,2.5 s,café\n", "no line of plain numbers"),
    ],
)
def test_a_file_that_leaves_doubt_is_refused(text, cause):
    with pytest.raises(WeightPoolError, match=cause):
        read(text)


def timeline_of(bursts, events, answers=1000, **settings):
    """Each burst is a first answer, a class and its score."""
    scores = np.zeros((answers, 3))
    for first, label, score in bursts:
        scores[first : first + 3, label] = 255 * score
    detector = wp_runtime.Detector(smoothing=1, events="given", **settings)
    graph = read_model(MODEL.read_bytes())
    return detector.timeline(graph, [scores.astype(int) - 128], HOP, [*map(Event._make, events)])


def time_of(answer):
    return WINDOW + answer * SECONDS_AN_ANSWER


def test_each_event_takes_one_detection_of_its_class_while_it_is_in_the_window():
    events = [
        (time_of(90), time_of(100) - WINDOW + 0.001, "1"),  # it has almost left the window
        (time_of(190), time_of(200) - WINDOW - 0.001, "1"),  # it has just left
        (time_of(301), time_of(310), "1"),  # too early
        (time_of(395), time_of(450), "1"),  # twice
        (time_of(495), time_of(505), "2"),  # another class
        (time_of(603), time_of(603), "2"),  # a lone time, just after it
        (time_of(695), time_of(705), "2"),  # too faint
        (time_of(1001), time_of(1002), "2"),  # past a --limit
    ]
    bursts = [(first, 1, 1) for first in (100, 200, 300, 400, 430, 500)]
    line = timeline_of([*bursts, (600, 2, 0.75), (700, 2, 0.35), (800, 0, 1)], events)
    found = [(round((m.time - WINDOW) / SECONDS_AN_ANSWER), m.kind[0]) for m in line.mistakes]
    assert [answer for answer, kind in found if kind == "m"] == [190, 301, 495, 695]
    assert [answer for answer, kind in found if kind == "f"] == [200, 300, 430, 500]
    assert line.names == ["1", "2"] and len(line.events) == 7
    assert line.mistakes[-1].score == pytest.approx(0.35, abs=0.01)
    assert line.tally == (0.5, 4, 4, pytest.approx(4 * 3600 / time_of(999)))
    assert [each.misses for each in line.sweep if each.threshold in (0.3, 0.7, 0.8)] == [3, 4, 5]


def test_a_short_event_inside_a_long_one_takes_the_detection_that_only_it_can():
    events = [(time_of(50), time_of(500), "1"), (time_of(95), time_of(105), "1")]
    assert not timeline_of([(100, 1, 1), (400, 1, 1)], events).mistakes


def test_the_page_of_a_long_recording_stays_small():
    rng = np.random.default_rng(0)
    firsts = np.arange(50, 100_000, 40)
    bursts = zip(firsts, rng.integers(3, size=len(firsts)), rng.random(len(firsts)), strict=True)
    events = [(time_of(first - 5), time_of(first), str(first % 3)) for first in firsts]
    line = timeline_of(bursts, events, 100_000)
    page = line.page("long")
    assert len(page) < 400_000 and f"first 200 of {len(line.mistakes):,}" in text_of(page)


def test_wp_run_scores_a_recording(capsys):
    soundfile.write("a.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 16000)
    settings = {"threshold": 0.11, "smoothing": 2}
    plain = wp_runtime.run(MODEL, "a.wav", detector=wp_runtime.Detector(**settings)).timeline
    first, *rest = plain.detections
    Path("e.csv").write_text(f"0,{first.seconds},{first.name}\n0.4,0.45,{first.name}\n")
    line = f"{MODEL} --data a.wav --events e.csv --threshold 0.11 --smoothing 2"
    assert run.main([*line.split(), "--json", "--report", "a.html"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert first.name not in [each.name for each in rest]
    assert (facts["events"], facts["misses"], facts["false_alarms"]) == (2, 1, 0)
    assert facts["mistakes"][0]["time"] == 0.4 and len(facts["sweep"]) > 10
    assert "1 of 2 events missed, and 0 false alarms" in text_of(Path("a.html").read_text())

    assert "e.csv" in error_of(run, f"{line} --report e.csv", capsys)
    Path("e.csv").write_text("start,end,label\n")
    assert "with --detect" in error_of(run, line, capsys)
    assert run.main([*line.split(), "--detect", first.name]) == 0
    assert "0 of 0 events missed, and 1 false alarm," in capsys.readouterr().out
