"""The layers against tf.signal and NumPy's FFT, and the integer front end against those."""

import dataclasses

import keras
import numpy as np
import pytest
import tensorflow as tf

import wp_keras as wp
from benchmarks import harness, inputs
from benchmarks.signals import frame_cycles
from benchmarks.speech import spoken
from wp_common import WeightPoolError
from wp_convert.targets import BARE_CORES, BOARDS
from wp_graph.audio.front_end import FrontEnd, pcm_of
from wp_graph.quantization import Quantization

SETTINGS = {
    "default": {},
    "mfcc": {"mfcc": 10},
    "wake word": {"frame": 1024, "step": 512, "low": 0, "high": 8000, "window": "hamming"}
    | {"preemphasis": 31 / 32, "power": True, "floor": 1e-3},
    "power": {"frame": 400, "step": 160, "mels": 64, "high": 7600, "power": True},
    "odd": {"rate": 8000, "frame": 255, "step": 300, "mels": 20, "mfcc": 13, "preemphasis": 0.97},
    "empty bands": {"frame": 32, "step": 200, "mels": 30, "low": 300},
}
LENGTH = 16000


def signals():
    rng, time = np.random.default_rng(0), np.arange(LENGTH) / 16000
    speech = spoken("she sells sixty fresh shells, by the sea")[:LENGTH]
    noise = rng.uniform(-1, 1, LENGTH)
    waves = {
        "speech": [speech, speech / 100, speech + noise / 300],
        "noise": [noise / 10, noise / 1000, noise / 20000],
        "silence": [0 * time],
        "full scale": [
            *(noise, np.sign(noise), 20 * speech, np.sin(2 * np.pi * 440.3 * time)),
            np.sign(np.sin(2 * np.pi * 331.7 * time)),
        ],
    }
    return {name: pcm_of(np.array(each)) / np.float32(32768) for name, each in waves.items()}


def by_tf_signal(waves, s):
    frames = tf.signal.frame(tf.cast(waves, tf.float64), s.frame, s.step)
    frames -= s.preemphasis * tf.concat([frames[..., :1], frames[..., :-1]], axis=-1)
    window = getattr(tf.signal, f"{s.window}_window")
    spectra = tf.abs(tf.signal.stft(frames, s.frame, s.frame, window_fn=window))[:, :, 0]
    bands = tf.signal.linear_to_mel_weight_matrix(
        s.mels, spectra.shape[-1], s.rate, s.low, s.high, tf.float64
    )
    logs = tf.math.log(spectra ** (1 + s.power) @ bands + s.floor)
    return tf.signal.mfccs_from_log_mel_spectrograms(logs)[..., : s.mfcc] if s.mfcc else logs


@pytest.mark.parametrize("name", SETTINGS)
def test_the_layer_and_the_graph_agree_with_tf_signal(name):
    layer, waves = wp.AudioFeatures(**SETTINGS[name]), np.vstack([*signals().values()])
    wanted = by_tf_signal(waves, layer.settings)
    assert layer.compute_output_shape(waves.shape) == wanted.shape
    np.testing.assert_allclose(layer(waves), wanted, atol=1e-4, rtol=0)
    np.testing.assert_allclose(layer.settings.in_float(waves), wanted, atol=1e-4, rtol=0)


def on_its_grid(name):
    """A front end, and the quantization that calibration on speech gives it."""
    settings = wp.AudioFeatures(**SETTINGS[name]).settings
    seen = settings.in_float(signals()["speech"])
    return FrontEnd.of(settings, LENGTH), Quantization.covering(seen.min(), seen.max())


@pytest.mark.parametrize("name", SETTINGS)
def test_integer_features_are_within_a_step_of_the_float_ones(name):
    front, grid = on_its_grid(name)
    for kind, waves in signals().items():
        exact = np.asarray(by_tf_signal(waves, front.settings)) / grid.scale + grid.zero_point
        errors = np.abs(front.codes(waves, *grid) - np.clip(exact, -128, 127))
        assert (errors <= 1).mean(axis=(1, 2)).min() >= 0.99, kind


