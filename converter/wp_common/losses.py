"""What one model's outputs lose against another's."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wp_common.units import MAX_UNITS, OTHER_UNITS, is_border, unit_blocks

Parts = Sequence[np.ndarray]  # of an output; each has places among its values, as [cell, channel]
# Standard errors. One estimate in 15 is too low by the margin, which leaves room for having chosen
# among a few trials on the same samples.
MARGIN, BEYOND_NOISE = 1.5, 2.0
_MOST_NOISE = 0.75  # of a squared error, which is real even if one sample has it all
_SURE = 0.05  # from a probability to 0 or 1
_NOTABLE_WEIGHT = 2.0  # of a class
_STRETCHES = 8  # of a recording
_MOSTLY_EMPTY = 0.8  # of the cells of a detector


class Estimate(NamedTuple):
    loss: float
    noise: float  # its standard error

    def bound(self) -> float:
        """What must be within the budget."""
        return self.loss + MARGIN * self.noise

    def shown(self, budget: float) -> str:
        """With two decimals, and more for a small budget."""
        places = max(2, 1 - math.floor(math.log10(budget or 1)))
        return f"{self.loss:.{places}f} +/- {self.noise:.{places}f}"

    def over(self, unit: float) -> "Estimate":
        return Estimate(self.loss / unit, self.noise / unit)

    def exceeds(self, budget: float, errors: float = BEYOND_NOISE) -> bool:
        """By so many standard errors, as a ratio: a few large errors are also a large noise.

        One changed answer is less than its noise, and so shows nothing.
        """
        loss, noise = self
        return bool(loss > noise and loss / np.exp(errors * noise / loss) > budget)


class ClassLoss(NamedTuple):
    label: int
    samples: int
    before: float  # the share of them that are recognized
    after: float
    noise: float  # of the difference

    @property
    def loss(self) -> float:
        return self.before - self.after

    @property
    def clear_loss(self) -> float:
        return self.loss - BEYOND_NOISE * self.noise

    def __str__(self) -> str:
        return f"from {self.before:.1%} to {self.after:.1%} of {self.samples:,}"


def class_called(label: int, names: Sequence[str]) -> str:
    return repr(names[label]) if label < len(names) else str(label)


class Objects(NamedTuple):
    """What a detector finds, against the model that was given."""

    cells: int  # in which that model finds an object
    recall: float
    precision: float


def variances(exact: np.ndarray, has_units: bool = True, parts: Parts = ()) -> np.ndarray:
    """From sample to sample: what the error of each channel counts against.

    With `parts`, there is one for each value of a sample.
    """
    found = np.empty(exact[0].size)
    for places, variance in [*_spreads(exact, False, ()), *_spreads(exact, has_units, parts)]:
        found[places] = variance
    return found.reshape(exact.shape[1:]) if parts else found[: exact.shape[-1]]


def noise_factor_of_runs(outputs: np.ndarray, exact: np.ndarray) -> float:
    """How much less sure the mean error is than if the samples were independent: by batch means."""
    errors = np.square(outputs.reshape(exact.shape) - exact).reshape(len(exact), -1).mean(axis=1)
    if len(errors) < _STRETCHES or not errors.std():
        return 1.0
    means = [stretch.mean() for stretch in np.array_split(errors, _STRETCHES)]
    factor = np.std(means, ddof=1) / errors.std() * np.sqrt(len(errors) / _STRETCHES)
    return max(float(factor), 1.0)


def least_variance(head: str, exact: np.ndarray) -> float:
    """Probabilities that stay at 0 or 1 count as if one int8 step were 1% of their variance."""
    is_sure = head in ("sigmoid", "softmax") and np.median(np.minimum(exact, 1 - exact)) < _SURE
    return 100 / 256**2 if is_sure else 0.0


def variance_lost(
    outputs: np.ndarray,
    exact: np.ndarray,
    has_units: bool = False,
    parts: Parts = (),
    least: float = 0.0,
) -> Estimate:
    """The mean squared error, in percent of the variance. With units, that of the worst part."""
    values = exact.reshape(len(exact), -1).astype(float)
    errors = np.square(outputs.reshape(values.shape) - values)
    spreads = np.square(values - values.mean(axis=0))

    def lost(places: np.ndarray, variance: Any) -> Estimate:
        variance = np.maximum(variance, least)
        own, spread = ((each[:, places] / variance).mean(axis=(1, 2)) for each in (errors, spreads))
        # The variance comes from the same samples, and has noise too.
        noise = np.std(own - own.mean() * spread) / np.sqrt(len(own))
        return Estimate(float(100 * own.mean()), float(100 * min(noise, _MOST_NOISE * own.mean())))

    return max(lost(*each) for each in _spreads(exact, has_units, parts))


def _spreads(exact: np.ndarray, has_units: bool, parts: Parts) -> list[tuple[np.ndarray, Any]]:
    """Places that count together, and their variance: one for all, or one for each channel."""
    values = exact.reshape(len(exact), -1).astype(float)
    seen, squares = values.var(axis=0), np.square(values).mean(axis=0)
    each, varies = np.maximum(seen, 1e-12 * squares), seen > 1e-14 * squares  # past float32's noise
    whole, found = np.arange(len(each)).reshape(-1, exact.shape[-1]), []
    for places in (parts or [whole]) if has_units else ():
        own, is_live = each[places].mean(axis=0), varies[places].any(axis=0)
        if not is_live.any():
            continue
        found += [(places[:, block], own[block].mean()) for block in unit_blocks(np.sqrt(own))]
        faint = OTHER_UNITS**2 * own < own.max()
        if len(own) <= MAX_UNITS and (faint & is_live).any() and not is_border(faint):
            found.append((places, np.where(is_live, own, own.mean())))
    # An output that never changes counts against its size.
    return found or [(whole, each.mean() if varies.any() else squares.mean() or 1.0)]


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


def background_of(answers: np.ndarray) -> int | None:
    """The class of a detector's empty cells, if `answers`, as [sample, cell], are a detector's."""
    shares = np.bincount(answers.ravel()) / answers.size
    return int(shares.argmax()) if answers.shape[1] > 1 and shares.max() > _MOSTLY_EMPTY else None


def objects_kept(before: np.ndarray, after: np.ndarray) -> Objects | None:
    """From two models' answers."""
    if (background := background_of(before)) is None:
        return None
    was, now = (int((each != background).sum()) for each in (before, after))
    kept = int(((before == after) & (before != background)).sum())
    return Objects(was, kept / was if was else 1.0, kept / now if now else float(not was))


def class_weights(odds: np.ndarray, labels: np.ndarray, rare_only: bool = True) -> np.ndarray:
    """The weights of the classes under which a model's probabilities would be the best fit.

    Under them each class gives the others as much probability as it gets from them. With
    `rare_only`, classes that are about equally common count equally.
    """
    odds, labels = odds.reshape(labels.size, -1), labels.ravel()
    count = odds.shape[1]
    given = np.full((count, count), 1 / count)  # a doubt that draws rare classes toward 1
    np.add.at(given, labels, odds)
    balance = given.T - np.diag(given.sum(axis=1))
    shares = np.bincount(labels, minlength=count) / len(labels)
    balance[-1] = np.eye(count)[shares.argmax()]  # the commonest class has a weight of 1
    rarities = np.where(shares > 0, shares.max() / np.maximum(shares, 1e-9), 1)
    weights = np.linalg.solve(balance, np.eye(count)[-1])
    if rare_only:
        weights = np.clip(weights, 1, np.square(rarities))
    weights /= weights[shares > 0].min()
    return weights / (weights @ shares) if weights.max() > _NOTABLE_WEIGHT else np.ones(count)
