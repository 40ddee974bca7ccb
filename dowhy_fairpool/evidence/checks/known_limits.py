"""What is known to weaken a gap before any test: small groups, and omitted hidden causes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...counterfactuals.noise_groups import protected_and_descendants
from ...errors import Caveat, listing
from ...models.expert import Expert
from ...models.families.two_part import TwoPart
from ...structure.graphs import SMALL_GROUPS
from ...structure.hidden_causes import Pair, fits_any_strength
from ...structure.panel import Panel
from ...tables.columns import read_columns
from ...tables.domains import plain
from ...tables.groups import MIN_ROWS_TO_FIT, small_groups


def _remedy_for_pair(expert: Expert, pair: Pair) -> str:
    """Say how a hidden cause can be made to count."""
    if not fits_any_strength(expert.graph, pair):
        return "Fit it with from_graph(..., latents='fit'), which says what to do if it cannot."
    return (
        "No data can tell how strong it is, so state its strength with "
        f"confound(model, {tuple(pair)}, strength)."
    )


def hidden_cause_caveats(
    expert: Expert,
    pairs: Iterable[Pair],
    effect: str = "the gap may be far larger, and has no upper bound",
) -> list[Caveat]:
    """Return a caveat for each hidden cause that a model leaves out, with its `effect`."""
    statement = f"a hidden cause of {{}} and {{}} was drawn but is left out, so {effect}"
    return [
        Caveat("hidden cause", statement, _remedy_for_pair(expert, pair), pair, [expert.name])
        for pair in pairs
    ]


def ranked_parts(expert: Expert, nodes: Iterable[str]) -> list[Caveat]:
    """Return a note on the variables of two parts whose noise is one latent."""
    mechanisms = {node: expert.mechanisms[node] for node in nodes}
    ranked = [
        n for n, x in mechanisms.items() if x.noise_parent and isinstance(x.innermost, TwoPart)
    ]
    statement = (
        "the two parts of {} share one rank under its hidden cause, so its twins move as little as "
        "they can, and gaps may be larger"
    )
    return [Caveat("ranked parts", statement, "", ranked, [expert.name])] if ranked else []


def small_group_findings(
    expert: Expert, panel: Panel, fitted_on: pd.DataFrame | None = None
) -> list[Caveat]:
    """Return a finding for each protected variable with such groups.

    `from_graph` records them. For another model they are known only from `fitted_on`.
    """
    record = dict(expert.graph.graph.get(SMALL_GROUPS, {}))
    names = [name for name in panel.protected if _has_fitted_effect(expert, panel, name)]
    if fitted_on is not None and not record:
        for name, codes in read_columns(
            fitted_on, expert.domains(names), expert.mechanisms
        ).items():
            record[name] = small_groups(codes, expert.domain(name))
    findings = []
    for name in (name for name in names if record.get(name)):
        groups = listing(
            f"{plain(expert.domain(name).decode(np.array([code]))[0])!r} ({count} rows)"
            for code, count in record[name]
        )
        findings.append(
            Caveat(
                "small group",
                "a group of {} was too small to fit, so gaps may be far larger than they look",
                f"Give each group {MIN_ROWS_TO_FIT} rows, or merge small groups.",
                [name],
                [expert.name],
                detail=f"Too few training rows have {name} = {groups}, and no bound covers that.",
            )
        )
    return findings


def _has_fitted_effect(expert: Expert, panel: Panel, protected: str) -> bool:
    if protected not in expert.mechanisms:
        return False
    effects = protected_and_descendants(expert, [protected], panel.resolving)
    return any(
        not expert.mechanisms[node].is_given for node in effects - {panel.target, *panel.protected}
    )
