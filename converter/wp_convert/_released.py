"""Names of earlier releases. Nothing in the product uses them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from wp_common.released import keep_modules, keep_names
from wp_convert import plan
from wp_convert.generating.source import cpp_of
from wp_convert.generating.tflm_source import registration, tflm_header
from wp_convert.planning.program import Program, Result
from wp_graph.graph import Graph, Operator
from wp_graph.operators import KINDS
from wp_graph.operators.activations import Activation
from wp_graph.passes.quantizing import twin_of
from wp_graph.pooled.conv import PooledConv
from wp_graph.pooled.graphs import decode_convs

_FORMAT = {
    **{name: f"wp_graph.{name}" for name in ("fixed_point", "graph", "short_factors", "window")},
    "flatbuffer": "wp_tflite.reading wp_tflite.writing",
    "metadata": "wp_tflite.metadata wp_graph.meanings",
    "options": "wp_graph.pooled.options wp_graph.pooled.conv",
    "pool": "wp_graph.pooled.pool",
    "pooled_graph": "wp_graph.pooled.graphs",
}
_QUANTIZING = {
    "bounds": "wp_graph.bounds wp_graph.passes.pruning",
    "pruning": "wp_graph.passes.pruning",
    "quantize": "",
    "rounding": "wp_graph.weights",
    "twin": "",
}
_PLANNING = ("cost", "int8_model", "kernel_scratch", "layout", "memory")
_TABLES = "wp_graph.operators.activations wp_graph.operators.normalizing"

keep_modules(
    "wp_convert",
    {
        **dict.fromkeys(("format", "quantizing", "standalone"), ""),
        **_FORMAT,
        **_QUANTIZING,
        **{f"format.{name}": homes for name, homes in _FORMAT.items()},
        **{f"quantizing.{name}": homes for name, homes in _QUANTIZING.items()},
        **{name: f".planning.{name}" for name in _PLANNING},
        **{f"standalone.{name}": f".planning.{name}" for name in ("calls", "depthwise", "steps")},
        **dict.fromkeys(("format.tables", "standalone.tables"), _TABLES),
        **dict.fromkeys(("format.self_test", "project"), ".generating.self_test"),
        "boards": "wp_targets",
        "cpp": ".generating.cpp",
        "kernel_model": ".planning.kernel_model .planning.kernel_scratch",
        "tflm_source": ".generating.tflm_source .planning.tflm_memory",
    },
)


class Builtin(NamedTuple):
    options: str | None
    version: int
    registerer: str


@dataclass
class Twin:
    graph: Graph
    pooled: dict[Operator, PooledConv]
    why_plain: dict[Operator, str]


def build_twin(graph: Graph, keeper: Any = None) -> Twin:
    twin = twin_of(graph)
    reasons = {op: op.why_plain for op in twin.operators if op.why_plain}
    return Twin(twin, decode_convs(twin), reasons)


def _source(self: plan.Plan) -> str:
    return (
        cpp_of(self.code)
        if self.code
        else tflm_header(self.graph, self.tflm_model, self.arena_bytes)
    )


_BUILTINS = {
    name: Builtin(kind.options_table, kind.version, registration(name).removesuffix("()"))
    for name, kind in KINDS.items()
    if kind.is_builtin
}
_ACTIVATIONS = {name: kind.steps for name, kind in KINDS.items() if isinstance(kind, Activation)}
_WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
_POOLINGS = ("MAX_POOL_2D", "AVERAGE_POOL_2D", "REDUCE_MAX")
_NAMES: dict[str, dict[str, Any]] = {
    "flatbuffer format.flatbuffer": {"Builtin": Builtin, "BUILTINS": _BUILTINS},
    "format.tables standalone.tables": {"ACTIVATIONS": _ACTIVATIONS},
    "generating.source standalone.source": {"Source": Program, "Result": Result},
    "quantize twin quantizing.quantize quantizing.twin": {"Twin": Twin, "build_twin": build_twin},
    "bounds quantizing.bounds": {"WEIGHTED": _WEIGHTED, "POOLINGS": _POOLINGS},
    "standalone.steps": {"is_mean": lambda op: op.is_mean},
}
for _modules, _names in _NAMES.items():
    for _module in _modules.split():
        keep_names(f"wp_convert.{_module}", **_names)
setattr(Program, "text", property(cpp_of))  # noqa: B010 (neither is part of the class's type)
setattr(plan.Plan, "source", property(_source))  # noqa: B010
