"""The generated library under the tools that users have: CMake, Clang, Arduino's and PlatformIO."""

import json
import os
import shutil
import subprocess
import sys
import tty
import zipfile
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

import wp_convert
import wp_runtime
from benchmarks import code_sizes
from benchmarks.harness import ROOT, STRICT
from tests.helpers.compilers import CLANG, CLANG_FOR_ARM, CLANGXX, newest_standard
from tests.helpers.support import every_kind_of_layer
from wp_cli import convert, run
from wp_convert.targets import BARE_CORES, BOARDS, CORES
from wp_runtime import toolchain
from wp_runtime.bare_core import BareCore, Job
from wp_runtime.firmware import PIO, offline_environment

NATIVE, CMAKE = ROOT / "tests/native", Path(sys.executable).with_name("cmake")
M0, M4 = BOARDS["cortex-m0plus"], BOARDS["cortex-m4"]


@pytest.fixture(scope="module")
def second():
    """A converted model and its samples."""
    pooled, x = every_kind_of_layer()
    return wp_convert.convert(pooled, board=M4.name).model, x


@pytest.fixture(scope="module")
def program(tflite, samples, second, tmp_path_factory):
    """The folder of a C program with two libraries, and the floats that it should give."""
    folder = tmp_path_factory.mktemp("two libraries é") / "app"
    shutil.copytree(NATIVE / "two_libraries", folder)
    shutil.copy(toolchain.BARE / "ports.h", folder)
    arrays, outputs = "", []
    for name, (model, x) in {"digits": (tflite, samples["x"]), "second": second}.items():
        expected = wp_runtime.self_test_tensors(model)
        wp_convert.write_library(model, folder / name, self_test=expected)
        values = ", ".join(f"{value:.9e}f" for value in x[0].ravel())
        arrays += f"static const float {name}_sample[] = {{{values}}};\n"
        outputs.append(wp_runtime.run(model, x[:1]).real_outputs[0][0])
    (folder / "samples.h").write_text(arrays)
    return folder, np.array([0, 0, *map(np.argmax, outputs), *np.concatenate(outputs)], "f4")


def cmake(folder, build, flags, **settings):
    settings |= {"CXX_FLAGS": " ".join([*flags, *STRICT, "-pedantic", "-Wshadow"])}
    settings |= {"C_FLAGS": settings["CXX_FLAGS"] + " -std=c99"}
    options = [f"-DCMAKE_{name}={value}" for name, value in settings.items()]
    subprocess.run([CMAKE, "-S", folder, "-B", build, *options], check=True)
    subprocess.run([CMAKE, "--build", build, "-j2"], check=True)
    return build / "app"


def on_core(image, board, size):
    return BareCore(image, board).run([Job([], [size])])[0].outputs[0].tobytes()


@pytest.mark.parametrize(("c", "cxx"), [("gcc", "g++"), (CLANG, CLANGXX)])
def test_a_c_program_links_two_libraries_on_the_host(c, cxx, program, tmp_path):
    app = cmake(program[0], tmp_path, [], C_COMPILER=c, CXX_COMPILER=cxx)
    np.testing.assert_array_equal(np.frombuffer(subprocess.check_output([app]), "f4"), program[1])
    assert b"stdc++" not in subprocess.check_output(["ldd", app])


