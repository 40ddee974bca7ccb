"""Test the independence that a graph claims of each pair of variables that it leaves unjoined.

The later variable is fitted on what separates the two: its parents, unless a hidden cause is in the
way. What those tell of the earlier variable is taken out too, so a misfit of one alone refutes
nothing (Shah and Peters 2020). A claim is refuted if the earlier one's residuals predict the later
one's, in rows that are left out, both clearly and by enough to matter.

A share of variance hides a link to a small group. So a claim on a protected variable is also
refuted if the same residuals set one group apart from the rest.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import ndtr, ndtri

from ...errors import Caveat, listing
from ...models.expert import Expert
from ...runtime.arrays import Array
from ...runtime.parallel import one_blas_thread
from ...structure.graphs import Edge, Graph, by_name
from ...structure.links import links_of
from ...tables.columns import naming_rows
from ..ranks import Percentiles
from ..thresholds import CHECKING
from .edges import residuals_of, separator_of
from .findings import CheckedRows

# A number's mean and its spread are each tried with and without interactions; and then groups.
_N_ALTERNATIVES = 5


class Claim(NamedTuple):
    """That two variables are independent, given some others; and what the rows say of it."""

    earlier: str
    later: str
    given: tuple[str, ...] = ()
    #: The share of the later one's residual variance that the earlier one clearly predicts.
    gain: float = math.nan
    is_refuted: bool = False
    #: Why it was not tested, if it was not.
    obstacle: str = ""

    def caveat(self) -> Caveat:
        """Return what the rows say against it, or why they say nothing."""
        pair = [self.earlier, self.later]
        if self.obstacle:
            return Caveat("not checked", f"{{}} and {{}} not tested, as {self.obstacle}", "", pair)
        given = self.given and f" among people alike in {', '.join(['{}'] * len(self.given))}"
        is_overall = self.gain >= CHECKING.min_gain_to_refute
        size = f"{self.gain:.0%} of the variance left" if is_overall else "for some people"
        statement = (
            f"the rows link {{}} and {{}}{given or ''}, by an effect either way or a shared cause "
            f"({size})"
        )
        return Caveat("refuted independence", statement, variables=[*pair, *self.given])


class IndependenceTests:
    """The claims of some experts' drawn graphs. Experts who share a claim share its test."""

    def __init__(
        self,
        experts: Mapping[str, Expert],
        graphs: Mapping[str, Graph],
        named: set[str],
        protected: Collection[str],
        table: pd.DataFrame,
        weights: Array,
    ) -> None:
        self._graphs = graphs
        self._named = named
        self._protected = protected
        self._rows = {}
        for name, expert in experts.items():
            with naming_rows(table.index), expert.named_in_errors():
                self._rows[name] = CheckedRows.of(expert, table, weights, unread=None)
        #: By expert, the pairs that they leave unjoined.
        self.unjoined = {name: _unjoined(graph, named) for name, graph in graphs.items()}
        n_tests = _N_ALTERNATIVES * sum(map(len, self.unjoined.values()))
        self._alpha = CHECKING.independence_alpha / max(n_tests, 1)  # Bonferroni's level
        self._claims: dict[Any, Claim] = {}
        self._residuals: dict[Any, Array | None] = {}

    def claim(self, name: str, pair: Edge, graph: Graph | None = None) -> Claim:
        """Return the tested claim on an unjoined pair, in an expert's graph or a settled one."""
        graph = graph or self._graphs[name]
        rows = self._rows[name]
        earlier, later = self._in_causal_order(graph, pair)
        if absent := [node for node in pair if node not in rows.codes]:
            return Claim(earlier, later, obstacle=f"no column is read for {listing(absent)}")
        given = separator_of(graph, later, earlier, self._named & set(rows.codes))
        if given is None:
            return Claim(earlier, later, obstacle="no columns separate them in that graph")
        claim = Claim(earlier, later, tuple(given))
        key = claim[:3], *rows.expert.domains([*pair, *given]).values()
        if key not in self._claims:
            self._claims[key] = self._tested(claim, rows)
        return self._claims[key]

    def _in_causal_order(self, graph: Graph, pair: Edge) -> Edge:
        """Put a protected variable first if it can be, and else the one with fewer ancestors."""

        def place(node: str) -> tuple[bool, bool, int]:
            ancestors = nx.ancestors(graph, node)
            return not ancestors.isdisjoint(pair), node not in self._protected, len(ancestors)

        earlier, later = sorted(pair, key=place)
        return earlier, later

    @one_blas_thread()
    def _tested(self, claim: Claim, everyone: CheckedRows) -> Claim:
        fitted = everyone.complete_in([claim.later, *claim.given])
        is_known = ~np.isnan(fitted.codes[claim.earlier])
        rows = fitted.take(is_known)
        if len(rows) < CHECKING.min_rows:
            return claim._replace(obstacle=f"under {CHECKING.min_rows} rows have all their cells")
        if constant := [name for name in claim[:2] if not np.ptp(rows.codes[name])]:
            return claim._replace(obstacle=f"{constant[0]} has one value in these rows")
        residuals = self._later_residuals(claim, fitted)
        if residuals is None:  # Nothing is left that could matter.
            return claim._replace(gain=0.0)
        regression = _PartialRegression(rows, claim, residuals[is_known])
        clear = (gain for gain, p_value in regression.gains() if p_value <= self._alpha)
        gain = max(clear, default=0.0)
        is_refuted = gain >= CHECKING.min_gain_to_refute
        if claim.earlier in self._protected and rows.expert.domain(claim.earlier).size:
            is_refuted |= regression.group_p_value() <= self._alpha
        return claim._replace(gain=gain, is_refuted=is_refuted)

    def _later_residuals(self, claim: Claim, rows: CheckedRows) -> Array | None:
        columns, domains = rows.columns(claim.given)
        domain = rows.expert.domain(claim.later)
        # Each expert has the rows in an order of their own.
        key = rows.expert.name, claim.later, claim.given
        if key not in self._residuals:
            self._residuals[key] = residuals_of(
                rows.codes[claim.later],
                domain,
                list(columns.values()),
                list(domains.values()),
                rows.weights,
                min_residual_share=CHECKING.min_residual_share,
            )
        return self._residuals[key]


