"""The process in which LiteRT runs."""

import numpy as np
from ai_edge_litert import interpreter as litert

from wp_common.worker import Rows, serve


def _run(
    x: list[np.ndarray], model: bytes, inputs: list[int], wanted: list[int], keeps_all: bool
) -> Rows:
    interpreter = litert.Interpreter(
        model_content=model,
        experimental_op_resolver_type=litert.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES,
        experimental_preserve_all_tensors=True,
    )
    for index, samples in zip(inputs, x, strict=True):
        interpreter.resize_tensor_input(index, samples.shape[1:])
    interpreter.allocate_tensors()
    for sample in zip(*x, strict=True):
        for index, values in zip(inputs, sample, strict=True):
            interpreter.set_tensor(index, values)
        interpreter.reset_all_variables()
        interpreter.invoke()
        yield [interpreter.get_tensor(index) for index in wanted]


if __name__ == "__main__":
    serve(_run)