@pytest.mark.parametrize(
    ("board", "more"),
    [(M0, []), (M4, ["-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]), (BOARDS["rv32imc"], [])],
    ids=["cortex-m0plus", "cortex-m4 with hard floats", "rv32imc"],
)
def test_and_on_an_emulated_core(board, more, program, tmp_path):
    core = board.core
    app = cmake(
        program[0],
        tmp_path,
        [*core.flags, *more],
        SYSTEM_NAME="Generic",
        C_COMPILER=f"{core.tools}gcc",
        CXX_COMPILER=f"{core.tools}g++",
        TRY_COMPILE_TARGET_TYPE="STATIC_LIBRARY",
        EXE_LINKER_FLAGS=f"-nostartfiles -Wl,--gc-sections -T{toolchain.BARE}/image.ld",
    )
    toolchain.call(core, "objcopy", "-O", "binary", app, image := tmp_path / "image.bin")
    said = on_core(image.read_bytes(), board, program[1].nbytes)
    np.testing.assert_array_equal(np.frombuffer(said, "f4"), program[1])


def sources_of(library):
    return sorted([*library.glob("src/**/*.cpp"), *library.glob("src/**/*.S")])


@pytest.mark.parametrize(
    ("cpu", "board"),
    # The M23 has no emulator, but the M3 has each instruction of its that compilers use here.
    [("cortex-m0plus", M0), ("cortex-m23", BOARDS["cortex-m3"]), ("cortex-m4", M4)],
    ids=["cortex-m0plus", "cortex-m23", "cortex-m4"],
)
def test_clang_builds_it_for_size_with_the_same_bytes(cpu, board, second, tmp_path):
    wp_convert.write_library(second[0], tmp_path, "wp_net", board.name)
    core = replace(board.core, flags=("-mthumb", f"-mcpu={cpu}"))
    command = [CLANG, *CLANG_FOR_ARM, *core.flags, "-Os", *STRICT, f"-I{tmp_path}/src", "-c"]
    for sources in (
        ["-DACTIVATION_BITS=8", toolchain.BARE / "main.c", *tmp_path.glob("src/**/*.S")],
        [newest_standard(CLANG), "-fno-exceptions", *tmp_path.glob("src/**/*.cpp")],
    ):
        subprocess.run([*command, *sources], cwd=tmp_path, check=True)
    image = toolchain.link(core, list(tmp_path.glob("*.o")), tmp_path / "image.elf")
    facts = wp_runtime.run(*second, on=board.name, limit=2, image=image).board
    assert facts["matches_host"] and facts["stack_bytes"] < 1536 - 128


def test_for_xtensa_it_has_no_warnings_variables_or_needs_beyond_the_compilers(program, tmp_path):
    core, library = CORES["xtensa"], program[0] / "second"
    flags = ["-Os", *STRICT, f"-I{library}/src"]
    objects = toolchain.compile_all(core, sources_of(library), tmp_path, flags)
    lines = toolchain.call(core, "nm", *objects).splitlines()
    symbols = [line.split()[-2:] for line in lines if len(line.split()) in (2, 3)]
    assert not {kind for kind, _ in symbols} & set("bBdDsS")
    missing = {name for _, name in symbols} - {name for kind, name in symbols if kind != "U"}
    assert {name for name in missing if not name.startswith("__")} <= {"memcpy", "memset"}
    assert all("second" in name for kind, name in symbols if kind in "TRW")


def test_arduino_builder_finds_the_zipped_library_and_its_example_runs(second, tmp_path):
    (tmp_path / "model.tflite").write_bytes(second[0])
    options = ["--library", str(tmp_path / "Sorter.zip"), "--class-names", "a,b,c,d,e"]
    assert convert.main([str(tmp_path / "model.tflite"), *options]) == 0
    with zipfile.ZipFile(tmp_path / "Sorter.zip") as archive:
        archive.extractall(tmp_path / "libraries")
    platform = tmp_path / "hardware/test/bare"
    shutil.copytree(NATIVE / "arduino", platform / "cores/bare")
    mains = shutil.ignore_patterns("*.c")
    shutil.copytree(toolchain.BARE, platform / "cores/bare", ignore=mains, dirs_exist_ok=True)
    shutil.copy(NATIVE / "arduino/platform.txt", platform)
    (platform / "boards.txt").write_text("m0.name=M0\nm0.build.core=bare\nm0.build.board=M0\n")
    (build := tmp_path / "build").mkdir()
    command = ["arduino-builder", "-compile", "-fqbn", "test:bare:m0", "-build-path", build]
    command += ["-hardware", tmp_path / "hardware", "-hardware", "/usr/share/arduino-builder"]
    command += ["-tools", "/usr/bin", "-libraries", tmp_path / "libraries"]
    sketch = tmp_path / "libraries/Sorter/examples/self_test/self_test.ino"
    subprocess.run([*command, sketch], check=True)
    best = "abcde"[wp_runtime.run(second[0], 0 * second[1][:1]).rows.argmax()]
    said = on_core((build / "image.bin").read_bytes(), M0, 128).partition(b"\0")[0]
    assert said.decode() == f"self-test: passed\nclass {best}, in N microseconds\n"
    # Or else the linker would bridge long calls, such as those into RAM, with Thumb-2.
    attributes = toolchain.call(M0.core, "readelf", "-A", build / "image.elf")
    assert "Thumb-1" in attributes and "Thumb-2" not in attributes


def test_platformio_builds_it_beside_a_users_own_code(tflite, samples, tmp_path):
    wp_convert.write_project(tflite, tmp_path)
    expected = wp_runtime.self_test_tensors(tflite)
    wp_convert.write_library(tflite, tmp_path / "lib/other", self_test=expected)
    main = tmp_path / "src/main.cc"
    check = 'if (other_self_test(arena)) board::halt("the other failed");'
    head = '#include "other.h"\nstatic char arena[OTHER_ARENA_BYTES];\n'
    main.write_text(head + main.read_text().replace("monitor::greet();", check))
    image = wp_runtime.build_project(tmp_path, "nucleo_f207zg")
    result = wp_runtime.run(tflite, samples["x"], on="nucleo_f207zg", limit=1, image=image)
    assert result.board["matches_host"]


@pytest.mark.parametrize("board", [name for name in BOARDS if BOARDS[name].arduino])
def test_a_named_board_gets_a_project_on_its_platform(board, tflite, tmp_path):
    wp_convert.write_project(tflite, tmp_path, board)
    command = [*PIO, "project", "config", "--json-output", "-d", tmp_path]
    config = dict(json.loads(subprocess.check_output(command, env=offline_environment())))
    wanted = {"board": board, "framework": ["arduino"], "platform": BOARDS[board].arduino}
    assert wanted.items() <= dict(config[f"env:{board}"]).items()
    assert dict(config["platformio"])["default_envs"] == [board]


def test_the_arduino_project_answers_wp_run(stored, tmp_path, capsys):
    model = str(stored / "model.tflite")
    assert convert.main([model, "--board", "pico", "--project", str(tmp_path)]) == 0
    sources = [*tmp_path.glob("src/**/*.cc"), *tmp_path.glob("lib/*/src/**/*.cpp")]
    includes = [f"-I{path}" for path in (NATIVE / "arduino", tmp_path / "src")]
    includes += [f"-I{tmp_path}/lib/wp_net/src", NATIVE / "arduino/main.cpp"]
    app = tmp_path / "app"
    subprocess.run(["g++", "-std=gnu++11", *STRICT, *includes, *sources, "-o", app], check=True)
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    with subprocess.Popen([app], stdin=ours, stdout=ours) as process:
        try:
            banner = b""
            while not banner.endswith(b" ms\r\n"):
                banner += os.read(theirs, 256)
            data = ["--data", str(stored / "samples.npz"), "--port", os.ttyname(theirs)]
            assert run.main([model, *data, "--limit", "5"]) == 0
        finally:
            process.kill()
    os.close(ours), os.close(theirs)
    said = capsys.readouterr().out
    assert b"self-test: passed" in banner and "Every output byte equals the host's" in said
    assert "at 48 MHz" in said and "Flash" not in said


@pytest.mark.parametrize("board", BARE_CORES, ids=lambda board: board.name)
def test_the_report_holds_for_the_library(board, tmp_path):
    pooled, x = every_kind_of_layer()
    conversion = wp_convert.convert(pooled, board=board.name)
    report, facts = conversion.report, wp_runtime.run(conversion.model, x, on=board.name).board
    assert facts["matches_host"] and facts["stack_bytes"] < 1536 - 256
    assert report.cycles == pytest.approx(facts["cycles"], rel=0.1)
    unused_stack = 1536 - facts["stack_bytes"]
    assert report.ram_bytes == pytest.approx(facts["ram_bytes"] + unused_stack, abs=16)
    assert report.flash_bytes == pytest.approx(facts["flash_bytes"], rel=0.03)


def test_the_tables_of_code_sizes_and_sources_are_current():
    _, sources = code_sizes.measure()  # sizes depend on the compiler's version
    assert json.loads(code_sizes.SOURCES.read_text()) == sources, "run: make generated"
