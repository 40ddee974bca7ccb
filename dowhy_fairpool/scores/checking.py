"""Check a pool's experts against data, and its own score against their twins."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from ..errors import Caveat, FairPoolError, no_warnings
from ..evidence.checks.experts import all_findings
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
) -> tuple[list[Caveat], list[Caveat]]:
    """Return what `all_findings` does, and a finding where the floor contradicts the twins."""
    panel = state.panel
    findings, caveats = all_findings(state.experts, panel, data, population_weight)
    if moving := Descendants(panel).removed & set(reads):
        variables = by_name(moving - set(panel.protected) or moving)
        # Rows that cannot be audited have no floor, and the findings say what they lack.
        with suppress(FairPoolError), no_warnings():
            audited = audit()
            findings += [
                replace(caveat, variables=variables)
                for caveat in (audited.caveats if audited else ())
                if caveat.code == "floor above gap"
            ]
    return findings, caveats
