"""The library under the flags, standards and memory maps of users' builds, and our own install."""

import dataclasses
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import kconfiglib
import numpy as np
import pytest
import unicorn

import wp_convert
import wp_runtime
from benchmarks import harness, synthetic
from benchmarks.harness import CORE, ROOT, STRICT
from tests.helpers.compilers import CLANG, CLANG_FOR_ARM, CLANGXX, newest_standard
from tests.helpers.support import every_kind_of_layer
from wp_cli import run
from wp_convert.targets import BOARDS
from wp_graph.formats.tflite import write_model
from wp_graph.graph import Graph
from wp_graph.window import Window
from wp_graph.wp_conv.conv import Schedule
from wp_graph.wp_conv.graphs import with_convs
from wp_runtime import toolchain
from wp_runtime.bare_core import BareCore, Job

CMAKE, MAIN = Path(sys.executable).with_name("cmake"), ROOT / "tests/native/self_test.c"
M0, M4, M55 = (BOARDS[f"cortex-{name}"] for name in ("m0plus", "m4", "m55"))
GCC, MANUAL = "arm-none-eabi-gcc", (ROOT / "docs/guides/library.md").read_text()


def library(folder, pooled_layers=0):
    """An int8 convolution of three channels, whose pixels are not aligned, then pooled ones."""
    rng = np.random.default_rng(0)
    first = synthetic.weighted_layer(rng, Window.over((5, 5, 3), 11, (3, 3), same=True))
    operators, convs = [*first.operators], {}
    pool = synthetic.random_pool(rng, compact=True)  # whose lookups go deepest into the stack
    for _ in range(pooled_layers):
        layer = synthetic.pooled_layer(rng, Window.over((5, 5, 11), 11, (3, 3), same=True), pool)
        [op] = layer.twin.operators
        op.inputs[0] = operators[-1].output
        operators.append(op)
        schedule = Schedule("tiled", strip_words=2, tile_groups=2, tile_filters=11)
        convs[op] = dataclasses.replace(layer.conv, schedule=schedule)
    twin = Graph(first.inputs, operators, [operators[-1].output])
    model = write_model(with_convs(twin, convs, shared_lut=True))
    wp_convert.write_library(model, folder / "net", self_test=wp_runtime.self_test_tensors(model))
    return folder / "net"


def built(net, board, *flags, compiler=(GCC,)):
    """The image of self_test.c with the library `net`."""
    command = [*compiler, *board.core.flags, *STRICT, "-fno-exceptions", "-ffunction-sections"]
    command += [f"-I{net}/src", f"-I{toolchain.BARE}", *flags, "-c"]
    for sources in (
        [MAIN, *net.glob("src/**/*.S")],
        [newest_standard(compiler[0]), *net.glob("src/**/*.cpp")],
    ):
        subprocess.run([*command, *sources], cwd=net, check=True)
    return toolchain.link(board.core, list(net.glob("*.o")), net / "image.elf")


def assert_passes(core):
    """The self-test, within the stack that the header promises."""
    verdict, promised = core.run([Job([], [8])])[0].outputs[0].view("i4")
    assert verdict == 0 and core.stack_bytes <= promised


@pytest.mark.parametrize("is_newest", [False, True], ids=["C++11", "newest"])
def test_every_source_is_clean_in_gccs_oldest_and_newest_standard(is_newest, tmp_path):
    net, standard = library(tmp_path), newest_standard(GCC) if is_newest else "-std=c++11"
    command = [GCC, *M4.core.flags, standard, *STRICT, "-fsyntax-only", f"-I{harness.CORE}"]
    command += [f"-I{net}/src", net / "src/net.cpp"]
    subprocess.run([*command, *harness.CORE.rglob("*.cc")], check=True)


