import os
from pathlib import Path

import numpy as np
import pytest

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
pytest.register_assert_rewrite("support")
FIXTURES = Path(__file__).with_name("fixtures") / "format1"


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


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
