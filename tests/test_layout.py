"""Imports run one way, and what earlier releases had still works."""

import ast
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import wp_convert

ROOT = Path(__file__).parents[1]
RELEASED = (ROOT / "tests/fixtures/released_names.txt").read_text().splitlines()
RELEASED += (ROOT / "tests/fixtures/released_names_2.txt").read_text().splitlines()
FOLDERS = re.findall(r"(?m)^\| `([\w/]*wp_\w+)/` \|", (ROOT / "docs/architecture.md").read_text())
PACKAGES = [Path(folder).name for folder in FOLDERS]


def imports_of(folder):
    """Also those inside functions. The modules that keep former names may import anything."""
    found = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())) if path.stem != "_released" else ():
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def test_the_manual_lists_every_package():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["scikit-build"]["wheel"]
    assert sorted(FOLDERS) == sorted(wheel["packages"])


@pytest.mark.parametrize("place", range(len(FOLDERS)), ids=PACKAGES)
def test_a_package_imports_only_those_above_it_in_the_manual(place):
    ours = {name.split(".")[0] for name in imports_of(FOLDERS[place])} & set(PACKAGES)
    assert ours and ours <= set(PACKAGES[: place + 1])


def test_planning_knows_nothing_of_the_text_that_is_generated():
    inside = {name for name in imports_of("converter/wp_convert/planning") if "wp_convert" in name}
    assert inside and all(name.startswith("wp_convert.planning") for name in inside)


def test_the_graph_needs_only_numpy_and_no_package_hooks_into_imports():
    script = (
        "import sys; before, hooks = set(sys.modules), list(sys.meta_path)\n"
        "import wp_graph.builder, wp_graph.passes.quantizing, wp_graph.passes.calibration\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})\n"
        "import wp_convert.graph, wp_runtime.original\n"
        "assert not [hook for hook in sys.meta_path if hook not in hooks and 'wp_' in repr(hook)]\n"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert loaded - sys.stdlib_module_names == {"numpy", "wp_common", "wp_graph"}


def test_no_two_classes_have_one_name():
    texts = [
        p.read_text() for f in FOLDERS for p in (ROOT / f).rglob("*.py") if p.stem != "_released"
    ]
    names = re.findall(r"(?m)^class ([A-Z]\w*)", "\n".join(texts))
    assert {name for name in names if names.count(name) > 1} == set()


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition(":")[0])
def test_released_names_are_where_they_were(line):
    path, names = line.split(":")
    module = importlib.import_module(path)
    assert [name for name in names.split() if not hasattr(module, name)] == []


def test_a_former_module_holds_the_same_objects():
    from wp_convert.planning.calls import Step
    from wp_graph import Graph

    assert wp_convert.graph.Graph is wp_convert.format.graph.Graph is Graph
    assert wp_convert.standalone.steps.Step is Step
    assert not hasattr(wp_convert, "nothing")
