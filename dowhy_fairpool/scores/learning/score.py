"""A learned score, as a pool holds it."""

from __future__ import annotations

from dataclasses import dataclass

from ...models.expert import Expert
from ...models.families.quantile import Quantile
from ...models.regression.effects import SumOfEffects
from ...opinion.sampling.holding import Holding, StandIn

#: The name of a learned pool's one opinion.
LEARNED = "learned"


@dataclass(frozen=True, eq=False)
class LearnedScore:
    """A predictor of the target. It is no causal model, and has no twins of its own."""

    #: What the engines run. Every column is a root, so that a missing cell can be drawn.
    model: Expert
    target: str
    stand_ins: tuple[StandIn, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The features and the flags of their missing cells, in the order that `function` takes."""
        return self.model.parents[self.target]

    @property
    def features(self) -> list[str]:
        """The variables that it reads."""
        flags = {each.flag for each in self.stand_ins}
        return [name for name in self.columns if name not in flags]

    @property
    def function(self) -> SumOfEffects | None:
        """The sum of effects that it ranks people by, unless it has no features."""
        return self.model.mechanisms[self.target].effects

    @property
    def follows_its_sum(self) -> bool:
        """Whether that sum alone gives the score. A spread or a shape that varies moves it too."""
        mechanism = self.model.mechanisms[self.target]
        return not isinstance(mechanism, Quantile) or mechanism.only_shifts

    @property
    def holding(self) -> Holding:
        """How it reads a table."""
        return Holding(tuple(self.features), stand_ins=self.stand_ins)
