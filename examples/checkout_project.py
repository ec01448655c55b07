"""Writes the example model of platformio_project/: a small classifier of 8x8 digits."""

from pathlib import Path

import wp_runtime
from wp_common.files import write_files
from wp_convert.emit.project import model_files, plan_project
from wp_convert.options import Options
from wp_convert.targets import F207

ROOT = Path(__file__).parents[1]


def checkout_files() -> dict[Path, bytes]:
    model = (ROOT / "tests/fixtures/format1/model.tflite").read_bytes()
    expected = wp_runtime.self_test_output(model)
    plan = plan_project(model, Options(F207.name))
    files = model_files(model, plan, expected, kernels="symlink://../tflm_ops")
    return {ROOT / "platformio_project" / name: content for name, content in files.items()}


if __name__ == "__main__":
    write_files(checkout_files())
