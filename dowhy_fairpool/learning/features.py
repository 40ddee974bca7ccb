"""Read tables into the learner's columns, and choose the blocks of its regression."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..audit.labelled import Labelled
from ..errors import FairPoolError, listing, prefixed
from ..mechanisms.fitting.blocks import Block, Choices, Interaction
from ..mechanisms.fitting.cleaning import complete_rows, without_strays
from ..mechanisms.fitting.least_squares import fit_location
from ..mechanisms.fitting.logistic import select_logits
from ..mechanisms.fitting.selection import TrainingRows
from ..runtime.arrays import Array
from ..tables.columns import hint_for_column, match_columns, naming_rows
from ..tables.domains import Domain

# Rich blocks are added while there are this many rows for each weight.
_ROWS_A_WEIGHT, _MOST_WEIGHTS = 40, 500
# They are penalised more than those that the data asked for.
_PROTECTED_PENALTY, _EXTRA_PENALTY = 10.0, 30.0


@dataclass(frozen=True)
class Features:
    """The variables that are read, in the order in which gcm passes them, with their domains."""

    domains: Mapping[str, Domain]

    def read(self, table: pd.DataFrame) -> list[Array]:
        """Return the encoded columns, with NaN for a missing cell or an unknown label."""
        found = match_columns(table.columns, self.domains, self.domains)
        if absent := [name for name in self.domains if name not in found]:
            raise FairPoolError(
                f"The data has no column for {listing(map(repr, absent))}, which the pool would "
                f"learn from.{hint_for_column(absent[0], table)} Add it, or mark it latent."
            )
        columns = []
        for name, domain in self.domains.items():
            with naming_rows(table.index), prefixed(f"variable {name!r}"):
                codes = domain.encode(table[found[name]])
            columns.append(np.where(domain.lacking(codes), np.nan, codes))
        return columns


class Examples(NamedTuple):
    """Complete rows to learn from."""

    columns: list[Array]
    domains: list[Domain]
    values: Array
    labels: Domain
    weights: Array


def examples_from(rows: Labelled, features: Features) -> Examples:
    """Return labelled rows as columns, cleaned as the default fit cleans them."""
    columns, domains = features.read(rows.table), list(features.domains.values())
    for place, name in enumerate(features.domains):
        if domains[place].labels is None:
            columns[place] = without_strays(columns[place], name, rows.table.index)
    kept, columns = complete_rows(rows.codes, rows.labels, columns, domains)
    if kept.sum() < 10:
        raise FairPoolError(
            f"Only {kept.sum()} rows are complete enough to learn from. Give at least 10, or no "
            f"data."
        )
    return Examples(
        [column[kept] for column in columns],
        domains,
        rows.codes[kept],
        rows.labels,
        rows.weights[kept],
    )


def choose_blocks(
    examples: Examples, moving: Collection[int], protected: Collection[int]
) -> list[Block]:
    """Return the blocks that predict the target, and as many more as the rows can bear.

    A budget needs terms that accuracy alone does not: those that undo a protected variable's effect
    where it is read, and those that use a descendant only where twins differ little in it.
    """
    choices = Choices(examples.columns, examples.domains)
    if examples.labels.labels is None:
        fit = fit_location(
            examples.values, TrainingRows(examples.columns, examples.weights), choices
        )
    else:
        fit = select_logits(
            examples.columns,
            examples.domains,
            examples.values,
            examples.labels.size,
            examples.weights,
        )
    bends = {block.parents: block for block in choices.bends if block.size <= 6}
    pairs = [
        Interaction((first, second), choices.axes[first][-1], choices.axes[second][-1])
        for first, second in combinations(choices.axes, 2)
        if first in moving or second in moving
    ]
    pairs.sort(key=lambda block: (not set(block.parents) & set(protected), block.size))
    blocks, taken = list(fit.blocks), {(type(block), block.parents) for block in fit.blocks}
    room = min(len(examples.values) / _ROWS_A_WEIGHT, _MOST_WEIGHTS) / (
        examples.labels.size if examples.labels.size > 2 else 1
    )
    for block in (*bends.values(), *pairs):
        if (type(block), block.parents) not in taken and block.size <= room - sum(
            each.size for each in blocks
        ):
            block.penalty = (
                _PROTECTED_PENALTY if set(block.parents) & set(protected) else _EXTRA_PENALTY
            )
            blocks.append(block)
    return blocks
