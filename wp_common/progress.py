"""Progress bars, on standard error and only when that is a terminal."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress(label: str, items: Iterable[Any] | None = None, total: int | None = None) -> tqdm:
    return tqdm(items, desc=label, total=total, leave=False, disable=None, delay=0.5)
