"""`DecisionRule` and `load_rule`: a pool with a fixed cut-off."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, MissingExtra, check_count, listing, note_of, warn_of
from ..evidence.decisions import CutOff, check_cut_off
from ..evidence.goal import Goal, choose_label
from ..evidence.predictors import PoolFacts, ScoredByPool, population_for
from ..evidence.result import Audit
from ..evidence.thresholds import CHECKING
from ..fair_pool import FairPool
from ..runtime.arrays import Array
from ..runtime.memo import caching_means
from ..scores.state import PoolState
from ..storage import files as storage
from ..structure.weights import Experts
from ..tables.domains import plain
from ..tables.row_weights import read_population_weight
from .drift import Drift
from .intake import Batch, Intake
from .reasons import ranked_reasons, reason_names
from .recourse.actions import Action
from .recourse.advice import Adviser
from .stored import fingerprint_of, part_of, terms_in
from .terms import POINTS_ROUNDING, RuleTerms, check_goal, standing_caveats, terms_from

SCORE = "score"
_MAX_REASONS = 1_000
# So many rows' points stay in the processor's cache.
_ROWS_AT_ONCE = 20_000


class _Unstated(int):
    """A default of True that can be told from a user's own."""

    def __repr__(self) -> str:
        return "True"


_UNSTATED = cast(bool, _Unstated(1))


