"""Fits a model to a target: its layout in RAM, its calls, and what they take."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

from wp_common import WeightPoolError
from wp_convert.lower.calls import Step
from wp_convert.lower.inputs import raw_arena_bytes, raw_state_bytes
from wp_convert.lower.steps import steps_of
from wp_convert.schedule import tflm_memory
from wp_convert.schedule.hops import LINES, stream_of
from wp_convert.schedule.layout import FOR_SIZE, SAME_KERNEL, TO_FIT, Layout, SizeTradeoff
from wp_convert.schedule.program import ALIGNING_BYTES, Program, arena_for_lines, state_offsets
from wp_convert.schedule.sharing import AMPLE
from wp_convert.schedule.tflm_layout import TflmLayout
from wp_convert.targets import Target
from wp_graph.formats.tflite import write_model
from wp_graph.graph import Graph, Operator
from wp_graph.storing import layer_count, require_known
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import with_convs

_APPLICATION_RAM_BYTES = 352  # the serial buffer and the other statics


class DoesNotFit(WeightPoolError):
    """`peak_layer` is set if RAM is short, and otherwise flash is, by `excess` bytes."""

    def __init__(self, message: str, excess: int = 0, peak_layer: str | None = None) -> None:
        super().__init__(message)
        self.excess, self.peak_layer = excess, peak_layer

    def with_remedy(self, remedy: str) -> "DoesNotFit":
        message = f"{str(self).rpartition(', so ')[0]}, so {remedy}."
        return DoesNotFit(message, self.excess, self.peak_layer)


@dataclass
class Plan:
    target: Target
    graph: Graph
    given: Mapping[Operator, PooledConv]  # before they got their schedules
    layout: Layout | TflmLayout
    fixed_bytes: int  # of RAM, beside the arena
    suits_any_core: bool  # then RAM is the arena alone
    code: Program | None = None  # for the standalone runtime
    tflm_model: bytes = b""  # or else the file that TFLM gets

    def __post_init__(self) -> None:
        layout, code = self.layout, self.code
        self.steps, self.convs, self.ram_limit = layout.steps, layout.convs, self.graph.ram_limit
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

    def require_ram(self) -> None:
        """Within the user's bound, if there is one."""
        if self.ram_limit and self.ram_bytes > self.ram_limit:
            what = "for TFLM's arena" if self.suits_any_core else f"on {self.target.name}"
            remedy = f"give --ram {self.ram_bytes}"
            if self.suits_any_core:
                remedy += ", or give --board for a library, which needs less"
            raise self._short_of_ram(f" {what} and --ram allows", self.ram_limit, remedy)

    def require_fit(self, flash: int | None = None) -> None:
        """`flash` is the user's bound on that."""
        board = self.target.board
        has = f"{self.target.name} has" + " room for" * bool(board.arduino)
        if self.ram_bytes > board.free_ram_bytes:
            raise self._short_of_ram(f" and {has}", board.free_ram_bytes, "take a larger board")
        self.require_ram()
        most, remedy = board.free_flash_bytes, "take a larger board"
        if flash and flash < most:
            most, has, remedy = flash, "--flash allows", f"give --flash {self.flash_bytes}"
        if self.flash_bytes > most:
            raise DoesNotFit(
                f"The model needs {self.flash_bytes:,} bytes of flash and {has} {most:,}; "
                f"{self._cause_in_flash(most)}{remedy}.",
                self.flash_bytes - most,
            )

    def _short_of_ram(self, bound: str, most: int, remedy: str) -> DoesNotFit:
        inputs = sum(x.nbytes for x in (self.stream.graph if self.stream else self.graph).inputs)
        cause = f"the peak is at layer '{self.peak_layer}', so give it fewer channels or pixels"
        if self._raw_bytes + self.fixed_bytes > most:
            cause = f"the audio front end takes {self._raw_bytes:,}, so give it a shorter frame"
        if inputs + self.fixed_bytes > most:
            cause = f"its input alone takes {inputs:,}, so make that smaller"
        if self.fixed_bytes >= most:
            cause = f"the stack and the program take {self.fixed_bytes:,} whatever the model"
        if self.stream and self.stream.kind != LINES and self.fixed_bytes > self.arena_bytes:
            cause = f"its state and the stack take {self.fixed_bytes:,}"
            cause += "" if self.fixed_bytes >= most else ", so keep fewer rows"
        return DoesNotFit(
            f"The model needs {self.ram_bytes:,} bytes of RAM{bound} {most:,}; {cause}, "
            f"{'so' if self.fixed_bytes >= most else 'or'} {remedy}.",
            self.ram_bytes - most,
            self.peak_layer,
        )

    def _cause_in_flash(self, most: int) -> str:
        code, weights = self.flash_bytes - self.weight_bytes, self.weight_bytes
        split = f"{code:,} of them are code and {weights:,} are weights"
        if code >= most or code > 2 * weights:
            return f"{split}, so " + "use a library and not TFLM, or " * self.target.uses_tflm
        largest = max(self.steps, key=self._stored_bytes).op.name
        return f"{split}, most of all in layer '{largest}', so shrink or pool it, or "

    def _stored_bytes(self, step: Step) -> int:
        if conv := self.layout.convs.get(step.op):
            return conv.index_bytes
        return sum(tensor.size for tensor in step.op.inputs if tensor.data is not None)


