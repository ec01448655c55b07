"""A budget in the user's own measure, and the confusion matrix."""

import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_runtime
from tests.helpers.support import chain
from wp_common import WeightPoolError
from wp_compress import compress
from wp_compress.measures import Metric

RNG = np.random.default_rng(0)
X = RNG.normal(size=(4000, 32)).astype("float32")


def network(activation=None):
    model = chain((32,), layers.Dense(64, "relu"), layers.Dense(3, activation))
    rng = np.random.default_rng(1)
    model.set_weights([rng.normal(0, 0.3, each.shape) for each in model.get_weights()])
    return model


def less_error(targets, outputs):
    return -1000 * np.abs(targets - outputs).mean()


def test_each_budget_is_spent_and_kept_in_the_metrics_own_units():
    model, sizes = network(), []
    y = np.asarray(exact := model(X)) + RNG.normal(0, 0.3, (len(X), 3))
    for budget in (30, 200):
        options = {"accuracy_budget": budget, "epochs": 0, "optimize": "size"}
        result = compress(model, (X[:2000], y[:2000]), metric=less_error, **options)
        [ours] = wp_runtime.run(result.conversion.model, X[2000:]).real_outputs
        lost = less_error(y[2000:], exact[2000:]) - less_error(y[2000:], ours)
        assert result.within_budget and 0.4 * budget < lost < 1.1 * budget
        assert "The metric goes from -2" in result.summary
        sizes.append(result.conversion.report.file_bytes)
    assert sizes[0] > sizes[1]


def test_the_bootstrap_gives_the_noise_of_a_paired_difference():
    y, exact, errors = np.random.default_rng(2).normal(size=(3, 2000, 1))
    gaps = 1000 * (np.abs(y - exact - errors) - np.abs(y - exact))
    loss, noise = Metric(less_error, [exact], y).estimate([exact + errors])
    assert loss == pytest.approx(gaps.mean())
    assert noise == pytest.approx(gaps.std() / np.sqrt(len(gaps)), rel=0.25)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((X, X[:, :3]), {"accuracy_budget": None}, "give accuracy_budget in its units"),
        ((X, X[:, :3]), {"metric": "f1"}, r"give f\(targets, outputs\)"),
        ((X, X[:, :3]), {"metric": np.subtract}, "make it give one number"),
        ((X, X[:, :3]), {"metric": lambda *_: np.nan}, "finite number"),
        (X, {}, "needs targets"),
    ],
)
def test_a_metric_that_cannot_work_is_refused(data, options, message):
    usual = {"metric": less_error, "accuracy_budget": 1, "epochs": 0, "terms": 0}
    with pytest.raises(WeightPoolError, match=message):
        compress(network(), data, **usual | options)


def test_samples_that_may_have_been_learnt_cannot_judge_a_metric():
    scores = np.asarray((model := network("softmax"))(X))
    sure = scores.max(axis=1) > 0.7
    data = X[sure], scores[sure].argmax(axis=1)
    with pytest.raises(WeightPoolError, match="may have learnt these samples"):
        compress(model, data, metric=lambda y, p: np.mean(p.argmax(1) == y), accuracy_budget=0.01)


def test_the_confusion_matrix_counts_the_files_answers_and_escapes_names():
    model = network("softmax")
    y = np.argmax(np.log(model(X)) + RNG.gumbel(size=(len(X), 3)), axis=1)
    data = {"x": X[:1000], "y": y[:1000], "x_test": X[1000:], "y_test": y[1000:]}
    result = compress(model, data, epochs=0, terms=0, class_names=["cat", "<b>dog", "owl"])
    said = wp_runtime.run(result.conversion.model, X[1000:]).outputs[0].argmax(axis=1)
    wanted = np.histogram2d(y[1000:], said, 3)[0].astype(int).tolist()
    assert result.as_dict()["confusion"] == wanted
    assert result.confusion_table().splitlines()[2].split() == ["1", "<b>dog", *map(str, wanted[1])]
    page = wp_convert.html_report(result.conversion.report, outcome=result)
    assert "1 &lt;b&gt;dog" in page.partition("Confusion matrix")[2] and "<b>dog" not in page
