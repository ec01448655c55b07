"""Budgets and ranges for denoisers, anomaly scores, and outputs that say nothing."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_runtime
from benchmarks.sensors import machine, with_score
from tests.fuzzers.originals import as_tflite
from tests.helpers.support import chain
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.losses import variance_lost
from wp_compress import compress

NOISE = np.random.default_rng(0).normal(size=(1500, 16)).astype("float32")


def on_device(result, x):
    return wp_runtime.run(result.conversion.model, x).real_outputs[0]


def through(matrix, width=96):
    """Three wide layers that multiply by the matrix."""
    size, rng = len(matrix), np.random.default_rng(1)
    first, second = (np.linalg.qr(rng.normal(size=(width, width)))[0] for _ in range(2))
    model = chain((size,), *(layers.Dense(n, use_bias=False) for n in (width, width, size)))
    model.set_weights([matrix @ first[:size], second, (first[:size] @ second).T])
    return model


@pytest.mark.parametrize(("kept", "has_targets", "gain"), [(8, 0, 1), (2, 0, 50), (2, 1, 1)])
def test_a_denoiser_loses_under_the_decibels_that_it_is_allowed(kept, has_targets, gain):
    """The signal has `kept` of 48 dimensions, so the model gains 8 or 14 dB."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(48, kept)))[0].T
    clean = rng.normal(size=(2000, kept)) @ basis
    x = (clean + rng.normal(0, 0.6 * clean.std(), clean.shape)).astype("float32")
    model, clean = through(gain * basis.T @ basis), gain * clean
    data = (x[:1200], clean[:1200]) if has_targets else x[:1200]
    result = compress(model, data, epochs=0, optimize="size")
    before, after = (
        np.square(y - clean[1200:]).mean() for y in (model(x[1200:]), on_device(result, x[1200:]))
    )
    lost = 10 * np.log10(after / before)
    assert result.within_budget and lost < 0.4 and "steps of 0.3 dB" in result.summary
    said = float(result.summary.split("grows by about ")[1].split()[0])
    assert said == pytest.approx(lost, abs=0.08)


@pytest.mark.parametrize("targets", ["clean", "masks", None])
def test_a_mask_is_judged_by_the_signal_that_it_leaves(targets):
    rng = np.random.default_rng(0)
    x = np.abs(rng.normal(size=(8000, 32))).astype("float32") * np.geomspace(4, 1, 32, dtype="f")
    model = through(8 * rng.normal(size=(32, 32)) / 32, 64)
    model.add(layers.Activation("sigmoid"))
    mask = np.asarray(model(x))
    ideal = mask + rng.normal(size=x.shape) * np.sqrt(mask * (1 - mask) / (50 if targets else 2))
    clean = ideal * x
    data = (x[:4000], (clean if targets == "clean" else ideal)[:4000]) if targets else x[:4000]
    result = compress(model, data, epochs=0, optimize="size")
    before, after = (np.square(m * x - clean)[4000:].mean() for m in (mask, on_device(result, x)))
    said = float(result.summary.split("grows by about ")[1].split()[0])
    lost = 10 * np.log10(after / before)
    assert result.within_budget and lost < 0.4 and said == pytest.approx(lost, abs=0.08)
    assert ("steps of 0.3 dB" in result.summary) == bool(targets)


@pytest.mark.parametrize("wear", [2, 3, 30])
def test_a_score_that_is_calibrated_on_normal_samples_catches_faults(wear):
    rng = np.random.default_rng(0)
    normal, faults = (machine(rng, 1000, each)[0].astype("float32") for each in (1, wear))
    basis = np.linalg.svd(normal, full_matrices=False)[2][:3]
    coder = chain((24,), layers.Dense(3, use_bias=False), layers.Dense(24, use_bias=False))
    coder.set_weights([basis.T, basis])
    result = compress(model := with_score(coder), normal, epochs=0)
    limit = 1.2 * np.max(model(normal))
    wanted = np.mean(np.asarray(model(faults)) > limit)
    assert result.within_budget and np.mean(on_device(result, faults) > limit) > wanted - 0.03
    assert wanted > 0.5 and on_device(result, normal).max() < limit


@pytest.mark.parametrize(("head", "bias"), [("sigmoid", [-9]), ("softmax", [9, 0, 0])])
def test_samples_that_never_trigger_a_detector_are_named_and_pool_nothing(head, bias):
    keras.utils.set_random_seed(0)
    hidden = [layers.Dense(128, "relu") for _ in range(2)]
    model = chain((16,), *hidden, last := layers.Dense(len(bias), head))
    last.bias.assign(bias)
    with pytest.warns(WeightPoolWarning, match="unproven. The held-out samples never trigger"):
        result = compress(model, NOISE, optimize="size")
    assert result.output_error < 1
    reasons = {layer.unpooled_reason for layer in result.conversion.report.layers}
    assert "too few samples to judge" in reasons
    assert not any(layer.pooled for layer in result.conversion.report.layers)


def test_a_constant_output_is_named_and_counts_against_its_size():
    model = chain((16,), dead := layers.Dense(8, "relu"), last := layers.Dense(2))
    dead.bias.assign(np.full(8, -99))
    last.bias.assign([0.3, 0.7])
    with pytest.warns(WeightPoolWarning, match="unproven. The model gives the same output"):
        result = compress(model, NOISE, epochs=0)
    assert result.output_error < 0.01 and result.estimated_loss < 0.01


def test_the_noise_of_a_loss_includes_that_of_the_variance():
    exact, errors = np.random.default_rng(0).normal(size=(2, 400, 40, 1))
    found = [variance_lost(a + 0.1 * b, a) for a, b in zip(exact, errors, strict=True)]
    losses, noises = np.transpose(found)
    assert noises.mean() == pytest.approx(losses.std(), rel=0.15)
    assert np.mean([each.exceeds(1) for each in found]) < 0.06


def test_fixed_terms_hold_out_enough_for_a_verdict():
    result = compress(
        through(np.tri(16)[::-1], 16), NOISE[:400], terms=5, epochs=0, accuracy_budget=9
    )
    assert result.within_budget and "on 120 held-out samples" in result.summary


def test_a_given_files_own_rounding_is_named_as_the_cause(tmp_path):
    keras.utils.set_random_seed(0)
    x = keras.Input((16,))
    boxes, scores = (layers.Dense(3, "sigmoid")(x) for _ in range(2))
    model = keras.Model(x, layers.Concatenate()([48 * boxes, scores]))
    (path := tmp_path / "int8.tflite").write_bytes(*as_tflite(model, ["int8"], [NOISE[:200]]))
    with pytest.warns(WeightPoolWarning, match="not met.*the given model's own int8 rounding"):
        compress(path, NOISE, epochs=0)


def test_a_pooled_model_that_converting_ruins_on_the_data_is_refused():
    pooled = compress(through(np.tri(16), 16), 0.7 * NOISE, terms=5, epochs=0).pooled
    assert compress(pooled, 0.7 * NOISE).verdict is None
    with pytest.raises(WeightPoolError, match=r"Keras, converting loses .*leave out --data"):
        compress(pooled, NOISE + 2)
