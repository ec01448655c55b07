"""The C++ under sanitizers and strict warnings, and as others will build it."""

import subprocess
import sys
from pathlib import Path

import pytest

from fuzz import CORE, FIRMWARE, ROOT, fuzz

STRICT = ["-Wall", "-Wextra", "-Werror"]
CORTEX_M3 = ["-mthumb", "-mcpu=cortex-m3", "-fno-exceptions", "-fno-rtti"]


def compile_all(compiler, sources, folder, *flags):
    subprocess.run(
        [compiler, *STRICT, "-O2", f"-I{CORE}", *flags, "-c", *sources], cwd=folder, check=True
    )


@pytest.mark.parametrize(("name", "runs"), [("conv", 3000), ("serial", 30_000)])
def test_a_short_seeded_fuzz_finds_nothing(name, runs, tmp_path):
    done = fuzz(name, tmp_path, "-seed=1", f"-runs={runs}", f"-artifact_prefix={tmp_path}/")
    assert done.returncode == 0 and f"Done {runs} runs" in done.stderr, done.stderr[-4000:]


def test_the_int8_kernels_pass_the_sanitizers(tmp_path):
    import numpy as np

    from benchmarks import harness, synthetic
    from wp_convert.standalone.steps import SUPPORTED

    rng = np.random.default_rng(0)
    graphs = [synthetic.plain_layer(rng, kind) for kind in SUPPORTED for _ in range(8)]
    graphs += [
        synthetic.followed_by_pooling(
            synthetic.plain_layer(rng, "CONV_2D"), f"{kind}_POOL_2D", 3, 2
        )
        for kind in ("MAX", "AVERAGE") * 8
    ]
    (tmp_path / "model").mkdir()
    (tmp_path / "model/profile.h").write_text(
        "#pragma once\nvoid start_laps() {}\nvoid lap(int) {}\n"
    )
    parts = [
        f"#define model m{n}\n{harness.standalone(graph, []).source}#undef model\n"
        for n, graph in enumerate(graphs)
    ]
    calls = "".join(
        f"for (auto& x : m{n}::arena) x = seed++ * 2654435761u >> 24;\nm{n}::invoke();\n"
        for n in range(len(graphs))
    )
    (tmp_path / "main.cc").write_text(
        f"{''.join(parts)}int main() {{\nunsigned seed = 0;\n{calls}}}\n"
    )
    flags = [
        "-std=c++17",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        f"-I{CORE}",
        f"-I{ROOT}/benchmarks/include",
    ]
    sources = [tmp_path / "main.cc", *CORE.glob("wp/*.cc"), *CORE.glob("wp/int8/*.cc")]
    subprocess.run(["clang++", *flags, *sources, "-o", tmp_path / "main"], check=True)
    assert subprocess.run([tmp_path / "main"]).returncode == 0


@pytest.mark.parametrize("name", ["TFLMRegistration", "TfLiteRegistration"])
def test_the_adapter_compiles_for_the_cortex_m3_with_either_api(name, tmp_path):
    (source := tmp_path / "use.cc").write_text(
        f'#include "wp_tflm.h"\n{name}* op = wp::Register_WP_CONV();\n'
    )
    flags = ["-std=c++11", f"-DWP_REGISTRATION_NAME={name}", f"-I{ROOT}/tflm_ops/host/include"]
    compile_all("arm-none-eabi-g++", [source], tmp_path, *CORTEX_M3, *flags)


@pytest.mark.parametrize("board", ["F207ZG", "F103RB"])
def test_the_firmware_has_no_warnings(board, tmp_path):
    flags = ["-std=gnu++17", f"-I{FIRMWARE}", f"-DWP_NUCLEO_{board}"]
    compile_all("arm-none-eabi-g++", FIRMWARE.rglob("*.cc"), tmp_path, *CORTEX_M3, *flags)


def test_the_host_code_has_no_warnings(tmp_path):
    sources = [ROOT / "tflm_ops/host/plugin.cc", *ROOT.glob("wp_runtime/native/*.cc")]
    compile_all("g++", sources, tmp_path, "-std=c++17", f"-I{ROOT}/tflm_ops/host/include")


def test_the_cmake_target_cross_compiles_with_no_warnings_heap_or_globals(tmp_path):
    cmake = Path(sys.executable).with_name("cmake")
    settings = {
        "SYSTEM_NAME": "Generic",
        "CXX_COMPILER": "arm-none-eabi-g++",
        "CXX_FLAGS": " ".join([*STRICT, *CORTEX_M3, "-O2"]),
        "CXX_STANDARD": "11",
        "TRY_COMPILE_TARGET_TYPE": "STATIC_LIBRARY",
    }
    options = [f"-DCMAKE_{name}={value}" for name, value in settings.items()]
    subprocess.run([cmake, "-S", ROOT / "tflm_ops", "-B", tmp_path, *options], check=True)
    subprocess.run([cmake, "--build", tmp_path], check=True)
    listing = subprocess.check_output(
        ["arm-none-eabi-nm", tmp_path / "libweight_pools_ops.a"], text=True
    )
    symbols = [line.split()[-2:] for line in listing.splitlines() if " " in line]
    defined = {name for kind, name in symbols if kind != "U"}
    assert "wp_gather_narrow8" in defined and not {kind for kind, _ in symbols} & set("bBdD")
    assert {name for _, name in symbols} - defined <= {"memcpy", "memset"}
