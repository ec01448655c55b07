"""--ram, and the least RAM that would do."""

import json
import re

import keras
import numpy as np
import pytest

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from examples.networks import keywords
from tests.helpers.support import chain, digits, inputs_for, small_classifier
from wp_cli import convert
from wp_common import WeightPoolError, WeightPoolWarning

F207, F103 = "nucleo_f207zg", "nucleo_f103rb"


@pytest.fixture(scope="module")
def spotter(tmp_path_factory):
    pooled = wp.pool_model(keywords(), terms=3)
    wp.cluster(pooled, x := inputs_for(pooled))
    pooled.save(path := tmp_path_factory.mktemp("ram") / "spotter.keras")
    return pooled, path, x[0][:2]


@pytest.mark.parametrize("board", [None, F207, F103, f"{F207}_tflm"])
def test_the_least_ram_does_and_a_byte_less_is_refused(spotter, board):
    pooled, _, x = spotter
    free = wp_convert.convert(pooled, board=board)
    least, used = free.report.least_ram_bytes, "ram_bytes" if board else "tflm_arena_bytes"
    assert least < getattr(free.report, used) and f"{least:,} bytes (--ram)" in str(free.report)
    for ram in (least, (least + getattr(free.report, used)) // 2):
        bound = wp_convert.convert(pooled, board=board, ram=ram)
        assert getattr(bound.report, used) <= ram and bound.report.least_ram_bytes == least
        assert (bound.report.cycles or 0) >= (free.report.cycles or 0)
        np.testing.assert_array_equal(
            wp_runtime.run(bound.model, x).rows, wp_runtime.run(free.twin, x).rows
        )
    with pytest.raises(
        WeightPoolError, match=f"needs {least:,} bytes .* --ram allows {least - 1:,}"
    ):
        wp_convert.convert(pooled, board=board, ram=least - 1)


def test_the_keyword_spotter_runs_on_the_f103_within_the_bound_in_its_file(
    spotter, tmp_path, capsys
):
    _, path, x = spotter
    output = tmp_path / "out.tflite"
    assert convert.main(f"{path} --board {F103} --ram 19000 --json -o {output}".split()) == 0
    report, facts = json.loads(capsys.readouterr().out), wp_runtime.run(output, x, on=F103).board
    assert facts["matches_host"] and facts["ram_bytes"] <= report["ram_bytes"] <= 19000
    assert abs(report["cycles"] / facts["cycles"] - 1) < 0.1


def test_a_converted_model_takes_a_bound_for_its_project(spotter, tmp_path, capsys):
    pooled, _, x = spotter
    wp_convert.convert(pooled, board=F207).save(path := tmp_path / "free.tflite")
    line = f"{path} --project {tmp_path}/firmware --ram".split()
    assert convert.main([*line, "9000"]) == 1 and "--ram allows 9,000" in capsys.readouterr().err
    assert not (tmp_path / "firmware").exists() and convert.main([*line, "21000"]) == 0
    image = wp_runtime.build_project(tmp_path / "firmware", F207)
    facts = wp_runtime.run(path, x, on=F207, image=image).board
    assert facts["matches_host"] and facts["ram_bytes"] <= 21000


def test_the_search_keeps_to_it(terms_only):
    result = wp_compress.compress(
        small_classifier(), digits()[0][:400], epochs=0, board=F207, ram=5000, accuracy_budget=50
    )
    assert result.conversion.report.ram_bytes <= 5000 and result.conversion.report.pool_size


def test_the_ram_that_the_search_advises_will_do_and_a_miss_names_that_limit():
    keras.utils.set_random_seed(0)
    convs = [keras.layers.Conv2D(16, 3, padding="same", activation="relu") for _ in range(3)]
    head = keras.layers.MaxPooling2D(), keras.layers.Conv2D(32, 3)
    model = chain((24, 24, 3), *convs, *head, keras.layers.GlobalAveragePooling2D())
    [x], options = inputs_for(model, 32), {"epochs": 0, "board": "cortex-m4", "accuracy_budget": 0}
    with pytest.raises(WeightPoolError, match="give --ram") as refusal:
        wp_compress.compress(model, x, ram=2000, **options)
    advised = int(re.search(r"give --ram (\d+)", str(refusal.value))[1])
    with pytest.warns(WeightPoolWarning, match="or a larger --flash or --ram"):
        result = wp_compress.compress(model, x, ram=advised, flash=100_000, **options)
    assert result.conversion.report.ram_bytes <= advised


@pytest.mark.parametrize("ram", [0, -5, 2.5, "20k", True])
def test_a_bad_bound_is_refused(ram):
    with pytest.raises(WeightPoolError, match="whole number of bytes"):
        wp_convert.convert("unread.keras", ram=ram)
