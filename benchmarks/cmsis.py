"""The baseline: a twin as direct calls of CMSIS-NN, whose source comes in PyPI's `bakenn`."""

from collections.abc import Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from wp_convert.emit.cpp import array_definition
from wp_convert.targets import Board, Core
from wp_graph.fixed_point import OutputRange, filter_multipliers
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.window import Window

_PLAIN_C = ("-D__GNUC_PYTHON__", "-D__RESTRICT=__restrict")  # for a core that is not Arm's
_INLINED_COPIES = Path(__file__).with_name("inlined_copies.h")
_SCRATCH_BYTES = 1 << 18  # twice as much as any call here asks for


def has_kernel(op: Operator) -> bool:
    """That copy lacks add and softmax, and CMSIS-NN has no mean that requantizes."""
    kinds = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED", "MAX_POOL_2D", "AVERAGE_POOL_2D")
    return op.kind in kinds


def measure(
    twins: Sequence[tuple[Graph, list[np.ndarray]]], boards: Sequence[Board]
) -> dict[Board, list[harness.Measurement]]:
    """Layer by layer, each at the better of -O2 and -O3. Ops that it lacks run on our kernels.

    A dense layer that is written as a convolution counts as the faster of the two kernels.
    """
    vendor = Path(
        str(metadata.distribution("bakenn").locate_file("bakenn/backend/cmsis_nn/vendor"))
    )
    includes = [f"-I{vendor}/{part}/Include" for part in ("cmsis_nn", "cmsis_core")]
    programs = [_program(*twin) for twin in twins]

    def built(level: str, core: Core) -> list[object]:
        flags = [*includes, *_PLAIN_C * core.emulator.startswith("RISCV")]
        flags += ["-flax-vector-conversions"] * core.is_in_qemu
        inlined = ["-include", str(_INLINED_COPIES)] * (
            not core.has_dsp and (core.timing is None or not core.timing.is_pipelined)
        )
        sources = sorted(vendor.rglob("arm_*.c"))
        options = ["-include", "arm_nnfunctions.h", *flags]
        return [*options, harness.library(core, vendor, sources, [level, *flags, *inlined])]

    tries = [harness.measure(programs, boards, partial(built, level)) for level in ("-O2", "-O3")]
    for board in boards:
        for (twin, _), best, other in zip(twins, tries[0][board], tries[1][board], strict=True):
            laps: dict[int, int] = {}
            for lap, cycles in (*best.laps.items(), *other.laps.items()):
                layer = lap % len(twin.operators)
                laps[layer] = min(cycles, laps.get(layer, cycles))
            best.laps.clear()
            best.laps.update(laps)
    return tries[0]


def _as_dense(op: Operator) -> Operator | None:
    """A convolution of one pixel, with one scale. That gives other bytes, and is only timed."""
    if op.kind != "CONV_2D" or not op.inputs[0].shape[1:3] == op.inputs[1].shape[1:3] == (1, 1):
        return None
    x, kernel, bias = op.inputs
    rows = Tensor.constant("", op.filter_rows(), "int8", scales=kernel.scales[:1])
    return Operator("FULLY_CONNECTED", [x, rows, bias], op.output, op.options)


