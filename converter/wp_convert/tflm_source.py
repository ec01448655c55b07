"""What TFLM firmware needs of a model: its bytes, its resolver and the size of its arena."""

import numpy as np

from wp_common import WeightPoolError
from wp_convert.cpp import array_definition
from wp_convert.flatbuffer import BUILTINS
from wp_convert.graph import WP_CONV, Graph, Operator

# TFLM is the user's to bring, so these are upper bounds over its versions, 32-bit and 64-bit.
INTERPRETER_FLASH_BYTES = 90_000
INTERPRETER_RAM_BYTES = 1024


def bookkeeping_bytes(graph: Graph) -> int:
    """The part of the arena that holds neither tensors nor scratch."""
    channels = sum(
        len(t.scales) for op in graph.operators for t in op.inputs[1:] if t.dtype == "int8"
    )
    return 1536 + 32 * len(graph.tensors()) + 256 * len(graph.operators) + 8 * channels


def preparation_bytes(graph: Graph) -> int:
    """What TFLM borrows, before the tensors are placed, from the memory that they will take."""
    widest = max(len(tensor.scales) for tensor in graph.tensors())
    return 1024 + 112 * (len(graph.tensors()) + len(graph.operators)) + 8 * widest


def builtin_scratch_bytes(op: Operator) -> int:
    """The most that the reference or the CMSIS-NN kernel asks for."""
    if op.kind in ("CONV_2D", "DEPTHWISE_CONV_2D"):
        weights = op.inputs[1]
        return 4 * (weights.size // weights.shape[0] + 4)
    if op.kind == "AVERAGE_POOL_2D":
        return 4 * op.output.shape[-1]
    return 4 * op.output.size + 64 if op.kind in ("MEAN", "REDUCE_MAX", "TRANSPOSE_CONV") else 0


def tflm_header(graph: Graph, content: bytes, arena_bytes: int) -> str:
    """A header that serves any TFLM application, ours included."""
    lines = []
    for kind, op in {op.kind: op for op in graph.operators}.items():
        if kind == WP_CONV:
            lines.append(f'  resolver.AddCustom("{WP_CONV}", wp::Register_WP_CONV());\n')
        elif kind in BUILTINS:
            lines.append(f"  resolver.{BUILTINS[kind].registerer}();\n")
        else:
            raise WeightPoolError(
                f"Layer '{op.name}' is a {kind}, which wp-convert never writes; give its own file."
            )
    return (
        '#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"\n#include "wp_tflm.h"\n\n'
        "namespace model {\n\n"
        f"constexpr size_t kArenaBytes = {arena_bytes};\n"
        f"using Resolver = tflite::MicroMutableOpResolver<{len(lines)}>;\n\n"
        f"inline void register_ops(Resolver& resolver) {{\n{''.join(lines)}}}\n\n"
        f"{array_definition('kFlatbuffer', np.frombuffer(content, np.uint8), 16)}\n"
        "}  // namespace model\n"
    )
