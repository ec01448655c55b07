"""Imports run one way."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = re.findall(
    r"(?m)^\| `([\w/]*wp_\w+)/` \|", (ROOT / "docs/internals/architecture.md").read_text()
)
PACKAGES = [Path(folder).name for folder in FOLDERS]


def imports_in(path):
    """Also those inside functions, and those that are only for types."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return found


def imports_of(folder):
    return set().union(*map(imports_in, (ROOT / folder).rglob("*.py")))


def test_no_modules_import_each_other_in_a_circle():
    paths = {}
    for folder in (ROOT / each for each in FOLDERS):
        for path in folder.rglob("*.py"):
            name = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            paths[name.removesuffix(".__init__")] = path
    needs = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imports_in(path)}
        for module, path in paths.items()
    }
    order = list(graphlib.TopologicalSorter(needs).static_order())  # which raises on a circle
    assert order.index("wp_graph.graph") < order.index("wp_graph.operators")


def test_the_manual_lists_every_package():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["scikit-build"]["wheel"]
    assert sorted(FOLDERS) == sorted(wheel["packages"])


@pytest.mark.parametrize("place", range(len(FOLDERS)), ids=PACKAGES)
def test_a_package_imports_only_those_above_it_in_the_manual(place):
    ours = {name.split(".")[0] for name in imports_of(FOLDERS[place])} & set(PACKAGES)
    assert ours and ours <= set(PACKAGES[: place + 1])


def test_lowering_and_scheduling_know_nothing_of_what_is_written():
    used = imports_of("converter/wp_convert/lower") | imports_of("converter/wp_convert/schedule")
    parts = {name.split(".")[1] for name in used if name.startswith("wp_convert.")}
    assert "lower" in parts and not parts & {"emit", "report"}


def test_the_graph_needs_only_numpy():
    script = (
        "import sys; before = set(sys.modules)\n"
        "import wp_graph.builder, wp_graph.passes.quantizing, wp_graph.passes.calibration\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})\n"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert loaded - sys.stdlib_module_names == {"numpy", "wp_common", "wp_graph"}


def test_no_two_classes_have_one_name():
    texts = [p.read_text() for f in FOLDERS for p in (ROOT / f).rglob("*.py")]
    names = re.findall(r"(?m)^class ([A-Z]\w*)", "\n".join(texts))
    assert {name for name in names if names.count(name) > 1} == set()


def test_no_two_kernel_sources_make_objects_of_one_name():
    """Some builds put all objects into one folder, or into one archive."""
    sources = [path for path in (ROOT / "tflm_ops/src").rglob("*") if path.suffix in (".cc", ".S")]
    assert len({path.stem for path in sources}) == len(sources) > 0
