"""Each operator as a call of a kernel in wp/int8.h or wp/conv.h, with its weights laid out."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from wp_convert.lower import recurrent, resampling
from wp_convert.lower.calls import (
    PUSH,
    SCRATCH,
    SINK,
    SPLICE,
    Addition,
    At,
    Call,
    Step,
    Struct,
    conv_call,
    factors_of,
    filter_scales,
    requantizing,
    single_call,
    unsigned,
    unsupported,
    window_of,
)
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.depthwise import depthwise_step
from wp_convert.lower.streaming import push_step, splice_step
from wp_convert.targets import F207, Board
from wp_graph.executor import require_runnable
from wp_graph.fixed_point import OutputRange, split_multiplier
from wp_graph.graph import WP_CONV, Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation, activation_table
from wp_graph.operators.arithmetic import plane_of, prelu_multipliers
from wp_graph.operators.normalizing import deepest_logit, logit_multiplier, softmax_table
from wp_graph.operators.reducing import mean_multiplier, reduced_axes
from wp_graph.short_factors import add_multipliers, has_short_factors
from wp_graph.window import Window

_MAX_FUSED_AVERAGE = 256  # int8 values that an int16 can sum
_MAX_LANE_BYTES = 257  # that a lane of 16 bits can sum
_FEW_SCORES = 64  # for which a compact library spares the softmax's table


def steps_of(graph: Graph, board: Board = F207) -> list[Step]:
    steps: list[Step] = []
    made = set(graph.inputs)
    for op in graph.operators:
        if op.output in made:  # by the step that it is fused with
            continue
        step = step_of(op, board)
        takes_sink = op.kind == WP_CONV or (
            op.kind == "CONV_2D" and step.calls[0].function == "conv"
        )
        readers = graph.readers(op.output)
        if takes_sink and len(readers) == 1 and op.output not in graph.outputs:
            if _can_fuse(readers[0]):
                add_pooling(step, readers[0])
            _fuse_addition(step, readers[0], made)
        made.add(step.output)
        steps.append(step)
    return steps


def add_pooling(step: Step, reader: Operator) -> None:
    step.pooling, w = reader, window_of(reader)
    step.events["pooled_pixel"] = w.in_height * w.in_width
    step.events["fused_merge"] = w.taps_inside()
    sums = {"merged_sum": w.taps_inside() * w.channels}
    step.events.update(sums if step.averages else _maxima(w.taps_inside(), w.channels))
    step.events["average"] = w.pixels * w.channels * step.averages


def _fuse_addition(step: Step, reader: Operator, made: set[Tensor]) -> None:
    others = [x for x in reader.inputs if x is not step.op.output]
    if len(others) == 1 and others[0] in made and (plane := plane_of(reader)):
        p, q, r = plane
        is_first = reader.inputs[0] is step.op.output
        step.addition = Addition(reader, others[0], plane if is_first else (q, p, r))
        step.events["fused_addend"] = reader.output.size


def _can_fuse(op: Operator) -> bool:
    if op.kind not in ("MAX_POOL_2D", "AVERAGE_POOL_2D") or OutputRange.of(op)[1:] != (-128, 127):
        return False
    small = Window.of(op).taps <= _MAX_FUSED_AVERAGE and 2 * op.output.size < op.inputs[0].size
    return op.kind == "MAX_POOL_2D" or small


def step_of(op: Operator, board: Board = F207) -> Step:
    if op.kind in (WP_CONV, "RESHAPE"):
        return Step(op)
    if op.kind in (SPLICE, PUSH):
        return splice_step(op) if op.kind == SPLICE else push_step(op)
    builder = BUILDERS.get(op.kind)
    if builder is None:
        raise unsupported(op, op.kind)
    tensors = [tensor for tensor in (*op.inputs, op.output) if tensor.data is None]
    if any(
        tensor.dtype != "int8"
        or (max(tensor.shape) > 0xFFFF and len(tensor.shape) == 4 and "Padding" in op.options)
        for tensor in tensors
    ):
        raise unsupported(op, f"{op.kind} of this type or size")
    require_runnable(op)
    if op.kind == "SOFTMAX" and board.core.is_compact and op.output.size <= _FEW_SCORES:
        return _computed_softmax(op)
    step = depthwise_step(op, board) if builder is depthwise_step else builder(op)
    if board.core.has_dsp and step.calls[0].function == "dense" and (paired := paired_dense(op)):
        return min(step, paired, key=lambda each: cycles_of(each.events, board))
    return step


def _conv(op: Operator) -> Step:
    w, x = Window.of(op), op.inputs[0]
    whole_height = w.height == w.in_height and w.out_height == 1 and not w.pad_top
    if w.pixels == 1 and op.filter_rows().shape[1] == x.size and whole_height and not w.pad_left:
        return _dense(op)
    return conv_call(op, w, SINK)


def _dense(op: Operator) -> Step:
    x, units = op.inputs[0], op.inputs[1].shape[0]
    weights = op.inputs[1].values.reshape(units, -1)
    rows, depth = x.size // weights.shape[1], weights.shape[1]
    fours = unsigned(np.pad(weights, ((0, -units % 4), (0, 0)))).reshape(-1, 4, depth)
    stored = np.ascontiguousarray(fours.transpose(0, 2, 1)).view("<u4")
    step = single_call(
        op,
        "dense",
        *(Struct("Dense", (rows, depth, units, stored, filter_scales(op, 128))),),
        *(At(x), At(op.output)),
        dense_input=x.size,
        **{"dense_lines" if has_short_factors(op) else "dense_four": rows * len(fours)},
        dense_word=rows * stored.size,
        dense_odd_word=rows * len(fours) * (depth % 16),  # which vectors leave
        **factors_of(op).extras(op.output.size),
    )
    return requantizing(step)


def paired_dense(op: Operator) -> Step | None:
    """For a dense layer, if wp::dense_paired can run it."""
    x, rows = op.inputs[0], op.inputs[1].values.reshape(op.inputs[1].shape[0], -1).astype(np.int16)
    (units, depth), is_small = rows.shape, 128 * np.abs(rows).sum(axis=1).max() < 1 << 23
    if depth != x.size or depth % 4 or not is_small or rows.min() < -127:
        return None
    rows = np.pad(rows, ((0, -units % 4), (0, 0)))
    halves = (256 * rows[1::2] + rows[::2]).reshape(-1, 2, depth // 4, 2, 2)
    stored = np.ascontiguousarray(halves.transpose(0, 2, 4, 1, 3), "<i2").view("<u4")
    step = single_call(
        op,
        "dense_paired",
        *(Struct("Dense", (1, depth, units, stored, filter_scales(op, 0))), At(x), At(op.output)),
        **{"paired_unit" if has_short_factors(op) else "paired_long_unit": units},
        paired_units=len(rows) // 4,
        paired_word=stored.size,
        paired_pass=stored.size // (4 if depth % 32 else 32),
        **factors_of(op).extras(units),
    )
    return requantizing(step)


def _pool(op: Operator) -> Step:
    if OutputRange.of(op)[1:] != (-128, 127):
        raise unsupported(op, "pooling with an activation")
    w, function = window_of(op), op.kind.removesuffix("_2D").lower()
    events = {f"{function}_pixel": w.pixels}
    if function == "max_pool":
        merges = w.taps_inside() - w.pixels
        events |= {"merge": merges, "copied_byte": op.output.size, **_maxima(merges, w.channels)}
    else:
        events |= {
            "average": op.output.size,
            "averaged_row": len(w.row_taps()) * w.out_width * w.channels,
            "summed": w.taps_inside() * w.channels,
        }
    return single_call(op, function, Struct("Window", w), At(op.inputs[0]), At(op.output), **events)


def _maxima(runs: int, length: int) -> dict[str, int]:
    words = runs * (length - length % 4)
    return {
        "unaligned_max" if length % 4 else "merged_max": words,
        "merged_odd_max": runs * length - words,
    }


def _reduction(op: Operator) -> Step:
    x, axes = op.inputs[0], reduced_axes(op)
    first, end = axes[0], axes[-1] + 1
    if len(axes) != end - first:
        raise unsupported(op, "reduction over axes that do not adjoin")
    sizes = tuple(math.prod(part) for part in (x.shape[:first], x.shape[first:end], x.shape[end:]))
    kind, multiplier = "mean" if op.is_mean else "max", mean_multiplier(op)
    parameters = Struct("Reduction", (*sizes, x.zero_point, multiplier, OutputRange.of(op)))
    if kind == "mean":
        in_fours = sizes[1] <= _MAX_LANE_BYTES and not sizes[2] % 4
        events = {"mean": op.output.size, "summed_in_lanes" if in_fours else "summed": x.size}
    else:
        events = {"merge": sizes[0] * sizes[1], **_maxima(sizes[0] * sizes[1], sizes[2])}
    return single_call(op, f"reduce_{kind}", parameters, At(x), At(op.output), **events)


def _broadcast(op: Operator, a: Tensor, b: Tensor) -> tuple[list[int], ...]:
    """Sizes and strides over three axes, with neighbours that broadcast alike made one."""
    rank = len(op.output.shape)
    shapes = [(1,) * (rank - len(tensor.shape)) + tensor.shape for tensor in (a, b)]
    sizes: list[int] = []
    spans: list[tuple[bool, ...]] = []
    for size, *own in zip(op.output.shape, *shapes, strict=True):
        span = tuple(length > 1 for length in own)
        if spans and spans[-1] == span:
            sizes[-1] *= size
        elif size > 1:
            sizes.append(size)
            spans.append(span)
    if len(sizes) > 3:
        raise unsupported(op, "broadcast over four axes")
    spans = [(False, False)] * (3 - len(sizes)) + spans
    sizes = [1] * (3 - len(sizes)) + sizes
    lengths = [
        [size if span[i] else 1 for size, span in zip(sizes, spans, strict=True)] for i in (0, 1)
    ]
    return sizes, *([math.prod(own[k + 1 :]) * (own[k] > 1) for k in range(3)] for own in lengths)


def _binary(op: Operator) -> Step:
    (a, b), signs, out = op.inputs, (1, -1 if op.kind == "SUB" else 1), op.output
    if plane := plane_of(op):
        arguments = (Struct("LinearAdd", plane), out.size, At(a), At(b), At(out))
        step = single_call(op, "add_linear", *arguments, linear_addend=out.size)
        step.in_place = True
        return step
    if op.kind != "MUL" and b.scale > a.scale:
        a, b, signs = b, a, signs[::-1]
    axes = _broadcast(op, a, b)
    common, pointers = (axes, a.zero_point, b.zero_point), (At(a), At(b), At(out))
    events = {"binary_run": out.size // axes[0][2]}
    if op.kind == "MUL":
        multiplier = split_multiplier(a.scale * b.scale / out.scale)
        parameters = Struct("Multiply", (*common, multiplier, OutputRange.of(op)))
        step = single_call(op, "multiply", parameters, *pointers, product=out.size, **events)
    else:
        factors = add_multipliers((a.scale, b.scale, out.scale), op.kind == "SUB")[1:]
        fields = (*common, *signs, *map(split_multiplier, factors), OutputRange.of(op))
        events |= {"add_table": 1, "added": out.size}
        step = single_call(
            op, "add", Struct("Add", fields), *pointers, SCRATCH, scratch=1024, **events
        )
    step.in_place = True
    return step


def _prelu(op: Operator) -> Step:
    (x, slopes), out = op.inputs, op.output
    axes = _broadcast(op, x, slopes)
    factors = prelu_multipliers(op)
    parameters = Struct(
        "Prelu", (axes, x.zero_point, slopes.zero_point, *factors, OutputRange.of(op))
    )
    events = {"binary_run": out.size // axes[0][2], "sloped": out.size}
    step = single_call(op, "prelu", parameters, At(x), At(slopes), At(out), **events)
    step.in_place = True
    return step


def _unit_length(op: Operator) -> Step:
    x, depth = op.inputs[0], op.output.shape[-1]
    arguments = (x.zero_point, x.size // depth, depth, At(x), At(op.output))
    step = single_call(op, "unit_length", *arguments, unit_row=x.size // depth, unit_value=x.size)
    step.in_place = True
    return step


def _activation(op: Operator) -> Step:
    x = op.inputs[0]
    step = single_call(op, "map", activation_table(op), x.size, At(x), At(op.output), mapped=x.size)
    step.in_place = True
    return step


def _softmax(op: Operator) -> Step:
    x, depth = op.inputs[0], op.output.shape[-1]
    arguments = (softmax_table(op), x.size // depth, depth, At(x), At(op.output))
    step = single_call(op, "softmax", *arguments, softmax_row=x.size // depth, softmax_value=x.size)
    step.in_place = True
    return step


def _computed_softmax(op: Operator) -> Step:
    x, depth = op.inputs[0], op.output.shape[-1]
    scales = logit_multiplier(op), deepest_logit(op)
    arguments = (*scales, x.size // depth, depth, At(x), At(op.output))
    step = single_call(op, "computed_softmax", *arguments, softmax_row=x.size // depth, exp=x.size)
    step.in_place = True
    return step


def _log_softmax(op: Operator) -> Step:
    x, depth = op.inputs[0], op.output.shape[-1]
    arguments = (
        softmax_table(op),
        logit_multiplier(op),
        x.size // depth,
        depth,
        At(x),
        At(op.output),
    )
    step = single_call(op, "log_softmax", *arguments, log_row=x.size // depth, log_value=x.size)
    step.in_place = True
    return step


def _concatenation(op: Operator) -> Step:
    rows = math.prod(op.output.shape[: op.options["Axis"] % len(op.output.shape)])
    step, offset = Step(op), 0
    for x in op.inputs:
        arguments = (At(x), rows, x.size // rows, At(op.output, offset), op.output.size // rows)
        step.calls.append(Call("copy_rows", arguments))
        step.events.update(call=1, copy=rows, copied_byte=x.size)
        offset += x.size // rows
    return step


def _gather(op: Operator) -> Step:
    x, picks = op.inputs[0], op.inputs[1].values
    if op.options["Axis"] % len(x.shape) != len(x.shape) - 1 or op.options.get("BatchDims"):
        raise unsupported(op, "gather of other than channels")
    pixels = x.size // x.shape[-1]
    arguments = (picks, picks.size, pixels, At(x), x.shape[-1], At(op.output))
    return single_call(
        op, "pick_channels", *arguments, picked_channel=picks.size, picked=op.output.size
    )


def _pad(op: Operator) -> Step:
    x, out, amounts = op.inputs[0], op.output, op.inputs[1].values
    if len(out.shape) != 4 or amounts[0].any():
        raise unsupported(op, "padding of other than an image")
    _, height, width, channels = x.shape
    pitch = out.size // out.shape[1]
    corner = int(amounts[1:, 0] @ (pitch, out.shape[3], 1))
    if channels == out.shape[3]:
        copies = [(At(x), height, width * channels, At(out, corner), pitch)]
    else:
        copies = [
            (
                At(x, y * width * channels),
                width,
                channels,
                At(out, corner + y * pitch),
                out.shape[3],
            )
            for y in range(height)
        ]
    calls = [Call("fill", (At(out), out.zero_point, out.size))]
    calls += [Call("copy_rows", arguments) for arguments in copies if x.size]
    rows = sum(arguments[1] for arguments in copies)
    return Step(op, calls, Counter(call=len(calls), copy=rows, copied_byte=x.size, filled=out.size))


BUILDERS: dict[str, Callable[[Operator], Step]] = {
    "ADD": _binary,
    "AVERAGE_POOL_2D": _pool,
    "CONCATENATION": _concatenation,
    "CONV_2D": _conv,
    "DEPTHWISE_CONV_2D": depthwise_step,
    "FULLY_CONNECTED": _dense,
    "GATHER": _gather,
    "LOG_SOFTMAX": _log_softmax,
    "MAX_POOL_2D": _pool,
    "MEAN": _reduction,
    "MUL": _binary,
    "PAD": _pad,
    "REDUCE_MAX": _reduction,
    "SOFTMAX": _softmax,
    "SUB": _binary,
    "L2_NORMALIZATION": _unit_length,
    "PRELU": _prelu,
    "RECURRENT": recurrent.recurrence,
    "REVERSE": recurrent.reversal,
    "RESIZE_BILINEAR": resampling.bilinear,
    "RESIZE_NEAREST_NEIGHBOR": resampling.nearest,
    "STRIDED_SLICE": resampling.crop,
    "TRANSPOSE": resampling.permutation,
    "TRANSPOSE_CONV": resampling.transposed_convolution,
    **{name: _activation for name in KINDS if isinstance(KINDS[name], Activation)},
}
SUPPORTED = tuple(BUILDERS)
