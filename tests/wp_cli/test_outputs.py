"""No command loses a file that is the user's, and none clutters a folder with its own."""

import errno
import io
import os
import shutil
import zipfile
from pathlib import Path

import flatbuffers
import numpy as np
import pytest
from tensorflow.lite.python import schema_py_generated as schema

import wp_keras
from tests.helpers.support import chain, contents, error_of
from wp_cli import convert, run
from wp_common import WeightPoolWarning
from wp_convert.outputs import sealed, write_outputs


@pytest.fixture(autouse=True)
def _in_a_new_folder(stored, tmp_path, monkeypatch):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def repacked(content, description):
    """As another tool would write the same network."""
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    model.description, model.metadata = description, None
    (builder := flatbuffers.Builder(0)).Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def backups():
    return {path.name: content for path, content in contents().items() if ".backup" in path.name}


def test_every_output_sets_the_users_file_aside_and_replaces_its_own(capsys):
    from keras import layers

    chain((8, 8, 1), layers.Flatten(), layers.Dense(3)).save("net.keras")
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as file:
        file.writestr("net/src/net.h", "mine")
    theirs = {
        "net.tflite": repacked(Path("model.tflite").read_bytes(), "Theirs"),
        "net.pooled.keras": Path("model.keras").read_bytes(),  # pooled, in their own training
        "twin.tflite": b"",
        "net.html": b"<!doctype html>",
        "net.zip": archive.getvalue(),
    }
    for name, content in theirs.items():
        Path(name).write_bytes(content)
    np.save("x.npy", np.load("samples.npz")["x"])
    line = (
        "net.keras --data x.npy --epochs 0 --twin twin.tflite --report net.html --library net.zip"
    )
    assert convert.main(line.split()) == 0
    kept = {".backup.".join(name.rsplit(".", 1)): content for name, content in theirs.items()}
    said = capsys.readouterr().err
    assert backups() == kept and all(f"is now {name}." in said for name in kept)
    assert zipfile.ZipFile("net.zip").testzip() is None and wp_keras.load_model("net.pooled.keras")

    first = contents()
    np.save("x.npy", 2 * np.load("x.npy"))
    assert convert.main([*line.split(), "--board", "pico"]) == 0
    assert backups() == kept and "is now" not in capsys.readouterr().err
    assert all(Path(name).read_bytes() != first[Path(name)] for name in theirs)


def test_a_released_tflite_is_ours_and_a_stripped_one_is_not(stored, tflite):
    twin = (stored.parent / "format2/short.tflite").read_bytes()
    write_outputs({Path("model.tflite"): twin})
    assert not backups()
    assert convert.main(["model.h5", "--twin", "twin.tflite"]) == 0
    Path("twin.tflite").write_bytes(stripped := repacked(Path("twin.tflite").read_bytes(), None))
    Path("cut.tflite").write_bytes(tflite[:500])
    with pytest.warns(WeightPoolWarning):
        write_outputs({Path("twin.tflite"): tflite, Path("cut.tflite"): tflite})
    assert backups() == {"twin.backup.tflite": stripped, "cut.backup.tflite": tflite[:500]}


@pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")
def test_a_backup_takes_a_free_name_and_an_edited_output_is_the_users():
    page, other = Path("a.html"), Path("a.backup-2.html").absolute()
    page.write_bytes(b"first")
    write_outputs({page: sealed(b"<p>ours")})
    page.write_bytes(edited := page.read_bytes().replace(b"ours", b"mine"))
    write_outputs({page: sealed(b"<p>new"), other: b"twin"})
    assert backups() == {"a.backup.html": b"first", other.name: b"twin", "a.backup-3.html": edited}


def test_a_failed_run_moves_nothing(capsys, monkeypatch):
    def full(path, content):
        raise OSError(errno.ENOSPC, "No space left")

    Path("page.html").write_text("mine")
    monkeypatch.setattr(Path, "write_bytes", full)
    assert "No space" in error_of(convert, "model.tflite --library net --report page.html", capsys)


def test_what_cannot_be_set_aside_is_refused(capsys):
    os.mkfifo("pipe")
    assert "a device or a pipe" in error_of(convert, "model.h5 --report pipe", capsys)
    assert "named twice" in error_of(convert, "model.h5 -o a.zip --library a.zip", capsys)
    line = "model.tflite --library net --report model.tflite"
    assert "named twice" in error_of(convert, line, capsys)


def test_saved_outputs_replace_only_their_like(capsys):
    np.save("y.npy", np.eye(10))
    theirs = Path("y.npy").read_bytes()
    for count in (3, 2):
        assert (
            run.main(f"model.tflite --data samples.npz --save y.npy --limit {count}".split()) == 0
        )
    assert backups() == {"y.backup.npy": theirs} and np.load("y.npy").shape == (2, 10)
    assert capsys.readouterr().err.count("is now y.backup.npy") == 1
