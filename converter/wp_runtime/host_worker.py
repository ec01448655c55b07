"""The process in which host TFLM runs. It reads jobs from standard input until that closes."""

import ctypes
import os
import pickle
import sys
from typing import Any

import numpy as np


def main(plugin_path: str) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the wheel prints as it loads a model
    sys.modules["tensorflow"] = None  # type: ignore[assignment]  # the wheel would import it if it could
    from tflite_micro import runtime

    plugin = ctypes.CDLL(plugin_path, ctypes.RTLD_GLOBAL)
    while True:
        try:
            model, inputs, output_count, arena_bytes, bit_limit = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        plugin.wp_set_bit_limit(bit_limit)
        try:
            interpreter = runtime.Interpreter.from_bytes(model, ["wp_register"], arena_bytes)
            rows = [
                _invoke(interpreter, sample, output_count) for sample in zip(*inputs, strict=True)
            ]
            result = [np.stack(column) for column in zip(*rows, strict=True)]
        except (RuntimeError, ValueError) as error:
            print(error, file=sys.stderr, flush=True)
            result = []
        pickle.dump(result, replies)
        replies.flush()


def _invoke(
    interpreter: Any, sample: tuple[np.ndarray, ...], output_count: int
) -> list[np.ndarray]:
    for index, values in enumerate(sample):
        interpreter.set_input(values, index)
    interpreter.invoke()
    return [interpreter.get_output(index).copy() for index in range(output_count)]


if __name__ == "__main__":
    main(sys.argv[1])
