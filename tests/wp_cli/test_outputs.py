"""No command loses a file that is the user's, and none clutters a folder with its own."""

import copy
import dataclasses
import errno
import io
import itertools
import json
import os
import shlex
import shutil
import sys
import warnings
import zipfile
from pathlib import Path

import flatbuffers
import numpy as np
import pytest
from keras import layers
from tensorflow.lite.python import schema_py_generated as schema

import wp_compress
import wp_convert
import wp_keras
from tests.helpers.support import chain, contents, error_of
from wp_cli import convert, run
from wp_common import WeightPoolWarning
from wp_common.folders import write_folder
from wp_compress import compression
from wp_convert.emit.folder import changes
from wp_convert.outputs import sealed, write_outputs
from wp_graph.formats.tflite.checksum import with_checksum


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
    line = "net.keras --data x.npy --epochs 0 --terms 1"
    line += " --twin twin.tflite --report net.html --library net.zip"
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


def test_a_tflite_is_ours_only_while_its_checksum_holds(tflite):
    ours = with_checksum(tflite)
    others = {"stripped": repacked(ours, None), "cut": ours[:500], "edited": ours[:-1] + b"x"}
    for name, content in (others | {"ours": ours}).items():
        Path(name).write_bytes(content)
    with pytest.warns(WeightPoolWarning):
        write_outputs({Path(name): b"new" for name in (*others, "ours")})
    assert backups() == {f"{name}.backup": content for name, content in others.items()}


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


def test_saved_outputs_replace_only_their_own(capsys):
    np.save("y.npy", np.eye(10, dtype=np.int8))
    theirs = Path("y.npy").read_bytes()
    for count in (3, 2):
        line = f"model.tflite --data samples.npz --save y.npy --limit {count}"
        assert run.main(line.split()) == 0
    assert backups() == {"y.backup.npy": theirs} and np.load("y.npy").shape == (2, 10)
    assert capsys.readouterr().err.count("is now y.backup.npy") == 1
    assert np.load("y.npy", mmap_mode="r").shape == (2, 10)


@pytest.fixture(scope="module")
def compressed():
    x = np.random.default_rng(0).normal(size=(64, 16)).astype("float32")
    model = chain((16,), layers.Dense(8, "relu"), layers.Dense(3))
    with warnings.catch_warnings(action="ignore"):
        return wp_compress.compress(model, x, epochs=0, terms=1, pool_dense=True)


@pytest.fixture
def ruled(compressed, monkeypatch):
    """Runs wp-convert on a float model, whose search is taken to end in some verdict."""
    chain((16,), layers.Dense(3)).save("net.keras")
    np.save("x.npy", np.zeros((4, 16)))

    def status(verdict, options):
        result = copy.copy(compressed)
        result.verdict = dataclasses.replace(result.verdict, name=verdict)
        monkeypatch.setattr(compression, "compress_with", lambda *_: result)
        return convert.main(f"net.keras --data x.npy {options}".split())

    return status


def test_over_replaces_nothing_and_says_how_to_convert_anyway(ruled, capsys):
    code = "--library lib --project firmware --twin twin.tflite --class-names a,b,c"
    assert ruled("within", f"--epochs 0 --report r.html {code}") == 0
    assert convert.main(f"model.h5 -o net.tflite {code.partition(' --class')[0]}".split()) == 0
    before = contents()
    capsys.readouterr()
    assert ruled("over", f"--epochs 0 --report r.html {code} --json") == 3
    out, err = capsys.readouterr()
    changed = {path.name for path, _ in contents().items() - before.items()}
    assert changed <= {"r.html", "r.backup.html", "net.pooled.keras", "net.pooled.backup.keras"}
    assert {*before.values()} <= {*contents().values()} and json.loads(out)["output"] is None
    assert "Verdict: over" in Path("r.html").read_text()

    assert convert.main(shlex.split(err.rpartition("run: wp-convert ")[2])) == 0
    for name in ("net.tflite", "twin.tflite", "lib/src/lib.h", "firmware/.wp-convert.json"):
        assert Path(name).read_bytes() != before[Path(name)]


@pytest.mark.parametrize(
    ("verdict", "options", "status", "is_written"),
    [
        ("within", "--strict", 0, True),
        ("unproven", "", 0, True),
        ("unproven", "--strict", 3, True),
        ("over", "", 3, False),
        ("over", "--terms 1", 0, True),
        ("over", "--terms 1 --accuracy-budget 1", 3, False),
        ("over", "--terms 1 --strict", 3, False),
    ],
)
def test_the_verdict_sets_the_exit_status(ruled, verdict, options, status, is_written):
    assert ruled(verdict, options) == status
    assert Path("net.tflite").exists() == is_written and Path("net.pooled.keras").exists()


