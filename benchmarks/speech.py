"""Synthetic speech, from espeak-ng."""

import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from wp_common.data.wav_files import read_wav


@functools.cache
def spoken(text: str, voice: str = "en-us") -> np.ndarray:
    """At 16,000 samples a second."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "speech.wav")
        subprocess.run(["espeak-ng", "-v", voice, "-w", path, text], check=True)
        return read_wav(path, 16000)[0][:, 0]
