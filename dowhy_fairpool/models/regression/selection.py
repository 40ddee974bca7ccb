"""Forward selection: add the splines and interactions that the data supports.

Candidates are ranked by a score test on the current residuals, which needs no refit. Those that
pass are fitted together, and kept if the deviance falls by more than their penalty.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from ...runtime.arrays import Array, distinct_rows
from ..thresholds import FITTING
from .blocks import (
    ROWS_AT_ONCE,
    Basis,
    Block,
    Heaps,
    Interaction,
    Labels,
    Spline,
    VaryingEffect,
    design_matrix,
    sum_of_effects,
)
from .effects import Axis, SumOfEffects
from .solver import Preconditioner, gram
from .varying import LabelledScores


class Fit(NamedTuple):
    """A regression on some blocks."""

    blocks: list[Block]
    design: Any
    #: By column of the design, and then by label if there are several.
    weights: Array
    #: Twice the negative log-likelihood, up to a constant.
    deviance: float
    #: ``(n_rows, n_logits)``: the gradient of the log-likelihood, scaled to a variance of 1.
    scores: Array
    #: The variance of that gradient before it was scaled.
    information: float = 1.0
    #: What the solver last used. A refit of the same terms uses it again.
    preconditioner: Preconditioner | None = None

    @property
    def predictions(self) -> Array:
        """The fitted value of each row of the design."""
        return np.asarray(self.design @ self.weights)

    def function(self) -> SumOfEffects:
        """Return the fitted function of the parents."""
        return sum_of_effects(self.blocks, self.weights.T)


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """The parents' values, and how many people each row stands for."""

    parents: Sequence[Array]
    counts: Array

    @cached_property
    def size(self) -> float:
        """The number of people."""
        return float(self.counts.sum())

    def with_counts(self, counts: Array) -> TrainingRows:
        """Return the same rows, standing for other numbers of people."""
        return TrainingRows(self.parents, counts)

    @cached_property
    def merged(self) -> tuple[TrainingRows, Array, Array]:
        """The distinct rows, where each first stands, and each row's place among them."""
        index, inverse = distinct_rows(self.parents, len(self.counts))
        parents = [column[index] for column in self.parents]
        return TrainingRows(parents, np.bincount(inverse, self.counts)), index, inverse

    def products(self, design: Any) -> Array:
        """Return the products of a design's columns, summed over the people."""
        distinct, index, _ = self.merged
        return gram(design[index], distinct.counts)


#: Fits blocks on their design matrix, starting from an earlier fit on the first of them.
Fitter: TypeAlias = Callable[[list[Block], Any, Fit | None], Fit]


def min_gain(
    n_weights: float, n_rows: float, per_row: float = FITTING.min_term_gain_per_row
) -> float:
    """Return the least fall in deviance for more weights: both significant and material."""
    by_chance = FITTING.weight_penalty * n_weights + 2 * math.log(max(n_rows, 2))
    return max(by_chance, _material_gain(n_rows, per_row))


def _min_gain_of(block: Block, n_logits: int, rows: TrainingRows) -> float:
    """Return the deviance that a block must save.

    `min_gain` allows for trying many forms of each term. Two categorical parents interact in only
    one way, so their threshold need only allow for the number of pairs.
    """
    per_row = (
        FITTING.min_interaction_gain_per_row
        if isinstance(block, Interaction)
        else FITTING.min_term_gain_per_row
    )
    n_weights = block.size * n_logits
    usual = min_gain(n_weights, rows.size, per_row)
    if not _joins_two_labels(block):
        return usual
    by_chance = stats.chi2.isf(
        FITTING.false_interaction_rate / math.comb(len(rows.parents), 2), n_weights
    )
    return min(usual, max(float(by_chance), _material_gain(rows.size, per_row)))


def _joins_two_labels(block: Block) -> bool:
    return type(block) is Interaction and block.first.knots is block.second.knots is None


def _material_gain(n_rows: float, per_row: float) -> float:
    return per_row * min(n_rows, math.sqrt(FITTING.rows_at_full_gain * n_rows))


def select_terms(
    fitter: Fitter,
    fit: Fit,
    rows: TrainingRows,
    candidates: Sequence[Block],
    basis: Basis | None,
    rounds: int,
) -> Fit:
    """Return the fit with the candidates and interactions that pass the test."""
    # The score tests see equal rows only through their sums, so those are merged first.
    distinct, index, inverse = rows.merged
    for _ in range(rounds):
        sums = np.column_stack([np.bincount(inverse, each * rows.counts) for each in fit.scores.T])
        merged = fit._replace(design=fit.design[index], scores=sums / distinct.counts[:, None])
        taken = {(type(block), block.parents) for block in fit.blocks}
        pairs = _promising_interactions(merged, distinct, basis.axes) if basis else []
        pairs += _finer_interactions(fit, basis.fine_axes) if basis else []
        offered = [block for block in candidates if (type(block), block.parents) not in taken]
        chosen = _passing(merged, distinct, [*offered, *pairs])
        if basis is not None:
            varying, lone = _effects_by_label(merged, distinct, basis)
            covered = {block.parents for block in varying}
            chosen = [*(block for block in chosen if block.parents not in covered), *varying]
            # Add per-category effects last: they can mimic an omitted term.
            chosen = chosen or lone
        if not chosen:
            break
        columns = (block.columns(distinct.parents) for block in chosen)
        design = sparse.hstack([merged.design, *columns], format="csr")[inverse]
        richer = fitter([*fit.blocks, *chosen], design, fit)
        n_weights = sum(block.n_free for block in chosen) * fit.scores.shape[1]
        least = min(
            min_gain(n_weights / 2, rows.size),
            sum(_min_gain_of(x, fit.scores.shape[1], rows) for x in chosen),
        )
        if fit.deviance - richer.deviance < least:
            break
        fit = richer
    return fit


