"""Tells ONNX files and PyTorch's own files by their first bytes. Nothing is ever unpickled."""

import contextlib
import zipfile
from pathlib import Path

from wp_common.errors import WeightPoolError
from wp_common.files import PathLike

EXPORT = 'torch.onnx.export(model.eval(), (x[:1],), "model.onnx")'
_PYTORCH_SUFFIXES = (".pt", ".pth", ".pt2", ".ptl", ".pte", ".ckpt", ".safetensors")
_OLD_PYTORCH = b"\x80\x02\x8a\x0al\xfc\x9c"  # the pickled number that such a file starts with
_ZIP, _HDF, _VERSION_FIELD = b"PK", b"\x89HDF", b"\x08"


def is_onnx(path: PathLike) -> bool:
    """The format has no signature, but its writers all start with the version."""
    path = Path(path)
    if not (head := _head(path)) or _is_known(head) or head.startswith(_OLD_PYTORCH):
        return False
    return path.suffix.lower() == ".onnx" or (head[:1] == _VERSION_FIELD and path.suffix != ".pb")


def refuse_pytorch(path: PathLike) -> None:
    path = Path(path)
    head = _head(path)
    names: list[str] = []
    if head.startswith(_ZIP):
        with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    is_named = path.suffix.lower() in _PYTORCH_SUFFIXES and head and not _is_known(head)
    is_archive = any(name.endswith(("/data.pkl", "/archive_format")) for name in names)
    if is_archive or head.startswith(_OLD_PYTORCH) or (is_named and not is_onnx(path)):
        raise WeightPoolError(
            f"{path} is a PyTorch file, which only its own Python code can open; give the ONNX "
            f"file that this writes: {EXPORT}"
        )


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8)


def _is_known(head: bytes) -> bool:
    return head.startswith((_ZIP, _HDF)) or head[4:] == b"TFL3"
