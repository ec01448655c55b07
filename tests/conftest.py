import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

# The workers of pytest share the cores already, and threads that wait for each other would spin.
for library in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
    os.environ.setdefault(library, "1")

import numpy as np  # noqa: E402 (it reads the setting as it loads)

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
COMPILERS = [
    tools + name
    for tools in ("", "arm-none-eabi-", "riscv64-unknown-elf-")
    for name in ("gcc", "g++")
]
pytest.register_assert_rewrite("tests.helpers.support")
FIXTURES = Path(__file__).with_name("fixtures") / "format1"


@pytest.fixture(scope="session", autouse=True)
def _fewer_collections():
    """TensorFlow's imports leave a million objects, which each full collection would visit."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session", autouse=True)
def _compiler_cache(tmp_path_factory):
    """Dozens of projects and libraries compile the same kernels."""
    if ccache := shutil.which("ccache"):
        folder = tmp_path_factory.mktemp("compilers")
        for name in filter(shutil.which, COMPILERS):
            (folder / name).symlink_to(ccache)
        os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"
        os.environ["CCACHE_DIR"] = str(Path(__file__).parents[1] / "build/ccache")
        os.environ |= {"CCACHE_BASEDIR": tempfile.gettempdir(), "CCACHE_NOHASHDIR": "1"}


@pytest.fixture(scope="session")
def stored():
    """The folder of a small trained network: model.h5, model.keras, model.tflite, samples.npz."""
    return FIXTURES


@pytest.fixture(scope="session")
def tflite():
    return (FIXTURES / "model.tflite").read_bytes()


@pytest.fixture(scope="session")
def samples():
    return dict(np.load(FIXTURES / "samples.npz"))


@pytest.fixture
def terms_only(monkeypatch):
    """The search removes no channels, which at a large budget would leave nothing to pool."""
    monkeypatch.setattr("wp_compress.recipe.Recipe.families", lambda _: [])
