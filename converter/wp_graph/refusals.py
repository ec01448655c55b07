"""Why the ops of a model cannot be converted. All are told at once, and not one in each run."""

import contextlib
from collections.abc import Iterator

from wp_common import WeightPoolError

SEE_DOCS = "see docs/reference/supported.md"
_MOST_TOLD = 40


class Refusal(WeightPoolError):
    """Of one op, at a place such as "Layer 'name'". The reason has a cause and a remedy."""

    def __init__(self, place: str, reason: str) -> None:
        super().__init__(place, reason)
        self.place, self.reason = place, reason

    def __str__(self) -> str:
        return f"{self.place} cannot be converted: {self.reason}."


class Refusals:
    """The first for each kind of op and each reason."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], Refusal] = {}

    @contextlib.contextmanager
    def of(self, kind: str) -> Iterator[None]:
        """Notes a refusal, and goes on after the block."""
        try:
            yield
        except Refusal as refusal:
            self._found.setdefault((kind, refusal.reason), refusal)
        except WeightPoolError:  # which may only follow from an op that was left out
            self.require_none()
            raise

    def require_none(self) -> None:
        if not self._found:
            return
        first, *others = [*self._found.values()][:_MOST_TOLD]
        more = [f"Nor can {each.place}: {each.reason}." for each in others]
        if SEE_DOCS in first.reason:
            more = [each.replace(f"; {SEE_DOCS}", "") for each in more]
        raise WeightPoolError(" ".join([str(first), *more])) from first
