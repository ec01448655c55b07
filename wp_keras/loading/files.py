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
from wp_common.errors import first_line
from wp_common.files import PathLike
from wp_common.model_files import (
    MAX_MODEL_BYTES,
    SAVE_AS_KERAS,
    damaged,
    describe,
    saved_model_folder,
)
from wp_graph.formats.loading import import_foreign
from wp_graph.formats.onnx import read_either
from wp_graph.graph import refusal
from wp_graph.refusals import SEE_DOCS, Refusals
from wp_keras.copying import with_sizes_from
from wp_keras.graphs.exporting import to_keras
from wp_keras.loading import saved_model
from wp_keras.loading.keras2 import to_keras3
from wp_keras.loading.keras2_layers import RENAMED_CLASSES
from wp_keras.loading.keras2_operators import OPERATORS
from wp_keras.loading.tfmot import TFMOT_LAYERS
from wp_keras.ranges import require_known_format

_MODELS = ("Functional", "Sequential", "Model", "TFOpLambda", "SlicingOpLambda")
_OPERATOR_MODULES = (
    ops.numpy,
    ops.nn,
    ops.core,
    ops.math,
    ops.linalg,
    ops.image,
    activations.activations,
)


def load_model(path: PathLike, data: Any = None) -> keras.Model:
    """Load a model as one of Keras 3.

    `path` is an `.h5` or `.keras` file of Keras 2 or 3, float or pooled, a SavedModel folder of
    Keras 2, an ONNX file, or a `.tflite` of builtin ops. Its inputs and outputs keep their order of
    axes. Sizes that its inputs leave free are taken from `data`.
    """
    path = Path(path)
    if original := read_either(path):
        return to_keras(import_foreign(original, data))
    model = to_keras3(load_as_saved(path))
    return model if data is None else with_sizes_from(model, data)


def load_as_saved(path: PathLike) -> Any:
    """A model of whichever Keras saved it."""
    path = Path(path)
    return _load_folder(folder) if (folder := saved_model_folder(path)) else _load_file(path)


def _load_folder(folder: Path) -> Any:
    try:
        config = saved_model.config_of(folder)
        kinds = _checked_kinds(config)
        with _tfmot_scopes(kinds):
            return saved_model.load_saved_model(folder, config)
    except WeightPoolError:
        raise
    except Exception as error:  # the readers raise all kinds
        raise WeightPoolError(
            f"{folder} is a SavedModel that is damaged or cannot be rebuilt ({first_line(error)}); "
            f"{SAVE_AS_KERAS}."
        ) from error


def _load_file(path: Path) -> Any:
    suffix, version, config = describe(path)
    try:
        is_old = version.startswith(("1.", "2."))
        mended = suffix == ".h5" and not is_old and _name_modules(config)
        kinds = _checked_kinds(config)
        with _readable(path, suffix, config if mended else None) as named:
            if not is_old:
                return keras.saving.load_model(named, compile=False, safe_mode=True)
            import tf_keras

            with _tfmot_scopes(kinds):
                return tf_keras.models.load_model(named, compile=False)
    except WeightPoolError:
        raise
    except Exception as error:  # the readers raise all kinds
        if _is_whole(path, suffix):
            raise WeightPoolError(
                f"{path} is whole, but Keras cannot rebuild its model ({first_line(error)}); save "
                "it as .keras, or call wp.pool_model on the live model."
            ) from error
        raise damaged(path, error) from error


def _is_whole(path: Path, suffix: str) -> bool:
    def read(_: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.nbytes <= MAX_MODEL_BYTES:
            item[()]

    try:
        if suffix == ".keras":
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


def _layers_of(entry: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield entry
    config = entry.get("config", {})
    for inner in [*config.get("layers", ()), *([config["layer"]] if "layer" in config else ())]:
        yield from _layers_of(inner)


def _checked_kinds(config: dict[str, Any]) -> set[str]:
    refusals, kinds = Refusals(), set()
    for entry in _layers_of(config):
        kinds.add(kind := entry["class_name"].split(">")[-1])
        with refusals.of(kind):
            _check_layer(kind, entry)
    refusals.require_none()
    return kinds


def _check_layer(kind: str, entry: dict[str, Any]) -> None:
    config = entry.get("config", {})
    if kind in ("WeightPool", "RangeKeeper"):
        require_known_format(config["format_version"])
        return
    if (
        kind.endswith("OpLambda") and config.get("function") not in OPERATORS
    ):  # before it is looked up
        cause = f"tf.{config.get('function')} is not supported; {SEE_DOCS}"
        raise refusal(config.get("name", kind), cause)
    known = hasattr(keras.layers, RENAMED_CLASSES.get(kind, kind))
    known = known or kind in _MODELS or kind.startswith(TFMOT_LAYERS)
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
