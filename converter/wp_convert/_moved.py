"""Keeps the module paths of earlier releases importable."""

import importlib
import importlib.abc
import importlib.machinery
from types import ModuleType
from typing import Any

_FOLDERS = {
    "format": "fixed_point flatbuffer graph metadata options pool pooled_graph short_factors "
    "window",
    "quantizing": "bounds pruning quantize rounding twin",
    "planning": "cost int8_model kernel_scratch layout memory",
    "generating": "cpp",
}
# Each former module, and those that now have its names.
MOVED: dict[str, list[str]] = {
    **{old: [f".{folder}.{old}"] for folder, names in _FOLDERS.items() for old in names.split()},
    **{f"standalone.{old}": [f".planning.{old}"] for old in ("calls", "depthwise", "steps")},
    "boards": ["wp_targets"],
    "kernel_model": [".planning.kernel_model", ".planning.kernel_scratch"],
    "standalone": [],
    "standalone.source": [".generating.source"],
    "standalone.tables": [".format.tables"],
    "tflm_source": [".generating.tflm_source", ".planning.tflm_memory"],
}


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        package, _dot, old = name.partition(".")
        if package != __package__ or old not in MOVED:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=not MOVED[old])

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        for new in MOVED[old]:
            names = vars(importlib.import_module(new, __package__))
            vars(module).update({name: names[name] for name in names if not name.startswith("__")})
        if old == "standalone.steps":
            vars(module)["is_mean"] = lambda op: op.is_mean
        for inner in (name for name in MOVED if name.startswith(f"{old}.")):
            importlib.import_module(f"{__package__}.{inner}")


def former_module(name: str) -> ModuleType:
    """For `wp_convert.name`, which needed no import of its own."""
    if name not in MOVED:
        raise AttributeError(f"module {__package__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__package__}.{name}")
