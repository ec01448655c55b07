"""Opens a saved model with the reader that its own version asks for, and runs none of its code."""

import contextlib
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import keras
from keras.src import activations, ops

from wp_common import WeightPoolError
from wp_common.data import sizes_in
from wp_common.errors import first_line
from wp_common.files import PathLike, require_file
from wp_keras import saved_model
from wp_keras.from_tflite import to_keras
from wp_keras.keras2 import OPERATORS, TFMOT_LAYERS, to_keras3
from wp_keras.pooling import with_sizes_from
from wp_keras.ranges import require_known_format
from wp_keras.tracing import refusal
from wp_tflite import Original, is_tflite, read_original

MAX_MODEL_BYTES = 2 << 30
_REMEDY = 'give the file that model.save("model.keras") writes'
_MODELS = ("Functional", "Sequential", "Model", "TFOpLambda")
_OPERATOR_MODULES = (ops.numpy, ops.nn, ops.core, activations.activations)


def load_model(path: PathLike, data: Any = None) -> keras.Model:
    """Load a model as one of Keras 3.

    `path` is an `.h5` or `.keras` file of Keras 2 or 3, float or pooled, a SavedModel folder of
    Keras 2, or a `.tflite` of builtin ops. Sizes that its inputs leave free are taken from `data`.
    """
    path = Path(path)
    if is_tflite(path):
        return rebuilt(read_original(path), data)
    folder = path.parent if path.name == "saved_model.pb" else path
    model = _load_folder(folder) if (folder / "saved_model.pb").exists() else _load_file(path)
    return model if data is None else with_sizes_from(model, data)


def rebuilt(original: Original, data: Any = None) -> keras.Model:
    free = original.input_shapes()
    if data is None and (unsized := [name for name in free if None in free[name]]):
        raise WeightPoolError(
            f"Input {unsized[0]!r} has the shape {free[unsized[0]]}, but a microcontroller needs "
            "fixed sizes; give data to take them from."
        )
    return to_keras(original, list(sizes_in(data, free).values()))


def _load_folder(folder: Path) -> keras.Model:
    try:
        config = saved_model.config_of(folder)
        kinds = set(map(_check_layer, _layers_of(config)))
        with _tfmot_scopes(kinds):
            return to_keras3(saved_model.load_saved_model(folder, config))
    except WeightPoolError:
        raise
    except Exception as error:  # the readers raise all kinds
        raise WeightPoolError(
            f"{folder} is a SavedModel that is damaged or cannot be rebuilt ({first_line(error)}); "
            f"{_REMEDY}."
        ) from error


def _load_file(path: Path) -> keras.Model:
    require_file(path, MAX_MODEL_BYTES)
    try:
        suffix, version, config = _describe(path)
        is_old = version.startswith(("1.", "2."))
        mended = suffix == ".h5" and not is_old and _name_modules(config)
        kinds = {_check_layer(layer) for layer in _layers_of(config)}
        with _readable(path, suffix, config if mended else None) as named:
            if not is_old:
                return keras.saving.load_model(named, compile=False, safe_mode=True)
            import tf_keras

            with _tfmot_scopes(kinds):
                return to_keras3(tf_keras.models.load_model(named, compile=False))
    except WeightPoolError:
        raise
    except Exception as error:  # the readers raise all kinds
        if _is_whole(path):
            raise WeightPoolError(
                f"{path} is whole, but Keras cannot rebuild its model ({first_line(error)}); save "
                "it as .keras, or call wp.pool_model on the live model."
            ) from error
        raise WeightPoolError(
            f"{path} is cut off or damaged ({first_line(error)}); save it again."
        ) from error


