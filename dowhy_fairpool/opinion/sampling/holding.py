"""What an expert is told about a person: which columns are read, and what is done with them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from ...counterfactuals.noise_groups import protected_and_descendants
from ...errors import FairPoolError, RowError
from ...models.expert import Expert
from ...models.revealed import with_sources
from ...runtime.arrays import Array
from ...structure.graphs import PROJECTED, Graph, by_name, first_visible, search
from ...structure.panel import Panel
from ...tables.columns import encode_columns, require_columns
from ...tables.domains import UNSEEN

MISSING = ("raise", "integrate")


class StandIn(NamedTuple):
    """How a variable's missing cells are read, where they are not drawn."""

    name: str
    #: The 0/1 variable that says that the cell is missing, and the encoded value that it gets.
    flag: str
    value: float


@dataclass(frozen=True)
class Holding:
    """The variables that are read. All are held, except those that `moving` names.

    Of those, the protected ones are drawn afresh, and the others keep their recovered noise.
    """

    required: tuple[str, ...]
    #: Read only where the table has their column.
    optional: tuple[str, ...] = ()
    moving: frozenset[str] = frozenset()
    protected: frozenset[str] = frozenset()
    stand_ins: tuple[StandIn, ...] = ()
    #: The latents that are worked out from those variables, and are held or replayed as they are.
    revealed: tuple[str, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        """All that may be read."""
        return self.required + self.optional


def held_for_dropping(
    expert: Expert, features: Collection[str], latents: Collection[str] = ()
) -> Holding:
    """Hold the fair features, and the fair latents that have a column."""
    return Holding(
        tuple(name for name in features if name in expert.mechanisms),
        tuple(
            name for name in latents if name in expert.mechanisms and name not in expert.revealed
        ),
    )


def held_for_adjusting(expert: Expert, panel: Panel) -> Holding:
    """Hold the non-descendants and the descendants' noise, by the expert's own graph."""
    target = panel.target
    protected = panel.protected
    resolving = panel.resolving
    whole: Graph = nx.DiGraph([*expert.graph.edges(), *expert.graph.graph.get(PROJECTED, ())])
    for node in protected:
        if (
            node not in expert.mechanisms
            and {node, target} <= set(whole)
            and nx.has_path(whole, node, target)
        ):
            raise FairPoolError(
                f"Expert {expert.name!r}: the protected {node!r} is latent and was projected out, "
                "so its effects cannot be adjusted. Fit with its column and without the mark, or "
                "use descendants='drop' and no budget."
            )
    causes = _causes_and_their_witnesses(expert, target)
    moving = protected_and_descendants(expert, protected, resolving) & causes
    read = causes - _protected_without_mediators(expert, protected, moving)
    read -= _noise_of_protected(expert, target, protected)
    if excluded := read & set(panel.excluded):
        read -= excluded | _unusable_without(expert, excluded, moving, set(protected), read)
    revealed = by_name(causes & set(expert.revealed))
    read -= set(revealed)
    latent = (read & expert.latent) - {*protected, *resolving}
    return Holding(
        tuple(by_name(read - latent)),
        tuple(by_name(latent)),
        frozenset(moving),
        frozenset(protected),
        revealed=tuple(revealed),
    )


def _causes_and_their_witnesses(expert: Expert, target: str) -> set[str]:
    """Return the target's causes, and the variables that reveal a latent among those."""
    effects = set(search(expert.graph.succ, [target]))
    return set(with_sources(expert, expert.upstream([target]))) - effects


def held_for_predicting(expert: Expert, target: str, excluded: Collection[str]) -> Holding:
    """Hold all that tells of the target's causes, wherever it has a column."""
    causes = _causes_and_their_witnesses(expert, target) - set(excluded)
    return Holding(
        required=(),
        optional=tuple(n for n in expert.order if n in causes and n not in expert.revealed),
        revealed=tuple(by_name(causes & set(expert.revealed))),
    )


def _protected_without_mediators(
    expert: Expert, protected: Collection[str], moving: set[str]
) -> set[str]:
    """Return the protected variables that no descendant's noise is recovered from."""
    return set(protected) - set(expert.upstream(moving - set(protected)))


def _unusable_without(
    expert: Expert, excluded: set[str], moving: set[str], protected: set[str], read: set[str]
) -> set[str]:
    """Return what is of no use to read once some variables are not.

    A descendant's noise cannot be recovered without its parents, so it is then drawn afresh.
    """
    hidden = expert.latent - moving - set(expert.revealed)
    usable: set[str] = set()
    for node in (moving & read) - protected - excluded:
        inputs = set(first_visible(expert.parents, node, hidden))
        if not inputs & excluded:
            usable |= {node, *inputs}
    return moving - usable


def _noise_of_protected(expert: Expert, target: str, protected: Collection[str]) -> set[str]:
    """Return the latents that act only through a protected variable, and so would reveal it."""
    return expert.latent - set(protected) - set(search(expert.parents, [target], protected))


def read_rows(
    expert: Expert, holding: Holding, table: pd.DataFrame, columns: Mapping[str, Any], missing: str
) -> dict[str, Array]:
    """Return encoded columns of shape ``(n_rows,)``, with NaN for what is to be drawn instead."""
    remedy = "or pass missing='integrate' to draw it from its mechanism."
    if missing == "raise":
        refusal = "The table has no column for {names}.{hint} Add it, " + remedy
        require_columns(table, holding.required, columns, refusal)
    domains = expert.domains(holding.variables)
    rows = encode_columns(table, domains, columns)
    for name, codes in rows.items():
        domain = domains[name]
        cells = table[columns[name]]
        if missing == "raise" and (lacking := domain.lacking(codes)).any():
            row = int(lacking.argmax())
            complaint = domain.complaint(cells.iloc[row])
            raise RowError(f"variable {name!r}: {complaint} Correct it, {remedy}", row)
        if domain.labels is not None and (unseen := codes == UNSEEN).any():
            codes[unseen] = np.nan
    for name, flag, value in holding.stand_ins:
        # A whole column that is absent says nothing about anyone, and is drawn.
        rows[flag] = np.isnan(rows.get(name, np.zeros(len(table)))) * 1.0
        if name in rows:
            rows[name] = np.where(rows[flag], value, rows[name])
    return rows
