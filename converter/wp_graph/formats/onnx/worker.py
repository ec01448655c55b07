"""The process in which ONNX Runtime runs."""

import re
from functools import lru_cache

import numpy as np
import onnxruntime

from wp_common.worker import Rows, in_turn, serve

# Its codes, and the places and the signatures in its C++.
_NOISE = r"\[ONNXRuntimeError\] : \d+ : \w+ : |\S+\.(h|cc):\d+ ([^(]*::\w+\(.*?\)( const)? )?"


@lru_cache(maxsize=1)
def _session(model: bytes) -> "onnxruntime.InferenceSession":
    options = onnxruntime.SessionOptions()
    # Each node as it is written: fused int8 kernels differ from one processor to the next.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    options.log_severity_level = 4  # its exceptions say what matters
    return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])


def _run(
    x: list[np.ndarray], state: list, model: bytes, inputs: list[str], wanted: list[str]
) -> Rows:
    def call(sample: list[np.ndarray]) -> list[np.ndarray]:
        given = dict(zip(inputs, map(np.asarray, sample), strict=True))
        try:
            found = _session(model).run(wanted, given)
        except Exception as error:  # its classes have no other base
            raise RuntimeError(re.sub(_NOISE, "", str(error))) from None
        if not all(isinstance(each, np.ndarray) and each.dtype.kind != "O" for each in found):
            raise TypeError("it has lists, maps or text among its tensors")
        return found

    return in_turn(call, x, state)


if __name__ == "__main__":
    onnxruntime.disable_telemetry_events()
    serve(_run)
