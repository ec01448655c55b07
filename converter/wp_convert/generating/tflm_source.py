"""What TFLM firmware needs of a model: its bytes, its resolver and the size of its arena."""

import numpy as np

from wp_common import WeightPoolError
from wp_convert.format.flatbuffer import BUILTINS
from wp_convert.format.graph import WP_CONV, Graph
from wp_convert.generating.cpp import array_definition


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