def first_fit(fitter: Fitter, blocks: list[Block], rows: TrainingRows) -> Fit:
    """Fit some blocks, with no warm start."""
    return fitter(blocks, design_matrix(blocks, rows.parents, len(rows.counts)), None)


def without_idle_parents(fitter: Fitter, fit: Fit, rows: TrainingRows) -> Fit:
    """Drop the parents whose terms a likelihood-ratio test does not support, the weakest first."""

    def without(parent: int, fit: Fit) -> tuple[float, Fit]:
        kept = [block for block in fit.blocks if parent not in block.parents]
        simpler = first_fit(fitter, kept, rows)
        # One label is the reference: of a parent, and of the variable if it has several logits.
        n_free = sum(x.n_free - isinstance(x, Labels) for x in fit.blocks if x not in kept)
        n_free *= max(fit.scores.shape[1] - 1, 1)
        return stats.chi2.sf(simpler.deviance - fit.deviance, n_free), simpler

    parents = sorted({place for block in fit.blocks for place in block.parents})
    p_values = {parent: without(parent, fit)[0] for parent in parents}
    for parent in sorted(parents, key=lambda parent: -p_values[parent]):
        p_value, simpler = without(parent, fit)
        if p_value >= FITTING.atom_parent_p_value:
            fit = simpler
    return fit


def _products_and_gradients(
    fit: Fit, rows: TrainingRows, offered: Sequence[Block]
) -> tuple[Array, Array]:
    """Return the products of the fit's and the offered columns, with each other and the scores.

    Those between two offered blocks may be left out.
    """
    n_known = fit.design.shape[1]
    sizes = [block.size for block in offered]
    width = n_known + sum(sizes)
    limits = np.repeat([width, *(n_known + np.cumsum(sizes))], [n_known, *sizes])
    products = np.zeros((width, width))
    gradients = np.zeros((width, fit.scores.shape[1]))
    for start in range(0, len(rows.counts), ROWS_AT_ONCE):
        part = slice(start, start + ROWS_AT_ONCE)
        parents = [column[part] for column in rows.parents]
        counts = rows.counts[part]
        columns = (block.columns(parents) for block in offered)
        whole = sparse.hstack([fit.design[part], *columns], format="csr")
        products += gram(whole, counts, limits)
        gradients += whole.T @ (fit.scores[part] * counts[:, None])
    return products, gradients


def _passing(fit: Fit, rows: TrainingRows, offered: Sequence[Block]) -> list[Block]:
    """Return the best block of each kind and parents, where it passes."""
    if not offered:
        return []
    products, gradients = _products_and_gradients(fit, rows, offered)
    n_known = fit.design.shape[1]
    known = slice(n_known)
    products[np.diag_indices(n_known)] += 1e-7 * rows.size
    lower = linalg.cholesky(products[known, known], lower=True, check_finite=False)
    # In these coordinates the fit's own columns are uncorrelated, with a length of 1.
    whitened = partial(linalg.solve_triangular, lower, lower=True, check_finite=False)
    overlaps = whitened(products[known, n_known:])  # (n_known, n_offered)
    known_gradients = whitened(gradients[known])  # (n_known, n_logits)
    best: dict[tuple[type, tuple[int, ...]], tuple[float, Block]] = {}
    ends = n_known + np.cumsum([block.size for block in offered])
    for block, end in zip(offered, ends, strict=True):
        # Rao's score test, with the fit's own columns partialled out of the block's:
        # gain = gradient' inverse(information) gradient
        own = slice(end - block.size, end)
        overlap = overlaps[:, own.start - n_known : own.stop - n_known]
        information = products[own, own] - overlap.T @ overlap
        information += np.eye(block.size) * block.penalty / 10
        gradient = gradients[own] - overlap.T @ known_gradients  # (block.size, n_logits)
        gain = float((gradient * np.linalg.solve(information, gradient)).sum())
        margin = gain - _min_gain_of(block, fit.scores.shape[1], rows)
        key = (type(block), block.parents)
        if margin > best.get(key, (0,))[0]:
            best[key] = margin, block
    for (kind, parents), (margin, _) in list(best.items()):
        # Heaps can mimic a spline, so defer them by a round unless they explain more.
        if kind is Heaps and margin < best.get((Spline, parents), (0,))[0]:
            del best[kind, parents]
    ranked = [block for _, block in sorted(best.values(), key=lambda x: -x[0])]
    singles = [block for block in ranked if not isinstance(block, Interaction)]
    singles.sort(key=lambda block: isinstance(block, Spline))
    # An interaction of correlated parents can mimic a spline, so add only a few per round.
    pairs = [block for block in ranked if isinstance(block, Interaction)]
    return [*singles, *pairs[: FITTING.max_interactions_per_round]]