def test_what_took_training_gets_a_backup_in_python_too(ruled, compressed, tflite):
    ruled("within", "--epochs 1")
    tuned = Path("net.pooled.keras").read_bytes()
    ruled("within", "--epochs 0")
    assert backups() == {"net.pooled.backup.keras": tuned}

    Path("other.tflite").write_bytes(ours := with_checksum(tflite))
    Path("third.tflite").write_bytes(ours)
    mine = Path("model.keras").read_bytes()
    with pytest.warns(WeightPoolWarning, match="is now"):
        compressed.save("other.tflite", pooled="model.keras")
        for _ in range(2):
            compressed.conversion.save("third.tflite")
    kept = {"other.backup.tflite": ours, "third.backup.tflite": ours, "model.backup.keras": mine}
    assert backups() == {"net.pooled.backup.keras": tuned, **kept}


def test_a_link_stays_a_link_and_a_file_keeps_its_mode(tflite):
    Path("real").mkdir()
    Path("real/a.html").write_bytes(sealed(b"old"))
    Path("real/a.html").chmod(0o640)
    Path("a.html").symlink_to("real/a.html")
    Path("net").symlink_to("real")
    wp_convert.write_library(tflite, "net", "net")
    Path("net/src/net.h").chmod(0o600)
    inode = os.stat("real").st_ino  # which a shell may be in
    line = "model.tflite --library net --name net --ram 4K --report a.html"
    assert convert.main(line.split()) == 0
    assert Path("a.html").is_symlink() and Path("net").is_symlink() and not backups()
    assert "Verdict" in Path("real/a.html").read_text() and os.stat("real").st_ino == inode
    modes = [os.stat(name).st_mode & 0o777 for name in ("real/a.html", "real/src/net.h")]
    assert modes == [0o640, 0o600]


def killed_at(step, work):
    """Whether a child that does `work` is still at it at its step-th change to the disk."""
    if not (child := os.fork()):
        steps = itertools.count()

        def hook(event, _):
            is_change = event in ("os.rename", "os.remove", "os.link", "ctypes.dlsym")
            if is_change and next(steps) == step:
                os._exit(9)

        try:
            sys.addaudithook(hook)
            work()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.parametrize("can_exchange", [True, False])
def test_a_killed_run_leaves_the_old_folder_or_the_new_and_the_next_run_tidies_up(
    can_exchange, monkeypatch
):
    def write(version, *names):
        fresh = dict.fromkeys(["src/net.h", "src/net.cpp", *names], version)
        write_folder(Path("net"), changes(Path("net"), fresh, lambda name: True, print))

    def held():
        return {p: p.read_bytes() for p in Path("net").rglob("*") if p.is_file()}

    os.mkdir("empty")
    monkeypatch.chdir("empty")
    if not can_exchange:
        monkeypatch.setattr(sys, "platform", "win32")
    write(b"new", "src/b.cpp")
    Path("net/mine.txt").write_text("mine")
    new = held()
    for step in itertools.count():
        write(b"old", "src/a.cpp")
        old = held()
        if not killed_at(step, lambda: write(b"new", "src/b.cpp")):
            break
        versions = {path.read_bytes() for path in Path("net/src").glob("net.*")}
        assert held() in (old, new) if can_exchange else len(versions) <= 1
        with warnings.catch_warnings(action="ignore"):
            write(b"new", "src/b.cpp")
        assert new.items() <= held().items() and not [*Path().rglob("*tmp")]
        for stray in held().keys() - new.keys():
            assert not can_exchange
            stray.unlink()
    assert step > 5 and held() == new


def test_nothing_that_is_shared_holds_a_path(tmp_path, capsys):
    (folder := tmp_path / "my secret").mkdir()
    chain((4, 2), layers.Flatten(), layers.Dense(3)).save(folder / "net.keras")
    rows = np.random.default_rng(0).normal(size=(800, 2))
    (folder / "log.csv").write_text("a,b,site\n" + "".join(f"{a},{b},first\n" for a, b in rows))
    places = {"data": "log.csv", "report": "r.html", "library": "lib.zip", "project": "firmware"}
    words = [f"--{option}={folder / name}" for option, name in places.items()]
    assert convert.main([f"{folder}/net.keras", *words, "--epochs=0", "--terms=1"]) == 0
    assert f"{folder}/log.csv" in capsys.readouterr().err
    assert "log.csv" in (folder / "r.html").read_text()
    files = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    for name in ("lib.zip", "net.pooled.keras"):
        files += map((archive := zipfile.ZipFile(folder / name)).read, archive.namelist())
    for private in (b"my secret", bytes(tmp_path), bytes(Path(__file__).parents[2])):
        assert not any(private in content for content in files)


def test_edits_that_would_break_the_firmware_are_refused_or_set_aside(stored, capsys):
    assert convert.main(["model.tflite", "--project", "firmware"]) == 0
    capsys.readouterr()
    Path("firmware/src/main.cc").write_text("input.quantize(value);")
    shutil.copy(stored.parent / "format2/edges.tflite", ".")
    assert "would halt the board" in error_of(convert, "edges.tflite --project firmware", capsys)
    (kernel := Path("firmware/lib/weight_pools/src/wp/int8.h")).write_text("// older")
    assert convert.main(["model.tflite", "--project", "firmware"]) == 0
    [edited] = kernel.parent.glob("int8.h.*.edited")
    assert edited.read_text() == "// older" != kernel.read_text()
