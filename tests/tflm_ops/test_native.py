"""The C++ under sanitizers and strict warnings, and as others will build it."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks import harness, synthetic
from tests.fuzzers.fuzz import CORE, FIRMWARE, ROOT, fuzz
from tests.helpers.compilers import CLANGXX
from tests.helpers.reference import reference_conv
from tests.helpers.sweep import random_conv, random_depthwise, random_sparse_conv
from wp_convert.lower.steps import SUPPORTED
from wp_graph.wp_conv.conv import ALL_KERNELS

STRICT = harness.STRICT
CORTEX_M3 = ["-mthumb", "-mcpu=cortex-m3", "-fno-exceptions", "-fno-rtti"]


def compile_all(compiler, sources, folder, *flags):
    subprocess.run(
        [compiler, *STRICT, "-O2", f"-I{CORE}", *flags, "-c", *sources], cwd=folder, check=True
    )


@pytest.mark.parametrize(("name", "runs"), [("conv", 3000), ("serial", 30_000)])
def test_a_short_seeded_fuzz_finds_nothing(name, runs, tmp_path):
    done = fuzz(name, tmp_path, "-seed=1", f"-runs={runs}", f"-artifact_prefix={tmp_path}/")
    assert done.returncode == 0 and f"Done {runs} runs" in done.stderr, done.stderr[-4000:]


def run_sanitized(graphs, calls, folder):
    """The standalone code of each graph, as the namespaces m0, m1 and so on. Returns its output."""
    parts = [
        f"namespace m{n} {{\n{harness.standalone(graph, []).source}}}\n"
        for n, graph in enumerate(graphs)
    ]
    (folder / "main.cc").write_text(
        f"#include <stdio.h>\n{harness.INCLUDES}{''.join(parts)}int main() {{\n{calls}}}\n"
    )
    flags = ["-std=c++17", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    flags += [f"-I{CORE}", "-DGUARD_BYTES=0"]  # the sanitizer is the guard
    sources = [folder / "main.cc", *CORE.rglob("*.cc")]
    subprocess.run([CLANGXX, *flags, *sources, "-o", folder / "main"], check=True)
    return subprocess.check_output([folder / "main"])


def test_the_pooled_kernels_give_the_reference_under_the_sanitizers(tmp_path):
    kernels = (*ALL_KERNELS, "tiled", "tiled")
    cases = [random_conv(seed, kernels[seed % 7]) for seed in range(5000, 5070)]
    cases += [random_conv(seed, "tiled") for seed in (5009, 5111, 5114, 5189)]  # these keep rows
    cases += map(random_sparse_conv, range(15))
    assert {conv.terms for _, conv, _ in cases if conv.schedule.direct_tables} == {1, 2, 3, 4, 5}
    assert any(conv.schedule.kept_rows and conv.window.height > 1 for _, conv, _ in cases)
    calls, expected = "", b""
    for n, (graph, conv, x) in enumerate(cases):
        size, values = x[0].size, ",".join(map(str, x[:3].ravel()))
        calls += f"{{\nstatic const int8_t x[] = {{{values}}};\nfor (int i = 0; i < 3; ++i) {{\n"
        calls += f"memcpy(m{n}::input(0), x + i * {size}, {size});\nm{n}::invoke(nullptr);\n"
        calls += f"fwrite(m{n}::output(0), 1, {graph.outputs[0].size}, stdout);\n}}}}\n"
        expected += reference_conv(conv, x[:3], conv.activation_bits).tobytes()
    assert run_sanitized([graph for graph, _, _ in cases], calls, tmp_path) == expected


def test_the_int8_kernels_pass_the_sanitizers(tmp_path):
    rng = np.random.default_rng(0)
    graphs = [synthetic.plain_layer(rng, kind) for kind in SUPPORTED for _ in range(8)]
    graphs += [
        synthetic.followed_by_pooling(
            synthetic.plain_layer(rng, "CONV_2D"), f"{kind}_POOL_2D", 3, 2
        )
        for kind in ("MAX", "AVERAGE") * 8
    ]
    graphs += [random_depthwise(seed)[0] for seed in range(40)]
    graphs += [
        synthetic.followed_by_addition(rng, synthetic.plain_layer(rng, "CONV_2D")) for _ in range(4)
    ]
    calls = "".join(
        f"for (auto& x : m{n}::arena) x = seed++ * 2654435761u >> 24;\nm{n}::invoke(nullptr);\n"
        for n in range(len(graphs))
    )
    assert run_sanitized(graphs, f"unsigned seed = 0;\n{calls}", tmp_path) == b""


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
    sources = [ROOT / "tflm_ops/host/plugin.cc", *ROOT.glob("converter/wp_runtime/native/*.cc")]
    compile_all("g++", sources, tmp_path, "-std=c++17", f"-I{ROOT}/tflm_ops/host/include")


def test_the_cmake_target_cross_compiles_with_no_warnings_heap_or_globals(tmp_path):
    cmake = Path(sys.executable).with_name("cmake")
    settings = {
        "SYSTEM_NAME": "Generic",
        "CXX_COMPILER": "arm-none-eabi-g++",
        "CXX_FLAGS": " ".join([*STRICT, *CORTEX_M3, "-O2", "--specs=nano.specs"]),
        "ASM_FLAGS": "--specs=nano.specs",  # as toolchain files give it, to every language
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
    assert "wp_gather_narrow8_thumb2" in defined and not {kind for kind, _ in symbols} & set("bBdD")
    assert {name for _, name in symbols} - defined <= {"memcpy", "memset"}


def test_the_kernels_compile_as_for_a_gcc_that_lacks_the_saturating_builtin(tmp_path):
    flags = ["-std=c++11", "-U__GNUC__", "-D__GNUC__=7", "-D__builtin_arm_ssat=missing"]
    compile_all("arm-none-eabi-g++", [CORE / "wp/requantize.cc"], tmp_path, *CORTEX_M3, *flags)
    listing = subprocess.check_output(["arm-none-eabi-objdump", "-d", "requantize.o"], cwd=tmp_path)
    assert b"ssat" in listing
