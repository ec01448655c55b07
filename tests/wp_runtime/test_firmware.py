"""The generated project: built by PlatformIO, and run on the emulated boards and in QEMU."""

import contextlib
import os
import re
import shutil
import struct
import subprocess
import time

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks.harness import ROOT
from examples.checkout_project import checkout_files
from tests.helpers.support import chain, inputs_for
from wp_cli import run as wp_run
from wp_common import WeightPoolError, WeightPoolWarning
from wp_convert.targets import F103, F207, TARGETS
from wp_graph.formats.tflite import read_model, write_model
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.firmware import PIO, build_image, offline_environment
from wp_runtime.link import Link, frame, open_port

BOARDS = pytest.mark.parametrize("board", [F207, F103], ids=lambda board: board.name)


@pytest.fixture(scope="module")
def project(tflite, tmp_path_factory):
    folder = tmp_path_factory.mktemp("a project é")
    wp_convert.write_project(tflite, folder, self_test_output=wp_runtime.self_test_output(tflite))
    return folder


@pytest.fixture(scope="module")
def images(project):
    return {board: wp_runtime.build_project(project, board.name) for board in (F207, F103)}


def pio(folder, *arguments):
    command = [*PIO, "run", "-d", folder, *arguments]
    return subprocess.run(command, env=offline_environment(), capture_output=True, text=True)


def text_until(port, end):
    text, deadline = b"", time.monotonic() + 60
    while not re.search(end, text):
        assert time.monotonic() < deadline, text
        text += port.read(256)
    return text.decode()


@BOARDS
def test_the_board_gives_the_hosts_bytes_at_any_width(board, images, tflite, samples):
    runs = [
        wp_runtime.run(
            tflite, samples["x"], on=board.name, image=images[board], activation_bits=bits
        )
        for bits in (8, 2)
    ]
    np.testing.assert_array_equal(runs[0].rows, samples["int8"])
    assert runs[1].board["matches_host"] and not np.array_equal(runs[1].rows, runs[0].rows)
    facts = runs[0].board
    assert facts["hertz"] == board.hertz and facts["cycles_are"] == "modelled"
    assert sum(layer["cycles"] for layer in facts["layers"]) == pytest.approx(
        facts["cycles"], rel=0.01
    )


@pytest.mark.parametrize(
    ("board", "external", "said", "registers"),
    [
        (F207, True, "120 MHz,", {0x40023804: 0x05403C08, 0x40023C00: 0x703, 0x40004808: 260}),
        (F207, False, "120 MHz (internal clock)", {0x40023804: 0x05003C10, 0x40020C24: 0x77}),
        (F103, True, "72 MHz,", {0x40021004: 0x1D0402, 0x40022000: 0x12, 0x40004408: 313}),
        (F103, False, "64 MHz (internal clock)", {0x40021004: 0x380402, 0x40004408: 278}),
    ],
)
def test_the_banner_gives_the_real_clock_and_the_self_test(
    board, external, said, registers, images
):
    with contextlib.closing(EmulatedBoard(images[board], board, external)) as port:
        banner = text_until(port, b" ms\r\n")
        assert said in banner and "self-test: passed" in banner
        assert {address: port.registers[address] for address in registers} == registers
        port.write(b"\r")
        assert "self-test: passed" in text_until(port, b" ms\r\n")


@BOARDS
@pytest.mark.parametrize(
    "options", [{}, {"optimize": "size"}, {"kernel": "cached", "activation_bits": 4}]
)
def test_the_report_holds_for_the_real_image(board, options, project, images, tmp_path):
    keras.utils.set_random_seed(0)
    name = 'a"b */ ??/ \\ <é>\nc'.replace("/", "|")  # Keras allows anything but a slash
    image = keras.Input((24, 24, 3), name=name + "in")
    x = layers.MaxPooling2D(3, 2)(
        layers.Conv2D(32, 3, activation="relu")(image)
    )  # 15 KB unless fused
    y = layers.DepthwiseConv2D(3, padding="same")(
        layers.Conv2D(32, 3, padding="same", name=name)(x)
    )
    x = layers.Conv2D(40, 3, 2, activation="hard_silu")(layers.Add()([x, y]))
    pooled = wp.pool_model(
        keras.Model(image, layers.Dense(5, "softmax")(layers.GlobalAveragePooling2D()(x)))
    )
    wp.cluster(pooled, samples := inputs_for(pooled))
    conversion = wp_convert.convert(pooled, board=board.name, **options)
    wp_convert.write_project(conversion.model, tmp_path, board.name)
    firmware = wp_runtime.build_project(tmp_path, board.name)
    facts = wp_runtime.run(
        conversion.model, samples[0], on=board.name, limit=2, image=firmware
    ).board
    report = conversion.report
    assert facts["matches_host"] and facts["stack_bytes"] < TARGETS[board.name].stack_bytes - 256
    rows = [(layer["name"], layer["op"].lower()) for layer in facts["layers"] if layer["cycles"]]
    assert {name for name, _ in rows} <= {layer.name for layer in report.layers}
    assert name in dict(rows) and "mean" in dict(rows).values()
    assert facts["flash_bytes"] <= report.flash_bytes <= 1.05 * facts["flash_bytes"]
    assert facts["ram_bytes"] <= report.ram_bytes <= 1.05 * facts["ram_bytes"]
    assert report.cycles == pytest.approx(facts["cycles"], rel=0.12)
    page = wp_convert.html_report(report, "<script>")
    assert "&lt;é&gt;" in page and "<script" not in page and "http" not in page


