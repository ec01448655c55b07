"""The process in which LiteRT runs. It reads jobs from standard input until that closes."""

import os
import pickle
import sys
import warnings
from typing import Any

import numpy as np

_MAX_ANSWER_BYTES = 1 << 30


def main(memory_bytes: int) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    for stream in (1, 2):  # it says what matters in its exceptions
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    warnings.simplefilter("ignore")
    try:
        from ai_edge_litert import interpreter as litert
    except ImportError:  # where it has no wheel; this copy takes seconds to import
        from tensorflow.lite.python import interpreter as litert
    if sys.platform == "linux":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        most = memory_bytes if hard == resource.RLIM_INFINITY else min(memory_bytes, hard)
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))
    while True:
        try:
            job = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        result: list[np.ndarray] | str
        try:
            result = _run(litert, *job)
        except (RuntimeError, ValueError, MemoryError) as error:
            result = " ".join(str(error).split()) or "it ran out of memory"
        pickle.dump(result, replies)
        replies.flush()


def _run(
    litert: Any, model: bytes, inputs: dict[int, np.ndarray], wanted: list[int], keeps_all: bool
) -> list[np.ndarray]:
    interpreter = litert.Interpreter(
        model_content=model,
        experimental_op_resolver_type=litert.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES,
        experimental_preserve_all_tensors=keeps_all,
    )
    for index, samples in inputs.items():
        interpreter.resize_tensor_input(index, samples.shape[1:])
    interpreter.allocate_tensors()
    rows = []
    for sample in zip(*inputs.values(), strict=True):
        for index, values in zip(inputs, sample, strict=True):
            interpreter.set_tensor(index, values)
        interpreter.reset_all_variables()
        interpreter.invoke()
        rows.append([interpreter.get_tensor(index) for index in wanted])
        if len(rows) * sum(each.nbytes for each in rows[0]) > _MAX_ANSWER_BYTES:
            raise MemoryError
    return [np.stack(column) for column in zip(*rows, strict=True)]


if __name__ == "__main__":
    main(int(sys.argv[1]))
