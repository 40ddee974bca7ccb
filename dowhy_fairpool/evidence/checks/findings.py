"""What a check can find, and the rows that it looks at."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.expert import Expert
from ...runtime.arrays import Array, take_rows
from ...runtime.randomness import shuffled_by_content
from ...structure.graphs import TRAINING_ROWS
from ...tables.columns import read_columns
from ...tables.domains import Domain
from .differences import split_rows

_MOST_ROWS = 20_000
#: The chance of a false finding in all experts together.
LEVEL = 0.005
# Smaller findings are ignored.
_LEAST_SIZE = {
    "missing edge": 0.08,
    "unequal noise": 0.1,
    "impossible twins": 0.02,
    "impossible rows": 0.02,
    "missing cells": 0.05,
    "doubtful order": 0.05,
}


class Finding(NamedTuple):
    """One line of `check_experts`."""

    expert: str
    variable: str
    check: str
    size: float
    p_value: float
    message: str

    def matters(self, n_tests: int) -> bool:
        """Return whether it is large and clear enough, as one of so many tests."""
        if self.check not in _LEAST_SIZE:
            return True
        return self.size >= _LEAST_SIZE[self.check] and self.p_value <= LEVEL / n_tests


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """Return findings as a table, the largest first."""
    table = pd.DataFrame(list(findings), columns=list(Finding._fields))
    table = table.astype({"size": float, "p_value": float})
    return table.sort_values("size", ascending=False, kind="stable", ignore_index=True)


@dataclass(frozen=True, eq=False)
class CheckedRows:
    """Rows as one expert reads them, in an order that does not depend on the table's."""

    expert: Expert
    #: Each row's position in the table.
    positions: Array
    #: By variable, with NaN for a missing cell or an unknown label.
    codes: dict[str, Array]
    weights: Array
    #: How many times the error of fitting multiplies the variance of a difference in noise.
    inflation: float

    @classmethod
    def of(
        cls, expert: Expert, table: pd.DataFrame, weights: Array, unread: str | None
    ) -> CheckedRows:
        """Read a table, or a sample of a large one. `unread` is left out unless it is a cause."""
        names = [name for name in expert.order if name != unread or expert.graph.out_degree(name)]
        names = [name for name in names if name not in expert.revealed]
        codes = read_columns(table, expert.domains(names), expert.kernels)
        order = shuffled_by_content([*codes.values(), weights], len(table))
        order = order[weights[order] > 0][:_MOST_ROWS]
        fitted_on = expert.graph.graph.get(TRAINING_ROWS)
        inflation = 1.0
        if fitted_on is not None and not fitted_on.are(codes):
            # It counts for at most the rows' own error, so that many rows still expose a rough fit.
            inflation += min(len(order) / fitted_on.size, 1)
        weights = weights[order] / weights.max()
        return cls(expert, order, take_rows(codes, order), weights, inflation)

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Array | slice) -> CheckedRows:
        """Return some of the rows."""
        codes = take_rows(self.codes, rows)
        weights = self.weights[rows]
        return replace(self, positions=self.positions[rows], codes=codes, weights=weights)

    def complete_in(self, names: Iterable[str]) -> CheckedRows:
        """Return the rows that have all of some variables."""
        whole = ~np.asarray(np.isnan([self.codes[name] for name in names]).any(axis=0))
        return self if whole.all() else self.take(whole)

    def columns(self, names: Iterable[str]) -> tuple[dict[str, Array], dict[str, Domain]]:
        """Return some variables' values, and their domains."""
        codes = {name: self.codes[name] for name in names}
        return codes, {name: self.expert.domain(name) for name in codes}

    def groups(self, protected: str) -> dict[str, Array]:
        """Return the rows of each group of a protected variable, which none may lack."""
        if not len(self):
            return {}
        return split_rows(protected, self.codes[protected], self.expert.domain(protected), 4)
