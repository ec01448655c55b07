"""Reads the layers and weights of a Keras 2 SavedModel. Its graphs, which are code, stay shut."""

import json
from pathlib import Path
from typing import Any

from wp_common import WeightPoolError
from wp_common.files import require_file

_MAX_BYTES = 256 << 20
_WAY_ROUND = (
    "write it as a .tflite with tf.lite.TFLiteConverter.from_saved_model, and give that, or else "
    "the .keras file"
)


def config_of(folder: Path) -> dict[str, Any]:
    """The model's class and its config, as Keras 2 described them."""
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
    from tf_keras.protobuf.saved_metadata_pb2 import SavedMetadata

    if (path := folder / "keras_metadata.pb").exists():
        nodes = SavedMetadata.FromString(require_file(path, _MAX_BYTES).read_bytes()).nodes
        texts = [node.metadata for node in nodes if node.node_path == "root"]
    else:  # before TensorFlow 2.5
        saved = SavedModel.FromString(
            require_file(folder / "saved_model.pb", _MAX_BYTES).read_bytes()
        )
        texts = [n.user_object.metadata for n in saved.meta_graphs[0].object_graph_def.nodes[:1]]
    if not texts or not texts[0]:
        raise WeightPoolError(
            f"{folder} is a SavedModel of TensorFlow graphs alone, as Keras 3's export and "
            f"tf.saved_model.save write them, so it has no Keras layers; {_WAY_ROUND}."
        )
    stored = json.loads(texts[0])
    if "layers" not in stored.get("config", {}):
        raise WeightPoolError(
            f"{folder} holds a subclassed model, whose layers are joined by code, which is never "
            f"run from a file; {_WAY_ROUND}."
        )
    return {"class_name": stored["class_name"], "config": stored["config"]}


def load_saved_model(folder: Path, config: dict[str, Any]) -> Any:
    """A `tf_keras` model. The caller has checked that `config` names only known layers."""
    import tf_keras

    model = tf_keras.models.model_from_json(json.dumps(config))
    if not model.built:
        raise WeightPoolError(f"{folder} does not say what shape its input has; {_WAY_ROUND}.")
    status = model.load_weights(str(folder / "variables" / "variables"))
    status.expect_partial().assert_existing_objects_matched()
    return model
