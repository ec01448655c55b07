"""The kernels that can run a step, whole or in bands, each with its scratch, cycles and code."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterable
from functools import cache, cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

from wp_convert.lower.calls import Step
from wp_convert.lower.cost import Pricer, cycles_of, usable_schedules
from wp_convert.lower.kernel_scratch import is_one_pass
from wp_convert.lower.loops import kernel_function, pooled_loops
from wp_convert.schedule.bands import RowRule, Windows, narrowed, steps_on
from wp_convert.targets import Board
from wp_graph.graph import Operator
from wp_graph.wp_conv.conv import PooledConv, Schedule

# In place of a kernel's name. With None, a layer keeps its schedule wherever that fits.
SAME_KERNEL = "same"  # each layer keeps its own, and is tiled anew
AS_GIVEN = "given"  # each layer keeps its schedule, and none runs in bands
_WORTH_A_LOOK = 1.01  # in bands, a schedule with more scratch must gain more than this
_UNWANTED = 1 << 36  # cycles that stand against another schedule than the file's
_THIN = 16  # pixels


class KernelChoice(NamedTuple):
    scratch: int
    cycles: int
    label: Hashable  # a schedule, or the `kernel` of a step
    code: frozenset[str] = frozenset()
    penalty: int = 0

    @property
    def cost(self) -> int:
        return self.cycles + self.penalty


# A search plans the same int8 layers again beside each number of terms.
_INT8_PRICES = WeakKeyDictionary[Operator, dict[Hashable, dict[Hashable, KernelChoice]]]()


class KernelChooser:
    def __init__(
        self, step: Step, rule: RowRule, board: Board, kernel: str | None, counts_code: bool
    ) -> None:
        self._step, self._rule, self._board = step, rule, board
        self._kernel, self._counts_code = kernel, counts_code
        self._steps = cache(lambda band: {s.kernel: s for s in steps_on(step, rule, band, board)})
        self._priced, self._summed = cache(self._price), cache(self._sum)

    def choices(self, bands: Iterable[Windows], one_pass: bool) -> list[KernelChoice]:
        """From the leanest. Unless code counts, each is faster than the one before."""
        return self._summed(tuple(Counter(bands).items()), one_pass)

    def step_on(self, band: Windows, label: Hashable) -> Step:
        if not isinstance(label, Schedule):
            return self._steps(band)[label]
        step, conv = self._pooled_step(band)
        return dataclasses.replace(step, conv=dataclasses.replace(conv, schedule=label))

    def _sum(self, counts: tuple[tuple[Windows, int], ...], one_pass: bool) -> list[KernelChoice]:
        """Of the kernels that can run every band."""
        priced = [(self._priced(band, one_pass), count) for band, count in counts]
        found = []
        for label, first in priced[0][0].items():
            scratch, cycles, code = 0, 0, first.code
            for choices, count in priced:
                if not (choice := choices.get(label)):
                    break
                scratch = max(scratch, choice.scratch)
                cycles += choice.cycles * count
                code |= choice.code
            else:
                found.append(KernelChoice(scratch, cycles, label, code, first.penalty))
        found.sort(key=lambda choice: choice[:2])
        return found if self._counts_code else undominated(found)

    def _price(self, band: Windows, one_pass: bool) -> dict[Hashable, KernelChoice]:
        if not self._step.conv:
            known = _INT8_PRICES.setdefault(self._step.op, {})
            if (key := (self._rule, band, self._board)) not in known:
                steps = steps_on(self._step, self._rule, band, self._board)
                known[key] = {step.kernel: self._int8_choice(step) for step in steps}
            return known[key]
        is_whole = band[0].out_height == self._rule.rows
        choices = self._best(band, one_pass) if is_whole else self._pooled(band, self._for_bands)
        if self._counts_code:
            choices = [choice._replace(code=self._code(band, choice.label)) for choice in choices]
        return {choice.label: choice for choice in choices}

    def _int8_choice(self, step: Step) -> KernelChoice:
        cycles = cycles_of(step.events, self._board)
        return KernelChoice(step.scratch_bytes, cycles, step.kernel, step.code)

    def _pooled_step(self, band: Windows) -> tuple[Step, PooledConv]:
        [step] = self._steps(band).values()
        assert step.conv
        return step, step.conv

    def _pooled(self, band: Windows, schedules: Iterable[Hashable]) -> list[KernelChoice]:
        step, conv = self._pooled_step(band)
        pricer, fused = Pricer.of(conv), cycles_of(step.events, self._board)
        found = []
        for each in schedules:
            cycles = pricer.cycles(each, self._board) + fused
            penalty = _UNWANTED if self._kernel is None and each != conv.schedule else 0
            found.append(KernelChoice(pricer.scratch(each), cycles, each, frozenset(), penalty))
        return found

    def _code(self, band: Windows, schedule: Hashable) -> frozenset[str]:
        conv = self.step_on(band, schedule).conv
        assert conv
        return frozenset({kernel_function(conv, self._board.core), *pooled_loops(conv)})

    def _best(self, band: Windows, one_pass: bool = False, gain: float = 1.0) -> list[KernelChoice]:
        """If code counts, each kernel and each width of a strip keeps its best."""
        schedules = self._schedules(one_pass)
        groups: dict[Hashable, list[KernelChoice]] = {}
        for schedule, choice in zip(schedules, self._pooled(band, schedules), strict=True):
            kind = (schedule.kernel, schedule.strip_words) if self._counts_code else ()
            groups.setdefault(kind, []).append(choice)
        return [choice for group in groups.values() for choice in undominated(group, gain)]

    def _schedules(self, one_pass: bool) -> list[Schedule]:
        conv, kernel = self._step.conv, self._kernel
        assert conv
        if kernel in (None, AS_GIVEN):
            own = [conv.schedule] if is_one_pass(conv, conv.schedule) or not one_pass else []
            return own if kernel else own + usable_schedules(conv, "auto", one_pass)
        name = conv.schedule.kernel if kernel == SAME_KERNEL else kernel
        return usable_schedules(conv, name, one_pass)

    @cached_property
    def _for_bands(self) -> list[Hashable]:
        """The best schedules for all rows and for a few. Pricing every one takes too long."""
        rule = self._rule
        rows = min(-(-_THIN // rule.row_pixels), rule.rows - 1)
        first = (rule.rows - rows) // 2
        bands = (
            narrowed(rule.windows, b)[0] for b in (range(rule.rows), range(first, first + rows))
        )
        return [*dict.fromkeys(c.label for b in bands for c in self._best(b, gain=_WORTH_A_LOOK))]


def undominated(choices: Iterable[KernelChoice], gain: float = 1.0) -> list[KernelChoice]:
    """From the leanest, those that are faster than the one before by more than `gain`."""
    found: list[KernelChoice] = []
    for choice in sorted(choices, key=lambda choice: (choice.scratch, choice.cost)):
        if not found or choice.penalty + choice.cycles * gain < found[-1].cost:
            found.append(choice)
    return found
