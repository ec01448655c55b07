"""Fills the files of templates/, and writes Python's values as C++.

They are Jinja templates. A statement is a comment, `// {% if is_stream %}`, so clang-format can
read the plain C++ around it. A value is `@{value}`, since C++ has doubled braces of its own.
"""

import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

NOTICE = "// Written by wp-convert, which replaces it on every run.\n"


def string_literal(text: str) -> str:
    """Anything but plain characters is escaped, so a name can never become code."""
    plain = set(range(32, 127)) - set(b'"\\?*')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in text.encode()) + '"'


def float_literal(value: float) -> str:
    return f"{value:.9e}f"


def braces(values: Iterable[object]) -> str:
    return "{" + ", ".join(map(str, values)) + "}"


def array_definition(name: str, values: np.ndarray, alignment: int = 4, attribute: str = "") -> str:
    declaration = f"alignas({alignment}) const {values.dtype.name}_t {name}[] {attribute}"
    return f"{declaration.rstrip()} = {{\n    {_wrapped(values)}}};\n"


def _wrapped(values: np.ndarray) -> str:
    return re.sub("(.{84}[^,]*,)", "\\1\n    ", ",".join(map(str, values.ravel().tolist())))


def _fnv1a(data: bytes) -> str:
    value = 2166136261
    for byte in data:
        value = (value ^ byte) * 16777619 & 0xFFFFFFFF
    return f"{value}u"


def _source_of(template: str) -> str:
    """The words `net` and `NET` stand for the library's name."""
    text = (Path(__file__).with_name("templates") / template).read_text(encoding="utf-8")
    names = {"net": "@{name}", "NET": "@{name | upper}"}
    return re.sub("(?<![A-Za-z])(net|NET)(?![A-Za-z])", lambda found: names[found[0]], text)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FunctionLoader(_source_of),
    block_start_string="// {%",
    comment_start_string="// {#",
    variable_start_string="@{",
    variable_end_string="}",
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.globals |= {"array_definition": array_definition, "zip": zip}
_TEMPLATES.filters |= {
    "braces": braces,
    "c_bool": lambda value: "true" if value else "false",
    "c_float": float_literal,
    "c_string": string_literal,
    "crc32": lambda data: f"{zlib.crc32(data):#010x}",
    "fnv1a": _fnv1a,
    "wrapped": _wrapped,
}


def render(template: str, **values: Any) -> str:
    """Sections that are left out leave no run of empty lines."""
    text = _TEMPLATES.get_template(template).render(values)
    return re.sub("\n{3,}", "\n\n", text.rstrip() + "\n")
