"""Holds each op's layers against what LiteRT computes on the file itself.

Each op starts from LiteRT's inputs. So rounding does not build up, and the op at fault is known.
"""

from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from wp_keras.from_tflite.builder import Live
from wp_keras.tracing import Call, trace
from wp_tflite import Op, Original, Tensor
from wp_tflite.litert import run_in_litert

_FLOAT_SHARE = 1e-3  # of the largest value
_STEPS = 3.0  # of a quantized tensor; LiteRT's own kernels differ by one or two
_APPROXIMATE_SHARE = 0.1  # of the root mean square


class Result(NamedTuple):
    op: Op
    tensor: Tensor
    value: Live
    is_approximate: bool  # the file rounds on the way, where its layers do not


def require_like_litert(model: keras.Model, original: Original, results: list[Result]) -> None:
    traced, rng = trace(model), np.random.default_rng(0)
    x = [
        tensor.real(tensor.codes(_probes(rng, original, tensor, value.shape)))
        for tensor, value in zip(original.inputs, traced.inputs, strict=True)
    ]
    theirs = run_in_litert(original, x, [result.tensor for result in results] or None)
    wanted: dict[str, tuple[Result, np.ndarray]] = {}
    for result, codes in zip(results, theirs, strict=False):
        if codes.shape[1:] != result.value.shape:
            raise _differs(result.op, f"it gives {result.value.shape}, not {codes.shape[1:]}")
        wanted.setdefault(result.value.tensor._keras_history.operation.name, (result, codes))

    def apply(call: Call, given: Any) -> tf.Tensor:
        ours = call.infer(given)
        if call.layer.name not in wanted:
            return ours
        result, codes = wanted[call.layer.name]
        real = result.tensor.real(codes).reshape(ours.shape)
        _compare(result, real, np.clip(ours.numpy(), *result.tensor.range))
        return tf.constant(real)

    traced.run(list(map(tf.constant, x)), apply)


def _probes(rng: np.random.Generator, original: Original, tensor: Tensor, shape: Any) -> np.ndarray:
    """Two samples: a faint one, and one that spans the input's range where the file gives that."""
    low, high = original.range_of_input(tensor)
    if not np.isfinite(high - low):
        low, high = -8.0, 8.0
    return np.stack([share * rng.uniform(low, high, shape) for share in (0.25, 1)]).astype("f4")


def _compare(result: Result, theirs: np.ndarray, ours: np.ndarray) -> None:
    if not np.isfinite(theirs).all():
        raise result.op.refusal("it gives NaN or infinity in LiteRT", "get the file again")
    errors, sizes = np.abs(theirs.astype(float) - ours), np.abs(theirs.astype(float))
    step = float(result.tensor.scales[0]) if result.tensor.is_quantized else 0.0
    if result.is_approximate:
        error, size = (np.sqrt(np.mean(np.square(each))) for each in (errors, sizes))
        allowed = _APPROXIMATE_SHARE * size
    else:
        error, size = errors.max(), sizes.max()
        allowed = _FLOAT_SHARE * size
    if not error <= allowed + _STEPS * step + 1e-5:
        raise _differs(result.op, f"its outputs differ by {error:.3g}, of {size:.3g}")


def _differs(op: Op, how: str) -> Exception:
    return op.refusal(f"once rebuilt in Keras {how}", "give the model that the file was made from")
