"""Gives training the arrays that `--data` makes of WAV and CSV files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import keras

from wp_common import WeightPoolError
from wp_common.data.folders import holds_recordings
from wp_common.data.loading import load_data
from wp_common.data.samples import Data, ModelInterface
from wp_common.files import PathLike
from wp_common.input_record import InputRecord
from wp_keras.audio import FrontEndLayer
from wp_keras.graphs.tracing import trace
from wp_keras.ranges import keepers_of


def load_recordings(
    path: PathLike,
    model: keras.Model,
    class_names: Sequence[str] = (),
    columns: Sequence[str | int] = (),
    raw_scale: float | Sequence[float] | None = None,
) -> Data:
    """Read a WAV or CSV file, or a folder of them, as windows for `model`.

        data = wp.load_recordings("gestures", model)
        model.fit(data.train.x[0], data.train.y)

    The model need not be trained. It gives the window's shape, and the rate if it starts with
    a front end. The result has `train`, `validation` and `test`, each of which may be None,
    and `class_names`. A split's `recordings` tell which recording each window was cut from.
    `columns` and `raw_scale` are as for `wp-convert`, but sound is in +/-1 by default.
    """
    if not isinstance(model, keras.Model):
        raise WeightPoolError(
            f"load_recordings was given a {type(model).__name__}; give it the Keras model."
        )
    if not holds_recordings(Path(path)):
        raise WeightPoolError(
            f"{path} is no WAV or CSV file, nor a folder of them; check the path."
        )
    traced = trace(model)
    shapes = {value.name: value.shape for value in traced.inputs}
    outputs = [value.shape for value in traced.outputs]
    stored = next((keeper.input_record for keeper in keepers_of(model)), InputRecord())
    interface = ModelInterface(shapes, outputs, replace(stored, hop=None))
    for front in (
        call.layer.settings for call in traced.calls if isinstance(call.layer, FrontEndLayer)
    ):
        interface = replace(interface, sample_rate=front.rate, is_sensor=front.is_sensor)
    return load_data(path, interface, InputRecord.of(class_names, None, columns, raw_scale))
