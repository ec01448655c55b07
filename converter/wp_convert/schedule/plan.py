"""Fits a model to a target: its layout in RAM, its calls, and what they take."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from wp_common import WeightPoolError
from wp_common.errors import as_unhandled
from wp_convert.lower.calls import Step
from wp_convert.lower.inputs import raw_arena_bytes
from wp_convert.lower.steps import steps_of
from wp_convert.options import Options
from wp_convert.schedule import tflm_memory
from wp_convert.schedule.hops import LINES, stream_of
from wp_convert.schedule.kernel_choices import SAME_KERNEL
from wp_convert.schedule.layout import FOR_SIZE, TO_FIT, Layout, SizeTradeoff
from wp_convert.schedule.program import ALIGNING_BYTES, Program, arena_for_lines, stream_state_bytes
from wp_convert.schedule.ram_scheduler import AMPLE
from wp_convert.schedule.tflm_layout import TflmLayout
from wp_convert.targets import F207, Target
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.graph import Graph, Operator
from wp_graph.inputs import update_record
from wp_graph.storing import layer_count, require_known
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import decode_convs, with_convs

_APPLICATION_RAM_BYTES = 352  # the serial buffer and the other statics
_SCRATCH_WITHOUT_BOARD = 32 << 10


class DoesNotFit(WeightPoolError):
    """`peak_layer` is set if RAM is short, and otherwise flash is, by `excess` bytes."""

    def __init__(self, cause: str, remedy: str, excess: int, peak_layer: str | None = None) -> None:
        super().__init__(cause, remedy, excess, peak_layer)
        self.cause, self.remedy, self.excess, self.peak_layer = cause, remedy, excess, peak_layer

    def __str__(self) -> str:
        return f"{self.cause}, so {self.remedy}."


@dataclass
class Plan:
    options: Options
    graph: Graph
    given: Mapping[Operator, PooledConv]  # before they got their schedules
    layout: Layout | TflmLayout
    fixed_bytes: int  # of RAM, beside the arena. With no board, RAM is TFLM's arena alone
    code: Program | None = None  # for the standalone runtime
    tflm_model: bytes = b""  # or else the file that TFLM gets

    def __post_init__(self) -> None:
        layout, code = self.layout, self.code
        self.steps, self.convs = layout.steps, layout.convs
        self.arena_bytes, self.stream = layout.arena_bytes, code.stream if code else None
        is_shared = code and not code.takes_lines  # or else the layout is of the state
        self._raw_bytes = raw_arena_bytes(self.graph, bool(self.stream)) if is_shared else 0
        self.ram_bytes = self._ram_with(self.arena_bytes)
        ops = self.stream.ops if self.stream else {op: op for op in self.graph.operators}
        steps = {step.op.output: step for step in self.steps}
        self.own_steps = {op: steps[own.output] for op, own in ops.items() if own.output in steps}
        if self.stream:  # the file has the whole window, on the schedule of its hop
            self.convs = {
                op: replace(self.given[op], schedule=layout.convs[own].schedule)
                for op, own in ops.items()
                if own in layout.convs
            }
        self.weight_bytes = code.weight_bytes if code else len(self.tflm_model)
        interpreted = tflm_memory.INTERPRETER_FLASH_BYTES + self.weight_bytes
        self.flash_bytes = code.flash_bytes if code else interpreted
        self.peak_layer = max(self.steps, key=lambda s: (s.live_bytes, s.scratch_bytes)).op.name
        self.total_cycles = sum(layout.cycles.values())

    def _ram_with(self, arena_bytes: int) -> int:
        """A front end works in the same arena."""
        return self.fixed_bytes + max(arena_bytes, self._raw_bytes)

    @property
    def target(self) -> Target:
        if not (target := self.options.target):
            raise ValueError("the plan is for no board")
        return target

    @property
    def least_ram_bytes(self) -> int:
        return self._ram_with(self.layout.least_arena_bytes)

    @property
    def standalone(self) -> Program:
        if self.code is None:
            raise ValueError("the plan is for TFLM")
        return self.code

    def cycles(self, step: Step) -> int | None:
        """The estimate. There is none for TFLM's builtin kernels."""
        return self.layout.cycles.get(step)

    def ram_curve(self) -> list[tuple[int, int]]:
        """Other amounts of RAM and their cycles, from the least to the fastest."""
        points = self.layout.curve() if isinstance(self.layout, Layout) else []
        return [*{self._ram_with(arena): cycles for arena, cycles in points}.items()]

    def tflm_arena_bytes(self) -> int:
        """In which TFLM can run these schedules, on any core."""
        arena = TflmLayout(self.graph, self.convs, F207, None, AMPLE, AMPLE).arena_bytes
        return arena if self.options.board else min(arena, self.arena_bytes)

    def misfit(self) -> DoesNotFit | None:
        """Why it is too much for the board, or for the user's bounds."""
        target, ram, flash = self.options.target, self.options.ram, self.options.flash
        is_over_ram = bool(ram and self.ram_bytes > ram)
        more_ram = f"give --ram {self.ram_bytes}"
        if not target:
            remedy = f"{more_ram}, or give --board for a library, which needs less"
            bound = "for TFLM's arena and --ram allows"
            return self._short_of_ram(bound, ram, remedy) if ram and is_over_ram else None
        board = target.board
        has = f"{target.name} has room for" if board.arduino else f"{target.name} has"
        if self.ram_bytes > board.free_ram_bytes:
            return self._short_of_ram(f"and {has}", board.free_ram_bytes, "take a larger board")
        if ram and is_over_ram:
            return self._short_of_ram(f"on {target.name} and --ram allows", ram, more_ram)
        if flash and flash < min(self.flash_bytes, board.free_flash_bytes):
            return self._short_of_flash("--flash allows", flash, f"give --flash {self.flash_bytes}")
        if self.flash_bytes > board.free_flash_bytes:
            return self._short_of_flash(has, board.free_flash_bytes, "take a larger board")
        return None

    def _short_of_ram(self, bound: str, most: int, remedy: str) -> DoesNotFit:
        fixed, stream = self.fixed_bytes, self.stream
        inputs = sum(x.nbytes for x in (stream.graph if stream else self.graph).inputs)
        if stream and stream.kind != LINES and fixed > self.arena_bytes:
            cause, change = f"its state and the stack take {fixed:,}", "keep fewer rows"
        elif fixed >= most:
            cause, change = f"the stack and the program take {fixed:,} whatever the model", ""
        elif inputs + fixed > most:
            cause, change = f"its input alone takes {inputs:,}", "make that smaller"
        elif self._raw_bytes + fixed > most:
            cause = f"the front end takes {self._raw_bytes:,}"
            change = "give it a shorter frame"
        else:
            cause = f"the peak is at layer '{self.peak_layer}'"
            change = "give it fewer channels or pixels"
        return DoesNotFit(
            f"The model needs {self.ram_bytes:,} bytes of RAM {bound} {most:,}; {cause}",
            remedy if fixed >= most else f"{change}, or {remedy}",
            self.ram_bytes - most,
            self.peak_layer,
        )

    def _short_of_flash(self, bound: str, most: int, remedy: str) -> DoesNotFit:
        code, weights = self.flash_bytes - self.weight_bytes, self.weight_bytes
        cause = (
            f"The model needs {self.flash_bytes:,} bytes of flash and {bound} {most:,}; "
            f"{code:,} of them are code and {weights:,} are weights"
        )
        if code < most and code <= 2 * weights:
            cause += f", most of all in layer '{max(self.steps, key=self._stored_bytes).op.name}'"
            remedy = f"shrink or pool it, or {remedy}"
        elif self.target.uses_tflm:
            remedy = f"use a library and not TFLM, or {remedy}"
        return DoesNotFit(cause, remedy, self.flash_bytes - most)

    def _stored_bytes(self, step: Step) -> int:
        if conv := self.layout.convs.get(step.op):
            return conv.index_bytes
        return sum(tensor.size for tensor in step.op.inputs if tensor.data is not None)


