"""Tells what kind of Keras file a path holds, without the seconds that importing Keras takes."""

import json
import zipfile
from pathlib import Path
from typing import Any

import h5py

from wp_common.errors import WeightPoolError, first_line
from wp_common.files import require_file
from wp_common.onnx_files import refuse_pytorch

MAX_MODEL_BYTES = 2 << 30
SAVE_AS_KERAS = 'give the file that model.save("model.keras") writes'


def saved_model_folder(path: Path) -> Path | None:
    folder = path.parent if path.name == "saved_model.pb" else path
    return folder if (folder / "saved_model.pb").exists() else None


def describe(path: Path) -> tuple[str, str, dict[str, Any]]:
    """The suffix that suits the content, the version of Keras that wrote it, and its config."""
    try:
        return _describe(require_file(path, MAX_MODEL_BYTES))
    except WeightPoolError:
        raise
    except Exception as error:  # the readers raise all kinds
        raise damaged(path, error) from error


def damaged(path: Path, error: Exception) -> WeightPoolError:
    return WeightPoolError(f"{path} is cut off or damaged ({first_line(error)}); save it again.")


def _describe(path: Path) -> tuple[str, str, dict[str, Any]]:
    refuse_pytorch(path)
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            if "config.json" not in archive.namelist():
                raise WeightPoolError(
                    f"{path} is an archive with no Keras model in it; {SAVE_AS_KERAS}."
                )
            if sum(item.file_size for item in archive.infolist()) > MAX_MODEL_BYTES:
                raise WeightPoolError(f"{path} unpacks past {MAX_MODEL_BYTES:,} bytes; give less.")
            version = json.loads(archive.read("metadata.json"))["keras_version"]
            return ".keras", version, json.loads(archive.read("config.json"))
    if head.startswith(b"\x89HDF"):
        with h5py.File(path) as stored:
            if "model_config" not in stored.attrs:
                raise WeightPoolError(
                    f"{path} holds weights alone, with no layers; {SAVE_AS_KERAS}."
                )
            version = stored.attrs["keras_version"]
            version = version.decode() if isinstance(version, bytes) else version
            return ".h5", version, json.loads(stored.attrs["model_config"])
    raise WeightPoolError(f"{path} is no Keras file and no .tflite; {SAVE_AS_KERAS}.")
