"""Finds the cheapest choice of terms that keeps within the budget, by trying a few."""

from collections.abc import Callable, Sequence

import numpy as np

from wp_compress.choices import Choices
from wp_compress.frontier import Choice, cheapest_within
from wp_compress.meter import Trial
from wp_convert.report import Report
from wp_convert.report.numbers import Tradeoff
from wp_convert.targets import F207

_UNTRAINED_TRIES = 6
_CLOSE = 1.01  # a choice must be this much cheaper than the best so far to be worth a try
_LEAP = 1.05  # likewise, for one that the trials so far expect to miss
_AIM = 0.95  # of the budget
_MAX_GROWTH = 8.0  # in predicted loss, from one trial to the next
_BOLDEST = 3  # the power of proportional growth that a line through two noisy losses may reach
_TRAINING_GAIN = 3.0  # how much more predicted loss a stage of training may be asked to bear
_LEAST_STRIDE = 1.8  # likewise; after training, the loss grows far slower than predicted
_STAGES = 3


def best(trials: Sequence[Trial], budget: float) -> Trial:
    if passing := [trial for trial in trials if trial.passes(budget)]:
        return min(passing, key=lambda trial: (trial.choice.cost, trial.estimate.loss))

    def miss(trial: Trial) -> tuple[float, ...]:
        """Blends only decide among those that the real samples cannot tell apart."""
        blended = trial.on_blends or trial.estimate
        return max(trial.estimate.loss, budget), blended.loss, trial.choice.cost

    return min(trials, key=miss)


def settled(trials: Sequence[Trial], budget: float, finish: Callable[[Trial], Trial]) -> Trial:
    """The best, once `finish` has measured it on all samples and it is still the best."""
    while (chosen := finish(best(trials, budget))) is not best(trials, budget):
        pass
    return chosen


def untrained(
    choices: Choices, budget: float, attempt: Callable[[Choice], Trial], allowed: float = 1.0
) -> list[Trial]:
    """The first has the predicted loss that is `allowed`. If all miss, the last is most exact."""
    trials: list[Trial] = []
    for left in reversed(range(_UNTRAINED_TRIES)):
        has_passed = any(trial.passes(budget) for trial in trials)
        choice = choices.cheapest(allowed if left or has_passed else 0)
        if not _gains(choice, trials, budget):
            choice = _skipped(choices, trials, budget) or choice
        if any(trial.choice == choice for trial in trials) or not _gains(choice, trials, budget):
            break
        trials.append(attempt(choice))
        allowed = _next_aim(trials, budget)
    return trials


def trained(
    choices: Choices,
    budget: float,
    start: Sequence[Trial],
    epochs: int,
    train: Callable[[Choice, int], Trial],
    allowed: float = 1.0,
) -> list[Trial]:
    """The stages share the epochs. They end once one has gained nothing, or the next could not."""
    leader = best(start, budget)
    if leader.passes(budget):
        allowed = _TRAINING_GAIN * max(leader.choice.predicted_loss, _next_aim(start, budget))
    else:  # int8 itself may lose the budget, and training make up for that
        allowed = max(leader.choice.predicted_loss, allowed)
    stages = min(_STAGES, max(epochs // 2, min(epochs, 2)))
    trials: list[Trial] = []
    for stage in range(stages):
        choice = choices.cheapest(allowed)
        if not _gains(choice, [*start, *trials], budget):
            break
        trial = train(choice, (epochs + stage) // stages)
        if trials and trial is trials[-1]:
            break
        trials.append(trial)
        if not trial.trained:
            break
        allowed = min(_next_aim(trials, budget), _TRAINING_GAIN * allowed)
        if trial.passes(budget) and stage + 2 < stages:  # a later stage can come back from a miss
            allowed = max(allowed, _LEAST_STRIDE * choice.predicted_loss)
    return trials


def _gains(choice: Choice, trials: Sequence[Trial], budget: float) -> bool:
    return all(_CLOSE * choice.cost <= t.choice.cost for t in trials if t.passes(budget))


def _skipped(choices: Choices, trials: Sequence[Trial], budget: float) -> Choice | None:
    """In a gap: the safest that is much cheaper than the best, and safer than a miss."""
    leader = best(trials, budget).choice
    missed = [t.choice.predicted_loss for t in trials if not t.passes(budget)]
    cheaper = [each for each in choices.frontier() if _LEAP * each.cost <= leader.cost]
    return cheaper[-1] if cheaper and cheaper[-1].predicted_loss < min(missed, default=0) else None


def annotate(report: Report, chosen: Trial, choices: Choices, has_doubts: bool) -> None:
    """Tell the report what was removed, why layers stay int8, and what other budgets would give."""
    mine, frontier, budget = chosen.choice, choices.frontier(), choices.options.budget
    held_back = "too few samples to judge" if has_doubts else "pooling loses too much"
    for layer in report.layers:
        if layer.channels and layer.name in choices.full_widths:
            layer.removed_filters = choices.full_widths[layer.name] - layer.channels
        if layer.unpooled_reason and layer.name in mine.terms:
            would_gain = any(layer.name in each.pooled for each in frontier)
            layer.unpooled_reason = held_back if would_gain else "int8 suits it better"
    loss = max(chosen.estimate.loss, 0)
    usual = max(mine.predicted_loss, 0.1)
    rate = max(loss, 0.1 * budget) / usual
    hertz = (report.target.board if report.target else F207).hertz

    def tradeoff(choice: Choice) -> Tradeoff:
        cycles, file_bytes, _ = np.subtract(choice.price, mine.price).tolist()
        expected = loss if choice is mine else choice.predicted_loss * rate
        milliseconds = 1000 * (choices.other_cycles + mine.price.cycles + cycles) / hertz
        return Tradeoff(expected, report.file_bytes + file_bytes, milliseconds, choice is mine)

    others = {}
    for predicted_loss in usual * np.geomspace(1 / 16, 16, 13):
        choice = cheapest_within(frontier, predicted_loss)
        others[choice.cost] = choice
    others[mine.cost] = mine
    report.tradeoffs = sorted(map(tradeoff, others.values()), key=lambda each: each.loss)


def _next_aim(trials: Sequence[Trial], budget: float) -> float:
    """The predicted loss that should just meet the budget, by the trials either side of it."""
    points = [(t.choice.predicted_loss, t.bound(budget), t.passes(budget)) for t in trials]
    passed = sorted((predicted, bound) for predicted, bound, passes in points if passes)
    lower, low = [(0.0, 0.0), (0.0, 0.0), *passed][-2:]
    high = min(((h, b) for h, b, passes in points if not passes and h > low[0]), default=None)
    # While all miss, the losses may have a floor that is not predicted, so aim ever lower.
    aim = budget * (_AIM if passed else _AIM ** (2 * len(trials) ** 2))
    if high is None:
        growth = aim / max(low[1], 1e-9)
        if lower[0] > 0 and lower[1] < low[1]:  # two passes show the floor, such as int8's own loss
            along = (aim - low[1]) * (1 - lower[0] / low[0]) / (low[1] - lower[1])
            growth = max(growth, min(1 + along, growth**_BOLDEST))
        return (low[0] or 1 / _MAX_GROWTH) * min(growth, _MAX_GROWTH)
    return low[0] + (high[0] - low[0]) * max(aim - low[1], 0) / (high[1] - low[1])
