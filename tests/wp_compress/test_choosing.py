"""The parts of the search for a budget: the frontier, and the estimate of a loss."""

import itertools

import numpy as np
import pytest
from keras import layers
from scipy.special import expit, softmax

from tests.helpers.support import chain
from wp_common.data.samples import Samples
from wp_common.losses import noise_factor_of_runs
from wp_compress.frontier import frontier
from wp_compress.judge import Judge
from wp_convert.schedule.prices import Price
from wp_keras.graphs.importing import graph_of


@pytest.mark.parametrize("seed", range(20))
def test_the_frontier_is_within_its_tie_break_of_an_exhaustive_search(seed):
    rng, optimize = np.random.default_rng(seed), ("speed", "size")[seed % 2]
    prices = {n: {t: Price(*rng.integers(100, 999, 3)) for t in range(4)} for n in "abcd"}
    predicted_losses = {n: {t: rng.random() / t for t in range(1, 4)} for n in "abcd"}
    sizes = [[price.flash_bytes for price in each.values()] for each in prices.values()]
    flash = np.mean(sizes, axis=1).sum() - 200 if seed > 5 else np.inf
    tables = {n: np.array([*each.values()]) for n, each in prices.items()}
    losses = {n: np.array([0, *each.values()]) for n, each in predicted_losses.items()}
    found = frontier(tables, losses, [], Price(0, 0, 0), optimize == "size", flash)
    assert all(choice.price.flash_bytes <= flash for choice in found)
    assert all(
        a.cost < b.cost and a.predicted_loss > b.predicted_loss
        for a, b in itertools.pairwise(found)
    )
    compared = 0
    for counts in itertools.product(range(4), repeat=4):
        price = np.sum([prices[n][t] for n, t in zip("abcd", counts, strict=True)], axis=0)
        predicted_loss = sum(
            predicted_losses[n].get(t, 0) for n, t in zip("abcd", counts, strict=True)
        )
        if price[2] <= flash:
            compared += 1
            assert (
                min(c.price[seed % 2] for c in found if c.predicted_loss <= predicted_loss)
                < 1.1 * price[seed % 2]
            )
    assert compared > 10 and (compared < 4**4) == np.isfinite(flash)


def judge(activation, exact, y, **options):
    graph = graph_of(chain((4,), layers.Dense(exact.shape[1], activation)))
    return Judge(graph, Samples([np.zeros((len(exact), 4))], y), [exact], **options)


def task(classes, count=40_000):
    """Calibrated logits, labels drawn from them, and the same logits with noise."""
    rng = np.random.default_rng(0)
    logits = rng.normal(0, 3, (count, classes))
    y = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    return logits, y, logits + rng.normal(0, 0.7, logits.shape)


HEADS = {
    "softmax": ("softmax", 5, lambda z: softmax(z, axis=1)),
    "smoothed labels": ("softmax", 5, lambda z: softmax(z / 4, axis=1)),
    "logits": (None, 5, lambda z: z),
    "scores of no scale": (None, 5, lambda z: z / 20),
    "one probability": ("sigmoid", 2, lambda z: expit(z[:, 1:] - z[:, :1])),
    "one logit": (None, 2, lambda z: z[:, 1:] - z[:, :1]),
}


@pytest.mark.parametrize("head", HEADS)
def test_the_estimate_is_the_loss_of_accuracy(head):
    activation, classes, finish = HEADS[head]
    logits, y, noisy = task(classes)
    truth = 100 * (np.mean(logits.argmax(axis=1) == y) - np.mean(noisy.argmax(axis=1) == y))
    each = judge(activation, finish(logits), y)
    assert each.unit_of(each.exact) == "points"
    assert each.counted([finish(noisy)]).loss == pytest.approx(truth)
    assert each.estimate([finish(noisy)]).loss == pytest.approx(truth, abs=0.35)
    count = each.counted([finish(noisy)])
    uncorrected = judge(activation, finish(logits), y, are_unseen=False)
    assert uncorrected.estimate([finish(noisy)]).noise < count.noise / 2
    assert each.estimate([finish(noisy)]).noise < 0.6 * count.noise  # with that of the labels' fit


@pytest.mark.parametrize("sureness", [1, 3])
@pytest.mark.parametrize(("given", "ours"), [(0, 0.7), (0.7, 0.7), (0.7, 0.4)])
def test_labels_tell_a_change_that_is_noise_from_one_that_is_no_worse(given, ours, sureness):
    """Each model has so much noise of its own, and both may be too sure."""
    (logits, y, _), rng = task(5), np.random.default_rng(1)
    before, after = (logits + rng.normal(0, each, logits.shape) for each in (given, ours))
    truth = 100 * (np.mean(before.argmax(axis=1) == y) - np.mean(after.argmax(axis=1) == y))
    exact, outputs = (softmax(sureness * each, axis=1) for each in (before, after))
    found = judge("softmax", exact, y).estimate([np.round(256 * outputs).clip(0, 255) / 256])
    assert found.loss == pytest.approx(truth, abs=0.5)


def test_the_bound_holds_as_often_as_it_says():
    logits, y, noisy = task(5, 200_000)
    graph, odds = graph_of(chain((5,), layers.Softmax())), softmax(logits, axis=1)
    truth = 100 * np.mean(odds.max(axis=1) - odds[np.arange(len(y)), noisy.argmax(axis=1)])
    found = [
        Judge(graph, Samples([logits[rows]], y[rows]), [odds[rows]]).estimate(
            [softmax(noisy[rows], axis=1)]
        )
        for rows in np.arange(len(y)).reshape(400, -1)
    ]
    assert np.mean([each.bound() > truth for each in found]) > 0.9
    assert np.mean([each.noise for each in found]) < 1.2 * np.std([each.loss for each in found])


def test_labels_that_may_have_been_learnt_do_not_count_against_a_change():
    logits, y, noisy = task(5, 5000)
    learnt = logits + 0.3 * np.eye(5)[y]
    seen, unseen = (judge(None, learnt, y, are_unseen=each) for each in (False, True))
    assert 0 < seen.estimate([noisy]).loss < 0.7 * unseen.estimate([noisy]).loss


def test_labels_that_the_output_does_not_predict_leave_it_plain_numbers():
    logits, y, noisy = task(5)
    each = judge(None, logits + 1000, np.roll(y, 1))
    assert not each.answers
    assert each.estimate([noisy + 1000]).loss == pytest.approx(100 * 0.7**2 / 9, rel=0.03)


def test_errors_that_follow_on_are_known_less_surely():
    rng, exact = np.random.default_rng(0), np.zeros((1000, 3))
    slow = np.repeat(rng.normal(size=(20, 3)), 50, axis=0)
    assert noise_factor_of_runs(slow, exact) == pytest.approx(50**0.5, rel=0.5)
    assert noise_factor_of_runs(rng.permutation(slow), exact) < 1.5
    assert noise_factor_of_runs(exact, exact) == 1


def test_a_layer_is_not_pooled_for_next_to_no_gain():
    prices = {"body": [9000, 3000, 4000, 5000], "head": [100, 120, 97, 98]}
    tables = {name: np.outer(cycles, [1, 1, 1]) for name, cycles in prices.items()}
    tables["head"][1:, 1:] = 10  # bytes, which are not the aim
    losses = dict.fromkeys(prices, np.array([0, 1, 0.4, 0.1]))
    found = frontier(tables, losses, [], Price(0, 0, 0), for_size=False)
    assert [each.terms for each in found] == [{"body": n, "head": 0} for n in (1, 2, 3, 0)]
