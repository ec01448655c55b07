"""Normalization and attention."""

from collections.abc import Iterator

import numpy as np

from wp_convert.lower.calls import SCRATCH, At, Step, Struct, single_call
from wp_convert.lower.lowering import Rows, by_pixel, lowers
from wp_convert.schedule.buffers import aligned
from wp_convert.targets import Board
from wp_graph.graph import Operator
from wp_graph.operators.attention import exponentials, result_multiplier, score_factor
from wp_graph.operators.layer_norm import rounding_offsets, sets_of, variance_multiplier


def _norm_rows(step: Step) -> Rows | None:
    return None if step.op.options["Groups"] else by_pixel(step)


@lowers("NORMALIZATION", rows=_norm_rows, in_place=True)
def normalization(op: Operator, board: Board) -> Iterator[Step]:
    x, (pixels, sets, depth), options = op.source, sets_of(op), op.options
    fields = (
        np.stack([op.inputs[1].values, rounding_offsets(op)], axis=1),
        *(pixels, sets, depth, options["Epsilon"], *variance_multiplier(op), options["Shift"]),
        *(x.zero_point, int(options["Centred"]), int(options["Groups"] > 0)),
    )
    events = {"norm_set": sets, "norm_run": pixels * sets, "norm_value": x.size}
    arguments = Struct("Normalization", fields), At(x), At(op.output)
    yield single_call(op, "normalize", *arguments, **events)


@lowers("ATTENTION")
def attention(op: Operator, board: Board) -> Iterator[Step]:
    (queries, keys, values), heads = op.inputs, op.options["Heads"]
    sizes = keys.shape[2], keys.shape[3] // heads, values.shape[3] // heads
    fields = (
        *(exponentials(op), score_factor(op), result_multiplier(op), queries.shape[2]),
        *(*sizes, heads, queries.zero_point, values.zero_point, op.output.zero_point),
    )
    (count, depth, width), rows = sizes, heads * queries.shape[2]
    sums = aligned(count, 4) + aligned(width, 4)
    products = aligned(count, 4) * aligned(depth, 8) + aligned(width, 4) * aligned(count, 8)
    events = {
        "attention_row": rows,
        "attention_sum": rows * sums,
        "attention_product": rows * products,
        "attention_idle_product": heads * (queries.shape[2] % 2) * products,  # of half a pair
        "attention_score": rows * count,
        "attention_query": queries.size,
        "attention_result": op.output.size,
        "attention_laid_row": heads * (count + width),
        "attention_laid_byte": keys.size + values.size,
    }
    scratch = products + 4 * (aligned(depth, 8) + aligned(count, 8) + aligned(width, 4))
    arguments = Struct("Attention", fields), *map(At, (*op.inputs, op.output)), SCRATCH
    yield single_call(op, "attend", *arguments, scratch=scratch, **events)
