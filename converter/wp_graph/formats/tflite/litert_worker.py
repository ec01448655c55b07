"""The process in which LiteRT runs."""

import numpy as np
from ai_edge_litert import interpreter as litert

from wp_common.worker import Rows, in_turn, serve


def _run(
    x: list[np.ndarray], state: list, model: bytes, inputs: list[int], wanted: list[int]
) -> Rows:
    interpreter = litert.Interpreter(
        model_content=model,
        experimental_op_resolver_type=litert.OpResolverType.BUILTIN_WITHOUT_DEFAULT_DELEGATES,
        experimental_preserve_all_tensors=True,
    )
    for index, samples in zip(inputs, x, strict=False):
        interpreter.resize_tensor_input(index, samples.shape[1:])
    interpreter.allocate_tensors()

    def call(given: list[np.ndarray]) -> list[np.ndarray]:
        for index, values in zip(inputs, given, strict=True):
            interpreter.set_tensor(index, values)
        interpreter.reset_all_variables()
        interpreter.invoke()
        return [interpreter.get_tensor(index) for index in wanted]

    return in_turn(call, x, state)


if __name__ == "__main__":
    serve(_run)
