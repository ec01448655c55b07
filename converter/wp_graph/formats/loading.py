"""From another tool's .tflite or ONNX file to a float graph, checked against its own runtime."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import UnhandledForm, as_unhandled
from wp_graph.formats.importing.checking import probes, require_like_original
from wp_graph.formats.importing.foreign import ForeignModel, run_tensors, sizes_given
from wp_graph.formats.importing.importer import SEE_DOCS
from wp_graph.formats.tflite.foreign import TfliteModel
from wp_graph.graph import RAW_TYPES, Graph, Operator, Shape
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_graph.passes.attention import with_attention_joined
from wp_graph.passes.clipping import with_free_clips, with_needed_clips, without_marks
from wp_graph.passes.curves import with_curves_joined
from wp_graph.passes.folding import fold
from wp_graph.passes.last_step import with_last_steps_only
from wp_graph.passes.norms import with_norms_joined
from wp_graph.recurrence.closing import Pairs, answers_of, with_state_kept
from wp_graph.recurrence.unrolling import over_a_window


def import_foreign(original: ForeignModel, data: Any = None) -> Graph:
    """Sizes that the file's inputs leave free are taken from `data`."""
    return folded(translated(original.with_settings(data), data))


def folded(graph: Graph, x: Sequence[np.ndarray] | None = None) -> Graph:
    """It clips where that matters to the samples `x`, or without them where that is free."""
    graph = fold(with_free_clips(graph) if x is None else with_needed_clips(graph, x))
    graph = with_last_steps_only(with_curves_joined(graph, finds_activations=True))
    return dataclasses.replace(graph, operators=[*map(as_one_layer, graph.operators)])


def translated(original: ForeignModel, data: Any = None, channels_last: bool = False) -> Graph:
    """With nothing folded yet, and a CLIP wherever the file may saturate.

    With `channels_last`, inputs and outputs get that order too, and the graph's task says which.
    """
    if isinstance(original, TfliteModel):
        from wp_graph.formats.tflite.translating import translate
    else:  # which needs packages that are optional
        from wp_graph.formats.onnx.translating import translate
    shapes = _fixed_shapes(original, data)
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        as_unhandled("The model", SEE_DOCS),
    ):
        x = probes(original, shapes)
        try:
            walk, theirs = translate(original, x, channels_last)
            if not all(np.isfinite(each).all() for each in theirs.values()):
                x = [*map(np.abs, x)]  # it may take the root or the logarithm of an input
                walk, theirs = translate(original, x, channels_last)
        except UnhandledForm:
            run_tensors(original, x)  # only its own runtime can say that the file is at fault
            raise
        held = [read.real(theirs[read]) for read, _ in walk.variables.values()]
        require_like_original(walk.graph, original.runtime, walk.results, x + held, theirs)
        graph = with_norms_joined(with_attention_joined(without_marks(walk.graph)))
        if any(each[0].any() for each in held):
            raise WeightPoolError("A variable of the file starts from other than zeros; zero it.")
        variables = {len(x) + n: len(original.outputs) + n for n in range(len(held))}
        if not variables:
            return graph
        graph = with_state_kept(graph, variables)
        graph.hop = original.hop = graph.inputs[0].frames  # of one call
        # It was made from a model of whole windows, which never saw the first zeros.
        return over_a_window(graph)


def keeping_state(original: ForeignModel, pairs: Pairs) -> ForeignModel:
    """It then feeds those back as it runs."""
    inputs, outputs = original.inputs, original.outputs
    return dataclasses.replace(
        original,
        inputs=[x for number, x in enumerate(inputs) if number not in pairs],
        outputs=[outputs[number] for number in answers_of(len(outputs), pairs)],
        state={inputs[i]: outputs[o] for i, o in pairs.items()},
    )


def _fixed_shapes(original: ForeignModel, data: Any) -> list[Shape]:
    for tensor in original.inputs:
        if tensor.dtype not in ("float32", *RAW_TYPES) and not tensor.is_quantized:
            raise WeightPoolError(
                f"Input {tensor.name!r} is {tensor.dtype}; give a model that takes floats of 32 "
                "bits, quantized numbers, or integers of 8 or 16 bits."
            )
    free = original.input_shapes()
    if data is None and (unsized := [name for name in free if None in free[name]]):
        raise WeightPoolError(
            f"Input {unsized[0]!r} has the shape {free[unsized[0]]}, but a microcontroller needs "
            "fixed sizes; give data to take them from."
        )
    return sizes_given(original, data)


def as_one_layer(op: Operator) -> Operator:
    """With what was folded into it taken into its weights, as a Keras layer will hold them."""
    if op.kind == "AFFINE" or not isinstance(KINDS[op.kind], Filters):
        return op
    weights, scales = op.inputs[1], op.filter_scales()
    shape = [-1 if axis == weights.channel_axis else 1 for axis in range(len(weights.shape))]
    real = (weights.values * scales.reshape(shape)).astype(np.float32).astype(float)
    return op.with_filters(np.ones_like(scales), op.bias().astype(np.float32), real)
