"""The ways to run a step, whole or in bands, each with its scratch, its cycles and its code."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

from wp_convert.lower.calls import Step
from wp_convert.lower.cost import Pricer, cycles_of, usable_schedules
from wp_convert.lower.kernel_scratch import is_one_pass
from wp_convert.lower.loops import kernel_function, pooled_loops
from wp_convert.schedule.bands import Band, RowRule, steps_on
from wp_convert.targets import Board
from wp_graph.wp_conv.conv import Schedule

_WORTH_A_LOOK = 1.01  # in bands, a schedule with more scratch must gain more than this
_UNWANTED = 1 << 36  # cycles that stand against another schedule than the file's
_THIN = 16  # pixels


class KernelChoice(NamedTuple):
    scratch: int
    cycles: int
    label: Hashable  # a schedule, or a depthwise layer's kernel
    code: frozenset[str] = frozenset()
    penalty: int = 0


class Rules(NamedTuple):
    """What a pooled layer may choose from."""

    kernel: str = "auto"
    keeps_own: bool = False  # its schedule, wherever that fits
    counts_code: bool = False
    most_scratch: int | None = None


class Ways:
    def __init__(self, step: Step, rule: RowRule, board: Board, rules: Rules) -> None:
        self._step, self._rule, self._board, self._rules = step, rule, board, rules
        self._kernels: dict[Hashable, dict[Hashable, Step]] = {}
        self._priced: dict[Hashable, dict[Hashable, KernelChoice]] = {}
        self._found: dict[Hashable, list[KernelChoice]] = {}
        self._for_bands: list[Schedule] = []

    def on(self, bands: Sequence[Band], one_pass: bool = False) -> list[KernelChoice]:
        """From the leanest. Unless code counts, each is faster than the one before."""
        counts = Counter(shapes := [*map(self._rule.shape_of, bands)])
        if (key := (tuple(counts.items()), one_pass)) not in self._found:
            priced = [self._ways(bands[shapes.index(shape)], one_pass) for shape in counts]
            ways = []
            for label in (label for label in priced[0] if all(label in each for each in priced)):
                own = [each[label] for each in priced]
                cycles = sum(way.cycles * n for way, n in zip(own, counts.values(), strict=True))
                code = frozenset[str]().union(*(way.code for way in own))
                scratch = max(way.scratch for way in own)
                ways.append(KernelChoice(scratch, cycles, label, code, own[0].penalty))
            most = max(self._rules.most_scratch or _UNWANTED, min(way.scratch for way in ways))
            ways = sorted((way for way in ways if way.scratch <= most), key=lambda way: way[:2])
            self._found[key] = ways if self._rules.counts_code else undominated(ways)
        return self._found[key]

    def step_on(self, band: Band, label: Hashable) -> Step:
        if not isinstance(label, Schedule):
            return self._steps(band)[label]
        [step] = self._steps(band).values()
        assert step.conv
        return dataclasses.replace(step, conv=dataclasses.replace(step.conv, schedule=label))

    def _steps(self, band: Band) -> dict[Hashable, Step]:
        if (shape := self._rule.shape_of(band)) not in self._kernels:
            steps = steps_on(self._step, self._rule, band, self._board)
            self._kernels[shape] = {step.kernel: step for step in steps}
        return self._kernels[shape]

    def _ways(self, band: Band, one_pass: bool) -> dict[Hashable, KernelChoice]:
        if (key := (self._rule.shape_of(band), one_pass)) not in self._priced:
            if self._step.conv:
                is_whole = band.rows == self._rule.rows
                schedules = self._best(band, one_pass) if is_whole else self._schedules_for_bands()
                ways = [*map(self._with_code(band), self._pooled(band, schedules))]
            else:
                ways = [
                    KernelChoice(s.scratch_bytes, cycles_of(s.events, self._board), label, s.code)
                    for label, s in self._steps(band).items()
                ]
            self._priced[key] = {way.label: way for way in ways}
        return self._priced[key]

    def _pooled(self, band: Band, schedules: Iterable[Schedule]) -> list[KernelChoice]:
        [step] = self._steps(band).values()
        assert step.conv
        pricer, fused = Pricer.of(step.conv), cycles_of(step.events, self._board)
        penalty, own = _UNWANTED * self._rules.keeps_own, step.conv.schedule
        return [
            KernelChoice(
                pricer.scratch(s),
                pricer.cycles(s, self._board) + fused,
                s,
                penalty=penalty * (s != own),
            )
            for s in schedules
        ]

    def _with_code(self, band: Band) -> Callable[[KernelChoice], KernelChoice]:
        def with_code(way: KernelChoice) -> KernelChoice:
            conv = self.step_on(band, way.label).conv
            assert conv
            return way._replace(
                code=frozenset({kernel_function(conv, self._board.core), *pooled_loops(conv)})
            )

        return with_code if self._rules.counts_code else lambda way: way

    def _best(self, band: Band, one_pass: bool = False, gain: float = 1.0) -> list[Schedule]:
        """If code counts, each kernel and each width of a strip keeps its best."""
        conv, groups = self._step.conv, dict[Hashable, list[KernelChoice]]()
        assert conv
        schedules = usable_schedules(conv, self._rules.kernel, one_pass)
        if self._rules.keeps_own and (is_one_pass(conv, conv.schedule) or not one_pass):
            is_ample = (self._rules.most_scratch or 0) >= 1 << 30
            schedules = [conv.schedule, *(() if is_ample else schedules)]
        for schedule, way in zip(schedules, self._pooled(band, schedules), strict=True):
            kind = (schedule.kernel, schedule.strip_words) if self._rules.counts_code else ()
            groups.setdefault(kind, []).append(way)
        ways = (way for group in groups.values() for way in undominated(group, gain))
        return [way.label for way in ways if isinstance(way.label, Schedule)]

    def _schedules_for_bands(self) -> list[Schedule]:
        """Pricing all of them for each band would take too long."""
        if not self._for_bands:
            rule = self._rule
            rows = min(-(-_THIN // rule.row_pixels), rule.rows - 1)
            bands = Band(0, rule.rows), Band((rule.rows - rows) // 2, rows)
            found = (each for band in bands for each in self._best(band, gain=_WORTH_A_LOOK))
            self._for_bands = [*dict.fromkeys(found)]
        return self._for_bands


def undominated(ways: Iterable[KernelChoice], gain: float = 1.0) -> list[KernelChoice]:
    """From the leanest, those that are faster than the one before by more than `gain`."""
    found: list[KernelChoice] = []
    for way in sorted(ways, key=lambda way: (way.scratch, way.penalty + way.cycles)):
        if not found or way.penalty + way.cycles * gain < found[-1].penalty + found[-1].cycles:
            found.append(way)
    return found
