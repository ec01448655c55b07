"""Builds the fuzzers under AddressSanitizer and UBSan, and runs one.

python -m tests.fuzzers.fuzz conv|serial SECONDS
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from tests.helpers import ROOT
from tests.helpers.compilers import CLANGXX

sys.path.insert(0, str(ROOT))
CORE, FIRMWARE = ROOT / "tflm_ops/src", ROOT / "platformio_project/src"
SOURCES = {
    "conv": [
        *CORE.glob("wp/*.cc"),
        *CORE.glob("wp/pooled/*.cc"),
        CORE / "wp/int8/conv.cc",
        CORE / "wp/cores/portable.cc",
    ],
    "serial": [FIRMWARE / "monitor/frame.cc"],
}


def seeds(name):
    from tests.helpers.sweep import random_conv
    from wp_graph.wp_conv.conv import ALL_KERNELS
    from wp_graph.wp_conv.options import encode

    if name == "serial":
        return [command + bytes(11) for command in (b"I", b"W", b"R", b"O", b"C")]
    convs = [random_conv(seed, kernel)[1] for seed in range(100) for kernel in ALL_KERNELS]
    return [
        encode(conv, inline_lut=number % 5 == 0 or conv.schedule.direct_tables)
        for number, conv in enumerate(convs)
    ]


def fuzz(name, folder, *options):
    """Returns the finished process. Its corpus starts as a sweep of valid inputs."""
    program, corpus = folder / name, folder / "corpus"
    flags = [
        "-std=c++17",
        "-O1",
        "-g",
        "-fsanitize=fuzzer,address,undefined",
        "-fno-sanitize-recover=all",
    ]
    flags += ["-Wall", "-Wextra", "-Werror", f"-I{CORE}", f"-I{FIRMWARE}", "-o", program]
    subprocess.run(
        [CLANGXX, *flags, ROOT / f"tests/native/fuzz_{name}.cc", *SOURCES[name]], check=True
    )
    corpus.mkdir()
    for number, seed in enumerate(seeds(name)):
        (corpus / str(number)).write_bytes(seed)
    (findings := ROOT / "build").mkdir(exist_ok=True)
    # Linux starts a child's peak RSS at its parent's, so the limit is on what is allocated.
    limits = ("-timeout=60", "-rss_limit_mb=0", "-malloc_limit_mb=2048")
    options = (*limits, f"-artifact_prefix={findings}/", *options)
    return subprocess.run(
        [program, corpus, *options], capture_output=True, text=True, errors="replace"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        done = fuzz(sys.argv[1], Path(scratch), f"-max_total_time={sys.argv[2]}")
    print(done.stderr[-4000 if done.returncode else -300 :])
    sys.exit(done.returncode)
