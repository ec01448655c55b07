"""Keeps the module paths of earlier releases importable. Each package lists its own."""

import importlib
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any


def keep_modules(package: str, homes: Mapping[str, str]) -> None:
    """Gives each former module of `package` the names of the modules that now do its job."""
    for former, present in homes.items():
        if len(present.split()) == 1 and f"{package}.{former}" not in sys.modules:
            _register(f"{package}.{former}", importlib.import_module(present, package))
        for home in present.split() or [""]:
            names = vars(importlib.import_module(home, package)) if home else {}
            keep_names(f"{package}.{former}", **{k: names[k] for k in names if k[0] != "_"})


def keep_names(module: str, /, **names: Any) -> None:
    """Adds those that it lacks. A module that is still there must have been imported."""
    if module not in sys.modules:
        _register(module, ModuleType(module, "Kept for programs of earlier releases."))
        sys.modules[module].__path__ = []
    for name, value in names.items():
        vars(sys.modules[module]).setdefault(name, value)


def _register(name: str, module: ModuleType) -> None:
    parent, _, own = name.rpartition(".")
    sys.modules[name] = module
    setattr(sys.modules[parent], own, module)