def _unjoined(graph: Graph, named: set[str]) -> list[Edge]:
    links = links_of(graph, named)
    return [pair for pair in combinations(by_name(named & set(graph)), 2) if pair not in links]


def _basis(rows: CheckedRows, name: str, degree: int) -> Array:
    """Return centred columns: the commonest labels' indicators, or polynomials of a percentile."""
    codes = rows.codes[name]
    domain = rows.expert.domain(name)
    if domain.size:
        counts = np.bincount(codes.astype(np.intp), minlength=domain.size)
        common = domain.order[np.argsort(-counts[domain.order], kind="stable")]
        columns = (codes[:, None] == common[: CHECKING.max_labels_tested]).astype(float)
    else:
        centred_ranks = 2 * Percentiles(codes)(codes) - 1
        columns = np.polynomial.legendre.legvander(centred_ranks, degree)[:, 1:]
    return np.asarray(columns - columns.mean(axis=0))


class _PartialRegression:
    """A claim's two variables, each without what the given ones predict of it."""

    def __init__(self, rows: CheckedRows, claim: Claim, residuals: Array) -> None:
        self._weights = rows.weights / rows.weights.mean()
        # The more rows, the finer the misfit that could pass for a link.
        degree = round(len(rows) ** (1 / 3))
        given = [_basis(rows, name, degree) for name in claim.given]
        # The first column of each is a number's rank, or the commonest label.
        leading = [basis[:, :1] for basis in given[: CHECKING.max_crossed_variables]]
        self._leading = [column / column.std() for column in leading if column.any()]
        products = [first * second for first, second in combinations(leading, 2)]
        conditions = np.hstack([np.ones((len(rows), 1)), *given, *products])

        def partialled(columns: Array) -> Array:
            return np.asarray(columns - _held_out_fit(conditions, columns, self._weights, 0.01))

        self._earlier = partialled(_basis(rows, claim.earlier, CHECKING.degree_tested))
        responses = [residuals]
        if residuals.ndim == 1:
            normal_scores = ndtri(Percentiles(residuals)(residuals))[:, None]
            responses = [normal_scores, np.abs(normal_scores)]
        #: The later one's labels; or for a number, its level and its spread.
        self._responses = list(map(partialled, responses))

    def gains(self) -> Iterator[tuple[float, float]]:
        """Yield the held-out gain and the p-value of each way in which a dependence may show."""
        designs = [self._earlier]
        if self._leading:
            # Effects of opposite signs cancel over everyone.
            products = [self._earlier[:, :2] * column for column in self._leading]
            designs.append(np.hstack([self._earlier, *products]))
        for response in self._responses:
            for design in designs:
                yield _held_out_gain(design, response, self._weights)

    def group_p_value(self) -> float:
        """Return the adjusted p-value of the clearest large shift in a group of the earlier one."""
        weights, groups, response = self._weights, self._earlier, self._responses[0]
        variances = weights @ response**2 / len(weights)  # (n_responses,)
        weighted = groups * weights[:, None]
        sums = np.abs(weighted.T @ response)  # (n_groups, n_responses)
        # A shift of d standard deviations explains d ** 2 / 4 of the variance in two equal groups.
        least_shift = 2 * math.sqrt(CHECKING.min_gain_to_refute) * np.sqrt(variances)
        is_large = sums > np.outer((weighted * groups).sum(axis=0), least_shift)
        # Among few rows with a rare label, either estimate alone can be far too small.
        pooled = np.outer((weighted**2).sum(axis=0), variances)
        errors = np.sqrt(np.maximum(pooled, (weighted**2).T @ response**2))
        largest = np.max(sums[is_large] / errors[is_large], initial=0)
        return float(2 * ndtr(-largest) * sums.size)


def _held_out_gain(design: Array, response: Array, weights: Array) -> tuple[float, float]:
    """Return the share of squared error that a regression saves, and the p-value of no link."""
    predicted = _held_out_fit(design, response, weights, CHECKING.independence_penalty)
    total = weights @ (response**2).sum(axis=1)
    products = weights * (predicted * response).sum(axis=1)
    if not (total and products.any()):
        return 0.0, 1.0
    gain = 1 - weights @ ((response - predicted) ** 2).sum(axis=1) / total
    # Rows predict each other, which doubles the variance of the sum.
    errors = products.sum() / math.sqrt(2 * products @ products)
    return float(gain), float(ndtr(-errors))


def _held_out_fit(design: Array, response: Array, weights: Array, penalty: float) -> Array:
    """Return each row's prediction by a ridge regression on all the others (Allen 1974)."""
    weighted = design * weights[:, None]
    gram = design.T @ weighted + penalty * np.eye(design.shape[1])
    solved = linalg.solve(gram, weighted.T, assume_a="pos")  # (n_columns, n_rows)
    leverages = np.einsum("ij,ji->i", design, solved)[:, None]
    return np.asarray((design @ (solved @ response) - leverages * response) / (1 - leverages))