def test_text_from_a_file_stays_text_in_cpp(tflite, tmp_path):
    graph = read_model(tflite)
    graph.inputs[0].name = graph.operators[1].output.name = '*/ "\n#error ??/\n é \\'
    wp_convert.write_project(write_model(graph), tmp_path)
    sources = tmp_path / "src"
    includes = [f"-I{sources}", f"-I{tmp_path}/lib/weight_pools/src", "-std=gnu++17", "-trigraphs"]
    subprocess.run(
        [
            "arm-none-eabi-g++",
            "-fsyntax-only",
            *includes,
            sources / "model/generated/standalone.cc",
        ],
        check=True,
    )


def test_a_model_too_large_for_flash_is_refused():
    pooled = wp.pool_model(
        chain((4, 4, 8), layers.Conv2D(8, 1), layers.Flatten(), layers.Dense(1100, name="wide"))
    )
    with pytest.raises(
        WeightPoolError, match=r"bytes of flash and nucleo_f103rb has 131,072.*'wide'"
    ):
        wp_convert.rehearse(pooled, board=F103.name)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("*reinterpret_cast<volatile int*>(0x30000000) = 1;", "hard fault at 0x8"),
        ("deep(1000);", "stack overflow"),
    ],
)
def test_faults_are_reported_and_edits_are_kept(code, message, tflite, samples, tmp_path):
    wp_convert.write_project(tflite, tmp_path)
    main, facts = tmp_path / "src/main.cc", tmp_path / "src/model/generated/facts.h"
    recursion = (
        "int deep(int n) { volatile int pad[8] = {n}; return n ? deep(n - 1) + pad[1] : 0; }\n"
    )
    main.write_text(edited := recursion + main.read_text().replace("monitor::greet();", code))
    facts.write_text("// mine")
    with pytest.warns(WeightPoolWarning, match="had been edited"):
        wp_convert.write_project(tflite, tmp_path)
    assert main.read_text() == edited and "kChecksum" in facts.read_text()
    assert [path.read_text() for path in facts.parent.glob("*.edited")] == ["// mine"]
    with pytest.raises(WeightPoolError, match=f"The board stopped: {message}"):
        wp_runtime.run(
            tflite, samples["x"], on=F207.name, image=wp_runtime.build_project(tmp_path, F207.name)
        )


def test_someone_elses_project_is_left_alone(tflite, tmp_path):
    (tmp_path / "platformio.ini").write_text("mine")
    with pytest.raises(WeightPoolError, match="did not write"):
        wp_convert.write_project(tflite, tmp_path)


def test_upload_by_mbed_and_st_link_as_the_default(project, images, tmp_path):
    ini = (project / "platformio.ini").read_text()
    assert "upload_protocol = stlink" in ini
    shutil.copytree(project, copy := tmp_path / "project", ignore=shutil.ignore_patterns(".pio"))
    (copy / "platformio.ini").write_text(ini.replace("= stlink", "= mbed"))
    (drive := tmp_path / "NOD_F207ZG").mkdir()
    assert pio(copy, "-t", "upload", "--upload-port", drive).returncode == 0
    assert (drive / "firmware.bin").read_bytes() == images[F207]


def test_the_tflm_environments_say_what_to_set(project, images, monkeypatch):
    monkeypatch.delenv("WP_TFLM_LIB", raising=False)
    done = pio(project, "-e", "nucleo_f207zg_tflm")
    assert done.returncode and "set the environment variable WP_TFLM_LIB" in done.stderr


def test_the_checkouts_project_is_current_and_builds(tflite, samples, tmp_path):
    for path, content in checkout_files().items():
        assert path.read_bytes() == content, "run: make generated"
    for name in ("platformio_project", "tflm_ops"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns(".pio"))
    image = wp_runtime.build_project(tmp_path / "platformio_project", F207.name)
    np.testing.assert_array_equal(
        wp_runtime.run(tflite, samples["x"], on=F207.name, image=image).rows, samples["int8"]
    )


@contextlib.contextmanager
def qemu(image, board, folder):
    """Yields the pseudo-terminal of the board's serial port."""
    (folder / "image.bin").write_bytes(image)
    ports = ["null"] * (2 if board == F207 else 1) + ["pty"]
    command = [
        "qemu-system-arm",
        "-M",
        "netduino2",
        "-display",
        "none",
        "-monitor",
        "none",
        "-kernel",
        folder / "image.bin",
    ]
    command += [word for port in ports for word in ("-serial", port)]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            yield re.search(r"/dev/pts/\d+", process.stdout.readline())[0]
        finally:
            process.kill()


