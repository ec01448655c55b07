"""The process in which host TFLM runs."""

import ctypes
import sys

import numpy as np

from wp_common.worker import Rows, serve


def _run(
    x: list[np.ndarray], model: bytes, outputs: int, arena_bytes: int, bit_limit: int, plugin: str
) -> Rows:
    from tflite_micro import runtime

    ctypes.CDLL(plugin, ctypes.RTLD_GLOBAL).wp_set_bit_limit(bit_limit)
    try:
        interpreter = runtime.Interpreter.from_bytes(model, ["wp_register"], arena_bytes)
        for sample in zip(*x, strict=True):
            for index, values in enumerate(sample):
                interpreter.set_input(values, index)
            interpreter.invoke()
            yield [interpreter.get_output(index).copy() for index in range(outputs)]
    except (RuntimeError, ValueError) as error:
        sys.exit(str(error))  # its memory may be corrupt, and TFLM has printed the true cause


if __name__ == "__main__":
    sys.modules["tensorflow"] = None  # type: ignore[assignment]  # the wheel would import it
    serve(_run, limits_memory=False)
