"""What a page is about: one score, the experts who judge it, the people and the decision."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..errors import Caveat, FairPoolError, no_warnings
from ..evidence.decisions import CutOff
from ..evidence.orientation import Orientation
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
    def _checked_output(self) -> tuple[pd.DataFrame, list[Caveat]]:
        return self.predict.checked(self.table)

    @property
    def output(self) -> pd.DataFrame:
        """Its output for the people."""
        return self._checked_output[0]

    @cached_property
    def _orientation(self) -> Orientation:
        return Orientation(self.predict, self.pool._state.worlds(), self.table)

    def scoring_caveats(self) -> list[Caveat]:
        """Return the caveats of the people's scores and, under a rule, of their decisions."""
        caveats = [*self._checked_output[1], *self._orientation.caveats]
        if self.decision_rule is not None:
            caveats += self.decision_rule._decide(self.table, 0, self.weights)[1]
        return caveats

    @cached_property
    def scores(self) -> Array:
        """Each person's score for the label."""
        return self._orientation.scores(self.output, self.label)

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

    def new_audit(self) -> tuple[Audit | None, list[Caveat]]:
        """Return an audit of the table's people; failing that, of simulated ones; or none."""
        caveats: list[Caveat] = []
        for data, name in ((self.table, "this table"), (None, "simulated people")):
            try:
                with no_warnings():
                    audit = self.pool.audit(
                        data,
                        predictor=self.predictor,
                        label=self.label,
                        unrecoverable="skip",
                        population_weight=None if data is None else self.weights,
                    )
            except FairPoolError as error:
                statement = f"the report has no audit of {name}"
                caveats.append(Caveat.of_refusal("no audit", statement, error))
                continue
            if audit.summary["n_rows"].any():
                return audit, [*caveats, *audit.caveats]
            caveats += [each for each in audit.caveats if each.code == "skipped rows"]
        return None, caveats


def audit_mismatch(
    audit: Audit, pool: FairPool, predictor: Any, table: pd.DataFrame, weights: Array
) -> list[Caveat]:
    """Return a caveat unless a given audit is of this score and these people."""
    predict = Predictor(pool if predictor is None else predictor)
    wanted = subject_of(predict, pool._state.worlds(), table, weights)
    if not (other := audit.subject.difference_from(wanted) if audit.subject else "something else"):
        return []
    statement = f"the audit that was given is of {other}, so the report runs its own"
    return [Caveat("other audit", statement, "Pass pool.audit(df) for this score and this table.")]
