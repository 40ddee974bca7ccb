"""Each person's decision, were each expert alone right."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, merged, note_among, prefixed
from ..evidence.comparison import ties_at_cut_off
from ..evidence.decisions import CutOff
from ..evidence.goal import choose_label
from ..runtime.progress import with_progress
from ..scores.pool_caveats import latent_proxies, pool_caveats
from ..scores.state import PoolState
from ..tables.columns import check_table
from .relearning import Training, remade

CONTESTED = "contested"


def contested_table(
    state: PoolState, df: pd.DataFrame, training: Training | None, cut_off: CutOff
) -> tuple[pd.DataFrame, list[Caveat]]:
    """Return the result of `FairPool.contested`."""
    if CONTESTED in state.experts:
        raise FairPoolError(f"An expert is named {CONTESTED!r}, as a column must be. Rename them.")
    if not len(check_table(df)):
        raise FairPoolError("The table has no rows to decide on. Give some.")
    label = choose_label(state.labels.labels, cut_off.goal.label)
    everyone = np.ones(len(df))
    caveats = list(training.caveats) if training else []
    selected = {}
    reads = {}
    for name in with_progress("Asking each expert", state.experts):
        with prefixed(f"With only {name!r}"):
            alone = remade(state, {name: state.experts[name]}, training)
            output, of_rows = alone.checked_scores(df)
        selected[name] = cut_off.selects(output[:, state.labels.column_of(label)], everyone)
        reads[name] = alone.features
        # Each expert would repeat the others' warnings, in other words.
        known = {(each.code, each.variables) for each in caveats}
        of_rows += [x for x in latent_proxies(alone, df) if (x.code, x.variables) not in known]
        remedy = "Read that column as no decision. A score that reads more has fewer ties."
        ties = ties_at_cut_off(cut_off, float(selected[name].mean()), everyone)
        caveats += [*of_rows, *(replace(each, remedy=remedy, experts=[name]) for each in ties)]
        # The user has been warned of how the pool itself was made.
        of_making = [*pool_caveats(alone), *(alone.learning.caveats if alone.learning else ())]
        caveats += [replace(each, remedy="", experts=[name]) for each in of_making]
    table = pd.DataFrame(selected, df.index)
    table[CONTESTED] = table.any(axis=1) & ~table.all(axis=1)
    table.attrs = {"reads": reads, "note": note_among(merged(caveats), list(state.experts))}
    return table, caveats
