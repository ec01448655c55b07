"""Attention, between its dense layers."""

from collections.abc import Sequence

import numpy as np

from wp_graph.fixed_point import OutputRange, apply_multiplier, int16_multiplier, split_multiplier
from wp_graph.graph import Operator, Shape, Tensor
from wp_graph.operators.definition import Function, Int8Builder, OpDefinition, defines
from wp_graph.operators.normalizing import probabilities, softmax_table
from wp_graph.stored_forms import ANY_SCALES, StoredForm, like, on_grid, starts_with
from wp_graph.window import window_options

_MOST_KEYS = 4095  # whose exponentials TFLM's softmax can sum
_SCORE_STEP = 0.05  # 255 of them reach a weight of 3e-6. Layers with one step share their table.
_MOST_INT16 = 32767
_SHIFT = 9  # from weighted sums to 64ths of a value's step
_STORED_OPS = 23
_BY_HEAD = (0, 2, 1, 3)


def _by_head(x: np.ndarray, op: Operator) -> np.ndarray:
    """As [sample, head, token, depth]."""
    return x.reshape(len(x), x.shape[-2], op.options["Heads"], -1).transpose(_BY_HEAD)


def _scores(queries: np.ndarray, keys: np.ndarray, op: Operator) -> np.ndarray:
    return _by_head(queries, op) @ _by_head(keys, op).swapaxes(2, 3)


def score_factor(op: Operator) -> int:
    """From a dot product of codes to a score, in 2**-32."""
    factor, shift = int16_multiplier(op.options["Factor"], 1, 1)
    return factor << 32 >> shift


def exponentials(op: Operator) -> np.ndarray:
    logits = on_grid((1,), "int8", 1)
    return softmax_table(Operator("SOFTMAX", [logits], logits, {"Beta": op.options["Step"]}))


def result_multiplier(op: Operator) -> tuple[np.ndarray, np.ndarray]:
    return split_multiplier(op.inputs[2].scale / 64 / op.output.scale)


def _most_factor(queries: Tensor, heads: int) -> float:
    """With which no input can take a score past int16."""
    most = (129 + abs(queries.zero_point)) * 128 * queries.shape[-1] // heads
    return min(_MOST_INT16 / most, 0.49)


@defines("MATMUL")
class Matmul(OpDefinition):
    """Half of an ATTENTION, on [1, head, row, column]. Only importers ever see one."""

    def operands(self, op: Operator) -> list[Tensor]:
        return op.inputs

    def shape(self, op: Operator) -> Shape:
        return *op.inputs[0].shape[:-1], op.inputs[1].shape[-1]

    def in_float(self, op: Operator) -> Function:
        return np.matmul


