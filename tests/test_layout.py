"""Imports run one way, and those of earlier releases still work."""

import importlib
import re
from pathlib import Path

import pytest

import wp_convert

ROOT = Path(__file__).parents[1]
RELEASED = (ROOT / "tests/fixtures/released_names.txt").read_text().splitlines()
MAY_IMPORT = {
    "converter/wp_convert/format": {"format"},
    "wp_targets": set(),
    "converter/wp_convert/quantizing": {"format", "quantizing"},
    "converter/wp_convert/planning": {"format", "planning"},
    "converter/wp_convert/generating": {"format", "planning", "generating"},
    "wp_runtime": {"format"},
}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_part_imports_only_those_below_it(folder):
    text = "".join(path.read_text() for path in (ROOT / folder).rglob("*.py"))
    assert (
        text and set(re.findall(r"(?:from|import) wp_convert\.(\w+)", text)) <= MAY_IMPORT[folder]
    )


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition(":")[0])
def test_released_names_are_where_they_were(line):
    path, names = line.split(":")
    module = importlib.import_module(path)
    assert [name for name in names.split() if not hasattr(module, name)] == []


def test_a_former_module_holds_the_same_objects():
    assert wp_convert.graph.Graph is wp_convert.format.graph.Graph
    assert wp_convert.standalone.steps.Step is wp_convert.planning.calls.Step
    assert not hasattr(wp_convert, "nothing")
