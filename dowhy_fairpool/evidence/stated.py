"""What a score was made with, which its audits, rules and reports then go by."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..errors import Caveat
from .goal import Goal
from .groups import Bands
from .thresholds import CHECKING


class Stated(NamedTuple):
    """A score's limits and its decision. None is what the user did not state."""

    #: It is 0 for a score that is guaranteed to be exactly fair.
    max_rank_gap: float | None = None
    max_gap: float | None = None
    max_rank_bias: float | None = None
    min_impact_ratio: float | None = None
    top: float | None = None
    goal: Goal = Goal()
    bands: Bands | None = None
    #: By protected variable, the values that twins were given.
    values: Mapping[str, list[Any]] | None = None

    def values_for(self, given: Any, protected: tuple[str, ...]) -> Any:
        """Return the protected values to compare: those that are given, or else these."""
        if given is not None or not self.values:
            return given
        return {name: each for name, each in self.values.items() if name in protected} or None

    def other_decision(self, share: float, goal: Goal) -> Iterator[Caveat]:
        """Yield a caveat if an impact ratio was limited for another decision than this."""
        if self.min_impact_ratio is None or self.top is None:
            return
        is_same_end = (goal.label == self.goal.label) == (goal.sign == self.goal.sign)
        if not is_same_end or abs(share - self.top) > CHECKING.max_share_shift_for_ratio:
            whom = f"{share:.0%} are" if is_same_end else "the other end of the score is"
            yield Caveat(
                "other decision",
                f"the impact ratio was limited for selecting {self.top:.0%} of the people, but "
                f"here {whom} selected, so it may be lower",
                "Learn again with this decision's top=, label= and higher_is_better=.",
            )
