"""`compress` and `wp-convert --data` on small float models."""

import json

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_runtime
from tests.helpers.pages import plotted_points
from tests.helpers.support import chain, compiled, digits, op_kinds, small_classifier
from wp_cli import convert
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Data, Samples
from wp_compress import compress, search
from wp_graph.formats.tflite import read_model
from wp_keras.training import checkpoints

X, Y = digits()
DIGITS = Data(Samples([X[:1280]], Y[:1280]), Samples([X[1280:]], Y[1280:]))
NOISE = np.random.default_rng(0).normal(size=(1500, 8)).astype("float32")
SIGNALS = np.tanh(NOISE @ np.random.default_rng(1).normal(size=(8, 64))).astype("float32")


@pytest.fixture(scope="module")
def classifier():
    model = compiled(small_classifier())
    model.fit(X[:1280], Y[:1280], epochs=8, verbose=0)
    return model


def regressor(width=64):
    keras.utils.set_random_seed(0)
    return chain((64,), layers.Dense(width, "relu"), layers.Dense(width, "relu"), layers.Dense(4))


def terms_of(result):
    return [layer.terms for layer in result.conversion.report.layers if layer.pooled]


def variance_lost(content, model, x):
    [codes], [tensor] = wp_runtime.run(content, x).outputs, read_model(content).outputs
    exact = np.asarray(model(x))
    error = (codes.astype(float) - tensor.zero_point) * tensor.scale - exact
    return 100 * np.square(error).mean() / exact.var(axis=0).mean()


def test_an_easy_task_comes_out_at_one_term(classifier, terms_only):
    result = compress(classifier, DIGITS)
    assert set(terms_of(result)) == {1} and result.within_budget
    assert result.accuracy > result.accuracy_before - 0.015


def test_with_channels_to_remove_it_is_no_slower_than_at_one_term(classifier):
    result = compress(classifier, DIGITS, board="nucleo_f207zg")
    one_term = compress(classifier, DIGITS, board="nucleo_f207zg", terms=1, epochs=0)
    assert result.conversion.report.cycles <= one_term.conversion.report.cycles
    assert result.within_budget and result.accuracy > result.accuracy_before - 0.015


def test_dense_layers_alone_keep_each_budget_on_unseen_samples():
    model, sizes = regressor(128), []
    for budget in (2, 8):
        result = compress(model, SIGNALS[:1000], accuracy_budget=budget, epochs=0, optimize="size")
        assert terms_of(result) and result.within_budget and result.accuracy is None
        lost = variance_lost(result.conversion.model, model, SIGNALS[1000:])
        assert 0.4 * budget < lost < 1.15 * budget
        assert result.output_error == pytest.approx(lost, rel=0.2)
        sizes.append(result.conversion.report.file_bytes)
    assert sizes[0] > sizes[1]


