"""What the converter knows of the kernels' C++: the list of loops, and the measured tables."""

import csv
import re
from importlib import resources

from wp_convert.targets import sources_root

_HEADER = (sources_root() / "tflm_ops/src/wp/loops.h").read_text().replace("\\\n", "")
# The fields of wp::Loops, each with its variants.
LOOPS: list[list[str]] = [
    row.replace(",", " ").split() for row in re.findall(r'\("C\+*", \w+, \w+,(.*?)\)', _HEADER)
]
VARIANTS = [name for field in LOOPS for name in field]


def column(table: str, name: str) -> dict[str, float]:
    """Of a table in targets/, which `make generated` writes."""
    text = resources.files("wp_convert.targets").joinpath(f"{table}.csv").read_text()
    return {row[table]: float(row[name]) for row in csv.DictReader(text.splitlines()) if row[name]}
