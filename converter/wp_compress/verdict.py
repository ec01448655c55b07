"""Reaches the verdict, from what each set of samples shows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from wp_common.losses import BEYOND_NOISE, ClassLoss, Estimate, class_called
from wp_common.verdict import OVER, UNPROVEN, WITHIN, Verdict
from wp_compress.judge import Judge, Outputs
from wp_compress.sample_checks import UNSEEN

CLASS_BUDGETS = 5.0  # what one class may lose
_MOST_TO_ASK = 20_000  # samples


@dataclass(frozen=True)
class Evidence:
    kind: str  # what the samples are called
    samples: int
    estimate: Estimate
    counted: Estimate | None = None
    worst_class: ClassLoss | None = None
    doubts: Sequence[str] = ()

    @classmethod
    def of(cls, kind: str, judge: Judge, outputs: Outputs, doubts: Sequence[str]) -> "Evidence":
        estimate, counted = judge.estimate(outputs), judge.counted(outputs)
        return cls(kind, len(outputs[0]), estimate, counted, judge.worst_class(outputs), doubts)

    def proves(self, budget: float) -> bool:
        return not self.doubts and self.estimate.bound() <= budget

    def past(self, budget: float, errors: float) -> Estimate | None:
        """Its estimate or its count, if that is over the budget by so many standard errors."""
        found = filter(None, (self.estimate, self.counted))
        return next((each for each in found if each.exceeds(budget, errors)), None)


def class_budgets(worst: ClassLoss | None, budget: float) -> float:
    """What a class has clearly lost, as a share of what it may."""
    return 100 * worst.clear_loss / (CLASS_BUDGETS * max(budget, 1)) if worst else 0.0


def verdict_on(
    held_out: Evidence,
    unseen: Evidence | None,
    budget: float,
    unit: str,
    cause: Callable[[], str],
    class_names: Sequence[str] = (),
) -> Verdict:
    """The search chose on `held_out`. `unseen` chose nothing, but may prove or refute."""
    main = held_out
    if unseen and not unseen.doubts and not held_out.proves(budget):
        main = unseen if held_out.doubts or unseen.proves(budget) else held_out

    def verdict(name: str, reason: str, estimate: Estimate = main.estimate) -> Verdict:
        return Verdict(name, budget, estimate, unit, reason)

    def loses(estimate: Estimate) -> str:
        return f"{estimate.shown(budget)} {unit}"

    fallen = ""
    if (worst := (unseen or held_out).worst_class) and class_budgets(worst, budget) > 1:
        name = class_called(worst.label, class_names)
        fallen = f" Class {name} fell {worst}; give more samples of it, or a smaller budget."
    missed = f"The budget of {budget:g} is not met"
    if main.estimate.exceeds(budget) and held_out.estimate.loss > budget:
        best = f"the best model that was found loses {loses(main.estimate)}"
        return verdict(OVER, f"{missed}: {best}; {cause()}.{fallen}")
    if unseen and (lost := unseen.past(budget, BEYOND_NOISE) or unseen.past(budget, 1)):
        reason = (
            f"The {unseen.kind} samples lose {loses(lost)}, past the budget of {budget:g}; give a "
            f"validation split that is like them, or a smaller --accuracy-budget.{fallen}"
        )
        return verdict(OVER if fallen or lost.exceeds(budget) else UNPROVEN, reason, lost)
    if fallen:
        return verdict(OVER, f"{missed}.{fallen}")
    reasons = [*main.doubts]
    if held_out.estimate.loss > budget and main is held_out:
        reasons.append(f"The loss may be over the budget, but within its noise; {cause()}.")
    if not reasons and not main.proves(budget):
        reasons.append(_too_noisy(main, budget))
    return verdict(UNPROVEN if reasons else WITHIN, " ".join(reasons))


def _too_noisy(evidence: Evidence, budget: float) -> str:
    loss, noise = evidence.estimate
    wanted = evidence.samples * (2 * noise / max(budget - max(loss, 0), 1e-9)) ** 2
    remedy = f"give about {int(float(f'{wanted:.2g}')):,} {UNSEEN}"
    if wanted > max(_MOST_TO_ASK, 2 * evidence.samples):
        remedy = "give a larger --accuracy-budget"
    return (
        f"The estimate is too near the budget for {evidence.samples:,} samples to tell; {remedy}."
    )
