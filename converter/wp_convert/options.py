"""What the user asked for: one record for the commands and for Python, which checks itself.

docs/reference/commands.md explains each field, as the option of `wp-convert` that has its name.
"""

import difflib
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

from wp_common import WeightPoolError
from wp_common.errors import flag
from wp_common.files import PathLike
from wp_common.input_record import InputRecord
from wp_common.streams import check_frame_rate
from wp_convert.targets import BoardName, Target, find_target
from wp_graph.graph import Graph, Remembered
from wp_graph.pooling.settings import PoolSettings, require_whole
from wp_graph.pooling.terms import MAX_TERMS
from wp_graph.recurrence.pairs import StateNames
from wp_graph.wp_conv.conv import KERNELS, PooledConv

_CHOICES = {
    "kernel": ("auto", *KERNELS),
    "optimize": ("speed", "size"),
    "lut": ("auto", "inline", "shared"),
}
_MAX_EPOCHS = 1_000_000


@dataclass(frozen=True)
class Options:
    """Of converting a pooled model, and of generating code. None is an option that is not given."""

    board: BoardName | None = None
    activation_bits: int | None = None
    kernel: str = "auto"
    optimize: str | None = None
    lut: str = "auto"
    ram: int | None = None
    flash: int | None = None
    class_names: Sequence[str] | None = None
    hop: int | None = None
    frame_rate: float | None = None
    raw_scale: float | Sequence[float] | None = None
    columns: Sequence[str | int] | None = None
    pixel_range: Sequence[float] | None = None
    clock: float | None = None
    fit: str | None = None
    resizing: str | None = None
    threshold: float | None = None

    def __post_init__(self) -> None:
        if not self.target and self.clock is not None:
            raise WeightPoolError("--clock is the rate of a board or a core; give --board too.")
        if self.activation_bits not in (None, *range(1, 9)):
            raise WeightPoolError(f"activation_bits is {self.activation_bits!r}; give 1 to 8.")
        _check_choice("kernel", self.kernel)
        _check_choice("optimize", "speed" if self.optimize is None else self.optimize)
        _check_choice("lut", self.lut)
        _check_bytes("ram", self.ram)
        _check_bytes("flash", self.flash)
        if self.flash and not self.board:
            raise WeightPoolError(
                "--flash counts code, which depends on the core; give --board too."
            )
        self.input_record()
        check_frame_rate(self.frame_rate)

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        known = _names(cls)
        if unknown := [name for name in keywords if name not in known]:
            near = difflib.get_close_matches(unknown[0], known, n=1)
            remedy = f"did you mean {near[0]}?" if near else f"give any of {', '.join(known)}."
            raise WeightPoolError(f"There is no option {unknown[0]!r}; {remedy}")
        return cls(**keywords)

    def input_record(self) -> InputRecord:
        of_images = self.pixel_range, self.resizing, self.fit
        return InputRecord.of(
            self.class_names, self.hop, self.columns, self.raw_scale, *of_images, self.threshold
        )

    def for_file(self, graph: Graph, convs: Iterable[PooledConv]) -> Self:
        """With what a .tflite remembers, in place of the options that are not given."""
        is_packed = any(conv.pool.compact for conv in convs)  # then its metadata need not say so
        return replace(
            self,
            optimize=self.optimize or graph.remembered.optimize or ("size" if is_packed else None),
            ram=self.ram or graph.remembered.ram,
            hop=self.hop or graph.hop,
        )

    def to_remember(self, convs: Iterable[PooledConv]) -> Remembered:
        """What a .tflite must store, for `for_file` to give these options again."""
        is_packed = any(conv.pool.index_bits < 8 for conv in convs)
        goal = "size" if self.is_for_size else "speed"
        return Remembered(self.ram, None if self.is_for_size == is_packed else goal)

    @cached_property
    def target(self) -> Target | None:
        return find_target(self.board, self.clock) if self.board else None

    @property
    def is_for_size(self) -> bool:
        return self.optimize == "size"


@dataclass(frozen=True)
class CompressOptions(Options):
    """With those that need samples, to pool a float model or to tune a pooled one."""

    pool_size: int | None = None
    group_size: int | None = None
    lut_bits: int | None = None
    sum_limit: int | None = None
    mirrored: bool | None = None
    distance: str | None = None
    sparse: bool | None = None
    pool_dense: bool | None = None
    pool_first: bool | None = None
    keep_int8: Collection[str] | None = None
    terms: int | None = None
    epochs: int | None = None
    checkpoint: PathLike | None = None
    search_bits: str | None = None
    accuracy_budget: float | None = None
    metric: Callable[..., float] | None = None  # of targets and outputs; in Python only
    search_epochs: int | None = None
    task: str | Sequence[str] | None = None
    state: StateNames = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.pool_settings()
        if not (isinstance(self.budget, Real) and 0 <= self.budget < math.inf):
            raise WeightPoolError(f"The accuracy budget is {self.budget}; give 0 or more points.")
        if self.metric is not None and not callable(self.metric):
            raise WeightPoolError(f"metric is {self.metric!r}; give f(targets, outputs).")
        if self.metric and (self.accuracy_budget is None or self.search_bits):
            raise WeightPoolError(
                "With a metric, give accuracy_budget in its units, and no search_bits."
            )
        require_whole("epochs", self.epochs or 0, 0, _MAX_EPOCHS)
        if self.terms is not None:
            require_whole("terms", self.terms, 0, MAX_TERMS)
        if self.search_bits not in (None, "network", "layer"):
            raise WeightPoolError(
                f"search_bits is {self.search_bits!r}; give 'network' or 'layer'."
            )
        if self.search_bits and self.activation_bits:
            raise WeightPoolError(
                "--search-bits chooses what --activation-bits fixes; give just one."
            )
        if self.search_epochs and not self.search_bits:
            raise WeightPoolError("--search-epochs needs --search-bits; give that too.")

    @property
    def budget(self) -> float:
        return 1.0 if self.accuracy_budget is None else self.accuracy_budget

    @property
    def budget_in_points(self) -> float:
        """For what must be sized before any loss is measured."""
        return 1.0 if self.metric else self.budget

    def of_converting(self) -> dict[str, Any]:
        """As keywords."""
        return self._given(_names(Options))

    def pool_settings(self) -> PoolSettings:
        return PoolSettings(**self._given(_names(PoolSettings)))

    def require_no_data_needed(self) -> None:
        if given := self._given(_names(CompressOptions)[len(fields(Options)) :]):
            raise WeightPoolError(f"{flag(next(iter(given)))} needs --data; give that too.")

    def require_no_pooling(self) -> None:
        """For a model that is pooled already. Its budget can only go to the bits."""
        names = [*_names(PoolSettings), "pool_dense", "pool_first", "keep_int8", "terms", "state"]
        if given := self._given(names if self.search_bits else [*names, "accuracy_budget"]):
            raise WeightPoolError(
                "The model is pooled already; give the float model, or leave out "
                f"{flag(next(iter(given)))}."
            )

    def _given(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def _names(record: Any) -> list[str]:
    return [field.name for field in fields(record)]


def _check_choice(name: str, value: str) -> None:
    if value not in _CHOICES[name]:
        raise WeightPoolError(f"{name} is {value!r}; give one of {', '.join(_CHOICES[name])}.")


def _check_bytes(name: str, count: int | None) -> None:
    is_whole = isinstance(count, Integral) and not isinstance(count, bool)
    if count is not None and not (is_whole and count > 0):
        raise WeightPoolError(f"{name} is {count!r}; give a whole number of bytes.")
