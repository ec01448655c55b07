"""What TFLM firmware needs of a model: its bytes, its resolver and the size of its arena."""

import numpy as np

from wp_convert.emit.cpp import array_definition
from wp_graph.graph import WP_CONV, Graph
from wp_graph.storing import as_stored


def registration(kind: str) -> str:
    """The call of TFLM's resolver, whose methods have the schema's names in camel case."""
    if kind == WP_CONV:
        return f'AddCustom("{WP_CONV}", wp::Register_WP_CONV())'
    return f"Add{kind.title().replace('_', '')}()"


def tflm_header(graph: Graph, content: bytes, arena_bytes: int) -> str:
    """A header that serves any TFLM application, ours included."""
    graphs = as_stored(graph).with_subgraphs()
    kinds = dict.fromkeys(op.kind for each in graphs for op in each.operators)
    lines = [f"  resolver.{registration(kind)};\n" for kind in kinds]
    return (
        '#include "tensorflow/lite/micro/micro_mutable_op_resolver.h"\n#include "wp_tflm.h"\n\n'
        "namespace model {\n\n"
        f"constexpr size_t kArenaBytes = {arena_bytes};\n"
        f"using Resolver = tflite::MicroMutableOpResolver<{len(lines)}>;\n\n"
        f"inline void register_ops(Resolver& resolver) {{\n{''.join(lines)}}}\n\n"
        f"{array_definition('kFlatbuffer', np.frombuffer(content, np.uint8), 16)}\n"
        "}  // namespace model\n"
    )
