"""The verdict: its rules, the doubts behind it, and whether it is true on unseen samples."""

from dataclasses import replace

import keras
import numpy as np
import pytest
from keras import layers
from scipy.special import softmax

import wp_runtime
from benchmarks import verdicts
from benchmarks.sensors import PROBLEMS
from tests.helpers.support import chain
from wp_common import WeightPoolWarning
from wp_common.data.loading import Data, Samples
from wp_common.losses import ClassLoss, Estimate
from wp_compress import compress, search
from wp_compress.judge import Judge
from wp_compress.sample_checks import doubts_of, lacks_close_calls
from wp_compress.samples import Split, blends
from wp_compress.verdict import Evidence, verdict_on
from wp_keras.graphs.importing import graph_of


def shown(loss, noise=0.1, **more):
    return Evidence("test", 1000, Estimate(loss, noise), **more)


DOUBTED = shown(0, doubts=["Too few."])


@pytest.mark.parametrize(
    ("held_out", "test", "name", "words"),
    [
        (shown(0.8), None, "within", ""),
        (shown(0.9), None, "unproven", "give about 4,000 samples"),
        (shown(0.999), None, "unproven", "a larger --accuracy-budget"),
        (shown(1.1), None, "unproven", "within its noise; a cause."),
        (shown(1.3), None, "over", "loses 1.30 +/- 0.10 points; a cause."),
        (shown(50, 49), None, "over", "loses 50.00"),  # a few samples, far off
        (shown(0.5), shown(0.5, counted=Estimate(10, 10.7)), "within", ""),  # one answer of ten
        (DOUBTED, None, "unproven", "Too few."),
        (DOUBTED, DOUBTED, "unproven", "Too few."),
        (DOUBTED, shown(0.5), "within", ""),
        (DOUBTED, shown(0.95), "unproven", "too near"),
        (DOUBTED, shown(1.05), "unproven", "too near"),
        (DOUBTED, shown(1.3), "over", "test samples lose 1.30"),
        (shown(0.9), shown(0.5), "within", ""),
        (shown(0.5), shown(1.05), "within", ""),
        (shown(0.5), shown(1.15), "unproven", "test samples lose 1.15"),
        (shown(0.5), shown(0.5, counted=Estimate(2, 0.3)), "over", "test samples lose 2.00"),
        (shown(0.5, worst_class=ClassLoss(3, 99, 0.8, 0.6, 0.05)), None, "over", "Class 3"),
        (shown(0.5, worst_class=ClassLoss(3, 9, 0.8, 0.6, 0.15)), None, "within", ""),
    ],
)
def test_the_rules(held_out, test, name, words):
    verdict = verdict_on(held_out, test, 1.0, "points", lambda: "a cause")
    assert verdict.name == name and words in verdict.reason
    assert bool(verdict.reason) == (name != "within")
    assert verdict.estimate.exceeds(1) == (name == "over" and "Class" not in words)


def softmax_of(*shape):
    """Its inputs are its logits."""
    return graph_of(chain(shape, layers.Softmax()))


def judged(logits, y=None):
    return Judge(softmax_of(*logits.shape[1:]), Samples([logits], y), [softmax(logits, axis=-1)])


def logits_of(y, classes=3):
    return 6 * np.eye(classes)[y] + np.random.default_rng(0).normal(size=(*y.shape, classes))


def test_without_labels_scores_that_are_far_off_count_as_a_loss():
    flat, other = 0.01 * np.random.default_rng(0).normal(size=(2, 1000, 3))
    assert judged(flat).estimate([softmax(flat + 0.7 * other, axis=1)]).loss > 2


def test_a_smaller_budget_needs_more_samples():
    judge = judged(logits_of(np.arange(200) % 3))
    [doubt] = doubts_of(judge, 1, "held-out")
    assert "200 held-out samples are too few" in doubt and "at least 300 samples" in doubt
    assert not doubts_of(judge, 2, "held-out")


@pytest.mark.parametrize(("count", "is_rare"), [(0, True), (12, True), (30, False)])
def test_a_rare_class_is_named(count, is_rare):
    y = np.where(np.arange(600) < count, 2, np.arange(600) % 2)
    doubts = doubts_of(judged(logits_of(y), y), 1, "held-out", ["cat", "dog", "owl"])
    named = [f"Too few samples to judge class 'owl' ({count} samples)"] * is_rare
    assert [doubt.partition(";")[0] for doubt in doubts] == named


@pytest.mark.parametrize("scale", [0.1, 1, 5])
def test_samples_that_keep_away_from_the_border_may_have_been_learnt(scale):
    def is_suspect(margins):
        judge = judged(scale * np.eye(2)[np.arange(len(margins)) % 2] * margins[:, None])
        return lacks_close_calls(judge, judge.exact)

    hard, easy = (np.abs(np.random.default_rng(0).normal(mean, 4, 2000)) for mean in (5, 14))
    assert not is_suspect(hard) and is_suspect(np.maximum(hard, 2)) and is_suspect(easy)


def test_blends_lie_between_samples_and_draw_a_rare_class_as_often():
    classes = (np.arange(100) < 3).astype(int)
    [x] = blends([classes[:, None].astype("float32")], classes)
    assert 0 <= x.min() <= x.max() <= 1 and np.mean(x > 0.5) == pytest.approx(0.5, abs=0.05)
    assert np.mean((x > 0.01) & (x < 0.99)) > 0.4