class NoisyLine:
    """Cuts, corrupts and pads frames in both directions."""

    def __init__(self, port):
        self.port, self.rng, self.faults = port, np.random.default_rng(0), 0

    def spoiled(self, data):
        if not data or self.rng.random() < 0.7:
            return data
        self.faults += 1
        at, noise = self.rng.integers(len(data)), self.rng.bytes(300)
        return [data[:at], data[:at] + noise[:1] + data[at + 1 :], noise + data][self.faults % 3]

    def write(self, data):
        self.port.write(self.spoiled(data))

    def read(self, size):
        return self.spoiled(self.port.read(size))


@BOARDS
def test_qemu_over_a_pseudo_terminal(board, images, stored, tflite, samples, tmp_path, capsys):
    with qemu(images[board], board, tmp_path) as device:
        data = ["--data", str(stored / "samples.npz"), "--port", device, "--limit", "4"]
        assert wp_run.main([str(stored / "model.tflite"), *data]) == 0
        out = capsys.readouterr().out
        assert "Every output byte equals the host's" in out and "measured cycles" in out

        (other := tmp_path / "other.tflite").write_bytes(tflite + bytes(16))
        assert wp_run.main([str(other), *data]) == 1
        assert "The board holds model" in capsys.readouterr().err

        graph = read_model(tflite)
        with contextlib.closing(open_port(device)) as port:
            link = Link(line := NoisyLine(port), retry=0.1)
            for x, expected in zip(
                graph.inputs[0].quantized(samples["x"])[:6], samples["int8"], strict=False
            ):
                np.testing.assert_array_equal(link.infer(graph, [x]).outputs[0], expected)
        assert line.faults > 6


class ResettingBoard:
    """Is reset just before each of the first few requests with the given command."""

    def __init__(self, image, command, resets):
        self.image, self.command, self.resets = image, command, resets
        self.board = EmulatedBoard(image, F207)

    def write(self, data):
        if data[1:2] == self.command and self.resets:
            self.resets -= 1
            self.close()
            self.board = EmulatedBoard(self.image, F207)
        self.board.write(data)

    def read(self, size):
        return self.board.read(size)

    def close(self):
        self.board.close()


@pytest.mark.parametrize("command", [b"W", b"R", b"O"])
def test_a_reset_in_mid_run_gets_a_retry_or_a_message(command, images, tflite, samples):
    graph = read_model(tflite)
    x = graph.inputs[0].quantized(samples["x"])[0]
    with contextlib.closing(ResettingBoard(images[F207], command, 2)) as port:
        np.testing.assert_array_equal(Link(port).infer(graph, [x]).outputs[0], samples["int8"][0])
    with (
        contextlib.closing(ResettingBoard(images[F207], b"R", 99)) as port,
        pytest.raises(WeightPoolError, match="keeps resetting"),
    ):
        Link(port).infer(graph, [x])


def test_requests_out_of_bounds_are_refused(images):
    with contextlib.closing(EmulatedBoard(images[F103], F103)) as port:
        for command, which, offset in (
            (b"W", 0, 61),
            (b"W", 0, 2**32 - 2),
            (b"W", 1, 0),
            (b"O", 0, 7),
            (b"?", 0, 0),
        ):
            port.write(frame(struct.pack("<c3BI", command, 0, which, 4, offset) + bytes(4)))
            refusal, said = frame(bytes([command[0] | 0x80, 0, 1])), b""
            for _ in range(400):
                if refusal in (said := said + port.read(64)):
                    break
            assert refusal in said


def test_a_silent_port_times_out_with_advice(tflite, samples):
    ours, theirs = os.openpty()
    with pytest.raises(WeightPoolError, match="did not answer"):
        wp_runtime.run(tflite, samples["x"], port=os.ttyname(theirs), timeout=0.3)
    os.close(ours), os.close(theirs)


def test_a_limit_of_four_bits_at_run_time_takes_four_pixels_to_a_word():
    pooled = wp.pool_model(chain((16, 16, 32), layers.Conv2D(64, 3, padding="same")), terms=3)
    wp.cluster(pooled, x := np.random.default_rng(0).random((4, 16, 16, 32)))
    content = wp_convert.convert(pooled, board=F207.name).model
    image = build_image(content, F207.name)
    eight, four = (
        wp_runtime.run(content, x, on=F207.name, limit=1, activation_bits=bits, image=image).board
        for bits in (8, 4)
    )
    assert eight["matches_host"] and four["matches_host"] and four["cycles"] < 0.9 * eight["cycles"]
    assert four["stack_bytes"] < TARGETS[F207.name].stack_bytes - 256
