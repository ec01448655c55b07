"""Finds a short table for an edge, by letting values that need much the same range share one.

A strand is a set of an output's values that must have one grid, such as a channel of a layer.
"""

import numpy as np

_LONG_TABLE = 1024  # entries, of 8 bytes of flash each


def shared_bounds(
    bounds: np.ndarray, strands: np.ndarray, enough: int
) -> tuple[np.ndarray, int, int]:
    """The strands' bounds once they share entries, and the table's run and number of entries.

    `bounds` has a column for each strand. Its first rows are -low and high, and sharing takes the
    greatest of each row. `strands` has the strand of each value. A table of `enough` entries is
    shortened only where that costs nothing.
    """
    widths = bounds[0] + bounds[1]
    needs = np.where(widths > 0, widths, np.inf)
    run, count = 1, len(strands)
    for coarser, longest in ((1, enough), (2, enough), (6, enough), (12, _LONG_TABLE)):
        while True:
            limits = np.maximum(bounds[0] + bounds[1], needs * (coarser if count > longest else 1))
            # A run comes last, as a table with none is simpler for the user's code to read.
            steps = [(run, count // prime) for prime in _primes_of(count)]
            if count > enough or run > 1:
                steps += [(run * count // fewer, fewer) for _, fewer in steps]
            for step in steps:
                wider = _widened(bounds, strands, *step)
                if (wider[0] + wider[1] <= limits * (1 + 1e-9)).all():
                    bounds, (run, count) = wider, step
                    break
            else:
                break
    return bounds, run, count


def _widened(bounds: np.ndarray, strands: np.ndarray, run: int, count: int) -> np.ndarray:
    """Until all strands that meet in an entry agree."""
    entries = np.arange(len(strands)) // run % count
    while True:
        shared = bounds[:, strands].reshape(len(bounds), -1, count, run).max(axis=(1, 3))
        wider = bounds.copy()
        for row, values in zip(wider, shared, strict=True):
            np.maximum.at(row, strands, values[entries])
        if np.array_equal(wider, bounds):
            return bounds
        bounds = wider


def _primes_of(number: int) -> list[int]:
    divisors = np.flatnonzero(number % np.arange(1, number + 1) == 0) + 1
    return [int(each) for each in divisors if np.count_nonzero(each % divisors == 0) == 2]