class DecisionRule(ScoredByPool):
    r"""A pool with a fixed cut-off, which decides, gives reasons, and watches its intake.

    A person's decision depends on their own features alone, and never on who else applied. A rule
    is immutable. It keeps summaries of the reference rows, and no row. Whatever takes a pool as a
    predictor takes a rule too, and goes by its label, its direction and its columns.

    Parameters
    ----------
    pool : FairPool
    reference : pandas.DataFrame
        People like those who will apply, such as last year's. They need no outcome.
    top : float or int, optional
        Set the cut-off where it selects this share of the reference rows, or from 2 this many. All
        who tie with the last are selected too, or none of them if that is nearly everyone.
        The default is the share that the pool was learned for, if there is one.
    threshold : float, optional
        Or else, the cut-off itself.
    label : optional
        The label whose probability is the score. By default the one that the pool was learned
        for; or of 0 and 1, or False and True, the second.
    higher_is_better : bool
        Whether scores of at least the cut-off are selected. If not, those of at most it are.
        If it is left out, what the pool was learned with holds.
    population_weight : str or array, optional
        How many people each reference row stands for, as in a survey. It counts in the cut-off, the
        reasons and drift. A column's name is remembered, and weighs any batch that has that column.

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
        higher_is_better: bool = _UNSTATED,
        population_weight: Any = None,
    ) -> None:
        if not isinstance(pool, FairPool):
            raise FairPoolError(
                f"A {type(pool).__name__} is not a pool. Give a FairPool, or an estimator's pool_."
            )
        state = pool._state
        if top is None and threshold is None and state.stated.top is None:
            raise FairPoolError(
                "A rule needs a cut-off. Give top=, such as 0.3 for the best 30% of the reference "
                "rows, or threshold=, a score."
            )
        label = choose_label(state.labels.labels, state.label if label is None else label)
        if higher_is_better is _UNSTATED:
            higher_is_better = state.stated.goal.but(label, None).sign > 0
        goal = check_goal(label, higher_is_better)
        cut_off = check_cut_off(top, threshold, goal, own_top=state.stated.top)
        self._pool = pool
        self._intake = Intake.for_reference(state, label, reference)
        self._terms, self._caveats, of_rows = terms_from(
            self._intake, reference, cut_off, population_weight
        )
        warn_of([*of_rows, *self._caveats])

    @classmethod
    def _from_terms(cls, pool: FairPool, terms: RuleTerms) -> DecisionRule:
        rule = cls.__new__(cls)
        rule._pool = pool
        rule._terms = terms
        rule._intake = Intake(pool._state, terms.label, terms.features)
        rule._caveats = list(standing_caveats(rule._intake, terms))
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
        """A short digest of all that the rule stores. Saving and loading keep it.

        That of a rule saved by version 0.4.0 covers who is selected, but not the reasons or drift.
        """
        return fingerprint_of(self._pool._state, self._terms)

    def decide(
        self, df: pd.DataFrame, *, n_reasons: int = 4, population_weight: Any = None
    ) -> pd.DataFrame:
        """Decide each person, and give the reasons of those who are refused.

        The reasons are the features on which a person falls furthest short of those who just
        passed among the reference rows. They describe the score; `recourse` says what to change.
        The last may be slight. Without a scorecard they rest on Shapley values, which are slow on
        large tables.

        Parameters
        ----------
        df : pandas.DataFrame
            It needs a column for every feature.
        n_reasons : int
            The most reasons a person.
        population_weight : str or array, optional
            As in `monitor`. It changes no decision.

        Returns
        -------
        pandas.DataFrame
            ``score``, ``selected``, with a scorecard ``points``, ``n_missing``, and ``reason_1``
            and so on. A reason is a feature's name, followed by ``(missing)`` if that cell is
            empty or an unknown label. It is missing for the selected, and where none is left.
            Where there are caveats, ``attrs["note"]`` has them.

        Warns
        -----
        FairnessWarning
            Once, if a batch of 20 rows or more has drifted, as `monitor` finds it. Also if a row
            has no feature at all, an unknown label, or a value far outside the training data.
        """
        decisions, caveats = self._decide(df, n_reasons, population_weight)
        if caveats:
            decisions.attrs["note"] = note_of(caveats)
        warn_of(_folded_into_drift(caveats))
        return decisions

    def recourse(
        self,
        df: pd.DataFrame,
        actions: Mapping[str, Action],
        *,
        max_actions: int = 2,
        chance: float = 0.9,
    ) -> pd.DataFrame:
        r"""Give each refused person the cheapest plan that passes in every expert's world.

        A plan is a few actions on different variables. The person's noise is recovered, the plan
        is applied, all that follows from it is replayed, and the result is scored. So the advice
        holds if at least one expert's model is right; errors of fitting are not counted. It depends
        on that person's row alone, and can differ with their protected values.

        Parameters
        ----------
        df : pandas.DataFrame
            The people, with the features and the variables of the actions. Give the experts' other
            variables too, or they are drawn. An outcome is not read.
        actions : dict
            An `Action` for each variable that people can change. The score need not read it.
        max_actions : int
            The most actions in a plan. There may be up to 10,000 plans.
        chance : float
            The least chance of passing. A row often leaves some noise open, and the chance is the
            share of 200 draws of it that pass, in the world where that share is least.

        Returns
        -------
        pandas.DataFrame
            - ``found``: whether a plan passes. For the selected it is True, with an empty plan.
            - ``plan``: a dict of each variable to change and its new value; empty if none passes.
            - ``cost`` and ``chance``. With no plan, the chance is that of the nearest one.
            - ``outcome_change``: the plan's effect on the target, or on the probability of the
              rule's label, in the world where it helps least. Where low is good, it is negative.
            - ``note``: how near the best plan came; that a plan moves the score but not the
              outcome; what must follow from it, if that has an action too or the plan does harm
              without it; and missing cells. ``attrs["note"]`` has what holds for everyone.

        Warns
        -----
        FairnessWarning
            If an action cannot reach the score, a plan goes beyond the values that people have, a
            column has to be drawn, or no noise explains a row.

        Examples
        --------
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = uniform(0, 100)\nY = X + 2 * A")
        >>> pool = fp.FairPool([model], target="Y", protected="A")
        >>> rule = fp.DecisionRule(pool, pd.DataFrame({"X": range(100)}), top=0.3)
        >>> actions = {"X": fp.Action(by=[5, 10, 20], highest=99, cost=0.1)}
        >>> rule.recourse(pd.DataFrame({"X": [62, 40], "A": 0}), actions).drop(columns="note")
           found       plan  cost  chance  outcome_change
        0   True  {'X': 72}   1.0     1.0            10.0
        1  False         {}   NaN     0.0             NaN
        """
        adviser = Adviser(self._intake, self._terms, actions, max_actions, chance)
        with caching_means():
            advice, caveats = adviser.advise(df)
        warn_of(caveats)
        return advice

    def sql(
        self,
        *,
        table: str | Sequence[str] = "applicants",
        dialect: str = "sqlite",
        n_reasons: int = 4,
        prefix: str = "",
    ) -> str:
        r"""Write a scorecard's rule as one SELECT, which needs no Python to run.

        It gives the table's columns, and ``points``, ``selected`` and the reasons as `decide`
        does. Where `decide` would refuse a row, they are NULL. It cannot warn of drift or of an
        unknown label. This needs the ``sql`` extra.

        Parameters
        ----------
        table : str or tuple of str
            The table's name, which is quoted as it is; or ``(schema, table)``. Each feature needs
            a column of its own name.
        dialect : str
            Any of sqlglot's, such as "postgres", "spark" or "bigquery". The tests run "sqlite" and
            "duckdb", and only parse the others: compare those with `decide` on your own rows.
        n_reasons : int
            The most reasons a person.
        prefix : str
            Starts the name of each result. Give one if the table has a ``points`` or a ``selected``
            of its own, or a query on the result may read that one.

        Returns
        -------
        str
            Its first line is a comment with the rule's fingerprint.

        Examples
        --------
        >>> import sqlite3
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = uniform(0, 100)\nY = normal(X, 5)")
        >>> card = fp.FairPool([model], target="Y", protected="A").learn(None, additive=True)
        >>> rule = fp.DecisionRule(card, pd.DataFrame({"X": range(100)}), top=0.3)
        >>> database = sqlite3.connect(":memory:")
        >>> _ = pd.DataFrame({"X": [69, 70]}).to_sql("people", database, index=False)
        >>> pd.read_sql(rule.sql(table="people", n_reasons=1), database)["selected"].tolist()
        [0, 1]
        >>> database.close()
        """
        if self._intake.scorecard is None:
            raise FairPoolError(
                "Only a scorecard can be written as SQL. Learn the score with additive=True, and "
                "build the rule from that."
            )
        check_count("n_reasons", n_reasons, least=0, most=_MAX_REASONS)
        try:
            from .sql.statement import statement_of
        except ImportError as error:
            raise MissingExtra.for_job("rule.sql", "sqlglot", "sql") from error
        text = statement_of(self._intake, self._terms, table, dialect, n_reasons, prefix)
        return f"/* dowhy_fairpool rule, fingerprint {self.fingerprint} */\n{text}"

    def points(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return each person's points by feature, as `FairPool.points` does for this label."""
        return self._pool.points(df, label=self.label)

    def audit(self, df: pd.DataFrame, **options: Any) -> Audit:
        r"""Audit a batch at the rule's own cut-off, with the figures of the page that was signed.

        Parameters
        ----------
        df : pandas.DataFrame
            The people, with their protected variables. They need no outcome.
        **options
            As in `FairPool.audit`. As on the page, a row with no twin is skipped, with a warning.

        Returns
        -------
        Audit
            Its `limits` marks each stated limit, ``flips()`` counts the decisions that would
            change, and ``flips(by_group=True)`` gives each group's rates and impact ratio.

        Examples
        --------
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = uniform(0, 100)\nY = X + 2 * A")
        >>> people = pd.DataFrame({"X": range(100), "A": [0, 1] * 50})
        >>> pool = fp.FairPool([model], target="Y", protected="A")
        >>> audit = fp.DecisionRule(pool, people, top=0.3).audit(people[50:])
        >>> audit.flips(by_group=True)["selected"].tolist(), audit.limits()["verdict"].tolist()
        ([0.6, 0.6], ['met'])
        """
        if "predictor" in options:
            raise FairPoolError("A rule audits itself. For predictor=, call rule.pool.audit.")
        options.setdefault("unrecoverable", "skip")
        return self._pool.audit(df, predictor=self, **options)

    def monitor(self, df: pd.DataFrame, *, population_weight: Any = None) -> pd.DataFrame:
        """Compare a batch with the reference rows, feature by feature and for the score.

        At most about one sound batch in a hundred is flagged, whatever its size. A batch that is
        not flagged may still be wrong: this sees only how each column is distributed.

        Parameters
        ----------
        df : pandas.DataFrame
            A column that it lacks counts as wholly missing.
        population_weight : str or array, optional
            How many people each row stands for, if the batch is a weighted sample too.

        Returns
        -------
        pandas.DataFrame
            A line for each feature, and ``score``.

            - ``psi``: the population stability index. Over 0.1 is commonly taken to matter.
            - ``missing`` and ``missing_before``: the share of empty cells now, and in the
              reference. For the score, that of rows which cannot be scored.
            - ``unseen``: the share with a label that the reference lacks, or a number where it has
              none.
            - ``drifted``: whether the PSI is over 0.1, or one value such as a new code is far
              commoner than it was; in either case by more than chance.
        """
        batch = self._intake.read(df, allow_lacking=True)
        if not len(df):
            raise FairPoolError("The batch has no rows to compare. Give some.")
        names = [f"{name}_" if name == SCORE else name for name in self._terms.features]
        index = pd.Index([*names, SCORE], name="feature", tupleize_cols=False)
        weights, caveats = population_for(self, df, population_weight)
        drifts = self._drifts(batch, self._intake.possible_scores(batch), weights)
        warn_of(caveats)
        return pd.DataFrame(drifts, index)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the rule and its pool to one file, as `FairPool.save` does. See `load_rule`."""
        return storage.save(self._pool._state, path, part_of(self._terms), self._terms.format)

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

    def _pool_facts(self) -> PoolFacts:
        cut_off = CutOff(None, self.cut_off, Goal(self.label, self.higher_is_better))
        facts = self._pool._pool_facts()
        return facts._replace(
            reads=self.features, cut_off=cut_off, output=self._output, weights_of=self._own_weights
        )

    def _output(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return what the pool gives for the rule's own columns, and warn as the pool would."""
        scores, caveats = self._pool._state.checked_scores(self._intake.read(table).table)
        warn_of(caveats)
        return pd.DataFrame(scores, table.index, self._pool.classes_)

    def _own_weights(self, table: pd.DataFrame) -> tuple[Array, list[Caveat]]:
        """Return a batch's weights, from the column that weighed the reference, if it has any."""
        column = self._terms.weight_column
        if column is None or column not in table or not (is_known := table[column].notna()).any():
            return np.ones(len(table)), []
        # A blank weight must not hold up a batch's decisions.
        known, caveats = read_population_weight(column, table[is_known])
        weights = np.full(len(table), known.mean())
        weights[is_known] = known
        if n_blank := int((~is_known).sum()):
            statement = f"{n_blank:,} of the rows have no {{}}, and count with the mean weight"
            caveats.append(Caveat("blank weight", statement, "Fill those weights in.", [column]))
        return weights, caveats

    def _decide(
        self, table: pd.DataFrame, n_reasons: int, population_weight: Any
    ) -> tuple[pd.DataFrame, list[Caveat]]:
        """Decide a whole batch, and look for drift in it."""
        batch = self._intake.read(table)
        scores, of_scoring = self._intake.scores(batch)
        of_drift = self._drift_caveats(table, batch, scores, population_weight)
        decisions, of_rows = self._decisions(batch, scores, n_reasons)
        return decisions, [*of_drift, *of_scoring, *of_rows]

    def _decide_a_part(self, table: pd.DataFrame, n_reasons: int) -> pd.DataFrame:
        """Decide some rows that were picked from a batch, and so say nothing of drift."""
        batch = self._intake.read(table)
        scores, of_scoring = self._intake.scores(batch)
        decisions, of_rows = self._decisions(batch, scores, n_reasons)
        warn_of([*of_scoring, *of_rows])
        return decisions

    def _decisions(
        self, batch: Batch, scores: Array, n_reasons: int
    ) -> tuple[pd.DataFrame, list[Caveat]]:
        check_count("n_reasons", n_reasons, least=0, most=_MAX_REASONS)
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
        columns: dict[str, Any] = {SCORE: scores, "selected": selected}
        if self._terms.cut_off_points is not None:
            columns["points"] = self._on_the_right_side(totals, selected)
        columns["n_missing"] = n_missing
        for number, codes in enumerate(reasons, 1):
            named = pd.Categorical.from_codes(codes, dtype=self._reason_names, validate=False)
            columns[f"reason_{number}"] = named
        decisions = pd.DataFrame(columns, batch.table.index, copy=False)
        return decisions, list(self._blank_rows(batch, n_missing))

    def _blank_rows(self, batch: Batch, n_missing: Array) -> Iterator[Caveat]:
        n_features = len(self._terms.features)
        if n_features > 1 and len(blank := batch.table.index[n_missing == n_features]):
            yield Caveat(
                "blank row",
                "some rows have no feature at all, so their decisions say nothing of those people",
                "Fill them in, or decide them by hand.",
                detail=f"See row {listing(map(repr, map(plain, blank)), 4)}.",
                is_private=True,
            )

    def _shortfalls(self, batch: Batch, refused: Array, points: Array | None) -> Array | None:
        """Return the shortfalls of some rows by feature, or None if there can be no reason."""
        terms = self._terms
        if not (len(refused) and terms.features) or terms.benchmarks is None:
            return None
        if points is not None:
            return np.asarray(terms.sign * (terms.benchmarks - points[refused]))
        contributions = self._intake.contributions(
            batch.table.iloc[refused], sampled=terms.samples_orders
        )
        return np.asarray(terms.sign * (terms.benchmarks - contributions))

    def _on_the_right_side(self, totals: Array, selected: Array) -> Array:
        """Give the cut-off's own points to those who reach it but for rounding."""
        cut_off = self._terms.cut_off_points
        assert cut_off is not None
        shortfall = self._terms.sign * (cut_off - totals)
        is_just_short = (shortfall > 0) & (shortfall < POINTS_ROUNDING)
        return np.where(selected & is_just_short, cut_off, totals)

    @cached_property
    def _reason_names(self) -> pd.CategoricalDtype:
        return reason_names(self._terms.features)

    def _drifts(self, batch: Batch, scores: Array, weights: Array) -> list[Drift]:
        columns = [*batch.codes.values(), scores]
        pairs = zip(self._terms.profiles, columns, strict=True)
        return [profile.drift(column, len(columns), weights) for profile, column in pairs]

    def _drift_caveats(
        self, table: pd.DataFrame, batch: Batch, scores: Array, population_weight: Any
    ) -> list[Caveat]:
        if len(scores) < CHECKING.min_batch_rows:
            return []
        weights, caveats = population_for(self, table, population_weight)
        names = [*self._terms.features, SCORE]
        drifts = zip(names, self._drifts(batch, scores, weights), strict=True)
        if not (drifted := [name for name, drift in drifts if drift.drifted]):
            return caveats
        selected = np.average(self._terms.selects(scores), weights=weights)
        detail = f"It has {selected:.0%} selected, against {self._terms.share_selected:.0%} there."
        if (column := self._terms.weight_column) is not None and not np.ptp(weights):
            detail += f" The reference was weighted by {column!r}, and this batch is not."
        drift = Caveat(
            "drift",
            "this batch has drifted from the reference rows in {}",
            "Check the feed for a changed unit, a renamed label, a new code or empty cells before "
            "you act. rule.monitor has the figures.",
            drifted,
            detail=detail,
        )
        return [drift, *caveats]


def _folded_into_drift(caveats: list[Caveat]) -> list[Caveat]:
    """Fold the caveats of drifted columns into that of the drift: one broken feed, one warning."""
    drift = next((each for each in caveats if each.code == "drift"), None)
    if drift is None:
        return caveats
    others = [each for each in caveats if each is not drift]
    folded = [x for x in others if x.variables and set(x.variables) <= set(drift.variables)]
    details = [drift.detail, *(replace(each, remedy="").message() for each in folded)]
    drift = replace(drift, detail=" ".join(details), is_private=bool(folded))
    return [drift, *(each for each in others if each not in folded)]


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
        return DecisionRule._from_terms(FairPool._from_state(state), terms_in(part, state))

    return storage.load_with_rule(path, experts, build)
