"""Fits a model to a target: its layout in RAM, its calls, and what they take."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral

from wp_common import WeightPoolError
from wp_convert.planning import memory, tflm_memory
from wp_convert.planning.calls import Step
from wp_convert.planning.layout import Layout, can_overwrite
from wp_convert.planning.program import ALIGNING_BYTES, Program
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.pooled.conv import PooledConv
from wp_graph.pooled.graphs import with_convs
from wp_graph.storing import layer_count, require_known
from wp_targets import Target
from wp_tflite import write_model

_APPLICATION_RAM_BYTES = 352  # the serial buffer and the other statics
_BARE_SCRATCH_BYTES = 96 << 10  # for a layer, on a core whose RAM nobody has told
_AMPLE = 1 << 40


class DoesNotFit(WeightPoolError):
    """`peak_layer` is set if RAM is short, and otherwise flash is, by `excess` bytes."""

    def __init__(self, message: str, excess: int = 0, peak_layer: str | None = None) -> None:
        super().__init__(message)
        self.excess, self.peak_layer = excess, peak_layer


@dataclass
class Plan:
    target: Target
    steps: list[Step]
    convs: dict[Operator, PooledConv]
    graph: Graph
    arena_bytes: int
    ram_bytes: int
    flash_bytes: int
    peak_layer: str
    least_ram_bytes: int  # with every layer on its leanest schedule
    ram_limit: int | None
    suits_any_core: bool  # then RAM is the arena alone
    cycles: Callable[[Step], int | None]  # the estimate; there is none for TFLM's builtin kernels
    code: Program | None = None  # for the standalone runtime
    tflm_model: bytes = b""  # or else the file that TFLM gets

    @property
    def total_cycles(self) -> int:
        return sum(self.cycles(step) or 0 for step in self.steps)

    @property
    def standalone(self) -> Program:
        if self.code is None:
            raise ValueError("the plan is for TFLM")
        return self.code

    def require_ram(self) -> None:
        """Within the user's bound, if there is one."""
        if self.ram_limit and self.ram_bytes > self.ram_limit:
            what = "for TFLM's arena" if self.suits_any_core else f"on {self.target.name}"
            raise DoesNotFit(
                f"The model needs {self.ram_bytes:,} bytes of RAM {what} and --ram allows "
                f"{self.ram_limit:,}; the peak is at layer '{self.peak_layer}', so make its input "
                "or output smaller, or allow more.",
                self.ram_bytes - self.ram_limit,
                self.peak_layer,
            )

    def require_fit(self, flash: int | None = None) -> None:
        """`flash` is the user's bound on that."""
        board = self.target.board
        has = f"{self.target.name} has" + " room for" * bool(board.arduino)
        if self.ram_bytes > board.free_ram_bytes:
            raise DoesNotFit(
                f"The model needs {self.ram_bytes:,} bytes of RAM and {has} "
                f"{board.free_ram_bytes:,}; the peak is at layer '{self.peak_layer}', so make its "
                "input or output smaller, or take a larger board.",
                self.ram_bytes - board.free_ram_bytes,
                self.peak_layer,
            )
        self.require_ram()
        most, remedy = board.free_flash_bytes, "take a larger board"
        if flash and flash < most:
            most, has, remedy = flash, "--flash allows", "allow more"
        if self.flash_bytes > most:
            largest = max(self.steps, key=self._stored_bytes).op.name
            raise DoesNotFit(
                f"The model needs {self.flash_bytes:,} bytes of flash and {has} {most:,}; the "
                f"largest layer is '{largest}', so shrink or pool it, use --optimize size, or "
                f"{remedy}.",
                self.flash_bytes - most,
            )

    def _stored_bytes(self, step: Step) -> int:
        if conv := self.convs.get(step.op):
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
    """Schedule each of `convs` with `kernel`, in the RAM that the tensors leave.

    With no `kernel` a layer keeps its schedule if that fits, and with SAME_KERNEL its kernel. With
    `max_scratch` every layer may have that much, whatever the board's RAM, and the arena suits any
    core. The graph's own bound holds either way. Optional code is left out to keep to `flash`.
    """
    board, tflm, any_core = target.board, target.uses_tflm, bool(max_scratch)
    if tflm:
        require_known(graph)
    fixed = target.stack_bytes + ALIGNING_BYTES * (not tflm)
    fixed += (_APPLICATION_RAM_BYTES + 4 * layer_count(graph)) * bool(board.chip)
    fixed = 0 if any_core else fixed + tflm_memory.INTERPRETER_RAM_BYTES * tflm
    room = min(_AMPLE if any_core else board.free_ram_bytes, graph.ram_limit or _AMPLE) - fixed
    if board.is_bare and not graph.ram_limit:
        max_scratch = max_scratch or _BARE_SCRATCH_BYTES
    layouts = [Layout(graph, convs, target, kernel, any_core)]
    if not tflm and any(map(can_overwrite, convs.values())):
        layouts.append(Layout(graph, convs, target, kernel, any_core, overwrite=True))
    for each in layouts:
        each.fill(room, max_scratch)

    def merit(layout: Layout) -> tuple[int, ...]:
        cycles = sum(layout.cycles(step) or 0 for step in layout.steps)
        changed = sum(layout.convs[op].schedule != convs[op].schedule for op in convs if not kernel)
        return max(layout.arena_bytes, room), changed > 0, cycles, layout.arena_bytes

    layout = min(layouts, key=merit)
    steps, chosen, arena = layout.steps, layout.convs, layout.arena_bytes
    program, content = None, b""
    if tflm:
        shared = any(len(op.inputs) > 1 for op in convs)
        content = write_model(with_convs(graph, chosen, shared), names=False, metadata=False)
        needed = tflm_memory.INTERPRETER_FLASH_BYTES + len(content)
    else:
        offsets: dict[Tensor | Step, int] = {x: each.offset for x, each in layout.homes.items()}
        offsets.update((step, buffer.offset) for step, buffer in layout.scratch.items())
        program = Program(graph, steps, chosen, offsets, arena, True, board)
        if program.flash_bytes > min(board.flash_bytes, flash or _AMPLE):
            program = Program(graph, steps, chosen, offsets, arena, False, board)
        needed = program.flash_bytes
    for number, step in enumerate(steps):
        step.live_bytes = memory.live_bytes(layout.buffers, number)
    peak = max(steps, key=lambda step: step.live_bytes).op.name
    least = fixed + min(each.least_arena_bytes for each in layouts)
    sizes, bounds = (arena, arena + fixed, needed), (least, graph.ram_limit, any_core)
    return Plan(
        target, steps, chosen, graph, *sizes, peak, *bounds, layout.cycles, program, content
    )
