"""Forward selection: add the bends and interactions that the data supports.

Candidates are ranked by a score test on the current residuals, which needs no refit. Those that
pass are fitted together, and kept if the likelihood gains what they cost.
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
from ..mechanisms.effects import Axis, SumOfEffects
from .blocks import (
    ROWS_AT_ONCE,
    Bends,
    Block,
    Choices,
    Heaps,
    Interaction,
    VaryingEffect,
    design_matrix,
    sum_of_effects,
)
from .solver import Preconditioner, gram
from .varying import LabelledScores

_MOST_INTERACTIONS_A_ROUND = 3
_MOST_PAIRS_TESTED = 6
_MOST_FINE_WEIGHTS = 20
# The deviance a person that a term must save to matter. Pairs are many, so they must save more.
_SHARE_OF_A_BEND = 0.001
_SHARE_OF_A_PAIR = 0.004
# The chance that a fit gets an interaction of two labels that is not there.
_FALSE_PAIRS = 0.005
# Past this many people those shares fall, so that more rows find smaller effects.
_PEOPLE_AT_FULL_SHARE = 2_000
# A varying effect with more weights than this, over all labels of the fitted variable, is too slow.
_MOST_VARYING_WEIGHTS = 2_000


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


def cost(n_weights: float, n_people: float, least_share: float = _SHARE_OF_A_BEND) -> float:
    """Return the deviance that more weights must save: more than chance, and enough to matter."""
    by_chance = 3 * n_weights + 2 * math.log(max(n_people, 2))
    return max(by_chance, _least_that_matters(n_people, least_share))


def _cost_of(block: Block, n_logits: int, rows: TrainingRows) -> float:
    """Return the deviance that a block must save.

    That of `cost` allows for trying many forms of each term. Two labels have one way to interact,
    so their bar need only allow for the number of pairs.
    """
    share = _SHARE_OF_A_PAIR if isinstance(block, Interaction) else _SHARE_OF_A_BEND
    n_weights = block.size * n_logits
    usual = cost(n_weights, rows.size, share)
    if not _joins_two_labels(block):
        return usual
    by_chance = stats.chi2.isf(_FALSE_PAIRS / math.comb(len(rows.parents), 2), n_weights)
    return min(usual, max(float(by_chance), _least_that_matters(rows.size, share)))


def _joins_two_labels(block: Block) -> bool:
    return type(block) is Interaction and block.first.knots is block.second.knots is None


def _least_that_matters(n_people: float, share: float) -> float:
    return share * min(n_people, math.sqrt(_PEOPLE_AT_FULL_SHARE * n_people))


def select(
    fitter: Fitter,
    fit: Fit,
    rows: TrainingRows,
    candidates: Sequence[Block],
    pairs_from: Choices | None,
    rounds: int,
) -> Fit:
    """Return the fit with the candidates and interactions that earn their place."""
    # The score tests see equal rows only through their sums, so those are merged first.
    distinct, index, inverse = rows.merged
    for _ in range(rounds):
        sums = np.column_stack([np.bincount(inverse, each * rows.counts) for each in fit.scores.T])
        merged = fit._replace(design=fit.design[index], scores=sums / distinct.counts[:, None])
        taken = {(type(block), block.parents) for block in fit.blocks}
        pairs = _promising_interactions(merged, distinct, pairs_from.axes) if pairs_from else []
        pairs += _finer_interactions(fit, pairs_from.fine_axes) if pairs_from else []
        offered = [block for block in candidates if (type(block), block.parents) not in taken]
        chosen = _passing(merged, distinct, [*offered, *pairs])
        if pairs_from is not None:
            varying, lone = _effects_by_label(merged, distinct, pairs_from)
            covered = {block.parents for block in varying}
            chosen = [*(block for block in chosen if block.parents not in covered), *varying]
            # Labels may stand out only for want of another term, so they come last.
            chosen = chosen or lone
        if not chosen:
            break
        columns = (block.columns(distinct.parents) for block in chosen)
        design = sparse.hstack([merged.design, *columns], format="csr")[inverse]
        richer = fitter([*fit.blocks, *chosen], design, fit)
        n_weights = sum(block.n_free for block in chosen) * fit.scores.shape[1]
        least = min(
            cost(n_weights / 2, rows.size),
            sum(_cost_of(x, fit.scores.shape[1], rows) for x in chosen),
        )
        if fit.deviance - richer.deviance < least:
            break
        fit = richer
    return fit


def first_fit(fitter: Fitter, blocks: list[Block], rows: TrainingRows) -> Fit:
    """Fit some blocks from nothing."""
    return fitter(blocks, design_matrix(blocks, rows.parents, len(rows.counts)), None)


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
        # Rao's score test, on what the fit's own columns leave of the block's:
        # gain = gradient' inverse(information) gradient
        own = slice(end - block.size, end)
        overlap = overlaps[:, own.start - n_known : own.stop - n_known]
        information = products[own, own] - overlap.T @ overlap
        information += np.eye(block.size) * block.penalty / 10
        gradient = gradients[own] - overlap.T @ known_gradients  # (block.size, n_logits)
        gain = float((gradient * np.linalg.solve(information, gradient)).sum())
        margin = gain - _cost_of(block, fit.scores.shape[1], rows)
        key = (type(block), block.parents)
        if margin > best.get(key, (0,))[0]:
            best[key] = margin, block
    for (kind, parents), (margin, _) in list(best.items()):
        # Heaps can pass for a bend, so they wait for a round unless they explain more.
        if kind is Heaps and margin < best.get((Bends, parents), (0,))[0]:
            del best[kind, parents]
    ranked = [block for _, block in sorted(best.values(), key=lambda x: -x[0])]
    singles = [block for block in ranked if not isinstance(block, Interaction)]
    singles.sort(key=lambda block: isinstance(block, Bends))
    # A bend can pass for an interaction of correlated parents, so few of those go in at a time.
    pairs = [block for block in ranked if isinstance(block, Interaction)]
    return [*singles, *pairs[:_MOST_INTERACTIONS_A_ROUND]]


def _promising_interactions(
    fit: Fit, rows: TrainingRows, axes: Mapping[int, list[Axis]]
) -> list[Block]:
    """Rank all pairs at once, by how the scores follow products of their standardised columns."""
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
    # A straight interaction may later prove to be bent, once the main effects have their bends.
    taken = {b.parents: b.size for b in sorted(fit.blocks, key=lambda b: b.size)}
    margins = {}
    for (i, (first, one)), (j, (second, other)) in combinations(enumerate(sides), 2):
        size = bases[i].shape[1] * bases[j].shape[1] * fit.scores.shape[1]
        block = Interaction((first, second), one, other)
        # This rough gain is too small where the two parents go together, so its bar is low.
        bar = _cost_of(block, fit.scores.shape[1], rows) / (6 if _joins_two_labels(block) else 3)
        margin = gains[i, j] - size - bar
        if first != second and block.size > taken.get(block.parents, 0) and margin > 0:
            margins[block] = margin
    ranked = sorted(margins, key=lambda block: -margins[block])
    pairs = list(dict.fromkeys(block.parents for block in ranked))[:_MOST_PAIRS_TESTED]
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
            if block.size < finer.size <= _MOST_FINE_WEIGHTS:
                found.append(finer)
    return found


def _effects_by_label(
    fit: Fit, rows: TrainingRows, choices: Choices
) -> tuple[list[Block], list[Block]]:
    """Return the effects that vary over some parent's many labels, and those in a few alone."""
    taken = {block.parents for block in fit.blocks if isinstance(block, VaryingEffect)}
    # Such an effect is shrunk, so a false one does little harm, and half the evidence is enough.
    least = cost(0, rows.size, 2 * _SHARE_OF_A_PAIR) / 2
    scores = np.ascontiguousarray(fit.scores.T * rows.counts)
    found = []
    lone: dict[tuple[int, ...], Block] = {}
    for parent, axis in choices.every_label.items():
        ((places, _),) = axis.corners(rows.parents[parent])
        labelled = LabelledScores(parent, axis, places, rows.counts, scores, fit.information)
        for other, (coarsest, *_) in choices.axes.items():
            n_weights = axis.size * (coarsest.size - 1) * len(scores)
            if other == parent or n_weights > _MOST_VARYING_WEIGHTS:
                continue
            gradients = labelled.gradients_of(other, coarsest, rows.parents[other])
            if tuple(sorted((parent, other))) not in taken:
                found.append(labelled.varying_effect(gradients))
            if block := labelled.lone_effects(gradients, least):
                lone[block.parents] = block
    clear = sorted((each for each in found if each and each.gain > least), key=lambda x: x.gain)
    best: list[Block] = list({each.block.parents: each.block for each in clear}.values())
    most = _MOST_INTERACTIONS_A_ROUND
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
