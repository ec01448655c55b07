"""wp-convert and wp-run, as users call them."""

import errno
import json
import os
import pty
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import keras
import numpy as np
import pytest
from keras import layers
from sklearn.linear_model import LogisticRegression

import wp_runtime
from tests.helpers.support import chain, contents, digits, error_of, op_kinds, small_classifier
from wp_cli import convert, demo, run

BIN = Path(sys.executable).parent


@pytest.fixture(autouse=True)
def _in_a_new_folder(stored, tmp_path, monkeypatch):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def fitted_classifier(x, y):
    """Random convolutions and a fitted last layer: a good model, with none of fit's tracing."""
    keras.utils.set_random_seed(0)
    convs = [layers.Conv2D(16, 3, activation="relu") for _ in range(2)]
    model = chain((8, 8, 1), *convs, layers.Flatten(), layers.Dense(10, "softmax"))
    features = keras.Model(model.inputs[0], model.layers[-2].output)(x).numpy()
    fit = LogisticRegression(C=30, max_iter=300).fit(features, y)
    model.layers[-1].set_weights([fit.coef_.T, fit.intercept_])
    return model


def test_convert_alone_prints_the_report_and_no_noise():
    Path("model.tflite").unlink()
    quiet = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    done = subprocess.run(
        [BIN / "wp-convert", "model.h5"], capture_output=True, text=True, env=quiet
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "Not pooled (1 input channels): 'first'" in done.stdout
    assert "Wrote model.tflite" in done.stdout
    assert op_kinds(Path("model.tflite").read_bytes()).count("WP_CONV") == 2


def test_help_and_running_need_no_tensorflow():
    script = (
        "import sys\nfrom wp_cli import convert, demo, run\n"
        "[each.parser().format_help() for each in (convert, demo, run)]\n"
        "assert 'numpy' not in sys.modules\n"
        "assert run.main(['model.tflite', '--data', 'samples.npz']) == 0\n"
        "assert not {'tensorflow', 'keras'} & set(sys.modules)\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    "options",
    [
        "--kernel bitserial --lut inline",
        "--kernel cached --optimize size",
        "--kernel precompute",
        "--optimize size --board nucleo_f103rb",
        "--lut shared --board nucleo_f207zg_tflm",
    ],
)
def test_options_change_no_output_byte(options, capsys):
    assert (
        convert.main(f"model.keras -o new/a.tflite --twin twin.tflite --json {options}".split())
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert report["file_bytes"] == Path("new/a.tflite").stat().st_size
    assert bool(report["size_slowdown"]) == ("size" in options) == (report["file_bytes"] < 8000)
    for name in ("new/a", "twin"):
        assert (
            run.main(
                f"{name}.tflite --data samples.npz --json --save {name}.npy --limit 30".split()
            )
            == 0
        )
        facts = json.loads(capsys.readouterr().out)
        assert facts["samples"] == 30 and facts["accuracy"] > 0.9
    assert np.load("twin.npy").dtype == np.int8
    np.testing.assert_array_equal(np.load("new/a.npy"), np.load("twin.npy"))


def test_a_float_model_is_pooled_with_data_and_refused_without(capsys):
    x, y = digits()
    np.savez("digits.npz", x_train=x[:500], y_train=y[:500], x_test=x[1500:], y_test=y[1500:])
    fitted_classifier(x[500:1500], y[500:1500]).save("float.keras")
    assert "wp-convert float.keras --data DATA" in error_of(convert, "float.keras", capsys)
    line = (
        "float.keras --data digits.npz --epochs 1 --pool-size 32 --search-bits layer "
        "--search-epochs 1 --json"
    )
    assert convert.main(line.split()) == 0
    out, err = capsys.readouterr()
    assert "wp-convert: Fine-tuning: epoch 1 of 1" in err and "fewest activation bits" in err
    report = json.loads(out)
    assert report["pool_size"] == 32 and report["accuracy"] > report["float_accuracy"] - 0.04
    assert min(layer["activation_bits"] for layer in report["layers"] if layer["pooled"]) < 6
    assert convert.main(["float.pooled.keras", "-o", "again.tflite"]) == 0
    assert Path("again.tflite").read_bytes() == Path("float.tflite").read_bytes()


def test_much_lost_accuracy_gets_a_warning(capsys):
    assert convert.main(["model.h5", "--data", "samples.npz", "--activation-bits", "1"]) == 0
    out, err = capsys.readouterr()
    assert "converted." in out.partition("\n\n")[0] and " points; try" in err


def test_a_model_too_large_is_refused_before_any_training(capsys, monkeypatch):
    chain((48, 48, 8), layers.Conv2D(8, 3, name="big"), layers.Conv2D(1, 9)).save("big.keras")
    np.save("x.npy", np.ones((2, 48, 48, 8)))
    monkeypatch.setattr("wp_keras.fine_tune", None)
    error = error_of(convert, "big.keras --data x.npy --board nucleo_f103rb", capsys)
    assert "bytes of RAM and nucleo_f103rb has 20,480" in error and "'big'" in error


@pytest.mark.parametrize(
    ("command", "line", "message"),
    [
        (convert, "absent.h5", "does not exist"),
        (convert, ".", "is a folder"),
        (convert, "model.tflite", "converted already"),
        (convert, "model.tflite --project p --kernel cached", "leave out --kernel"),
        (convert, "absent.tflite --project p", "does not exist"),
        (convert, "model.h5 -o model.h5", "overwritten"),
        (convert, "model.h5 --twin model.tflite", "overwritten"),
        (convert, "model.h5 -o model.h5/out.tflite", "no writable folder"),
        (convert, "model.h5 --project model.h5", "no writable folder"),
        (convert, "model.h5 --board uno", "There is no board"),
        (convert, "model.h5 --activation-bits 0", "invalid choice"),
        (convert, "model.h5 --epochs 3", "needs --data"),
        (convert, "model.h5 --data samples.npz --pool-size 32", "pooled already"),
        (
            convert,
            "model.h5 --data samples.npz --epochs 1 --checkpoint model.h5",
            "no writable folder",
        ),
        (run, "model.h5 --data samples.npz", "no .tflite"),
        (run, "model.tflite", "--data"),
        (run, "model.tflite --data model.h5", "no NumPy file"),
        (run, "model.tflite --data samples.npz --limit 0", "1 or more"),
        (run, "model.tflite --data samples.npz --save samples.npz", "overwritten"),
        (run, "model.tflite --data samples.npz --port no-such-port", "Cannot open"),
        (demo, "model.h5", "no writable folder"),
    ],
)
def test_bad_input_gets_one_line(command, line, message, capsys):
    assert message in error_of(command, line, capsys)


@pytest.mark.parametrize("fault", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_full_disk_or_ctrl_c_leaves_old_files_whole(fault, capsys, monkeypatch):
    write = Path.write_bytes

    def failing(path, content):
        if "twin" in path.name:
            write(path, content[:10])
            raise fault
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", failing)
    error = error_of(convert, "model.h5 --optimize size --twin twin.tflite", capsys)
    assert "No space left" in error or "Interrupted" in error


def test_without_tflm_or_a_compiler_the_host_works_and_a_board_says_what_to_install(
    capsys, monkeypatch
):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr("wp_runtime.host.metadata.version", absent)
    monkeypatch.setenv("PATH", "")
    assert convert.main(["model.h5", "--project", "firmware", "--data", "samples.npz"]) == 0
    capsys.readouterr()
    assert run.main(["model.tflite", "--data", "samples.npz"]) == 0
    assert "accuracy" in capsys.readouterr().out
    assert "apt install gcc-arm" in error_of(
        run, "model.tflite --data samples.npz --on nucleo_f103rb", capsys
    )


def test_without_tflm_the_file_the_library_and_the_outputs_are_the_same(monkeypatch):
    small_classifier().save("float.keras")

    def made_in(folder):
        line = f"float.keras --data samples.npz --epochs 0 -o {folder}/a.tflite"
        assert convert.main(f"{line} --library {folder}/net".split()) == 0
        assert run.main(f"{folder}/a.tflite --data samples.npz --save {folder}/y.npy".split()) == 0
        files = {path.parts[1:]: data for path, data in contents().items() if folder in path.parts}
        del files["a.pooled.keras",]  # Keras writes the time into it
        return files

    with_tflm = made_in("with")
    monkeypatch.setattr("wp_runtime.host.util.find_spec", lambda name: None)
    assert not wp_runtime.host.has_host()
    assert made_in("without") == with_tflm and ("y.npy",) in with_tflm


def test_a_file_of_the_wrong_kind_is_refused_before_tensorflow_loads():
    Path("notes.h5").write_text("no model")
    script = (
        "import sys\nfrom wp_cli.convert import main\n"
        "assert main(['notes.h5']) == main(['model.h5', '--data', 'notes.h5']) == 1\n"
        "assert not {'tensorflow', 'keras'} & set(sys.modules)\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_converted_file_gives_the_same_project(capsys):
    assert convert.main(["model.h5", "-o", "new.tflite", "--project", "first"]) == 0
    assert convert.main(["new.tflite", "--project", "second"]) == 0
    files = [
        {path.relative_to(top): data for path, data in contents().items() if top in path.parents}
        for top in (Path("first"), Path("second"))
    ]
    assert files[0] and files[0] == files[1]
    capsys.readouterr()
    Path("cut.tflite").write_bytes(Path("new.tflite").read_bytes()[:2000])
    assert "damaged" in error_of(convert, "cut.tflite --project third", capsys)


def test_the_pinned_wheel_is_the_one_that_the_plugin_mirrors():
    assert any(wp_runtime.host.WHEEL_VERSION in line for line in metadata.requires("weight-pools"))


def test_progress_shows_on_a_terminal_only():
    script = (
        "import time; from wp_common.progress import progress; [time.sleep(.2) for _ in "
        "progress('Working', range(5))]"
    )
    ours, theirs = pty.openpty()
    subprocess.run(["stty", "cols", "80", "rows", "24"], stdin=theirs, check=True)
    subprocess.run([sys.executable, "-c", script], stderr=theirs, check=True)
    os.close(theirs)
    assert b"Working" in os.read(ours, 4096)
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b""
