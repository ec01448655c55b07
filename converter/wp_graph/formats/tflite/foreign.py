"""A file that another converter wrote, with its ops as they are stored."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.errors import as_corrupt_file
from wp_common.files import PathLike, require_file
from wp_common.worker import run_in_child
from wp_graph.executor import Arrays
from wp_graph.formats.importing.foreign import ForeignModel, batched_input
from wp_graph.formats.importing.scores import give_scores
from wp_graph.formats.tflite.reading import MAX_FILE_BYTES, Reader
from wp_graph.graph import Operator, Tensor

_WORKER = Path(__file__).with_name("litert_worker.py")


@dataclass
class TfliteModel(ForeignModel):
    suffix = ".tflite"
    runtime = "LiteRT"
    remedy = "get it again, or give the model that it was made from"

    @property
    def may_be_channels_first(self) -> bool:
        return any(op.kind == "TRANSPOSE" for op in self.operators)

    def run(self, x: Arrays, wanted: Sequence[Tensor] | None, seconds: float) -> Arrays:
        ends = [[t.index for t in side] for side in self.ends(wanted)]
        job = x, [*self.state.items()], self.content, *ends
        return run_in_child(_WORKER, job, seconds)

    def place(self, op: Operator, number: int) -> str:
        made = f", which makes {op.output.name[:120]!r}," if op.output.name else ""
        return f"Op {number} ({op.kind}){made}"


def is_foreign(content: bytes) -> bool:
    """Whether another converter wrote it. Those all leave a description, and we leave none."""
    with contextlib.suppress(WeightPoolError), as_corrupt_file():
        return (
            content[4:8] == b"TFL3"
            and (file := Reader(content)).is_described()
            and not file.is_pooled()
        )
    return False


def read_foreign(source: bytes | PathLike) -> TfliteModel:
    content = (
        source if isinstance(source, bytes) else require_file(source, MAX_FILE_BYTES).read_bytes()
    )
    with as_corrupt_file(remedy="get it again"):
        if (file := Reader(content)).is_pooled():
            raise WeightPoolError(
                f"{'The model' if isinstance(source, bytes) else source} is a .tflite that is "
                "converted already; give --project or --library with no --data, or the model that "
                "it came from."
            )
        graph = file.graph()
        file.name_ends()
        give_scores(graph)
    if tensor := batched_input(graph.inputs):
        raise WeightPoolError(
            f"Input {tensor.name!r} has the shape {tensor.shape}, which is a batch; write the file "
            "for one sample at a time."
        )
    return TfliteModel(graph.inputs, graph.operators, graph.outputs, content=file.mended())
