"""The layer that turns a waveform into features, in training as on the device."""

import dataclasses
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_graph.audio.settings import AudioSettings


@keras.saving.register_keras_serializable(package="weight_pools")
class AudioFeatures(keras.layers.Layer):
    """A waveform in +/-1 -> [frames, features]: log-mel features or MFCCs, as in `tf.signal`.

        model = keras.Sequential([keras.Input((16000,)), wp.AudioFeatures(), ...])

    As a model's first layer it becomes integer C code. That code also takes in any `Rescaling`,
    `Normalization`, `BatchNormalization` and `ReLU` that directly follow it.

    Args:
        rate: Samples a second. `--data` brings WAV files to this rate.
        frame: Samples in a frame, up to 4,096. The FFT pads them to a power of two.
        step: Samples from one frame to the next.
        mels: Triangular bands, from `low` to `high` hertz.
        mfcc: Give so many cepstral coefficients in place of the bands.
        window: "hann" or "hamming".
        preemphasis: Take this share of the sample before from each one. The first sample of a
            frame stands for the one before it, so frames do not depend on each other.
        power: Sum the squares of the magnitudes in place of the magnitudes.
        floor: Is added to each band, before its natural logarithm is taken.
    """

    def __init__(
        self,
        rate: int = 16000,
        frame: int = 480,
        step: int = 320,
        mels: int = 40,
        low: float = 20,
        high: float = 4000,
        mfcc: int | None = None,
        window: str = "hann",
        preemphasis: float = 0.0,
        power: bool = False,
        floor: float = 1e-6,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})  # half precision would round the samples
        given = rate, frame, step, mels, low, high, mfcc, window, preemphasis, power, floor
        plain: list[Any] = [each.item() if isinstance(each, np.generic) else each for each in given]
        self.settings = AudioSettings(*plain)

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[int | None, ...]:
        settings, shape = self.settings, tuple(input_shape[1:])
        if not shape or shape[1:] not in ((), (1,)) or (shape[0] or np.inf) < settings.frame:
            raise WeightPoolError(
                f"Layer '{self.name}' is given samples of {shape}; give it one channel of at "
                f"least frame={settings.frame} samples, as in keras.Input(({settings.rate},))."
            )
        return input_shape[0], shape[0] and settings.frames_in(shape[0]), settings.features

    def call(self, inputs: Any) -> Any:
        self.compute_output_shape(inputs.shape)
        settings = self.settings
        # In float32, rounding errors from a loud tone would show in the quiet bands.
        waves = tf.cast(inputs[..., 0] if len(inputs.shape) == 3 else inputs, tf.float64)
        frames = tf.signal.frame(waves, settings.frame, settings.step)
        if settings.preemphasis:
            frames -= settings.preemphasis * tf.concat([frames[..., :1], frames[..., :-1]], -1)
        bins = tf.signal.rfft(frames * settings.window_weights, [settings.fft_size])
        powers = tf.square(tf.math.real(bins)) + tf.square(tf.math.imag(bins))
        bands = (powers if settings.power else tf.sqrt(powers)) @ settings.mel_matrix
        features = tf.math.log(bands + settings.floor)
        if settings.mfcc:
            features @= settings.cosines.T * settings.dct_gain
        return tf.cast(features, tf.float32)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **dataclasses.asdict(self.settings)}
