"""The steps of the search for a budget: on losses that are given, and on a small network."""

import keras
import numpy as np
import pytest
from keras import layers

from wp_common.data.loading import Data, Samples
from wp_common.losses import Estimate
from wp_common.task import NUMBERS, Task
from wp_compress import compress, search
from wp_compress.frontier import Choice
from wp_compress.recipe import Recipe
from wp_compress.samples import Split
from wp_compress.source_model import SourceModel
from wp_compress.trials import Trial, Trials
from wp_convert.options import CompressOptions
from wp_convert.schedule.prices import Price
from wp_graph.executor import predict
from wp_keras import copying
from wp_keras.graphs.importing import KerasImporter


class Ladder:
    """Choices whose harm halves with every eight steps of cost."""

    def __init__(self):
        self.steps = [
            Choice({"a": n + 1}, 64 / 2 ** (n / 8), Price(0, 0, 0), 20 + n) for n in range(97)
        ]

    def frontier(self):
        return self.steps

    def cheapest(self, most_harm):
        return next(
            (step for step in self.steps if step.predicted_loss <= most_harm), self.steps[-1]
        )


def trial(choice, loss, noise=0.0):
    return Trial(choice, None, trained=True, estimate=Estimate(loss, noise))


@pytest.mark.parametrize("rate", [0.05, 0.3, 1, 4, 20])
@pytest.mark.parametrize("floor", [0, 0.5])
def test_a_few_trials_end_near_the_cheapest_choice_that_passes(rate, floor):
    ladder = Ladder()
    tried = search.untrained(
        ladder, 1.0, lambda choice: trial(choice, floor + rate * choice.predicted_loss)
    )
    best, ideal = search.best(tried, 1.0), ladder.cheapest((1 - floor) / rate)
    assert best.passes(1.0) and best.choice.cost <= ideal.cost + 3
    assert len({each.choice.cost for each in tried}) == len(tried) <= 6


def test_where_nothing_passes_the_least_harmful_is_tried_and_kept():
    tried = search.untrained(
        ladder := Ladder(), 1.0, lambda choice: trial(choice, 2 + choice.predicted_loss)
    )
    assert search.best(tried, 1.0).choice is ladder.steps[-1]


def test_blends_do_not_outweigh_a_real_loss():
    near, far, kept = (trial(Ladder().steps[0], loss) for loss in (1.38, 2.98, 0.2))
    near.on_blends, far.on_blends, kept.on_blends = (Estimate(each, 0) for each in (9, 3, 12))
    assert search.best([far, near], 1.0) is near and search.best([far, near, kept], 1.0) is kept
    careful = trial(Ladder().steps[9], 2.98)
    far.on_blends, careful.on_blends = Estimate(2, 0), Estimate(0.5, 0)
    assert search.best([far, careful], 1.0) is careful


def test_noise_counts_against_a_trial_and_blends_stand_in_for_that_of_few_samples():
    step = Ladder().steps[0]
    assert trial(step, 0.8, 0.1).passes(1) and not trial(step, 0.8, 0.3).passes(1)
    few = trial(step, 0.45, 5)
    assert not few.passes(1)
    few.on_blends = Estimate(0.8, 0.1)
    assert few.passes(1) and not few.passes(0.9)


def test_a_trial_that_fails_once_it_is_measured_in_full_gives_way_to_the_next():
    cheap, dear = (trial(step, 0.5) for step in Ladder().steps[:2])

    def finish(each):
        each.estimate = Estimate(1.2 if each is cheap else 0.6, 0)
        return each

    assert search.settled([dear, cheap], 1.0, finish) is dear and dear.estimate.loss == 0.6


@pytest.mark.parametrize(("gain", "goes"), [(10, "cheaper"), (2, "dearer")])
def test_stages_of_training_share_the_epochs_and_follow_the_loss(gain, goes):
    ladder, spent = Ladder(), []

    def train(choice, epochs):
        spent.append(epochs)
        return trial(choice, choice.predicted_loss / gain)

    first, *_, last = search.trained(ladder, 1.0, [trial(ladder.cheapest(0.9), 0.9)], 10, train)
    assert sum(spent) == 10 and len(spent) == 3 and last.passes(1.0)
    assert goes == ("cheaper" if last.choice.cost < first.choice.cost else "dearer")


