"""The flash and the RAM that TFLM takes beside a model's tensors."""

import math

from wp_convert.schedule.buffers import aligned
from wp_graph.graph import Graph, Operator

# TFLM is the user's to bring, so these are upper bounds over its versions, 32-bit and 64-bit.
INTERPRETER_FLASH_BYTES = 90_000
INTERPRETER_RAM_BYTES = 1024
_HELIUM_CHANNELS = 124


def bookkeeping_bytes(graph: Graph) -> int:
    """The part of the arena that holds neither tensors nor scratch."""
    return 1536 + sum(map(_bookkeeping_of, graph.with_subgraphs()))


def _bookkeeping_of(graph: Graph) -> int:
    channels = sum(
        len(t.scales) for op in graph.operators for t in op.inputs[1:] if t.dtype == "int8"
    )
    # Helium's dense kernel keeps the sum of each row.
    rows = sum(op.output.size for op in graph.operators if op.kind == "FULLY_CONNECTED")
    state = sum(op.output.nbytes for op in graph.operators if op.kind == "READ_VARIABLE")
    return state + 4 * rows + 32 * len(graph.tensors()) + 256 * len(graph.operators) + 8 * channels


def preparation_bytes(graph: Graph) -> int:
    """What TFLM borrows, before the tensors are placed, from the memory that they will take."""
    graphs = graph.with_subgraphs()
    widest = max(len(tensor.scales) for each in graphs for tensor in each.tensors())
    return 1024 + 112 * sum(len(g.tensors()) + len(g.operators) for g in graphs) + 8 * widest


def builtin_scratch_bytes(op: Operator, helium: bool = False) -> int:
    """The most that the reference or the CMSIS-NN kernel asks for."""
    if op.kind == "WHILE":  # as if all of a loop's tensors lived at once
        tensors = (t for each in op.subgraphs for t in each.activations())
        inner = (builtin_scratch_bytes(each, helium) for each in op.subgraphs[1].operators)
        return sum(aligned(t.nbytes, 16) for t in tensors) + 2 * max(inner)
    if op.kind == "CONV_2D":
        return _unrolled_bytes(math.prod(op.inputs[1].shape[1:]))
    if op.kind == "DEPTHWISE_CONV_2D":
        _, height, width, filters = op.inputs[1].shape
        # Helium's kernel takes a whole block, and runs a lone channel as a convolution.
        block = 4 * _HELIUM_CHANNELS * height * width * helium
        return max(_unrolled_bytes(height * width * filters), block)
    if op.kind == "TRANSPOSE_CONV":
        return _transposed_bytes(op)
    if op.kind == "AVERAGE_POOL_2D":
        return 4 * op.output.shape[-1]
    return 4 * op.output.size + 64 if op.kind in ("MEAN", "REDUCE_MAX") else 0


def _unrolled_bytes(depth: int) -> int:
    """Two patches of int16, or four of int8 in whole vectors."""
    return 4 * (depth + 16)


def _transposed_bytes(op: Operator) -> int:
    weights, x = op.inputs[1:3]
    filters, height, width, channels = weights.shape
    stride = max(op.options["StrideH"], op.options["StrideW"])
    if stride <= 2 and channels > 16:  # CMSIS-NN turns the filters round, and convolves
        cmsis = aligned(weights.size, 16) + _unrolled_bytes(height * width * channels)
    else:  # it keeps a few rows of sums
        cmsis = 4 * filters * ((x.shape[2] - 1) * stride + max(width, stride)) * max(height, stride)
    return max(cmsis, 4 * op.output.size) + 64
