"""Name the protected groups that had too few training rows for their twins to be trusted."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...counterfactuals.noise_groups import protected_and_descendants
from ...counterfactuals.worlds import Worlds
from ...errors import Caveat, listing, tell
from ...models.expert import Expert
from ...models.mechanisms.gcm_bridge import is_given
from ...models.refitting import refittable
from ...structure.graphs import SMALL_GROUPS
from ...structure.panel import Panel
from ...tables.columns import read_columns
from ...tables.domains import plain
from ...tables.groups import LEAST_ROWS_TO_FIT, small_groups
from .findings import Finding


def small_group_findings(
    expert: Expert, panel: Panel, fitted_on: pd.DataFrame | None = None
) -> list[Finding]:
    """Return a finding for each protected variable with such groups.

    `from_graph` records them. For another model they are known only from `fitted_on`.
    """
    record = dict(expert.graph.graph.get(SMALL_GROUPS, {}))
    names = [name for name in panel.protected if _has_fitted_effect(expert, panel, name)]
    if fitted_on is not None and not record:
        for name, codes in read_columns(fitted_on, expert.domains(names), expert.kernels).items():
            record[name] = small_groups(codes, expert.domain(name))
    findings = []
    for name in (name for name in names if record.get(name)):
        groups = listing(
            f"{plain(expert.domain(name).decode(np.array([code]))[0])!r} ({count} rows)"
            for code, count in record[name]
        )
        message = (
            f"Too few training rows have {name} = {groups} to fit its effects, so gaps may be far "
            f"larger than they look, and no bound covers that. Give each group {LEAST_ROWS_TO_FIT} "
            "rows, or merge small groups."
        )
        findings.append(Finding(expert.name, name, "small group", np.nan, np.nan, message))
    return findings


def warn_of_small_groups(worlds: Worlds, name: str, fitted_on: pd.DataFrame | None = None) -> None:
    """Warn of them, if a predictor's twins rest on a fit."""
    if refittable(worlds.experts[name], worlds.replayed(name)):
        for finding in small_group_findings(worlds.experts[name], worlds.panel, fitted_on):
            text = "a group of {} was too small to fit, so gaps may be far larger than they look"
            tell(Caveat("twins", text, [finding.variable], [name], finding.message))


def _has_fitted_effect(expert: Expert, panel: Panel, protected: str) -> bool:
    if protected not in expert.kernels:
        return False
    effects = protected_and_descendants(expert, [protected], panel.resolving)
    return any(
        not is_given(expert.mechanisms[node]) for node in effects - {panel.target, *panel.protected}
    )
