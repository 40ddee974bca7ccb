"""What a page is about: one score, the experts who judge it, the people and the decision."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..errors import FairPoolError, warn
from ..evidence.decisions import CutOff
from ..evidence.goal import scores_for
from ..evidence.predictors import Predictor
from ..evidence.result import Audit
from ..evidence.subject import subject_of
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..service.rule import DecisionRule
from .names import Names


@dataclass(frozen=True, eq=False)
class Case:
    """The checked arguments of `write_report`."""

    pool: FairPool
    #: The score, if it is not the pool's.
    predictor: Any
    table: pd.DataFrame
    weights: Array
    #: Its goal has a label wherever the target has labels.
    rule: CutOff
    #: Whether the user has said, by a label or otherwise, which scores are good.
    knows_what_is_good: bool
    names: Names
    #: The rule whose cut-off that is, if it is a rule's.
    decision_rule: DecisionRule | None = None

    @property
    def is_of_pool(self) -> bool:
        """Whether the score is the pool's own."""
        return self.predictor is None

    @property
    def label(self) -> Any:
        """The label whose probability is the score, or None for a numeric target."""
        return self.rule.goal.label

    @cached_property
    def predict(self) -> Predictor:
        """The score."""
        return Predictor(self.pool if self.is_of_pool else self.predictor)

    @cached_property
    def output(self) -> pd.DataFrame:
        """Its output for the people."""
        return self.predict(self.table)

    @cached_property
    def scores(self) -> Array:
        """Each person's score for the label."""
        target = self.pool._state.labels
        return scores_for(self.output, self.label, target, self.predict.number_of)

    @cached_property
    def selected(self) -> Array:
        """Whether each person is selected."""
        return self.rule.selects(self.scores, self.weights)

    @cached_property
    def columns_read(self) -> list[Any]:
        """The table's columns that the score reads."""
        return self.predict.columns_read(self.table, list(self.table.columns))

    @property
    def reads(self) -> list[Any]:
        """What the score reads, also where the table lacks it."""
        return self.pool.features if self.is_of_pool else self.columns_read

    def new_audit(self) -> Audit | None:
        """Return an audit of the table's people; failing that, of simulated ones; or none."""
        for data, name in ((self.table, "this table"), (None, "simulated people")):
            try:
                audit = self.pool.audit(
                    data,
                    predictor=self.predictor,
                    label=self.label,
                    unrecoverable="skip",
                    population_weight=None if data is None else self.weights,
                )
                if audit.summary["n_rows"].any():
                    return audit
            except FairPoolError as error:
                # The reason may show a person's values, so it stays out of the page.
                warn(f"The report has no audit of {name}. {error}")
        return None


def is_audit_of(
    audit: Audit, pool: FairPool, predictor: Any, table: pd.DataFrame, weights: Array
) -> bool:
    """Return whether a given audit is of this score and these people. Warn if it is not."""
    predict = Predictor(pool if predictor is None else predictor)
    wanted = subject_of(predict, pool._state.worlds(), table, weights)
    other = audit._subject.difference_from(wanted) if audit._subject else "something else"
    if other:
        warn(
            f"The audit that was given is of {other}, so the report runs its own. Pass "
            "pool.audit(df) for this score and this table."
        )
    return not other