def _program(twin: Graph, inputs: list[np.ndarray]) -> harness.Listing:
    names = {tensor: f"t{number}" for number, tensor in enumerate(twin.tensors())}
    head = [f"alignas(4) int8_t {names[t]}[{t.size}];\n" for t in names if t.data is None]
    parts, body = [], []
    count = len(twin.operators)
    for number, op in enumerate(twin.operators):
        live = [tensor for tensor in op.inputs if tensor.data is None]
        source, target = names[live[0]], names[op.output]
        if has_kernel(op):
            constants, call = _call(op, source, target)
            if dense := _as_dense(op):
                other, rival = _call(dense, source, target)
                body.append(_timed(other, rival, number + count))
            body.append(_timed(constants, call, number))
        elif op.kind == "RESHAPE":
            body.append(f"memcpy({target}, {source}, {op.output.size});\n")
        else:
            ours = harness.standalone(Graph(live, [op], [op.output]), []).source
            parts.append(f"namespace op{number} {{\n{ours}}}\n")
            body += [
                f"memcpy(op{number}::input({i}), {names[x]}, {x.size});\n"
                for i, x in enumerate(live)
            ]
            body.append(_timed("", f"op{number}::invoke(nullptr)", number))
            body.append(f"memcpy({target}, op{number}::output(0), {op.output.size});\n")
    ends = [", ".join(names[tensor] for tensor in end) for end in (twin.inputs, twin.outputs)]
    parts.append(
        f"{''.join(head)}alignas(4) int8_t scratch[{_SCRATCH_BYTES}];\n"
        "const cmsis_nn_context context = {scratch, sizeof scratch};\n"
        f"int8_t* input(int i) {{ int8_t* all[] = {{{ends[0]}}}; return all[i]; }}\n"
        f"int8_t* output(int i) {{ int8_t* all[] = {{{ends[1]}}}; return all[i]; }}\n"
        f"void invoke(void (*observer)(void*, int)) {{\n{''.join(body)}}}\n"
        f"int8_t* const guard = scratch + {_SCRATCH_BYTES // 2};\n"
    )
    return harness.Listing("".join(parts), inputs, [tensor.size for tensor in twin.outputs])


def _timed(constants: str, call: str, lap: int) -> str:
    return f"{{\n{constants}tell(kLap, 0);\n{call};\nobserver(nullptr, {lap});\n}}\n"


def _call(op: Operator, source: str, target: str) -> tuple[str, str]:
    """The constants that a call needs, and the call."""
    x, (zero, *limits) = op.inputs[0], OutputRange.of(op)
    constants: list[str] = []
    shapes: list[tuple[int, ...]]

    def braces(value: Any) -> str:
        return (
            "{" + ", ".join(map(braces, value)) + "}"
            if isinstance(value, tuple | list)
            else str(value)
        )

    def struct(kind: str, *fields: Any) -> str:
        constants.append(f"static const cmsis_nn_{kind} k{len(constants)} = {braces(fields)};\n")
        return f"&k{len(constants) - 1}"

    def array(values: np.ndarray) -> str:
        constants.append(
            array_definition(f"k{len(constants)}", values).replace(" const", " static const", 1)
        )
        return f"k{len(constants) - 1}"

    if op.kind == "FULLY_CONNECTED":
        function, (units, depth) = "fully_connected", op.inputs[1].shape
        head = [struct("fc_params", -x.zero_point, 0, zero, limits)]
        head.append(
            struct("per_tensor_quant_params", *(each[0] for each in filter_multipliers(op)))
        )
        shapes = [(1, 1, 1, depth), (depth, 1, 1, units), (1, 1, 1, units)]
    else:
        w = Window.of(op)
        steps = [(w.stride_x, w.stride_y), (w.pad_left, w.pad_top)]
        shapes = [x.shape, (1, w.height, w.width, 1), op.output.shape]
        if "POOL" in op.kind:
            function = "max_pool" if op.kind == "MAX_POOL_2D" else "avgpool"
            head = [struct("pool_params", *steps, limits)]
        else:
            copies = [op.options["DepthMultiplier"]] if op.kind == "DEPTHWISE_CONV_2D" else []
            function = "depthwise_conv_wrapper" if copies else "convolve_wrapper"
            fields = (-x.zero_point, zero, *copies, *steps, (w.dilation_x, w.dilation_y), limits)
            factors = [
                f"(int32_t*){array(each.astype(np.int32))}" for each in filter_multipliers(op)
            ]
            head = [struct("dw_conv_params" if copies else "conv_params", *fields)]
            head.append(struct("per_channel_quant_params", *factors))
            shapes[1] = op.inputs[1].shape
    before, window, after = (struct("dims", *shape) for shape in shapes)
    weights = (
        [] if "POOL" in op.kind else [array(op.inputs[1].values), after, array(op.inputs[2].values)]
    )
    arguments = ["&context", *head, before, source, window, *weights, after, target]
    return "".join(constants), f"arm_{function}_s8({', '.join(arguments)})"