@pytest.mark.parametrize(
    ("trained", "validated", "kind", "held_out"),
    [(2000, 400, "validation", 400), (2000, 50, "held-out", 600), (200, 50, "validation", 50)],
)
def test_a_validation_split_is_judged_on_unless_it_is_too_small(trained, validated, kind, held_out):
    train, validation = Samples([np.zeros((trained, 2))]), Samples([np.ones((validated, 2))])
    split = Split(Data(train, validation=validation), softmax_of(2), 0.3, True)
    assert (split.kind, len(split.held_out)) == (kind, held_out) and not split.fitting.x[0].any()
    assert len(split.training()) == trained - held_out * (kind == "held-out")
    assert bool(split.unseen) == (kind == "held-out")


def test_a_detector_loses_a_share_of_its_objects_and_not_of_its_cells():
    y = np.zeros((400, 10, 10), int)
    y[:, 3, 4] = 1
    logits = 3 * logits_of(y, 2)
    blind = logits.copy()
    blind[:40, 3, 4] = 9, 0
    judge, outputs = judged(logits, y), [softmax(blind, axis=-1)]
    assert judge.measures[0].unit == "percent of the objects"
    assert judge.counted(outputs).loss == pytest.approx(10, abs=0.1)
    assert judge.estimate(outputs).loss == pytest.approx(10, abs=0.3)


def test_a_sparse_detector_keeps_its_objects():
    keras.utils.set_random_seed(0)
    x = np.random.default_rng(0).random((1400, 8, 8, 8)).astype("float32")
    hidden = [layers.Conv2D(16, 1, activation="relu") for _ in range(3)]
    model = chain((8, 8, 8), *hidden, head := layers.Conv2D(2, 1), layers.Softmax())
    gaps = np.diff(np.log(model(x)))
    gain = 10 / gaps.std()
    head.set_weights([gain * head.kernel.numpy(), np.array([gain * np.quantile(gaps, 0.99), 0])])
    result = compress(model, x[:1000], epochs=0, accuracy_budget=3)
    found = np.argmax(model(x[1000:]), axis=-1) == 1
    [ours] = wp_runtime.run(result.conversion.model, x[1000:]).real_outputs
    assert np.mean(ours.argmax(axis=-1)[found]) > 0.85
    assert 0.85 < result.objects.recall <= 1 and result.as_dict()["objects"]["cells"] > 100
    assert f"recall {result.objects.recall:.1%}, precision" in result.summary


STROKES = PROBLEMS["clear strokes"]
LEARNT, FRESH = STROKES.samples(1, 400), STROKES.samples(2, 1500)


@pytest.fixture(scope="module")
def crammed():
    return STROKES.trained(*LEARNT, epochs=40, seed=0)


def true_loss(model, result):
    return verdicts.true_loss(STROKES, model, result.conversion.model, STROKES.samples(3, 4000))[0]


def test_learnt_samples_give_a_careful_choice_and_every_voice_says_unproven(crammed):
    with pytest.warns(WeightPoolWarning, match="is unproven.*not trained on") as said:
        result = compress(crammed, LEARNT, epochs=0)
    report = result.as_dict()
    assert (report["verdict"], report["within_budget"]) == ("unproven", False)
    assert "UNPROVEN" in result.summary and "within the budget" not in result.summary
    assert report["verdict_reason"] in result.summary and result.verdict.reason in str(
        said[-1].message
    )
    assert true_loss(crammed, result) < 1


@pytest.mark.parametrize("split", ["val", "test"])
def test_unseen_samples_beside_them_prove_the_budget(crammed, split):
    data = {"x": LEARNT[0], "y": LEARNT[1], f"x_{split}": FRESH[0], f"y_{split}": FRESH[1]}
    result = compress(crammed, data, epochs=0)
    assert result.within_budget and f"on 1,500 {split}" in result.summary
    assert true_loss(crammed, result) < 1.2


def test_a_fine_tuned_model_that_the_test_split_refutes_gives_way(crammed, monkeypatch):
    def trained(choices, budget, start, epochs, train, allowed):
        """It passed on the held-out samples by luck."""
        ruined = train.__self__._trials.untrained(choices.frontier()[0])
        return [replace(ruined, trained=True, estimate=Estimate(0, 0), worst_class=None)]

    monkeypatch.setattr(search, "trained", trained)
    (x, y), (x_test, y_test) = FRESH, STROKES.samples(4, 1000)
    with pytest.warns(WeightPoolWarning, match="fine-tuned model is dropped"):
        result = compress(crammed, {"x": x, "y": y, "x_test": x_test, "y_test": y_test})
    assert result.verdict.name != "over" and true_loss(crammed, result) < 1.2


def test_the_summary_does_not_vouch_for_a_rare_class(crammed):
    x, y = FRESH
    rows = (y != 4) | (np.cumsum(y == 4) < 20)
    with pytest.warns(WeightPoolWarning, match="Too few samples to judge class 4"):
        result = compress(crammed, (x[rows], y[rows]), epochs=0)
    assert result.verdict.name == "unproven" and "No class lost" not in result.summary


def test_the_benchmark_scores_each_run_and_resumes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(verdicts, "_STEPS", 200)
    monkeypatch.setattr(verdicts, "_EPOCHS", (0,))
    line = ["faults", "--counts", "50", "--folder", str(tmp_path)]
    verdicts.main(line)
    first = capsys.readouterr().out
    verdicts.main(line)
    assert first.count("faults 50") == 3 and first.endswith(table := capsys.readouterr().out)
    assert "|Called`unproven`|3|0|3|0|3|" in table.replace(" ", "")