@pytest.mark.parametrize("cpu", ["cortex-m3", "cortex-m85", None])
def test_a_current_clang_assembles_every_loop_even_if_it_is_told_of_no_core(cpu, tmp_path):
    assert int(subprocess.check_output([CLANG, "-dumpversion"]).split(b".")[0]) >= 19
    command = [CLANG, "--target=arm-none-eabi", *[f"-mcpu={cpu}"] * bool(cpu), f"-I{harness.CORE}"]
    command += ["-Wa,--fatal-warnings", "-c", *harness.CORE.rglob("*.S")]
    subprocess.run(command, cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("lines", "board", "loop"),
    [
        (
            "add_compile_options(-mthumb -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16)\n"
            f"add_compile_options($<$<COMPILE_LANGUAGE:CXX>:{newest_standard(GCC)}>)",
            M4,
            "block_dsp",
        ),
        ('set(CMAKE_C_FLAGS "-mthumb -mcpu=cortex-m0plus")', M0, "patches_thumb1"),
        (f"add_compile_options(-mcpu=cortex-m4 {' '.join(CLANG_FOR_ARM)})", M4, "block_dsp"),
    ],
    ids=["add_compile_options", "only C's flags", "Clang's target too"],
)
def test_cmake_gives_every_language_the_projects_cpu(lines, board, loop, tmp_path):
    library(tmp_path)
    (tmp_path / "CMakeLists.txt").write_text(
        f"cmake_minimum_required(VERSION 3.18)\nproject(app C)\n{lines}\n"
        f"add_compile_options({' '.join(STRICT)})\nadd_subdirectory(net)\n"
        f'add_library(app STATIC "{MAIN}")\ntarget_link_libraries(app net)\n'
        f'target_include_directories(app PRIVATE "{toolchain.BARE}")\n'
    )
    c, cxx = (CLANG, CLANGXX) if "--target" in lines else (GCC, "arm-none-eabi-g++")
    settings = "SYSTEM_NAME=Generic", "TRY_COMPILE_TARGET_TYPE=STATIC_LIBRARY"
    options = [f"-DCMAKE_{each}" for each in (*settings, f"C_COMPILER={c}", f"CXX_COMPILER={cxx}")]
    subprocess.run([CMAKE, "-S", tmp_path, "-B", build := tmp_path / "build", *options], check=True)
    subprocess.run([CMAKE, "--build", build], check=True)
    floats = re.findall(r"-m(?:float-abi|fpu)=[\w-]+", lines)
    parts = [*floats, build / "libapp.a", build / "net/libnet.a"]
    assert_passes(BareCore(toolchain.link(board.core, parts, elf := build / "app.elf"), board))
    assert f"wp_multiply_{loop}" in toolchain.call(board.core, "nm", elf)


@pytest.fixture(scope="module")
def by_hand(tmp_path_factory):
    """The folder in which the manual's recipe has made libnet.a."""
    library(folder := tmp_path_factory.mktemp("by hand"))
    recipe = re.search(r"### Compiling it by hand.*?```sh\n(.*?)```", MANUAL, re.DOTALL)[1]
    subprocess.run(["sh", "-ec", recipe], cwd=folder, check=True)
    return folder


def linked(folder, elf, *sources):
    """The image of self_test.c with `sources`, and with libnet.a for what they lack."""
    flags = "-fno-exceptions", f"-I{folder}/net/src", f"-I{toolchain.BARE}"
    return toolchain.link(M4.core, [*flags, MAIN, *sources, folder / "libnet.a"], elf)


def test_the_manuals_recipe_works_as_printed_and_links_no_unwinder(by_hand, tmp_path):
    assert_passes(BareCore(linked(by_hand, elf := tmp_path / "app.elf"), M4))
    assert "unwind" not in toolchain.call(M4.core, "nm", by_hand / "libnet.a", elf).lower()


@pytest.mark.parametrize("compiler", [(GCC,), (CLANG, *CLANG_FOR_ARM)], ids=["GCC", "Clang"])
def test_a_deep_network_keeps_to_the_promised_stack_at_o0(compiler, tmp_path):
    net = library(tmp_path, pooled_layers=16)
    assert_passes(BareCore(built(net, M0, "-O0", compiler=compiler), M0))


@pytest.mark.parametrize(
    ("compiler", "flags"),
    [
        ((GCC,), ["-O0"]),
        ((CLANG, *CLANG_FOR_ARM), ["-O2"]),
        ((CLANG, *CLANG_FOR_ARM), ["-Os", "-mcpu=cortex-m85", "-mbranch-protection=none"]),
    ],
    ids=["GCC at -O0", "Clang", "Clang for the M85"],
)
def test_the_helium_kernels_build_and_run(compiler, flags, tmp_path):
    model = wp_convert.convert(every_kind_of_layer()[0], board=M55.name).model
    checks = wp_runtime.self_test_tensors(model)
    wp_convert.write_library(model, net := tmp_path / "net", board=M55.name, self_test=checks)
    assert_passes(BareCore(built(net, M55, *flags, compiler=compiler), M55))
    assert "_helium" in toolchain.call(M55.core, "nm", net / "image.elf")


@pytest.mark.parametrize(
    ("compiler", "flag"),
    [
        ((CLANG, *CLANG_FOR_ARM, "-mcpu=cortex-m85"), "-mbranch-protection=bti"),
        ((CLANG, *CLANG_FOR_ARM, "-mcpu=cortex-m4"), "-frwpi"),
        ((CLANG, *CLANG_FOR_ARM, "-mcpu=cortex-m0"), "-fropi"),
        ((GCC, *M4.core.flags, "-msingle-pic-base"), "-fpic"),
        ((GCC, *M4.core.flags), "-mfdpic"),
        ((GCC, *M0.core.flags, "-mpure-code"), "-DWP_PORTABLE"),
    ],
    ids=["branch target checks", "RWPI", "ROPI", "PIC", "FDPIC", "execute-only"],
)
def test_a_build_that_the_assembly_would_break_gets_none_of_it(compiler, flag):
    def has_assembly(*flags):
        command = [*compiler, *flags, f"-I{CORE}", "-E", "-xassembler-with-cpp", *CORE.rglob("*.S")]
        return ".global" in subprocess.check_output(command, text=True)

    assert has_assembly() and not has_assembly(flag)


