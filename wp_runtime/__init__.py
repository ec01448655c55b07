"""Runs a .tflite on host TFLM, an emulated board or a serial board. Imports no TensorFlow."""

from wp_runtime.firmware import build_project
from wp_runtime.host import run_on_host
from wp_runtime.running import Run, run, self_test_output, self_test_tensors

__all__ = ["Run", "build_project", "run", "run_on_host", "self_test_output", "self_test_tensors"]