@defines("ATTENTION")
class Attention(OpDefinition):
    """softmax(Scale * queries . keys) . values, for each of the Heads.

    The three inputs and the output are [token, head and depth]. In int8, the option Factor takes a
    dot product to an int16 score, whose unit is Step.
    """

    layout = "image"

    def operands(self, op: Operator) -> list[Tensor]:
        return op.inputs

    def shape(self, op: Operator) -> Shape:
        (queries, keys, values), heads = op.inputs, op.options["Heads"]
        is_alike = queries.shape[-1] == keys.shape[-1] and keys.shape[:-1] == values.shape[:-1]
        if not is_alike or any(x.shape[-1] % heads or max(x.shape[:-2]) > 1 for x in op.inputs):
            raise ValueError("its queries, keys and values do not suit each other")
        if keys.shape[-2] > _MOST_KEYS:
            raise ValueError(f"it attends to more than {_MOST_KEYS:,} tokens")
        return *queries.shape[:-1], values.shape[-1]

    def in_float(self, op: Operator) -> Function:
        def function(queries: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
            weights = _scores(queries * np.float32(op.options["Scale"]), keys, op)
            weights -= weights.max(axis=-1, keepdims=True)
            totals = np.exp(weights, out=weights).sum(axis=-1, keepdims=True)
            return (weights @ _by_head(values, op) / totals).transpose(_BY_HEAD)

        return _sample_by_sample(function)

    def in_integers(self, op: Operator) -> Function:
        """A key's zero point would move a row's scores alike, and so is left out."""
        table, factor = exponentials(op).astype(np.int64), score_factor(op) / 2**32
        zero, _, offset = (x.zero_point for x in op.inputs)
        limits, multiplier = OutputRange.of(op), result_multiplier(op)

        def function(queries: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
            scores = np.floor(_scores(queries - float(zero), keys.astype(float), op) * factor + 0.5)
            below = np.minimum(scores.max(axis=-1, keepdims=True) - scores, 255).astype(np.uint8)
            weights = np.minimum(probabilities(table[below], 16) + 1 >> 1, _MOST_INT16)
            sums = (weights.astype(float) @ _by_head(values, op)).astype(np.int64)
            means = (sums + (1 << _SHIFT - 1) >> _SHIFT) - 64 * offset
            return limits.place(apply_multiplier(means, *multiplier)).transpose(_BY_HEAD)

        return _sample_by_sample(function)

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        queries, keys, _ = inputs = [*map(quantizer.operand, op.inputs)]
        real, heads = queries.scale * keys.scale * op.options["Scale"], op.options["Heads"]
        step = float(np.float32(max(_SCORE_STEP, real / _most_factor(queries, heads))))
        factor = float(np.float32(max(round(real / step * 2**32), 2) / 2**32))
        return quantizer.emit(self.name, inputs, Heads=heads, Factor=factor, Step=step)

    def stored(self, op: Operator) -> list[Operator]:
        form, (queries, keys, values) = StoredForm(), op.inputs

        def widened(x: Tensor, scale: float, zero_point: int, order: Shape) -> Tensor:
            shape = 1, x.shape[2], op.options["Heads"], x.shape[3] // op.options["Heads"]
            x = form.transposed(form.read_as(x, on_grid(shape, "int8", scale, zero_point)), order)
            return form.emit("QUANTIZE", [x], on_grid(x.shape, "int16", scale))

        a = widened(queries, op.options["Factor"], queries.zero_point, _BY_HEAD)
        scores = form.dot_products(a, widened(keys, 1, 0, _BY_HEAD), 1)
        weights = _softmax(form, scores, op.options["Step"])
        b = widened(values, values.scale, 0, (0, 2, 3, 1))
        y = form.dot_products(weights, b, values.scale / 64)
        offset = like(y, (1,))
        offset.data = np.array([-64 * values.zero_point], np.int16)
        y = form.emit("ADD", [y, offset], like(y), **ANY_SCALES)
        y = form.emit("QUANTIZE", [y], like(op.output, y.shape))
        form.read_as(form.transposed(y, _BY_HEAD), op.output)
        return form.ops

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        if [op.kind for op in ops[6:8]] != ["BATCH_MATMUL", "RESHAPE"] or len(ops) < _STORED_OPS:
            return None
        queries, heads = ops[0].source, ops[1].output.shape[1]
        options = {
            "Heads": heads,
            "Factor": ops[0].output.scale,
            "Step": ops[12].options.get("Beta", 0),
        }
        inputs = [queries, ops[3].source, ops[15].source]
        op = Operator(self.name, inputs, ops[_STORED_OPS - 1].output, options)
        is_exact = options["Step"] and options["Factor"] <= _most_factor(queries, heads) * 1.001
        return op if is_exact and starts_with(ops, self.stored(op)) else None


def _softmax(form: StoredForm, scores: Tensor, step: float) -> Tensor:
    """In 2**-15. A row's best score is taken off first, so that int8 holds all that matter."""
    *outer, count = scores.shape
    columns = form.read_as(scores, like(scores, (*outer[1:], count, 1)))
    window = window_options(False, (1, 1)) | {"FilterHeight": 1, "FilterWidth": count}
    best = form.emit("MAX_POOL_2D", [columns], like(scores, (*outer[1:], 1, 1)), **window)
    best = form.read_as(best, like(best, (*outer, 1)))
    x = form.emit("SUB", [scores, best], like(scores), **ANY_SCALES)
    x = form.emit("QUANTIZE", [x], on_grid(x.shape, "int8", 1, 127))
    x = form.emit("SOFTMAX", [x], on_grid(x.shape, "int16", 2**-16, -32768), Beta=step)
    # A product of int16 takes no zero point, so an add moves that to zero.
    x = form.read_as(x, on_grid(x.shape, "int16", 2**-16))
    half = on_grid((1,), "int16", 2**-15)
    half.data = np.array([2**14], np.int16)
    return form.emit("ADD", [x, half], like(half, x.shape), **ANY_SCALES)


def _sample_by_sample(function: Function) -> Function:
    """The scores may be far larger than any tensor, by which the executor sizes its chunks."""

    def in_parts(queries: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
        size = max(2**14 // (queries.shape[-2] * keys.shape[-2]), 1)
        parts = (slice(first, first + size) for first in range(0, len(queries), size))
        return np.concatenate([function(queries[p], keys[p], values[p]) for p in parts])

    return in_parts
