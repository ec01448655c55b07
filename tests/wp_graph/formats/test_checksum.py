"""A converted file's checksum: damage is refused, and a file that is rewritten still opens."""

from pathlib import Path

import numpy as np
import pytest
from tensorflow.lite.tools import flatbuffer_utils

import wp_runtime
from tests.helpers import FIXTURES
from tests.helpers.support import error_of
from wp_cli import convert, run
from wp_common import WeightPoolError
from wp_graph.formats.tflite import read_model, write_model

FIXTURE = FIXTURES / "format3"
CONTENT = (FIXTURE / "joined.tflite").read_bytes()
SAMPLES = dict(np.load(FIXTURE / "joined.npz"))
MARK = range(8, 16)


def flipped(content, bit):
    altered = bytearray(content)
    altered[bit // 8] ^= 1 << bit % 8
    return bytes(altered)


def assert_runs(content):
    outputs = wp_runtime.run(content, SAMPLES["x"]).real_outputs
    np.testing.assert_array_equal(outputs[0], SAMPLES["y"])


def test_a_flipped_bit_in_any_byte_is_refused_or_harmless():
    for bit in (*range(8 * 32), *range(8 * 32, 8 * len(CONTENT), 7)):
        if bit // 8 in MARK:
            assert write_model(read_model(flipped(CONTENT, bit))) == write_model(
                read_model(CONTENT)
            )
        else:
            with pytest.raises(WeightPoolError):
                read_model(flipped(CONTENT, bit))


def test_a_released_file_has_none_and_gets_one_when_it_is_written_again(tflite):
    assert b"wp-crc32" not in tflite
    content = write_model(read_model(tflite))
    for damaged in (flipped(content, 4 * len(content)), content[:-1], content[:-64] + bytes(64)):
        with pytest.raises(WeightPoolError, match="checksum is wrong"):
            wp_runtime.run(damaged, SAMPLES["x"])


@pytest.mark.parametrize(
    ("command", "options"),
    [(run, "--data x.npy"), (convert, "--library net"), (convert, "--data x.npy -o new.tflite")],
)
def test_each_command_names_the_checksum(command, options, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", SAMPLES["x"])
    Path("m.tflite").write_bytes(flipped(CONTENT, 8 * len(CONTENT) - 100))
    assert "checksum is wrong" in error_of(command, f"m.tflite {options}", capsys)


def test_a_file_that_is_padded_or_rewritten_or_edited_as_the_error_says_still_runs():
    assert_runs(CONTENT + b"\xff" * 100)
    unpacked = flatbuffer_utils.read_model_from_bytearray(bytearray(CONTENT))
    unpacked.description = "mine"
    assert_runs(bytes(flatbuffer_utils.convert_object_to_bytearray(unpacked)))
    edited = CONTENT.replace(b"detections", b"DETECTIONS")
    with pytest.raises(WeightPoolError, match="overwrite the text wp-crc32 at byte 8 with zeros"):
        read_model(edited)
    assert_runs(edited[:8] + bytes(8) + edited[16:])
