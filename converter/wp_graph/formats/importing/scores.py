"""A model that ends in an ArgMax gives the scores before it.

Those are what the budget, fine-tuning and a library's top class work on.
"""

from collections.abc import Sequence

from wp_common.errors import warn
from wp_common.input_record import InputRecord
from wp_graph.graph import Graph, Operator, Tensor

ML = "ai.onnx.ml."
PICKS_CLASS = ("ArgMax", "ARG_MAX")
_LINEAR = f"{ML}LinearClassifier"  # which gives the class, and then the scores
_SAME = ("Identity", f"{ML}ZipMap")  # the latter pairs each score with its class
_KEEP_CLASS = (
    *(*_SAME, "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze", f"{ML}ArrayFeatureExtractor"),
    *("CAST", "RESHAPE", "SQUEEZE", "EXPAND_DIMS"),
)


def warn_of_scores(output: str) -> None:
    warn(
        f"Output {output[:120]!r} is the number of a class. The converted model gives the scores "
        "of the classes in its place; take the largest."
    )


def give_scores(model: Graph) -> None:
    """Scores that are an output already are not given twice."""

    def behind(y: Tensor, kinds: Sequence[str]) -> Tensor:
        for op in reversed(model.operators):
            y = op.source if op.output is y and op.kind in kinds else y
        return y

    outputs: list[Tensor] = []
    for y in model.outputs:
        maker = model.maker(behind(y, _KEEP_CLASS))
        if maker and maker.kind in (*PICKS_CLASS, _LINEAR):
            warn_of_scores(y.name)
            outputs += [maker.source] if maker.kind in PICKS_CLASS else []
        else:
            outputs.append(y)
    for op in (op for op in model.operators if op.kind == _LINEAR):
        op.output, op.more_outputs = op.more_outputs[0], []
        outputs = outputs or [op.output]
    if outputs != model.outputs:
        model.outputs = list(dict.fromkeys(behind(y, _SAME) for y in outputs))
        model.input_record = InputRecord(class_names=_class_names(model.operators))
        model.operators = model.used_operators()


def _class_names(operators: Sequence[Operator]) -> tuple[str, ...]:
    """As scikit-learn lists them."""
    for op in operators:
        listed = [each for key, each in op.options.items() if key.startswith("classlabels")]
        if op.kind == f"{ML}ArrayFeatureExtractor" and op.inputs[0].data is not None:
            listed = [op.inputs[0].values.tolist()]
        if listed and listed[0] != [*range(len(listed[0]))]:
            return tuple(n.decode() if isinstance(n, bytes) else str(n) for n in listed[0])
    return ()
