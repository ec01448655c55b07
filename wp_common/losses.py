"""What one model's outputs lose against another's."""

from typing import NamedTuple

import numpy as np

_MAX_UNITS = 32  # more channels than this are taken to be all of one kind
_BEYOND_NOISE = 2.0  # of a class weight
_OTHER_UNITS = 100.0  # times the variance


class Estimate(NamedTuple):
    loss: float
    noise: float  # its standard error


class ClassLoss(NamedTuple):
    label: int
    samples: int
    before: float  # the share of them that are recognized
    after: float
    noise: float  # of the difference

    @property
    def loss(self) -> float:
        return self.before - self.after


class Objects(NamedTuple):
    """What a detector finds, against the model that was given."""

    count: int  # of cells in which that model finds an object
    recall: float
    precision: float


def variances(exact: np.ndarray, has_units: bool = True) -> np.ndarray:
    """From sample to sample: one for all channels, or one each where their units plainly differ."""
    values = exact.reshape(len(exact), -1, exact.shape[-1]).astype(float)
    each = np.maximum(values.var(axis=0).mean(axis=0), 1e-12 * np.square(values).mean(axis=(0, 1)))
    varies = np.ptp(values, axis=(0, 1)) > 0
    shared = np.full(len(each), max(each.mean(), 1e-30))
    if has_units and len(each) <= _MAX_UNITS and (_OTHER_UNITS * each[varies] < each.max()).any():
        return np.where(varies, each, shared)
    return shared


def variance_lost(outputs: np.ndarray, exact: np.ndarray, has_units: bool = False) -> Estimate:
    """The mean squared error, in percent of the variance: as a whole or by channel, the worse."""
    squares = np.square(outputs.reshape(exact.shape).astype(float) - exact)
    shares = (squares / variances(exact, apart) for apart in {False, has_units})
    errors = max((100 * each.reshape(len(exact), -1).mean(axis=1) for each in shares), key=np.mean)
    return Estimate(float(errors.mean()), float(errors.std() / np.sqrt(len(errors))))


def points_lost(gaps: np.ndarray) -> Estimate:
    """From each sample's loss. The noise allows for half a changed answer that none happened on."""
    noise = np.sqrt(np.square(gaps - gaps.mean()).sum() + 0.25) / len(gaps)
    return Estimate(float(100 * gaps.mean()), float(100 * noise))


def class_losses(before: np.ndarray, after: np.ndarray, labels: np.ndarray) -> list[ClassLoss]:
    """From two models' answers."""
    labels = labels.ravel()
    was, now = (each.ravel() == labels for each in (before, after))
    counts, had, has, changed = (np.bincount(labels, w) for w in (None, was, now, was != now))
    return [
        ClassLoss(c, n, had[c] / n, has[c] / n, np.sqrt(changed[c] + 0.25) / n)
        for c, n in enumerate(counts.tolist())
        if n
    ]


def class_weights(odds: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The weights of the classes under which a model's probabilities would be the best fit.

    Under them each class gives the others as much probability as it gets from them. They
    guard rare classes, so classes that are about equally common count equally.
    """
    odds, labels = odds.reshape(labels.size, -1), labels.ravel()
    count = odds.shape[1]
    given = np.full((count, count), 1 / count)  # a doubt that draws rare classes toward 1
    np.add.at(given, labels, odds)
    balance = given.T - np.diag(given.sum(axis=1))
    shares = np.bincount(labels, minlength=count) / len(labels)
    balance[-1] = np.eye(count)[shares.argmax()]  # the commonest class has a weight of 1
    rarities = np.where(shares > 0, shares.max() / np.maximum(shares, 1e-9), 1)
    weights = np.clip(np.linalg.solve(balance, np.eye(count)[-1]), 1, np.square(rarities))
    return weights / (weights @ shares) if weights.max() > _BEYOND_NOISE else np.ones(count)