def unaligned_addresses(image):
    core, found = BareCore(image, M4), []

    def on_access(_engine, _kind, address, size, _value, _data):
        if address % min(size, 4):
            found.append(address)

    core._machine._engine.hook_add(unicorn.UC_HOOK_MEM_READ | unicorn.UC_HOOK_MEM_WRITE, on_access)
    assert_passes(core)
    return found


def test_no_unaligned_access_is_left_by_the_flag_for_sdram(by_hand, tmp_path):
    assert unaligned_addresses(linked(by_hand, tmp_path / "usual.elf"))
    net = library(tmp_path, pooled_layers=1)
    assert not unaligned_addresses(built(net, M4, "-O2", "-mno-unaligned-access"))


def test_the_weights_go_to_the_section_that_the_user_names(by_hand, tmp_path):
    net = library(tmp_path)
    path, line = re.search(r"Add the file `(.*?)`.*?```c\n(.*?)```", MANUAL, re.DOTALL).groups()
    (tmp_path / path).write_text(line)
    shutil.copy(by_hand / "libnet.a", tmp_path)
    assert_passes(BareCore(linked(tmp_path, elf := net / "app.elf", net / "src/net.cpp"), M4))
    symbols = toolchain.call(M4.core, "objdump", "-t", elf)
    assert set(re.findall(r"(\S+)\t.*kData", symbols)) == {".progmem"}


@pytest.mark.parametrize(("is_on", "size"), [("y", "4096"), ("n", "1024")])
def test_the_zephyr_module_raises_the_main_stack(is_on, size, tmp_path):
    (root := tmp_path / "Kconfig").write_text(  # Zephyr reads its modules before its kernel
        f'source "{library(tmp_path)}/zephyr/Kconfig"\nconfig CPP\n\tbool "C++"\n'
        'config MAIN_STACK_SIZE\n\tint "Stack"\n\tdefault 1024\n'
    )
    config = kconfiglib.Kconfig(str(root))
    config.syms["NET_WEIGHT_POOLS"].set_value(is_on)
    assert config.syms["MAIN_STACK_SIZE"].str_value == size and not config.warnings


@pytest.mark.parametrize("size", [1024, 4096])
def test_and_warns_if_that_stack_was_set_too_small(size, tmp_path):
    commands = "zephyr_library_named", "zephyr_library_sources", "zephyr_include_directories"
    (script := tmp_path / "zephyr.cmake").write_text(
        "".join(f"function({name})\nendfunction()\n" for name in commands)
        + "set(ZEPHYR_CURRENT_MODULE_DIR net)\nset(CONFIG_NET_WEIGHT_POOLS y)\n"
        + f'set(CONFIG_MAIN_STACK_SIZE {size})\ninclude("{library(tmp_path)}/CMakeLists.txt")\n'
    )
    said = subprocess.run([CMAKE, "-P", script], capture_output=True, text=True, check=True).stderr
    assert ("CONFIG_MAIN_STACK_SIZE is 1024" in said) if size == 1024 else not said


@pytest.mark.parametrize("system", ["Linux", "Windows"])
def test_the_package_installs_with_no_compiler(system, tmp_path):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["scikit-build"]
    options = [*settings["cmake"]["args"], f"-DCMAKE_SYSTEM_NAME={system}"]
    bare = {"PATH": str(CMAKE.parent), "CXX": str(tmp_path / "missing")}  # nor make, nor nmake
    for arguments in (
        ["-S", ROOT, "-B", tmp_path, *options],
        ["--build", tmp_path],
        ["--install", tmp_path, "--prefix", wheel := tmp_path / "wheel"],
    ):
        subprocess.run([CMAKE, *arguments], env=bare, check=True)
    assert (wheel / "wp_convert/tflm_ops/src/wp/conv.h").exists()
    assert (wheel / "wp_convert/platformio_project/arduino/src/main.cc").exists()
    assert not list(wheel.rglob("*.so"))


@pytest.mark.parametrize(("system", "remedy"), [("linux", "install g++"), ("win32", "WSL")])
def test_it_then_runs_on_the_host_and_says_why_it_cannot_emulate(
    system, remedy, stored, monkeypatch, capsys
):
    monkeypatch.setattr(wp_runtime, "__path__", [])
    system = SimpleNamespace(platform=system, modules=sys.modules)
    monkeypatch.setattr("wp_runtime.libraries.sys", system)
    line = [str(stored / "model.tflite"), "--data", str(stored / "samples.npz"), "--limit", "2"]
    assert not wp_runtime.host.has_host() and run.main(line) == 0
    capsys.readouterr()
    for board in ("cortex-m4", "nucleo_f207zg"):
        assert run.main([*line, "--on", board]) == 1
        said = capsys.readouterr().err
        assert "Emulating a board" in said and remedy in said and said.count("\n") == 1
