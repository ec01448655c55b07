"""Whether a converted model keeps its budget. Everything that says so reads it from here."""

from dataclasses import dataclass
from typing import NamedTuple

from wp_common.losses import Estimate

WITHIN, OVER, UNPROVEN = "within", "over", "unproven"
_WORDS = {
    WITHIN: "within the budget of",
    OVER: "OVER the budget of",
    UNPROVEN: "UNPROVEN against the budget of",
}


class Finding(NamedTuple):
    """What the end of a `fit` saw to be wrong."""

    text: str
    is_of_int8: bool = False  # which the user's own training could not show, so converting stops


@dataclass(frozen=True)
class Verdict:
    name: str
    budget: float
    estimate: Estimate
    unit: str
    reason: str = ""  # unless it is within: a sentence with the cause and the remedy

    def __str__(self) -> str:
        figure = f"{self.estimate.shown(self.budget)} {self.unit}"
        return f"Estimated loss: {figure}, {_WORDS[self.name]} {self.budget:g}."
