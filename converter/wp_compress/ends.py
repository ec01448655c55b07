"""Tells the user where the new file must be fed or read otherwise than the one that was given."""

import math

from wp_graph.formats.importing.foreign import ForeignModel
from wp_graph.formats.tflite import read_model
from wp_graph.graph import Graph
from wp_graph.meanings import turned_ends


def changed_ends(original: ForeignModel | None, converted: bytes) -> list[str]:
    graph = read_model(converted)
    if original and original.suffix == ".tflite":  # for which the user may have firmware
        return turned_ends(graph) + _changed_grids(original, graph)
    return turned_ends(graph)


def _changed_grids(original: ForeignModel, graph: Graph) -> list[str]:
    lines = []
    for side, verb, theirs, ours in (
        ("Input", "Feed", original.inputs, graph.inputs),
        ("Output", "Read", original.outputs, graph.outputs),
    ):
        for number, (old, new) in enumerate(zip(theirs, ours, strict=True)):
            before = old.dtype
            if old.is_quantized:
                before += _grid(old.scale, old.zero_point)
            is_alike = (old.dtype, *old.zero_points) == ("int8", new.zero_point)
            if new.edge or not (is_alike and math.isclose(old.scale, new.scale, rel_tol=1e-5)):
                edge = ", behind the edge that the report gives" if new.edge else ""
                lines.append(
                    f"{verb} the new file differently: {side.lower()} {number} was {before}, "
                    f"and is now int8{_grid(new.scale, new.zero_point)}{edge}."
                )
    return lines


def _grid(scale: float, zero_point: int) -> str:
    return f" with scale {scale:.7g} and zero point {zero_point}"