@pytest.mark.parametrize(("start", "gain", "stages"), [(64, 10, 0), (0.9, 1, 1), (0.9, None, 1)])
def test_no_stage_is_spent_that_could_gain_nothing(start, gain, stages):
    """The cheapest passes already; training buys no cheaper choice; it gives back its start."""
    ladder, spent = Ladder(), []

    def train(choice, epochs):
        spent.append(found := trial(choice, choice.predicted_loss / (gain or 2)))
        found.trained = bool(gain)
        return found

    search.trained(ladder, 1.0, [trial(ladder.cheapest(start), 0.9)], 10, train)
    assert len(spent) == stages


def test_training_is_tried_where_even_the_most_exact_choice_misses():
    ladder = Ladder()
    start = [trial(ladder.steps[-1], 1.5)]
    tried = search.trained(ladder, 1.0, start, 10, lambda c, _: trial(c, c.predicted_loss / 2))
    assert search.best([*start, *tried], 1.0).choice.predicted_loss > 1


X = np.tanh(np.random.default_rng(0).normal(size=(4000, 32))).astype("float32")


def network():
    """Beside its main path it has a branch that hardly counts."""
    keras.utils.set_random_seed(0)
    x = layers.Dense(32, "relu", name="first")(inputs := keras.Input((32,)))
    faint = layers.Rescaling(0.03)(layers.Dense(32, "tanh", name="faint")(x))
    x = layers.Add()([layers.Dense(32, name="main")(x), faint])
    return keras.Model(inputs, layers.Dense(8, name="last")(x))


def new_trials():
    options = CompressOptions(keep_int8=["faint", "main", "last"])  # the pool is the first's
    recipe = Recipe(SourceModel.of(network(), X), options, Task((NUMBERS,)))
    split = Split(Data(Samples([X])), recipe.given.graph, 0.3, trains=False)
    return Trials(recipe, split, recipe.pool())


@pytest.fixture(scope="module")
def trials():
    return new_trials()


def choice(**terms):
    return Choice(terms, 0.0, Price(0, 0, 0), 0.0)


def test_probes_foretell_what_each_layer_loses(trials):
    predicted_losses = trials.layer_losses(names := ["faint", "main", "last"])
    assert (
        set(predicted_losses) == set(names)
        and predicted_losses["main"][2] > 50 * predicted_losses["faint"][2]
    )
    for terms in (1, 2, 4):
        assert (
            0.5
            < trials.untrained(choice(last=terms)).estimate.loss / predicted_losses["last"][terms]
            < 1.5
        )


def test_a_trial_is_the_same_whatever_was_tried_before_and_leaves_the_graph_alone(trials):
    trials.untrained(choice(first=2, main=1))
    after, alone = (each.untrained(choice(first=2, main=3)) for each in (trials, new_trials()))
    np.testing.assert_array_equal(after.outputs, alone.outputs)
    [exact] = predict(trials.recipe.given.graph, trials.split.held_out.x)
    np.testing.assert_array_equal(exact, trials.meter.judge.exact[0])


def test_a_clear_trial_stops_early_and_a_close_one_does_not(trials):
    whole = trials.untrained(choice(main=2))
    assert whole.samples == len(trials.split.held_out) == 3000
    for budget in (whole.estimate.loss / 3, whole.estimate.loss * 3):
        early = trials.untrained(choice(main=2), budget)
        assert early.samples == 500 and early.passes(budget) == whole.passes(budget)
    assert trials.meter.measured(early).estimate == whole.estimate
    assert trials.untrained(choice(main=2), whole.bound(np.inf)).samples == 3000


def test_the_keras_model_is_the_trial(trials):
    tried = trials.untrained(choice(first=3, main=2))
    saved = trials.in_keras(tried)
    x = [X[:200]]
    np.testing.assert_allclose(saved.model(x[0]), predict(tried.graph, x)[0], atol=0.02)
    assert saved.estimate.loss == pytest.approx(tried.estimate.loss, rel=0.02)


def test_a_search_with_no_training_builds_keras_once_however_many_trials(monkeypatch):
    counts = {"copies": 0, "imports": 0, "trials": 0}
    for owner, name, key in (
        (copying, "_flat_copy", "copies"),
        (KerasImporter, "__init__", "imports"),
        (Trials, "untrained", "trials"),
    ):

        def counted(*given, key=key, function=getattr(owner, name), **named):  # noqa: B008
            counts[key] += 1
            return function(*given, **named)

        monkeypatch.setattr(owner, name, counted)
    compress(network(), X, epochs=0, accuracy_budget=10, optimize="size", pool_dense=True)
    assert counts["trials"] > 1 and counts["copies"] == 1 and counts["imports"] == 3
