"""Builds firmware with PlatformIO, on the system's Arm compiler and with no downloads."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.files import PathLike, write_files
from wp_convert import write_project
from wp_convert.targets import F207, FIRMWARE_BOARDS, Board
from wp_runtime.toolchain import first_error, require_program

PIO = (sys.executable, "-m", "platformio")


def offline_environment() -> dict[str, str]:
    """The environment in which `pio` takes our stand-in platform, and pip's SCons."""
    from platformio.dependencies import get_core_dependencies
    from platformio.package.lockfile import LockFile

    require_program(f"{F207.core.tools}g++", F207.core.packages)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    core = cache.absolute() / "weight-pools" / "platformio"
    scons = {"name": "tool-scons", "version": get_core_dependencies()["tool-scons"].lstrip("~^")}
    origin = {"type": "tool", **scons, "spec": {"owner": "platformio", "name": "tool-scons"}}
    files = {
        "overlay.ini": "[env]\nplatform = system-arm\nplatform_packages =\n",
        "packages/tool-scons/package.json": json.dumps(scons),
        "packages/tool-scons/.piopm": json.dumps(origin),
        "packages/tool-scons/scons.py": "import SCons.Script\n\nSCons.Script.main()\n",
    }
    platform = Path(__file__).with_name("offline_platform")
    for name in ("platform.json", "builder/main.py"):
        files[f"platforms/system-arm/{name}"] = (platform / name).read_text()
    for board in FIRMWARE_BOARDS:
        files[f"platforms/system-arm/boards/{board.name}.json"] = _manifest(board)
    core.mkdir(parents=True, exist_ok=True)
    with LockFile(str(core)):  # other runs share it
        write_files({core / name: text.encode() for name, text in files.items()})
    return {
        **os.environ,
        "WP_PIO_OVERLAY": str(core / "overlay.ini"),
        "PLATFORMIO_CORE_DIR": str(core),
        "PLATFORMIO_SETTING_ENABLE_TELEMETRY": "no",
        "PLATFORMIO_DISABLE_UPGRADE_CHECK": "true",
    }


def _manifest(board: Board) -> str:
    assert board.chip
    return json.dumps(
        {
            "name": board.name,
            "vendor": "ST",
            "url": "https://www.st.com",
            "build": {"cpu": board.core.name, "mcu": board.chip.mcu, "f_cpu": f"{board.hertz}L"},
            "debug": {"openocd_target": board.chip.openocd_target},
            "upload": {"maximum_size": board.flash_bytes, "maximum_ram_size": board.ram_bytes},
        }
    )


def build_project(folder: PathLike, target: str) -> bytes:
    """`pio run` for one environment. Returns the flash image."""
    command = [*PIO, "run", "--silent", "-d", str(folder), "-e", target]
    done = subprocess.run(command, env=offline_environment(), capture_output=True, text=True)
    if done.returncode:
        raise WeightPoolError(
            f"The firmware did not build ({first_error(done.stderr + done.stdout)!r}); write it "
            "out with wp-convert --project, and run wp-pio run there to see why."
        )
    return (Path(folder) / ".pio" / "build" / target / "firmware.bin").read_bytes()


def build_image(model: bytes, target: str) -> bytes:
    with tempfile.TemporaryDirectory(prefix="wp-run-") as folder:
        write_project(model, folder, target)
        return build_project(folder, target)
