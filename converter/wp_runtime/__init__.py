"""Runs a .tflite on the host, an emulated board or a serial board. Imports no TensorFlow."""

from wp_runtime.detections import Detector
from wp_runtime.firmware import build_project
from wp_runtime.host import run_on_host
from wp_runtime.running import Run, run
from wp_runtime.self_test import self_test_output, self_test_tensors

__all__ = [
    "Detector",
    "Run",
    "build_project",
    "run",
    "run_on_host",
    "self_test_output",
    "self_test_tensors",
]