def check_ram(ram: int | None, name: str = "ram") -> None:
    if ram is not None and (isinstance(ram, bool) or not isinstance(ram, Integral) or ram < 1):
        raise WeightPoolError(f"{name} is {ram!r}; give a whole number of bytes.")


def make_plan(
    graph: Graph,
    convs: Mapping[Operator, PooledConv],
    target: Target,
    kernel: str | None = None,
    max_scratch: int | None = None,
    flash: int | None = None,
) -> Plan:
    """The fastest within the graph's bound on RAM. With none, the leanest that is nearly as fast.

    With no `kernel` a layer keeps its schedule if that fits, and with SAME_KERNEL its kernel. With
    `max_scratch` every layer may have that much, whatever the board's RAM, and the arena suits any
    core. Time is given up for less code, to keep to `flash`.
    """
    board, any_core = target.board, bool(max_scratch)
    fixed, room = ram_of(graph, target, any_core)
    if target.uses_tflm:
        require_known(graph)
        tflm = TflmLayout(graph, convs, board, kernel, room, max_scratch)
        shared = any(len(op.inputs) > 1 for op in convs)
        content = write_model(with_convs(graph, tflm.convs, shared), names=False, metadata=False)
        return Plan(target, graph, convs, tflm, fixed, any_core, tflm_model=content)

    planned, given = graph, convs
    if stream := stream_of(graph, convs):
        planned, convs = stream.graph, stream.convs
        state = state_offsets(steps_of(planned, board), stream)[-1] + ALIGNING_BYTES
        state += arena_for_lines(graph) * (stream.kind == LINES)
        state += raw_state_bytes(graph, stream.frame_size)
        fixed, room = fixed + state, room - state

    def laid_out(frugal: bool, size_tradeoff: SizeTradeoff | None) -> Layout:
        layout = partial(Layout, planned, convs, board, room=room, size_tradeoff=size_tradeoff)
        if any_core or kernel not in (None, SAME_KERNEL):
            return layout(kernel, frugal=frugal, most_scratch=max_scratch)
        # A file that was converted for this board gets the very plan that its report gave.
        if (free := layout("auto", frugal=frugal)).keeps(convs):
            return free
        same = layout(SAME_KERNEL, frugal=frugal)
        if same.arena_bytes <= room and (kernel or same.keeps(convs)):
            return same
        return free if kernel else layout(None)

    frugal = not graph.ram_limit and not any_core
    is_for_size = any(conv.pool.index_bits < 8 for conv in convs.values())
    size_tradeoff = FOR_SIZE if is_for_size and not any_core else None
    plans, most = list[Plan](), min(board.free_flash_bytes, flash or AMPLE)
    for settings in dict.fromkeys([(frugal, size_tradeoff), (False, FOR_SIZE), (False, TO_FIT)]):
        layout = laid_out(*settings)
        for fast_limit in (True, False):
            code = Program(graph, layout, fast_limit, stream)
            plans.append(plan := Plan(target, graph, given, layout, fixed, any_core, code))
            if any_core or plan.flash_bytes <= most or plan.arena_bytes > room:
                return plan
    return min(plans, key=lambda plan: plan.flash_bytes)


def ram_of(graph: Graph, target: Target, any_core: bool = False) -> tuple[int, int]:
    """The bytes beside the arena, and those that are left for it."""
    board, tflm = target
    fixed = target.stack_bytes + ALIGNING_BYTES * (not tflm)
    has_firmware = bool(board.chip) and (tflm or not graph.is_stream)
    fixed += (_APPLICATION_RAM_BYTES + 4 * layer_count(graph)) * has_firmware
    fixed = 0 if any_core else fixed + tflm_memory.INTERPRETER_RAM_BYTES * tflm
    return fixed, min(AMPLE if any_core else board.free_ram_bytes, graph.ram_limit or AMPLE) - fixed
