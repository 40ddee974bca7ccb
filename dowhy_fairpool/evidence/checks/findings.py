"""What a check can find, and the rows that it looks at."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...errors import Caveat, listing
from ...models.expert import Expert
from ...runtime.arrays import Array, take_rows
from ...runtime.randomness import shuffled_by_content
from ...structure.graphs import TRAINING_ROWS
from ...tables.columns import read_columns
from ...tables.domains import Domain
from ..thresholds import CHECKING
from .differences import split_rows


def is_significant(finding: Caveat, n_tests: int) -> bool:
    """Return whether a finding is large enough, and passes Bonferroni's level for so many tests."""
    if (min_size := dict(CHECKING.min_finding_sizes).get(finding.code)) is None:
        return True
    return finding.size >= min_size and finding.p_value <= CHECKING.family_alpha / n_tests


def findings_table(findings: Iterable[Caveat]) -> pd.DataFrame:
    """Return findings as `check_experts` does: each of one expert, and the largest first."""
    lines = [
        (
            finding.experts[0],
            finding.variables[0] if len(finding.variables) == 1 else listing(finding.variables),
            finding.code,
            finding.size,
            finding.p_value,
            replace(finding, experts=()).message(),
        )
        for finding in largest_first(findings)
    ]
    columns = ["expert", "variable", "check", "size", "p_value", "message"]
    return pd.DataFrame(lines, columns=columns).astype({"size": float, "p_value": float})


def largest_first(findings: Iterable[Caveat]) -> list[Caveat]:
    """Sort findings by size. Those that have none come last."""
    return sorted(findings, key=lambda each: math.inf if math.isnan(each.size) else -each.size)


@dataclass(frozen=True, eq=False)
class CheckedRows:
    """Rows as one expert reads them, in an order that does not depend on the table's."""

    expert: Expert
    #: Each row's position in the table.
    positions: Array
    #: By variable, with NaN for a missing cell or an unknown label.
    codes: dict[str, Array]
    weights: Array
    #: The variance inflation of a test on residuals, for the estimation error of the fit.
    inflation: float

    @classmethod
    def of(
        cls, expert: Expert, table: pd.DataFrame, weights: Array, unread: str | None
    ) -> CheckedRows:
        """Read a table, or a sample of a large one. `unread` is left out unless it is a cause."""
        names = [name for name in expert.order if name != unread or expert.graph.out_degree(name)]
        names = [name for name in names if name not in expert.revealed]
        codes = read_columns(table, expert.domains(names), expert.mechanisms)
        order = shuffled_by_content([*codes.values(), weights], len(table))
        order = order[weights[order] > 0][: CHECKING.max_rows]
        fitted_on = expert.graph.graph.get(TRAINING_ROWS)
        inflation = 1.0
        if fitted_on is not None and not fitted_on.are(codes):
            # Cap the inflation at 2, so that many rows can still reject a fit made on few.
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
