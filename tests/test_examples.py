"""The training example and the benchmarks of accuracy, on digits, and the example files."""

import re
from pathlib import Path

import keras
import numpy as np
import pytest

import wp_runtime
from benchmarks import accuracy, networks, other_methods, results, trained
from examples import train
from examples.networks import mobilenet_v2, resnet
from tests.helpers.support import digits, small_classifier
from wp_cli import convert
from wp_common.data.loading import Samples

X, Y = digits()


@pytest.fixture
def data(tmp_path):
    np.savez(tmp_path / "d.npz", x_train=X[:640], y_train=Y[:640], x_test=X[-200:], y_test=Y[-200:])
    return f"--data {tmp_path}/d.npz --shape 8 8 1 --folder {tmp_path}"


def test_the_training_example(data, tmp_path, capsys):
    line = f"tinyconv {data} --no-mirror --float-epochs 8 --epochs 4 --paper --learning-rate 0.003"
    assert train.main(line.split()) == 0
    assert float(re.search(r"in TFLM: ([\d.]+)%", capsys.readouterr().out)[1]) > 80
    assert (tmp_path / "tinyconv-8-4-64-8-8-8-0-paper-0.003.tflite").exists()

    files = f"{tmp_path}/tinyconv-8.keras {tmp_path}/tinyconv-8-4-64-8-8-8-0-paper-0.003.tflite"
    trained.main(f"{files} --data {tmp_path}/d.npz".split())
    rows = [line.split("|")[2:5] for line in capsys.readouterr().out.splitlines()[-3:]]
    int8, pooled = ([float(cell.replace(",", "")) for cell in row] for row in rows[1:])
    assert abs(float(rows[0][0]) - int8[0]) < 2 and pooled[0] > 80
    assert int8[1] > pooled[1] > 0 and int8[2] > pooled[2]


def test_mobilenet_takes_quickdraws_size():
    assert mobilenet_v2((28, 28, 1), 6).input_shape == (None, 28, 28, 1)


@pytest.mark.parametrize("rate", ["0", "3", "nan", "fast"])
def test_a_bad_learning_rate_is_refused(rate, capsys):
    with pytest.raises(SystemExit):
        train.main(["tinyconv", "--learning-rate", rate])
    assert "between 0 and 1" in capsys.readouterr().err


def test_the_accuracy_benchmark_runs_both_kinds_of_file(data, capsys, monkeypatch):
    small = small_classifier()  # far less to trace than ResNet-s
    monkeypatch.setattr(accuracy, "resnet_s", lambda *_: keras.Model(*small.inputs, *small.outputs))
    accuracy.main([*f"{data} --float-epochs 8 --only".split(), "Not pooled", "Defaults"])
    results = re.findall(r"\| +([\d.]+)% +\|", capsys.readouterr().out)
    assert len(results) == 2 and min(map(float, results)) > 50


@pytest.mark.parametrize("name", ["resnet10.tflite", "widenet.tflite"])
def test_an_example_file_runs_on_the_board_as_the_manual_says(name, tmp_path):
    model, board = Path(train.__file__).with_name(name), "nucleo_f207zg"
    [row] = [row for row in results.read_results() if name in row.weights]
    assert model.stat().st_size == row.file_bytes < 90_000
    assert convert.main([str(model), "--project", str(tmp_path)]) == 0
    images = np.random.default_rng(0).integers(256, size=(2, 32, 32, 3))
    image = wp_runtime.build_project(tmp_path, board)
    facts = wp_runtime.run(model, images, on=board, image=image).board
    assert facts["matches_host"] and facts["cycles"] < 35_000_000
    assert facts["cycles"] / 1e6 == pytest.approx(row.million_cycles, rel=0.1)


def test_the_plot_names_every_network_of_the_manuals_table(tmp_path):
    rows = results.read_results()
    results.accuracy_against_cycles(rows, tmp_path / "plot.svg")
    names = {row.network for row in rows} | {results.BASELINE}
    for path in (tmp_path / "plot.svg", results.PAGE.with_suffix(".svg")):
        assert [name for name in names if f">{name}<" not in path.read_text()] == []


def tuned_kernel(method, **options):
    model = resnet((8, 8, 1), 10, [16], blocks=1)
    tuned = method(model, Samples([X[:64]], Y[:64]), 1, **options)
    name = next(layer.name for layer in tuned.layers if layer.name.endswith("block1_1_a"))
    return tuned.get_layer(name).kernel.numpy()


@pytest.mark.parametrize("scaled", [False, True])
def test_a_kernel_pool_leaves_64_directions(scaled):
    kernels = tuned_kernel(other_methods.kernel_pool, scaled=scaled).reshape(9, -1).T
    kernels /= np.linalg.norm(kernels, axis=1)[:, None]
    is_new = ~np.tril(np.abs(kernels @ kernels.T) > 0.9999, -1).any(axis=1)
    assert 32 < is_new.sum() <= 64


def test_tfmot_leaves_two_values():
    assert len(np.unique(tuned_kernel(other_methods.tfmot_clustering, values=2))) == 2


def test_the_speed_benchmark_takes_a_released_file(stored, capsys):
    networks.main(f"--models {stored}/model.tflite --boards nucleo_f207zg --quick".split())
    *_, row = capsys.readouterr().out.splitlines()
    theirs, int8, pooled, _, _, estimate = map(float, row.split("|")[5:11])
    assert "as it is" in row and theirs > max(int8, pooled) > 0 and 0.8 < estimate < 1.25
