"""Python values as C++ source."""

import numpy as np

NOTICE = "// Written by wp-convert, which replaces it on every run.\n"


def string_literal(text: str) -> str:
    """Anything but plain characters is escaped, so a name can never become code."""
    plain = set(range(32, 127)) - set(b'"\\?*')
    return '"' + "".join(chr(b) if b in plain else f"\\{b:03o}" for b in text.encode()) + '"'


def float_literal(value: float) -> str:
    return f"{value:.9e}f"


def array_definition(name: str, values: np.ndarray, alignment: int = 4, attribute: str = "") -> str:
    numbers = ",".join(map(str, values.reshape(-1).tolist()))

    body = "\n    ".join(_lines(numbers))
    declaration = f"alignas({alignment}) const {values.dtype.name}_t {name}[] {attribute}"
    return f"{declaration.rstrip()} = {{\n    {body}}};\n"


def _lines(numbers: str) -> list[str]:
    lines, start = [], 0
    while start < len(numbers):
        end = numbers.find(",", start + 84) + 1 or len(numbers)
        lines.append(numbers[start:end])
        start = end
    return lines