def plan_file(model: bytes, options: Options, kernel: str | None, streams: bool) -> Plan:
    """Of the code for a converted model, which must fit. Unless it `streams`, it runs windows."""
    graph = read_model(model)
    convs = decode_convs(graph)
    options = options.for_file(graph, convs.values())
    update_record(graph, options.input_record())
    with as_unhandled():
        plan = make_plan(graph, convs, options if streams else replace(options, hop=None), kernel)
    if misfit := plan.misfit():
        raise misfit
    return plan


def make_plan(
    graph: Graph, convs: Mapping[Operator, PooledConv], options: Options, kernel: str | None = None
) -> Plan:
    """The fastest within the bound on RAM. With none, the leanest that is nearly as fast.

    With no `kernel` a layer keeps its schedule if that fits, and with SAME_KERNEL its kernel.
    Time is given up for less code, to keep to the flash. With no board, the plan is for TFLM.
    """
    graph, target = replace(graph), options.target
    graph.hop = options.hop
    if not target or target.uses_tflm:
        return _plan_for_tflm(graph, convs, options, kernel)
    board, fixed = target.board, _fixed_ram_bytes(graph, target)
    planned, planned_convs = graph, convs
    if stream := stream_of(graph, convs):
        planned, planned_convs = stream.graph, stream.convs
        fixed += stream_state_bytes(graph, stream, steps_of(planned, board))
        fixed += arena_for_lines(graph) if stream.kind == LINES else 0
    arena_limit = min(board.free_ram_bytes, options.ram or AMPLE) - fixed

    def laid_out(frugal: bool, size_tradeoff: SizeTradeoff | None) -> Layout:
        layout = partial(Layout, planned, planned_convs, board, arena_limit, size_tradeoff)
        if kernel not in (None, SAME_KERNEL):
            return layout(kernel, frugal=frugal)
        # A file that was converted for this board gets the very plan that its report gave.
        if (free := layout("auto", frugal=frugal)).keeps(planned_convs):
            return free
        same = layout(SAME_KERNEL, frugal=frugal)
        if same.arena_bytes <= arena_limit and (kernel or same.keeps(planned_convs)):
            return same
        return free if kernel else layout(None)

    asked = not options.ram, FOR_SIZE if options.is_for_size else None
    most_flash = min(board.free_flash_bytes, options.flash or AMPLE)
    plans: list[Plan] = []
    for frugal, size_tradeoff in dict.fromkeys([asked, (False, FOR_SIZE), (False, TO_FIT)]):
        layout = laid_out(frugal, size_tradeoff)
        for fast_limit in (True, False):
            code = Program(graph, layout, fast_limit, stream)
            plans.append(plan := Plan(options, graph, convs, layout, fixed, code))
            if plan.flash_bytes <= most_flash or plan.arena_bytes > arena_limit:
                return plan
    return min(plans, key=lambda plan: plan.flash_bytes)