def _promising_interactions(
    fit: Fit, rows: TrainingRows, axes: Mapping[int, list[Axis]]
) -> list[Block]:
    """Screen all pairs at once, by the score statistics of products of standardised columns."""
    if len(axes) < 2:
        return []
    sides = [(parent, axis) for parent, options in axes.items() for axis in options]
    bases = [_standardised(axis, rows.parents[parent], rows.counts) for parent, axis in sides]
    basis = np.hstack(bases, dtype=np.float32)  # (n_rows, n_columns)
    weighted = (fit.scores * rows.counts[:, None]).astype(np.float32)
    # (n_columns, n_columns): the score statistic of each product of two columns.
    squares = sum(((basis * scores[:, None]).T @ basis) ** 2 for scores in weighted.T) / rows.size
    starts = np.cumsum([0, *(part.shape[1] for part in bases)])[:-1]
    # (n_sides, n_sides): the same, summed over the columns of each axis.
    gains = np.add.reduceat(np.add.reduceat(squares, starts, axis=0), starts, axis=1)
    # A linear interaction may be replaced by a nonlinear one, once the main effects have splines.
    taken = {b.parents: b.size for b in sorted(fit.blocks, key=lambda b: b.size)}
    margins = {}
    for (i, (first, one)), (j, (second, other)) in combinations(enumerate(sides), 2):
        size = bases[i].shape[1] * bases[j].shape[1] * fit.scores.shape[1]
        block = Interaction((first, second), one, other)
        # Screening understates the gain for correlated parents, so its threshold is lower.
        bar = _min_gain_of(block, fit.scores.shape[1], rows) / (
            6 if _joins_two_labels(block) else 3
        )
        margin = gains[i, j] - size - bar
        if first != second and block.size > taken.get(block.parents, 0) and margin > 0:
            margins[block] = margin
    ranked = sorted(margins, key=lambda block: -margins[block])
    pairs = list(dict.fromkeys(block.parents for block in ranked))[: FITTING.max_pairs_tested]
    return [block for block in ranked if block.parents in pairs]


def _finer_interactions(fit: Fit, fine_axes: Mapping[int, Axis]) -> list[Block]:
    """Return the fit's interactions of a number with a few labels, with more knots."""
    largest = {block.parents: block for block in sorted(fit.blocks, key=lambda b: b.size)}
    found: list[Block] = []
    for block in largest.values():
        if type(block) is Interaction and block.first.knots is not block.second.knots:
            first, second = block.parents
            finer = Interaction(
                (first, second),
                fine_axes.get(first, block.first),
                fine_axes.get(second, block.second),
            )
            if block.size < finer.size <= FITTING.max_fine_weights:
                found.append(finer)
    return found


def _effects_by_label(
    fit: Fit, rows: TrainingRows, basis: Basis
) -> tuple[list[Block], list[Block]]:
    """Return the effects that vary over some parent's many labels, and those in a few alone."""
    taken = {block.parents for block in fit.blocks if isinstance(block, VaryingEffect)}
    # A random slope is shrunk, so a false one does little harm: halve the threshold.
    least = min_gain(0, rows.size, 2 * FITTING.min_interaction_gain_per_row) / 2
    scores = np.ascontiguousarray(fit.scores.T * rows.counts)
    found = []
    lone: dict[tuple[int, ...], Block] = {}
    for parent, axis in basis.every_label.items():
        ((places, _),) = axis.corners(rows.parents[parent])
        labelled = LabelledScores(parent, axis, places, rows.counts, scores, fit.information)
        for other, (coarsest, *_) in basis.axes.items():
            n_weights = axis.size * (coarsest.size - 1) * len(scores)
            if other == parent or n_weights > FITTING.max_varying_weights:
                continue
            gradients = labelled.gradients_of(other, coarsest, rows.parents[other])
            if tuple(sorted((parent, other))) not in taken:
                found.append(labelled.varying_effect(gradients))
            if block := labelled.outlying_effects(gradients, least):
                lone[block.parents] = block
    clear = sorted((each for each in found if each and each.gain > least), key=lambda x: x.gain)
    best: list[Block] = list({each.block.parents: each.block for each in clear}.values())
    most = FITTING.max_interactions_per_round
    return best[::-1][:most], list(lone.values())[:most]


def _standardised(axis: Axis, values: Array, counts: Array) -> Array:
    """Return an axis's columns with mean 0, variance 1 and no correlation."""
    places, distinct = pd.factorize(values)
    shares = np.bincount(places, counts) / counts.sum()
    columns = axis.columns(distinct)
    columns = columns[:, 1:] - shares @ columns[:, 1:]
    covariance = (columns.T * shares) @ columns
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    whitened = columns @ eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-9))
    return np.asarray(whitened[places])
