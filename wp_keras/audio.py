"""The layers that turn waveforms into features, in training as on the device."""

import dataclasses
from inspect import signature
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_graph.audio.settings import AudioSettings


class FrontEndLayer(keras.layers.Layer):
    """What both layers compute."""

    def __init__(self, settings: tuple[Any, ...], **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})  # half precision would round the samples
        plain: list[Any] = [n.item() if isinstance(n, np.generic) else n for n in settings]
        self.settings = AudioSettings(*plain)

    def get_config(self) -> dict[str, Any]:
        values = dataclasses.asdict(self.settings) | {"bands": self.settings.mels}
        taken = signature(SpectralFeatures if self.settings.is_sensor else AudioFeatures).parameters
        return super().get_config() | {name: values[name] for name in values if name in taken}

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[int | None, ...]:
        settings, shape = self.settings, tuple(input_shape[1:])
        channels = {1: 1, 2: shape[-1]}.get(len(shape)) if shape else None
        is_taken = channels == 1 or (channels and settings.is_sensor)
        if not is_taken or (shape[0] or np.inf) < settings.frame:
            wanted = "[samples, channels]" if settings.is_sensor else "one channel"
            raise WeightPoolError(
                f"Layer '{self.name}' is given samples of {shape}; give it {wanted} of at least "
                f"frame={settings.frame} samples."
            )
        frames = shape[0] and settings.frames_in(shape[0])
        return input_shape[0], frames, (channels or 1) * settings.features

    def call(self, inputs: Any) -> Any:
        settings, size = self.settings, self.compute_output_shape(inputs.shape)[-1]
        # In float32, rounding errors from a loud tone would show in the quiet bands.
        waves = tf.cast(inputs if len(inputs.shape) == 3 else inputs[..., None], tf.float64)
        frames = tf.signal.frame(tf.transpose(waves, [0, 2, 1]), settings.frame, settings.step)
        if settings.is_sensor:
            frames -= tf.reduce_mean(frames, -1, keepdims=True)
        if settings.preemphasis:
            frames -= settings.preemphasis * tf.concat([frames[..., :1], frames[..., :-1]], -1)
        bins = tf.signal.rfft(frames * settings.window_weights, [settings.fft_size])
        powers = tf.square(tf.math.real(bins)) + tf.square(tf.math.imag(bins))
        bands = (powers if settings.power else tf.sqrt(powers)) @ settings.mel_matrix
        features = tf.math.log(bands + settings.floor)
        if settings.mfcc:
            features @= settings.cosines.T * settings.dct_gain
        by_frame = tf.cast(tf.transpose(features, [0, 2, 1, 3]), tf.float32)
        return tf.reshape(by_frame, [tf.shape(by_frame)[0], tf.shape(by_frame)[1], size])


@keras.saving.register_keras_serializable(package="weight_pools")
class AudioFeatures(FrontEndLayer):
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
        given = rate, frame, step, mels, low, high, mfcc, window, preemphasis, power, floor
        super().__init__(given, **kwargs)


@keras.saving.register_keras_serializable(package="weight_pools")
class SpectralFeatures(FrontEndLayer):
    """A sensor's [samples, channels] -> [frames, channels * bands]: each channel's log spectrum.

        model = keras.Sequential([keras.Input((256, 3)), wp.SpectralFeatures(rate=200), ...])

    The samples may be in any units. Each frame's mean, such as gravity, is taken off. It becomes
    integer C code as `AudioFeatures` does, which explains the other arguments.

    Args:
        step: By default, half a frame.
        bands: Triangular, and evenly spaced from `low` to `high` hertz. By default each bin of
            the FFT is one, but for the first and the last.
        high: By default, half of `rate`.
    """

    def __init__(
        self,
        rate: int,
        frame: int = 128,
        step: int | None = None,
        bands: int | None = None,
        low: float = 0,
        high: float | None = None,
        window: str = "hann",
        power: bool = False,
        floor: float = 1e-6,
        **kwargs: Any,
    ) -> None:
        step, high = frame // 2 if step is None else step, rate / 2 if high is None else high
        given = rate, frame, step, 1 if bands is None else bands, low, high
        super().__init__((*given, None, window, 0.0, power, floor, True), **kwargs)
        if bands is None:
            bins = round((high - low) / rate * self.settings.fft_size)
            self.settings = dataclasses.replace(self.settings, mels=max(bins - 1, 1))