def _is_whole(path: Path) -> bool:
    def read(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.nbytes <= MAX_MODEL_BYTES:
            item[()]

    try:
        if _describe(path)[0] == ".keras":
            with zipfile.ZipFile(path) as archive:
                return archive.testzip() is None and "model.weights.h5" in archive.namelist()
        with h5py.File(path) as stored:
            stored["model_weights"].visititems(read)
    except Exception:
        return False
    return True


def _name_modules(config: dict[str, Any]) -> bool:
    """Keras 3 writes operators to an .h5 by bare class names, which it then takes for layers'."""
    found = False
    for entry in _layers_of(config):
        is_layer = entry["class_name"] in ("InputLayer", *_MODELS) or "trainable" in entry["config"]
        for module in () if is_layer else _OPERATOR_MODULES:
            if hasattr(module, entry["class_name"]):
                entry["module"], found = module.__name__, True
                break
    return found


def _describe(path: Path) -> tuple[str, str, dict[str, Any]]:
    """The suffix that suits the content, the version of Keras that wrote it, and its config."""
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            if "config.json" not in archive.namelist():
                raise WeightPoolError(f"{path} is an archive with no Keras model in it; {_REMEDY}.")
            if sum(item.file_size for item in archive.infolist()) > MAX_MODEL_BYTES:
                raise WeightPoolError(f"{path} unpacks past {MAX_MODEL_BYTES:,} bytes; give less.")
            version = json.loads(archive.read("metadata.json"))["keras_version"]
            return ".keras", version, json.loads(archive.read("config.json"))
    if head.startswith(b"\x89HDF"):
        with h5py.File(path) as stored:
            if "model_config" not in stored.attrs:
                raise WeightPoolError(f"{path} holds weights alone, with no layers; {_REMEDY}.")
            version = stored.attrs["keras_version"]
            version = version.decode() if isinstance(version, bytes) else version
            return ".h5", version, json.loads(stored.attrs["model_config"])
    raise WeightPoolError(f"{path} is no Keras file and no .tflite; {_REMEDY}.")


def _layers_of(entry: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield entry
    config = entry.get("config", {})
    for inner in [*config.get("layers", ()), *([config["layer"]] if "layer" in config else ())]:
        yield from _layers_of(inner)


def _check_layer(entry: dict[str, Any]) -> str:
    kind, config = entry["class_name"].split(">")[-1], entry.get("config", {})
    if kind in ("WeightPool", "RangeKeeper"):
        require_known_format(config["format_version"])
        return kind
    if kind == "TFOpLambda" and config.get("function") not in OPERATORS:  # before it is looked up
        cause = f"tf.{config.get('function')} is not supported; use a built-in layer"
        raise refusal(config.get("name", kind), cause)
    known = hasattr(keras.layers, kind) or kind in _MODELS or kind.startswith(TFMOT_LAYERS)
    registered = keras.saving.get_registered_object(
        entry.get("registered_name") or entry["class_name"]
    )
    is_op = (entry.get("module") or "").startswith("keras.")
    if kind == "Lambda" or not (known or registered or is_op):
        raise refusal(
            config.get("name", kind),
            f"a {kind} is code, which is never run from a file; replace it with built-in layers, "
            "or call wp.pool_model on the live model",
        )
    return kind


@contextlib.contextmanager
def _readable(path: Path, suffix: str, config: dict[str, Any] | None) -> Iterator[str]:
    """Keras goes by a file's name, where we go by its content. `config` replaces an .h5's own."""
    if path.suffix == suffix and not config:
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copyfile(path, Path(folder) / f"model{suffix}")
        if config:
            with h5py.File(copy, "r+") as stored:
                stored.attrs["model_config"] = json.dumps(config)
        yield str(copy)


@contextlib.contextmanager
def _tfmot_scopes(kinds: set[str]) -> Iterator[None]:
    with contextlib.ExitStack() as scopes:
        if any(kind.startswith(TFMOT_LAYERS) for kind in kinds):
            tools = import_tfmot()
            scopes.enter_context(tools.sparsity.keras.prune_scope())
            scopes.enter_context(tools.clustering.keras.cluster_scope())
            scopes.enter_context(tools.quantization.keras.quantize_scope())
        yield


def import_tfmot() -> Any:
    """Importing it sets a variable that would turn `tf.keras` into Keras 2 in child processes."""
    before = os.environ.get("TF_USE_LEGACY_KERAS")
    import tensorflow_model_optimization

    if before is None:
        os.environ.pop("TF_USE_LEGACY_KERAS", None)
    else:
        os.environ["TF_USE_LEGACY_KERAS"] = before
    return tensorflow_model_optimization