def test_every_core_gives_the_bytes_of_numpy():
    waves = np.vstack([*signals().values()])
    # What is most likely to overflow: both ends of int16, held or in turn.
    waves = np.vstack([waves, [[-1] * LENGTH], [[1] * LENGTH], [[-1, 1] * (LENGTH // 2)]])
    programs, wanted = [], []
    for name in SETTINGS:
        front, grid = on_its_grid(name)
        frames = pcm_of(waves[:, 3000 : 3000 + front.settings.frame])
        fine = grid._replace(scale=grid.scale / 4)
        programs.append(inputs.of_frames(front, *fine, frames))
        wanted.append(front.codes(frames / 32768, *fine).ravel())
        assert len(np.unique(wanted[-1])) > 30
    for name in SENSORS:
        layer, x, _, front, grid = sensor_case(name)
        fine, rows = grid._replace(scale=grid.scale / 2), slice(layer.settings.frame)
        programs.append(inputs.of_frames(front, *fine, shaking()[:, rows]))
        wanted.append(front.codes(x[:, rows], *fine).ravel())
    for board, outputs in harness.outputs_on(programs, BARE_CORES).items():
        for name, [ours], theirs in zip([*SETTINGS, *SENSORS], outputs, wanted, strict=True):
            np.testing.assert_array_equal(ours, theirs, f"{name} on {board.name}")


def test_a_frame_of_1024_samples_keeps_to_its_cycles():
    most = {BOARDS["cortex-m4"]: 150_000, BOARDS["cortex-m0plus"]: 700_000}
    for board, cycles in frame_cycles([*most]).items():
        assert max(cycles) <= most[board]


@pytest.mark.parametrize(
    "wrong",
    [
        {"high": 9000},
        {"low": 4000},
        {"frame": 8192},
        {"step": 0.5},
        {"mfcc": 41},
        {"floor": 0},
        {"window": "blackman"},
        {"preemphasis": 1},
        {"power": 2},
    ],
    ids=str,
)
def test_a_setting_out_of_range_is_named(wrong):
    with pytest.raises(WeightPoolError, match=f"has {next(iter(wrong))}=.*; give"):
        wp.AudioFeatures(**wrong)


@pytest.mark.parametrize("shape", [(400,), (16000, 2)])
def test_the_layer_needs_one_channel_and_one_frame(shape):
    with pytest.raises(WeightPoolError, match="one channel of at least frame=480"):
        wp.AudioFeatures()(keras.Input(shape))


SENSORS = {
    "every bin": {"rate": 200},
    "bands": {"rate": 833, "frame": 201, "step": 250, "bands": 12, "low": 5, "high": 300},
    "power": {"rate": 3200, "frame": 512, "window": "hamming", "power": True, "floor": 1e-3},
}
RAW_SCALE = (1 / 8192, -1 / 16.4, 4.0)  # in g, in degrees a second, and in pascals


def shaking():
    """Counts, from a hum of a few on a large offset to a square wave from end to end."""
    rng, time = np.random.default_rng(0), np.arange(1024)[:, None]
    hum = np.sin(time * [0.31, 0.9, 2.2]) + rng.normal(0, 0.2, (1024, 3))
    waves = [size * hum + [8192, -40, 25331] for size in (0, 3, 100, 3000)]
    waves += [rng.uniform(-32768, 32768, hum.shape), 32767 * np.sin(time * [0.2, 1.1, 3.0])]
    return np.clip(np.rint([*waves, 40000 * np.sign(hum)]), -32768, 32767).astype(np.int16)


def by_numpy(x, s):
    """[wave, frame, channel * band]. Where each bin is a band, this is nothing but the FFT."""
    frames = np.stack([x[:, n : n + s.frame] for n in range(0, 1025 - s.frame, s.step)], axis=1)
    frames = (frames - frames.mean(axis=2, keepdims=True, dtype=float)).swapaxes(2, 3)
    window = {"hann": np.hanning, "hamming": np.hamming}[s.window](s.frame | 1)[: s.frame]
    bins = np.abs(np.fft.rfft(frames * window, s.fft_size)) ** (1 + s.power)
    bands = bins[..., 1:-1]
    if s.mels < bands.shape[-1]:
        hertz = np.fft.rfftfreq(s.fft_size, 1 / s.rate)
        edges = np.linspace(s.low, s.high, s.mels + 2)
        bands = (
            bins @ np.array([np.interp(hertz, edges, row) for row in np.eye(len(edges))[1:-1]]).T
        )
    return np.log(bands + s.floor).reshape(*frames.shape[:2], -1)


def sensor_case(name):
    layer, x = wp.SpectralFeatures(**SENSORS[name]), (shaking() * RAW_SCALE).astype(np.float32)
    wanted = by_numpy(x, layer.settings)
    front = dataclasses.replace(FrontEnd.of(layer.settings, 1024, 3), raw_scale=RAW_SCALE)
    return layer, x, wanted, front, Quantization.covering(wanted[1:].min(), wanted.max())


@pytest.mark.parametrize("name", SENSORS)
def test_spectra_agree_with_numpys_fft_in_float_and_within_a_step_in_integers(name):
    layer, x, wanted, front, grid = sensor_case(name)
    copy = wp.SpectralFeatures.from_config(layer.get_config())
    assert copy(keras.Input(x.shape[1:])).shape[1:] == wanted.shape[1:]
    np.testing.assert_allclose(copy(x), wanted, atol=1e-4, rtol=0)
    in_graph = layer.settings.in_float(x).reshape(wanted.shape)
    np.testing.assert_allclose(in_graph, wanted, atol=1e-4, rtol=0)
    exact = np.clip(wanted / grid.scale + grid.zero_point, -128, 127)
    assert (np.abs(front.codes(x, *grid) - exact) <= 1).mean(axis=(1, 2)).min() >= 0.99


@pytest.mark.parametrize("wrong", [{"bands": 64}, {"high": 101}, {"frame": 8}], ids=str)
def test_a_sensors_setting_out_of_range_is_named(wrong):
    with pytest.raises(WeightPoolError, match=f"SpectralFeatures has {next(iter(wrong))}=.*; give"):
        wp.SpectralFeatures(200, **wrong)
