"""A hop of a stream beside its whole window, on the metered library.

python -m benchmarks.streams MODEL --hop N [--data DATA] [--terms N] [--ram BYTES] [--core CORE]

With --data the model is pooled for the default budget, with no training. Otherwise it gets --terms,
and has no accuracy.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

import wp_compress
from benchmarks import subjects
from benchmarks.memory import measured
from wp_common.data.loading import Samples
from wp_convert.targets import BARE_CORES, LIBRARY_DEFAULT


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("--hop", type=int, required=True)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--terms", type=int, default=3)
    parser.add_argument("--ram", type=int)
    parser.add_argument(
        "--core", choices=[b.name for b in BARE_CORES], default=LIBRARY_DEFAULT.name
    )
    arguments = parser.parse_args(words)
    subject = subjects.from_file(arguments.model, arguments.data)
    options: dict[str, Any] = {"hop": arguments.hop, "ram": arguments.ram}
    if arguments.data:
        given = arguments.model, arguments.data
        result = wp_compress.compress(*given, epochs=0, board=arguments.core, **options)
        print(result.summary)
        pooled = result.pooled
    else:
        pooled = subject.pooled(64, arguments.terms)
    rows = []
    for name, own in (("Whole windows", {}), ("A hop", options)):
        report, facts = measured(pooled, Samples(subject.samples), arguments.core, **own)
        state = report.stream.state_bytes if report.stream else None
        sizes = report.ram_bytes, state, facts["flash_bytes"]
        rows.append([name, facts["cycles"], *sizes, report.cycles / facts["cycles"]])
    heads = ["", "Cycles", "RAM", "Of which state", "Flash", "Estimate over meter"]
    print(tabulate(rows, heads, "github", ".2f", ","))


if __name__ == "__main__":
    main()
