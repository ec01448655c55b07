"""Reads a WAV file as the int16 samples that a device would have, in +/-1."""

import io
import re
from pathlib import Path

import numpy as np

from wp_common.errors import WeightPoolError, first_line
from wp_common.files import require_file

MAX_WAV_BYTES = 1 << 30
_MAX_SAMPLES = 1 << 29  # of all channels, before or after resampling
_UNKNOWN_LENGTH = 0x7F000000  # a program that writes to a pipe claims this many bytes or more
_HEADER_BYTES = 128  # that a recorder may have counted as sound
_MOST_UPSAMPLING = 16
_LOUDEST = 4.0  # a file of floats may go past full scale, but not so far


def read_wav(path: Path, rate: int | None, channels: int = 1) -> tuple[np.ndarray, int]:
    """[sample, channel], and their rate. For one channel, those of the file are averaged."""
    import soundfile
    import soxr

    try:
        with soundfile.SoundFile(_with_a_size(require_file(path, MAX_WAV_BYTES))) as wav:
            own_rate, rate, log = wav.samplerate, rate or wav.samplerate, wav.extra_info
            if rate > _MOST_UPSAMPLING * own_rate:
                raise WeightPoolError(
                    f"{path} claims a rate of {own_rate:,} Hz, and the model takes {rate:,}; mend "
                    "its header, or give sound of about that rate."
                )
            if wav.frames * wav.channels * max(rate / own_rate, 1) > _MAX_SAMPLES:
                raise WeightPoolError(
                    f"{path} is past the limit of {_MAX_SAMPLES:,} samples; cut it into parts."
                )
            samples = wav.read(wav.frames, "float32", always_2d=True)
    except soundfile.SoundFileError as error:
        cause = getattr(error, "error_string", first_line(error)).rstrip(".")
        raise WeightPoolError(
            f"{path} is damaged or no WAV file ({cause}); save it again."
        ) from error
    sizes = re.search(r"(?m)^data : (\d+) \(should be (\d+)\)", log)
    if sizes and int(sizes[2]) + _HEADER_BYTES < int(sizes[1]) < _UNKNOWN_LENGTH:
        raise WeightPoolError(
            f"{path} is cut off after {int(sizes[2]):,} of {int(sizes[1]):,} bytes of sound; copy "
            "it again, or remove it."
        )
    if not len(samples):
        raise WeightPoolError(f"{path} holds no sound; remove it.")
    require_waveform(samples, str(path))
    if channels not in (1, samples.shape[1]):
        raise WeightPoolError(
            f"The model takes {channels} values in each step, but the sound in {path} has "
            f"{samples.shape[1]}; start the model with wp.AudioFeatures, or give an .npz."
        )
    if channels == 1:
        samples = samples.mean(axis=1, keepdims=True)
    if rate != own_rate:
        samples = soxr.resample(samples, own_rate, rate)
    return np.clip(np.rint(samples * 32768), -32768, 32767) / 32768, rate


def _with_a_size(path: Path) -> Path | io.BytesIO:
    """A recorder that was stopped hard leaves 0 for the size of the sound, as if it had none."""
    with path.open("rb") as file:
        head = file.read(4096)
        at = head.find(b"data") + 4
        if not head.startswith(b"RIFF") or head[at : at + 4] != bytes(4):
            return path
        return io.BytesIO(head[:at] + b"\xff" * 4 + head[at + 4 :] + file.read())


def require_waveform(samples: np.ndarray, source: str) -> None:
    if not (peak := max(-float(samples.min()), float(samples.max()))) <= _LOUDEST:
        raise WeightPoolError(
            f"{source} has samples of {peak:g}, but a waveform runs from -1 to 1; scale it, as by "
            "dividing int16 samples by 32768."
        )
