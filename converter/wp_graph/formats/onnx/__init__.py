"""ONNX files. Only `read_onnx` loads the packages that they need, which are optional."""

import importlib
import os

from wp_common import WeightPoolError
from wp_common.files import PathLike
from wp_common.onnx_files import is_onnx
from wp_graph.formats.importing.foreign import ForeignModel
from wp_graph.formats.tflite import is_tflite, read_foreign

__all__ = ["is_onnx", "read_either", "read_onnx"]

# ONNX Runtime reads this as it loads, whether here or in the child process that runs it.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def read_onnx(path: PathLike) -> ForeignModel:
    try:
        for package in ("onnx", "onnxruntime"):
            importlib.import_module(package)
    except ImportError as error:
        raise WeightPoolError(
            f"{path} is an ONNX file, and reading it needs the package {package}; run: "
            "pip install onnx onnxruntime"
        ) from error
    from wp_graph.formats.onnx import reading

    return reading.read(path)


def read_either(path: PathLike) -> ForeignModel | None:
    """None if it is neither an ONNX file nor a .tflite."""
    if is_onnx(path):
        return read_onnx(path)
    return read_foreign(path) if is_tflite(path) else None
