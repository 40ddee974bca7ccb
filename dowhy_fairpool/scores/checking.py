"""Check a pool's experts against data, and its own score against their twins."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

import pandas as pd
from scipy.special import ndtr

from ..errors import FairPoolError, listing, no_warnings
from ..evidence.checks.experts import check_experts
from ..evidence.checks.findings import Finding, findings_table
from ..evidence.result import Audit
from ..structure.graphs import by_name
from ..structure.removal import Descendants
from .state import PoolState


def findings_for(
    state: PoolState,
    data: pd.DataFrame,
    population_weight: Any,
    audit: Callable[[], Audit | None],
    reads: Collection[str],
) -> pd.DataFrame:
    """Return the experts' findings, and one for each world whose twins the floor contradicts."""
    panel = state.panel
    table = check_experts(
        state.experts,
        data,
        target=panel.target,
        protected=panel.protected,
        resolving=panel.resolving,
        population_weight=population_weight,
    )
    findings = [Finding(*line) for line in table.itertuples(index=False)]
    if moving := Descendants(panel).removed & set(reads):
        variables = listing(by_name(moving - set(panel.protected) or moving))
        # Rows that cannot be audited have no floor, and the findings say what they lack.
        with suppress(FairPoolError), no_warnings():
            findings += _of_the_floor(audit(), variables)
    return findings_table(findings)


def _of_the_floor(audit: Audit | None, variables: str) -> list[Finding]:
    if audit is None or not audit._contradicted:
        return []
    summary = audit.summary
    excess = summary["rank_gap_floor"] - summary["rank_gap"]
    errors = (summary["rank_gap_floor_error"] ** 2 + summary["rank_gap_error"] ** 2) ** 0.5
    return [
        Finding(
            name, variables, "floor above gap", excess[name], ndtr(-excess / errors)[name], message
        )
        for name, message in audit._contradicted.items()
    ]
