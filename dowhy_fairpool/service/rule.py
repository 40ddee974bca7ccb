"""`DecisionRule` and `load_rule`: a pool with a fixed cut-off."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import (
    Caveat,
    FairPoolError,
    check_count,
    gathering_caveats,
    listing,
    tell,
    warning_once,
)
from ..evidence.decisions import check_cut_off
from ..evidence.goal import choose_label
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..scores.state import PoolState
from ..storage import files as storage
from ..structure.weights import Experts
from ..tables.domains import plain
from .drift import Drift
from .intake import Batch, Intake
from .reasons import ranked_reasons, reason_names
from .terms import Terms, check_goal, terms_from

SCORE = "score"
# A smaller batch can show only the grossest drift, so `decide` does not look.
_LEAST_TO_SHOW_DRIFT = 20
_MOST_REASONS = 1_000
# So many rows' points stay in the processor's cache.
_ROWS_AT_ONCE = 20_000


class DecisionRule:
    r"""A pool with a fixed cut-off, which decides, gives reasons, and watches its intake.

    A person's decision depends on their own features alone, and never on who else applied. A rule
    is immutable. It keeps summaries of the reference rows, and no row.

    Parameters
    ----------
    pool : FairPool
    reference : pandas.DataFrame
        People like those who will apply, such as last year's. They need no outcome.
    top : float or int, optional
        Set the cut-off where it selects this share of the reference rows, or from 2 this many. All
        who tie with the last are selected too, or none of them if that is nearly everyone.
    threshold : float, optional
        Or else, the cut-off itself.
    label : optional
        The label whose probability is the score. By default the one that the pool was learned
        for; or of 0 and 1, or False and True, the second.
    higher_is_better : bool
        Whether scores of at least the cut-off are selected. If not, those of at most it are.

    Warns
    -----
    FairnessWarning
        If the cut-off selects nobody, everybody, or by ties another share; if there are under 100
        reference rows; or if a reason can name a protected variable.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = uniform(0, 100)\nY = X + 2 * A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> rule = fp.DecisionRule(pool, pd.DataFrame({"X": range(100)}), top=0.3)
    >>> rule.decide(pd.DataFrame({"X": [69, 70]}), n_reasons=1)
       score  selected  n_missing reason_1
    0   70.0     False          0        X
    1   71.0      True          0      NaN
    """

    def __init__(
        self,
        pool: FairPool,
        reference: pd.DataFrame,
        *,
        top: float | None = None,
        threshold: float | None = None,
        label: Any = None,
        higher_is_better: bool = True,
    ) -> None:
        if not isinstance(pool, FairPool):
            raise FairPoolError(
                f"A {type(pool).__name__} is not a pool. Give a FairPool, or an estimator's pool_."
            )
        if top is None and threshold is None:
            raise FairPoolError(
                "A rule needs a cut-off. Give top=, such as 0.3 for the best 30% of the reference "
                "rows, or threshold=, a score."
            )
        state = pool._state
        label = choose_label(state.labels.labels, state.label if label is None else label)
        cut_off = check_cut_off(top, threshold, check_goal(label, higher_is_better))
        self._pool = pool
        self._intake = Intake.for_reference(state, label, reference)
        with warning_once():
            self._terms = terms_from(self._intake, reference, cut_off)

    @classmethod
    def _from_terms(cls, pool: FairPool, terms: Terms) -> DecisionRule:
        rule = cls.__new__(cls)
        rule._pool = pool
        rule._terms = terms
        rule._intake = Intake(pool._state, terms.label, terms.features)
        return rule

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(
                f"A DecisionRule is immutable. Build a new one to change {name!r}."
            )
        super().__setattr__(name, value)

    @property
    def pool(self) -> FairPool:
        """The pool that gives the scores."""
        return self._pool

    @property
    def features(self) -> list[str]:
        """The columns that it reads. A batch must have them all."""
        return list(self._terms.features)

    @property
    def label(self) -> Any:
        """The label whose probability is the score, or None for a numeric target."""
        return self._terms.label

    @property
    def higher_is_better(self) -> bool:
        """Whether the scores above the cut-off are selected, or those below it."""
        return self._terms.higher_is_better

    @property
    def cut_off(self) -> float:
        """The worst score that is selected."""
        return self._terms.cut_off

    @property
    def cut_off_points(self) -> float | None:
        """The same in a scorecard's points, and None without a scorecard."""
        return self._terms.cut_off_points

    @cached_property
    def fingerprint(self) -> str:
        """A short digest of the pool, the label, the cut-off and its direction."""
        terms = self._terms
        parts = terms.features, terms.label, terms.cut_off.hex(), terms.higher_is_better
        return hashlib.sha256(ascii((self._pool.fingerprint, *parts)).encode()).hexdigest()[:16]

    def decide(self, df: pd.DataFrame, *, n_reasons: int = 4) -> pd.DataFrame:
        """Decide each person, and give the reasons of those who are refused.

        The reasons are the features on which a person falls furthest short of those who just
        passed among the reference rows. They describe the score, and are no advice on what to
        change. The last may be slight.
        Without a scorecard they rest on `FairPool.explain`, which is slow on large tables.

        Parameters
        ----------
        df : pandas.DataFrame
            It needs a column for every feature.
        n_reasons : int
            The most reasons a person.

        Returns
        -------
        pandas.DataFrame
            ``score``, ``selected``, with a scorecard ``points``, ``n_missing``, and ``reason_1``
            and so on. A reason is a feature's name, followed by ``(missing)`` if that cell is
            empty or an unknown label. It is missing for the selected, and where none is left.

        Warns
        -----
        FairnessWarning
            Once, if a batch of 20 rows or more has drifted, as `monitor` finds it. Also if a row
            has no feature at all.
        """
        batch = self._intake.read(df)
        with gathering_caveats(quietly=True) as caveats:
            scores = self._intake.scores(batch)
        # What scoring would warn of comes from the same broken feed.
        for caveat in self._drift_caveats(batch, scores) or caveats:
            tell(caveat)
        return self._decisions(batch, scores, n_reasons)

    def points(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return each person's points by feature, as `FairPool.points` does for this label."""
        return self._pool.points(df, label=self.label)

    def monitor(self, df: pd.DataFrame) -> pd.DataFrame:
        """Compare a batch with the reference rows, feature by feature and for the score.

        At most about one sound batch in a hundred is flagged, whatever its size. A batch that is
        not flagged may still be wrong: this sees only how each column is distributed.

        Parameters
        ----------
        df : pandas.DataFrame
            A column that it lacks counts as wholly missing.

        Returns
        -------
        pandas.DataFrame
            A line for each feature, and ``score``.

            - ``psi``: the population stability index. Over 0.1 is commonly taken to matter.
            - ``missing`` and ``missing_before``: the share of empty cells now, and in the
              reference. For the score, that of rows which cannot be scored.
            - ``unseen``: the share with a label that the reference lacks, or outside its range.
            - ``drifted``: whether the PSI is over 0.1, and more than chance.
        """
        batch = self._intake.read(df, allow_lacking=True)
        if not len(df):
            raise FairPoolError("The batch has no rows to compare. Give some.")
        names = [f"{name}_" if name == SCORE else name for name in self._terms.features]
        index = pd.Index([*names, SCORE], name="feature", tupleize_cols=False)
        return pd.DataFrame(self._drifts(batch, self._intake.possible_scores(batch)), index)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the rule and its pool to one file, as `FairPool.save` does. See `load_rule`."""
        return storage.save(self._pool._state, path, rule=self._terms.as_part())

    def __repr__(self) -> str:
        terms = self._terms
        score = "score" if terms.label is None else f"probability of {terms.label!r}"
        points = "" if terms.cut_off_points is None else f" ({terms.cut_off_points:.4g} points)"
        side = "more" if terms.higher_is_better else "less"
        reads = listing(terms.features) or "nothing"
        return (
            f"<DecisionRule: selects a {score} of {terms.cut_off:.4g}{points} or {side}, which was "
            f"{terms.share_selected:.0%} of the reference; reads {reads}>"
        )

    def _decide_a_part(self, table: pd.DataFrame, n_reasons: int) -> pd.DataFrame:
        """Decide some rows that were picked from a batch, and so say nothing of drift."""
        batch = self._intake.read(table)
        return self._decisions(batch, self._intake.scores(batch), n_reasons)

    def _decisions(self, batch: Batch, scores: Array, n_reasons: int) -> pd.DataFrame:
        check_count("n_reasons", n_reasons, least=0, most=_MOST_REASONS)
        selected = self._terms.selects(scores)
        totals = np.zeros(len(scores))
        n_missing = np.zeros(len(scores), dtype=int)
        reasons = np.full((n_reasons, len(scores)), -1, dtype=np.int32)
        for start in range(0, len(scores), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            some = batch.take(rows)
            is_missing = self._intake.is_missing(some)
            n_missing[rows] = is_missing.sum(axis=1)
            points = self._intake.points(some)
            totals[rows] = 0 if points is None else points.sum(axis=1)
            refused = np.flatnonzero(~selected[rows])
            if n_reasons and (shortfalls := self._shortfalls(some, refused, points)) is not None:
                ranked = ranked_reasons(
                    shortfalls, is_missing[refused], n_reasons, self._terms.spread
                )
                reasons[:, start + refused] = ranked.T
        self._warn_of_blank_rows(batch, n_missing)
        columns: dict[str, Any] = {SCORE: scores, "selected": selected}
        if self._terms.cut_off_points is not None:
            columns["points"] = self._on_the_right_side(totals, selected)
        columns["n_missing"] = n_missing
        for number, codes in enumerate(reasons, 1):
            named = pd.Categorical.from_codes(codes, dtype=self._reason_names, validate=False)
            columns[f"reason_{number}"] = named
        return pd.DataFrame(columns, batch.table.index, copy=False)

    def _warn_of_blank_rows(self, batch: Batch, n_missing: Array) -> None:
        n_features = len(self._terms.features)
        if n_features > 1 and len(blank := batch.table.index[n_missing == n_features]):
            warning = (
                f"Row {listing(map(repr, map(plain, blank)), 4)} has no feature at all, so its "
                "decision says nothing of that person. Fill it in, or decide it by hand."
            )
            tell(Caveat("score", "some rows have no feature at all", warning=warning))

    def _shortfalls(self, batch: Batch, refused: Array, points: Array | None) -> Array | None:
        """Return the shortfalls of some rows by feature, or None if there can be no reason."""
        terms = self._terms
        if not (len(refused) and terms.features) or terms.benchmarks is None:
            return None
        if points is not None:
            return np.asarray(terms.sign * (terms.benchmarks - points[refused]))
        contributions = self._intake.contributions(batch.table.iloc[refused])
        return np.asarray(terms.sign * (terms.benchmarks - contributions))

    def _on_the_right_side(self, totals: Array, selected: Array) -> Array:
        """Give the cut-off's own points to those who reach it but for rounding."""
        cut_off = self._terms.cut_off_points
        assert cut_off is not None
        is_just_short = (self._terms.sign * (totals - cut_off) < 0) & (abs(totals - cut_off) < 1e-6)
        return np.where(selected & is_just_short, cut_off, totals)

    @cached_property
    def _reason_names(self) -> pd.CategoricalDtype:
        return reason_names(self._terms.features)

    def _drifts(self, batch: Batch, scores: Array) -> list[Drift]:
        columns = [*batch.codes.values(), scores]
        pairs = zip(self._terms.profiles, columns, strict=True)
        return [profile.drift(column, len(columns)) for profile, column in pairs]

    def _drift_caveats(self, batch: Batch, scores: Array) -> list[Caveat]:
        if len(scores) < _LEAST_TO_SHOW_DRIFT:
            return []
        names = [*self._terms.features, "the score"]
        drifts = zip(names, self._drifts(batch, scores), strict=True)
        if not (drifted := [name for name, drift in drifts if drift.drifted]):
            return []
        warning = (
            f"This batch has drifted from the reference rows in {listing(drifted)}. It has "
            f"{self._terms.selects(scores).mean():.0%} selected, against "
            f"{self._terms.share_selected:.0%} there. Check the feed for a changed unit, a renamed "
            "label or empty cells before you act on these decisions. rule.monitor has the figures."
        )
        text = "these people differ from the rule's reference rows in {}"
        return [Caveat("decision", text, drifted, warning=warning)]


def load_rule(path: str | os.PathLike[str], *, experts: Experts | None = None) -> DecisionRule:
    r"""Read a rule that `DecisionRule.save` wrote, with the checks of `load_pool`.

    Parameters
    ----------
    path : str or Path
    experts : dict or list, optional
        As in `load_pool`.

    Returns
    -------
    DecisionRule

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = uniform(0, 100)\nY = X + 2 * A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> rule = fp.DecisionRule(pool, pd.DataFrame({"X": range(100)}), threshold=50)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     loaded = fp.load_rule(rule.save(f"{folder}/loans.fairpool"))
    >>> loaded.cut_off, loaded.fingerprint == rule.fingerprint
    (50.0, True)
    """

    def build(state: PoolState, part: Mapping[str, Any]) -> DecisionRule:
        return DecisionRule._from_terms(FairPool._from_state(state), Terms.from_part(part))

    return storage.load_with_rule(path, experts, build)