def _plan_for_tflm(
    graph: Graph, convs: Mapping[Operator, PooledConv], options: Options, kernel: str | None
) -> Plan:
    require_known(graph)
    fixed, arena_limit = 0, options.ram or AMPLE
    if target := options.target:
        fixed = _fixed_ram_bytes(graph, target)
        arena_limit = min(arena_limit, target.board.free_ram_bytes) - fixed
        layout = TflmLayout(graph, convs, target.board, kernel, arena_limit)
    else:
        layout = TflmLayout(graph, convs, F207, kernel, arena_limit, _SCRATCH_WITHOUT_BOARD)
    scheduled = with_convs(graph, layout.convs, shares_lut(convs))
    content = write_model(scheduled, names=False, metadata=False)
    return Plan(options, graph, convs, layout, fixed, tflm_model=content)


def shares_lut(pooled: Iterable[Operator]) -> bool:
    return any(len(op.inputs) > 1 for op in pooled)


def _fixed_ram_bytes(graph: Graph, target: Target) -> int:
    fixed = target.stack_bytes
    fixed += tflm_memory.INTERPRETER_RAM_BYTES if target.uses_tflm else ALIGNING_BYTES
    if target.board.chip and (target.uses_tflm or not graph.is_stream):  # it is our own firmware
        fixed += _APPLICATION_RAM_BYTES + 4 * layer_count(graph)
    return fixed
