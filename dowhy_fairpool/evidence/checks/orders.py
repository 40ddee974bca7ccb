"""Check that labels which were given an order behave as a scale.

A twin keeps their rank on a scale, and so passes through the labels in between. If the labels are
no scale, such as jobs, that moves the wrong people.

On a scale, a group's share below each cut is the others' share, shifted and a little stretched:

    Φ⁻¹(share below in the group) - Φ⁻¹(in the others) = shift + stretch * (their mean)
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ...errors import Caveat
from ...runtime.arrays import Array, effective_size
from ..thresholds import CHECKING
from .differences import is_comparable
from .findings import CheckedRows


def contradicted_order(rows: CheckedRows, node: str, protected: str) -> Iterator[Caveat]:
    """Yield a finding, of any size, for each group's labels against the others'."""
    domain = rows.expert.domain(node)
    if domain.size < 3 or domain.is_unordered:
        return
    rows = rows.complete_in([node, protected])
    labels = rows.codes[node].astype(np.intp)
    findings = []
    for group, members in rows.groups(protected).items():
        if not is_comparable(members):
            continue
        sides = [_cuts(labels[x], rows.weights[x], domain.size) for x in (members, ~members)]
        size, p_value = _misfit(*sides[0], *sides[1])
        findings.append(
            Caveat(
                "doubtful order",
                "the labels of {} do not behave as a scale, so its twins may be wrong",
                "Give them no order. For pd.read_stata, pass order_categoricals=False.",
                [node],
                [rows.expert.name],
                detail=f"People whose {group} differ in it, but are neither higher nor lower.",
                size=size,
                p_value=p_value,
            )
        )
    yield from sorted(findings, key=lambda finding: finding.p_value)[:1]


def _cuts(labels: Array, weights: Array, n_labels: int) -> tuple[Array, Array]:
    """Return the shares below each cut as normal scores, and their variances."""
    n_people = effective_size(weights)
    below = np.cumsum(np.bincount(labels, weights, n_labels))[:-1] / weights.sum()
    below = np.clip(below, 0.5 / n_people, 1 - 0.5 / n_people)
    scores = stats.norm.ppf(below)
    return scores, below * (1 - below) / n_people / stats.norm.pdf(scores) ** 2


def _misfit(
    own: Array, own_variances: Array, others: Array, other_variances: Array
) -> tuple[float, float]:
    """Return the largest share of people that no shift and stretch explain, and its p-value."""
    middle = (own + others) / 2
    is_informative = np.abs(middle) < stats.norm.isf(CHECKING.min_share_beyond_cut)
    if is_informative.sum() < 2 or not np.ptp(middle[is_informative]) > 0:
        return 0.0, 1.0
    middle = middle[is_informative]
    differences = (own - others)[is_informative]
    variances = (own_variances + other_variances)[is_informative]
    stretch = np.polyfit(middle, differences, 1, w=variances**-0.5)[0]
    residuals = (
        differences
        - np.clip(stretch, -CHECKING.max_scale_stretch, CHECKING.max_scale_stretch) * middle
    )
    residuals -= np.average(residuals, weights=1 / variances)
    # Neighbouring cuts are positively correlated, so this test is conservative.
    p_value = stats.chi2.sf((residuals**2 / variances).sum(), len(residuals) - 1)
    return float(np.abs(residuals * stats.norm.pdf(middle)).max()), float(p_value)