def test_the_command_needs_no_labels_and_plots_other_budgets(classifier, tmp_path, capsys):
    classifier.save(tmp_path / "float.h5")
    np.save(tmp_path / "x.npy", X[:1000])
    line = f"{tmp_path}/float.h5 --data {tmp_path}/x.npy --epochs 0 --report {tmp_path}/r.html"
    assert convert.main([*line.split(), "--json", "--keep-int8", "third"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["within_budget"] is True and 0 < report["output_error"] < 5
    terms = {layer["name"]: layer["terms"] for layer in report["layers"]}
    assert terms["third"] is None and terms["second"] >= 1
    exact = np.mean(np.argmax(classifier(X[1280:]), axis=1) == Y[1280:])
    assert wp_runtime.run(tmp_path / "float.tflite", DIGITS.test).accuracy > exact - 0.015
    [chosen] = [each for each in report["tradeoffs"] if each["chosen"]]
    assert chosen["file_bytes"] == report["file_bytes"] and len(report["tradeoffs"]) > 2
    assert len(plotted_points((tmp_path / "r.html").read_text())) == 2 * len(report["tradeoffs"])


def test_the_test_split_chooses_nothing_but_can_refute_the_estimate():
    model, train = regressor(32), Samples([SIGNALS[:1000]])
    options = {"epochs": 0, "accuracy_budget": 3, "pool_dense": True}
    fair = compress(model, Data(train, Samples([SIGNALS[1000:]])), **options)
    unlike = Samples([np.random.default_rng(2).uniform(-1, 1, (500, 64))])
    with pytest.warns(WeightPoolWarning, match="test samples lose"):
        refuted = compress(model, Data(train, unlike), **options)
    assert fair.conversion.model == refuted.conversion.model
    assert fair.within_budget and not refuted.within_budget


@pytest.mark.parametrize(
    "stack",
    [
        lambda: [layers.DepthwiseConv2D(3), layers.MaxPooling2D()],
        lambda: [layers.Conv2D(2, 3), layers.Flatten(), layers.Dense(3)],
    ],
    ids=["nothing to pool", "nothing worth it"],
)
def test_a_model_with_no_pooled_layer_converts_and_converts_again(stack, tmp_path):
    keras.utils.set_random_seed(0)
    model = chain((8, 8, 1), *stack())
    result = compress(model, X[:1200], optimize="size")
    assert "WP_CONV" not in op_kinds(result.conversion.model) and result.within_budget
    assert variance_lost(result.conversion.model, model, X[1200:]) < 0.2
    assert "No layer is pooled" in wp_convert.html_report(result.conversion.report)
    result.save(tmp_path / "a.tflite", tmp_path / "a.keras")
    assert (
        wp_convert.convert(tmp_path / "a.keras", optimize="size").model == result.conversion.model
    )


def test_a_board_too_small_for_the_budget_gets_the_best_that_fits():
    with pytest.warns(WeightPoolWarning) as said:
        result = compress(
            regressor(640), SIGNALS[:600], epochs=0, accuracy_budget=0.1, board="nucleo_f103rb"
        )
    assert any("budget of 0.1 is not met" in str(each.message) for each in said)
    assert result.within_budget is False and result.estimated_loss > 0.1
    assert 100_000 < result.conversion.report.flash_bytes <= 128 << 10


def test_fixed_terms_pool_what_is_asked_and_say_when_they_miss_the_budget():
    with pytest.warns(WeightPoolWarning, match="give more --terms"):
        result = compress(regressor(), SIGNALS, terms=1, epochs=0)
    assert terms_of(result) == [1, 1, 1] and result.within_budget is False


def test_training_with_batch_norm_active_keeps_the_budget_too(
    classifier, terms_only, monkeypatch, caplog
):
    monkeypatch.setattr(search, "_gains", lambda *_: True)  # though it passes with no training
    monkeypatch.setattr(search, "best", lambda tried, _: tried[-1])
    caplog.set_level("INFO")
    result = compress(classifier, DIGITS, epochs=4, accuracy_budget=2)
    assert set(terms_of(result)) == {1} and result.accuracy > result.accuracy_before - 0.02
    assert "fine-tuned: terms int8 1 1 int8;" in caplog.text


def test_a_run_resumes_at_its_stage_and_refuses_another_runs_folder(tmp_path, monkeypatch):
    begun, begin = [], checkpoints.Checkpoints.on_train_begin

    def interrupting(self, logs=None):
        begun.append(self)
        if len(begun) == 2:
            raise KeyboardInterrupt
        begin(self, logs)

    def run(x=SIGNALS[:600]):
        options = {"epochs": 2, "accuracy_budget": 4, "optimize": "size", "pool_dense": True}
        return compress(model, x, checkpoint=tmp_path, **options)

    model = regressor(32)
    monkeypatch.setattr(checkpoints.Checkpoints, "on_train_begin", interrupting)
    monkeypatch.setattr(search, "_gains", lambda *_: True)  # so that there is a second stage
    (notes := tmp_path / "notes.txt").write_text("the user's own")
    with pytest.raises(KeyboardInterrupt):
        run()
    with pytest.raises(WeightPoolError, match="other options"):
        run(SIGNALS[600:1200])
    assert run().within_budget and len(begun) == 3 and list(tmp_path.iterdir()) == [notes]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"accuracy_budget": float("nan")}, "0 or more points"),
        ({"epochs": -1}, "epochs is -1"),
        ({"terms": 6}, "0 to 5"),
        ({"optimize": "both"}, "speed, size"),
        ({"keep_int8": ["typo"]}, "no layer 'typo'"),
        ({"search_bits": "layer"}, "needs class labels"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(WeightPoolError, match=message):
        compress(regressor(), SIGNALS, **options)
