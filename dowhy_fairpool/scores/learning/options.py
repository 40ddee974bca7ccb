"""All that is asked of learning, other than the budget."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from .rules import NO_RULES, Rules


class Confidence(NamedTuple):
    """How sure the rank gap must be, and the rows that the experts were fitted on."""

    level: float
    fitted_on: pd.DataFrame | None


class LearningOptions(NamedTuple):
    """The checked options of `FairPool.learn`."""

    read_protected: bool = False
    rules: Rules = NO_RULES
    confidence: Confidence | None = None
    #: Whether the pool scores rows that have missing cells.
    scores_missing: bool = False
    #: Whether the rows' weights count in the loss alone.
    only_loss_is_weighted: bool = False
