"""`FairPool` and `load_pool`: the front that joins graphs, sampling, pooling and evidence."""

from __future__ import annotations

import copy
import html
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import pandas as pd
from dowhy import gcm

from .counterfactuals.worlds import Values, Worlds
from .disputes.contested import contested_table
from .disputes.relearning import Training, remade, training_for
from .disputes.table import Disputes
from .errors import (
    Caveat,
    FairPoolError,
    check_amount,
    check_choice,
    check_count,
    listing,
    warn_of,
)
from .evidence.audit import DEFAULT_CONFIDENCE, DEFAULT_DRAWS, audit_fairness
from .evidence.checks.findings import findings_table
from .evidence.comparison import compare_scores
from .evidence.goal import choose_label
from .evidence.groups import Bands
from .evidence.predictors import PoolFacts, ScoredByPool, goal_for, stated_by
from .evidence.result import Audit
from .evidence.sensitivity import STRENGTHS, TWIN_CORRELATIONS, check_departures, sensitivity_table
from .models.expert import copy_experts
from .opinion.distribution import PooledDistribution
from .opinion.operators import Operator, Pooling
from .opinion.sampling.sampler import DEFAULT_SAMPLES, Settings
from .opinion.sampling.table_opinions import TableOpinions, shared_labels
from .opinion.source import expert_table
from .runtime.randomness import MAX_DRAWS, fix_seed
from .scores.checking import findings_for
from .scores.explanation.contributions import explanation_table
from .scores.explanation.influence import leave_each_out
from .scores.fitting import learner_for, mixer_for
from .scores.frontier import (
    DEFAULT_BUDGETS,
    FrontierOptions,
    check_methods,
    frontier_table,
    weights_by_table,
)
from .scores.learning.constraints import Monotone
from .scores.learning.options import Selection, check_budget
from .scores.learning.result import Learning
from .scores.learning.scorecard import Scorecard
from .scores.mixing.result import Calibration
from .scores.pool_caveats import latent_proxies, pool_caveats
from .scores.pooled_model import build_pooled_model
from .scores.state import PoolState, uncalibrated
from .storage import files as storage
from .structure.panel import Names, build_panel
from .structure.pooled import PooledGraph
from .structure.voting import Rule, VotingRule
from .structure.weights import Experts, Weights, check_weights
from .tables.columns import check_table, encode_columns, match_columns, require_columns


class FairPool(ScoredByPool):
    r"""One counterfactually fair prediction from several experts' causal models.

    Each expert holds the fair features at a person's values, and draws everything else from their
    own unaltered model. The resulting distributions are pooled. With the defaults, a score cannot
    change with a protected variable in any expert's model. That says nothing of proxies, or of a
    world that no expert drew.

    A pool is ready once built, and immutable. A row's result depends on that row, the pool and
    `random_state` alone.

    Parameters
    ----------
    experts : dict or list
        Fitted gcm models. They are copied.
    target, protected, rule, order, weights, indirect, resolving, exclude
        As in `pool_graphs`. Weights count in votes and in opinions. An excluded variable is drawn
        like a latent one, here and in every pool that is calibrated or learned from this.
    pooling : {"linear", "logarithmic", "multiplicative", "quantile"} or callable
        As in `pool_opinions`.
    descendants : {"drop", "adjust"}
        Whether to drop what protected variables cause, or to keep its recovered noise. Adjusting
        is more accurate, and promises nothing across worlds: `audit` it.
    missing : {"raise", "integrate"}
        Whether a missing column, cell or unknown label is refused, or drawn from its mechanism.
    n_samples : int
        Noise draws, which all rows share. In `trace_disparity` this name counts simulated people.
    random_state : int or None
        None picks a seed, which `settings` then shows.
    engine : {"auto", "gcm"}
        Many rows at once, or the slow reference: ``gcm.interventional_samples`` for each row.
    n_jobs : int, optional
        Threads; by default ``gcm.config.default_n_jobs``. It changes no result.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> shared = "Gnd = bernoulli(0.5)\nCvr = uniform(0, 1)\nJob = Gnd + bernoulli(0.2)\n"
    >>> experts = {
    ...     "alice": fp.from_equations(shared + "Y = Job + Cvr"),
    ...     "bob": fp.from_equations(shared + "Y = Job + 3 * Cvr"),
    ... }
    >>> pool = fp.FairPool(experts, target="Y", protected="Gnd")
    >>> pool.structure.fair_features
    ['Cvr']
    >>> people = pd.DataFrame({"Gnd": [0, 1], "Job": [0, 2], "Cvr": [0.4, 0.4]})
    >>> pool.predict(people).round(2).tolist()
    [1.5, 1.5]
    """

    def __init__(
        self,
        experts: Experts,
        *,
        target: str,
        protected: Names,
        rule: Rule = "majority",
        order: str = "removal-pooling",
        weights: Weights = None,
        indirect: bool = False,
        resolving: Names = (),
        exclude: Names = (),
        pooling: Pooling = "linear",
        descendants: str = "drop",
        missing: str = "raise",
        n_samples: int = DEFAULT_SAMPLES,
        random_state: int | None = 0,
        engine: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        check_choice("descendants", descendants, ("drop", "adjust"))
        sampling = Settings(
            missing=missing,
            n_samples=n_samples,
            seed=fix_seed(random_state),
            engine=engine,
            n_jobs=n_jobs,
        )
        copies = copy_experts(experts)
        panel = build_panel(
            copies, target, () if protected is None else protected, resolving, exclude
        )
        voting_rule = VotingRule(rule, check_weights(weights, list(copies)))
        labels = shared_labels(list(copies.values()), target)
        operator = Operator(pooling)
        operator.check(voting_rule.weights.values(), labels.labels is not None)
        self._state = PoolState(
            experts=copies,
            panel=panel,
            voting_rule=voting_rule,
            order=order,
            indirect=indirect,
            descendants=descendants,
            operator=operator,
            sampling=sampling,
            labels=labels,
            opinion_weights=uncalibrated(voting_rule.weights, descendants),
        ).prepared()
        warn_of(pool_caveats(self._state))

    @classmethod
    def _from_state(cls, state: PoolState) -> FairPool:
        """Return the pool of a state: the one way to make a changed pool."""
        pool = cls.__new__(cls)
        pool._state = state.prepared()
        return pool

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A FairPool is immutable. Build a new one to change {name!r}.")
        super().__setattr__(name, value)

    @property
    def structure(self) -> PooledGraph:
        """The result of step 1, and which variables this pool reads."""
        return self._state.structure

    @property
    def target(self) -> str:
        """The variable to predict."""
        return self._state.panel.target

    @property
    def experts(self) -> dict[str, gcm.StructuralCausalModel]:
        """A copy of each expert's model."""
        return {name: expert.model() for name, expert in self._state.experts.items()}

    @property
    def classes_(self) -> list[Any] | None:
        """The labels of a categorical target, and None for a numeric one."""
        return None if self._state.labels.labels is None else list(self._state.labels.labels)

    @property
    def weights(self) -> pd.Series[float]:
        """Each expert's share in the pooled opinion. A learned pool has the one opinion."""
        return pd.Series(self._state.opinion_weights.weights, name="weight").rename_axis("expert")

    @property
    def calibration(self) -> Calibration | None:
        """What `calibrate` chose, for a pool that it made."""
        return copy.deepcopy(self._state.calibration)

    @property
    def adjusts(self) -> bool:
        """Whether an opinion that has weight adjusts descendants."""
        return self._state.adjusts

    @property
    def features(self) -> list[str]:
        """The variables whose columns a score may depend on, latent ones included."""
        return self._state.features

    @property
    def learning(self) -> Learning | None:
        """What `learn` reached, for a pool that it made."""
        return copy.deepcopy(self._state.learning)

    @cached_property
    def fingerprint(self) -> str:
        """A short digest of all that a score depends on. Saving and loading keep it."""
        return storage.fingerprint(self._state)

    @property
    def settings(self) -> dict[str, Any]:
        """The options that rebuild this pool from its experts, before calibrating or learning."""
        return {
            "target": self.target,
            "protected": list(self._state.panel.protected),
            "rule": self._state.voting_rule.rule,
            "order": self._state.order,
            "weights": dict(self._state.voting_rule.weights),
            "indirect": self._state.indirect,
            "resolving": list(self._state.panel.resolving),
            "exclude": list(self._state.panel.excluded),
            "pooling": self._state.operator.pooling,
            "descendants": self._state.descendants,
            "missing": self._state.sampling.missing,
            "n_samples": self._state.sampling.n_samples,
            "random_state": self._state.sampling.seed,
            "engine": self._state.sampling.engine,
            "n_jobs": self._state.sampling.n_jobs,
        }

    def predict(self, df: pd.DataFrame) -> pd.Series[Any]:
        """Return each row's pooled mean, or its likeliest label."""
        pooled = self._distribution(df, keep=False)
        return pooled.mean() if self._state.labels.labels is None else pooled.mode()

    def predict_proba(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return each row's pooled probabilities, a column a label."""
        return self._distribution(df, keep=False).probabilities()

    def predict_experts(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return each expert's own mean, or probabilities under ``(expert, label)``."""
        opinions = TableOpinions(self._state.samplers, df)
        table = expert_table(opinions, self._state.opinion_weights)
        warn_of([*latent_proxies(self._state, df), *opinions.caveats])
        return table

    def predict_distribution(self, df: pd.DataFrame) -> PooledDistribution:
        """Return each row's whole pooled distribution."""
        return self._distribution(df, keep=True)

    def audit(
        self,
        data: pd.DataFrame | None = None,
        *,
        values: Values = None,
        tolerance: float = 0.01,
        n_draws: int = DEFAULT_DRAWS,
        n_people: int = 1000,
        unrecoverable: str = "raise",
        population_weight: Any = None,
        fitted_on: pd.DataFrame | None = None,
        confidence: float = DEFAULT_CONFIDENCE,
        label: Any = None,
        higher_is_better: bool | None = None,
        predictor: Any = None,
        twin_correlation: float = 1.0,
        **options: Any,
    ) -> Audit:
        r"""Measure this pool's gaps in each expert's world.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The people. Without it, they are simulated from each expert's model.
        values, tolerance, n_draws, n_people, unrecoverable, population_weight
            As in `audit_fairness`, as are ``fitted_on``, ``confidence``, ``label``,
            ``higher_is_better`` and ``twin_correlation``.
        predictor : optional
            Another score to audit in this pool's place, under its experts.
        **options
            Another ``target``, ``protected``, ``resolving`` or ``random_state`` than the pool's.

        Returns
        -------
        Audit

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
        >>> fp.FairPool({"alice": model}, target="Y", protected="A").audit(n_people=100)
        <Audit, mean gap by world: alice 0; rank gap: alice 0>
        """
        own = {
            key: self.settings[key] for key in ("target", "protected", "resolving", "random_state")
        }
        return audit_fairness(
            self if predictor is None else predictor,
            self._state.experts,
            data,
            values=values,
            tolerance=tolerance,
            n_draws=n_draws,
            n_people=n_people,
            unrecoverable=unrecoverable,
            population_weight=population_weight,
            fitted_on=fitted_on,
            confidence=confidence,
            label=goal_for(predictor, self._state.label).label if label is None else label,
            higher_is_better=higher_is_better,
            twin_correlation=twin_correlation,
            **(own | options),
        )

    def compare(
        self,
        scores: Mapping[str, Any],
        data: pd.DataFrame,
        *,
        top: float | None = None,
        threshold: float | None = None,
        label: Any = None,
        higher_is_better: bool | None = None,
        bands: Bands | None = None,
        values: Values = None,
        population_weight: Any = None,
    ) -> pd.DataFrame:
        r"""Set other scores beside this pool, on the same people and the same twins.

        Parameters
        ----------
        scores : dict
            By name, anything that `audit_fairness` takes. A function that gives one number is
            taken to give the score of `label`. A rule's score is cut as the others are.
        data : pandas.DataFrame
            The people. No score should have been fitted on them.
        top, threshold, label, higher_is_better, bands
            The decision and the groups, as in `Audit.flips`. With `top`, each score gets the
            cut-off that selects that share; or, if ties make this pool select another, its share.
        values, population_weight
            As in `audit_fairness`.

        Returns
        -------
        pandas.DataFrame
            A line for ``this pool``, and one for each other score.

            - ``accuracy``, by the ``metric``: the AUC of `label`, or R² for a number.
            - ``accuracy_difference`` from this pool, and its standard error on the same people,
              ``accuracy_difference_error``. Under two errors, a difference may be luck.
            - ``rank_gap``, ``flip_rate`` and ``selected_flip_rate``, each by the score of `label`
              in the least favourable world. ``rank_gap_all_paths`` and ``flip_rate_all_paths``
              count resolving paths too.
            - ``least_impact_ratio`` over the groups of each protected variable, with its 95%
              interval in ``least_impact_ratio_low`` and ``least_impact_ratio_high``. A group of
              under 30 rows counts only if it is clearly under four fifths, and has 5.
            - ``changed``: the share of people who get another decision than from this pool.
            - ``selected``: the share who are selected, which ties can raise.
            - ``reads``: the columns that it reads. A function is tried with each one shuffled.
            - ``note``: every caveat of that line.

        Examples
        --------
        >>> from dowhy import gcm
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nC = normal(0, 1)\nY = 9 * A + C")
        >>> pool = fp.FairPool([model], target="Y", protected="A")
        >>> today = {"today": lambda df: 9 * df["A"] + df["C"]}
        >>> table = pool.compare(today, gcm.draw_samples(model, 500), threshold=4.5)
        >>> table["flip_rate"].round(1).to_dict()
        {'this pool': 0.0, 'today': 1.0}
        """
        table, caveats = compare_scores(
            self,
            scores,
            self._worlds_for(self, values),
            data,
            rule=self._state.cut_off(top, threshold, label, higher_is_better),
            bands=bands,
            population_weight=population_weight,
        )
        warn_of(each for of_score in caveats.values() for each in of_score)
        return table

    def sensitivity(
        self,
        data: pd.DataFrame,
        *,
        predictor: Any = None,
        max_rank_gap: float | None = None,
        strengths: Iterable[float] = STRENGTHS,
        twin_correlations: Iterable[float] = TWIN_CORRELATIONS,
        values: Values = None,
        population_weight: Any = None,
    ) -> pd.DataFrame:
        r"""Measure the rank gap again under other assumptions, one at a time.

        It tries a hidden cause of each protected variable and each of its children that leads to
        what the score reads, as `confound` gives it. It also tries twins that keep their rank only
        loosely. Several departures together can do more than any one.

        Parameters
        ----------
        data : pandas.DataFrame
            The people.
        predictor : optional
            Another score to try in this pool's place, under its experts.
        max_rank_gap : float, optional
            The budget. By default, the one that the score was learned within.
        strengths, twin_correlations : list of float
            Those to try.
        values, population_weight
            As in `audit_fairness`.

        Returns
        -------
        pandas.DataFrame
            ``expert``, ``assumption`` and its ``strength``; ``rank_gap`` and ``rank_bias`` as in an
            `Audit`; whether the gap is ``within_budget``; and a ``note``. Each expert's first line
            is ``as fitted``. What could not be tried has NaN, and the note says why. No line is
            called within the budget if the floor contradicts its twins, a hidden cause that the
            expert drew is left out, or twins keep a column that is read and differs by group.

        Examples
        --------
        >>> from dowhy import gcm
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(A, 1)\nY = X")
        >>> pool = fp.FairPool([model], target="Y", protected="A", descendants="adjust")
        >>> table = pool.sensitivity(gcm.draw_samples(model, 500), max_rank_gap=0.15)
        >>> table.groupby("assumption")["within_budget"].all().to_dict()
        {'as fitted': True, 'hidden cause of A and X': False, 'twin correlation': False}
        """
        score = self if predictor is None else predictor
        if max_rank_gap is None:
            max_rank_gap = stated_by(score).max_rank_gap or None
        table, caveats = sensitivity_table(
            score,
            self._worlds_for(score, values),
            data,
            check_departures(strengths, twin_correlations, max_rank_gap),
            population_weight,
        )
        warn_of(caveats)
        return table

    def check(self, data: pd.DataFrame, *, population_weight: Any = None) -> pd.DataFrame:
        """Say where data contradicts this pool's experts, as `check_experts` does.

        If the score reads what a protected variable causes, the rows are audited too. A floor above
        the rank gap is then the finding ``floor above gap``, whose size is the difference.
        """
        audit = partial(self.audit, data, unrecoverable="skip", population_weight=population_weight)
        findings, caveats = findings_for(self._state, data, population_weight, audit, self.features)
        warn_of(caveats)
        return findings_table(findings)

    def calibrate(
        self,
        data: pd.DataFrame,
        *,
        max_gap: float | None = None,
        values: Values = None,
        n_draws: int = 4,
        sample_weight: Any = None,
        population_weight: Any = None,
    ) -> FairPool:
        r"""Return a new pool, with the weights that have the least squared error on labelled rows.

        Parameters
        ----------
        data : pandas.DataFrame
            Rows with the target. With a budget they also need all that an audit needs. Rows with
            missing cells that cannot be used are skipped and counted.
        max_gap : float, optional
            The largest *mean* gap allowed in any expert's world, on these rows or a random 8,000 of
            them. It does not limit an audit's ``max_gap``, which is one row's.
            Every expert's dropping and adjusting opinions are then mixed. Without it,
            accuracy alone decides, and a dropping pool keeps its guarantee: it mixes only the
            dropping opinions.
        values, n_draws
            As in `audit_fairness`.
        sample_weight : array, optional
            Each row's weight in the error alone.
        population_weight : str or array, optional
            How many people each row stands for, in the error and in the gaps.

        Returns
        -------
        FairPool
            Its `calibration` shows the weights and the gap reached. Its graph is unchanged.

        Examples
        --------
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = A + normal(0, 1)\nY = X")
        >>> pool = fp.FairPool([model], target="Y", protected="A", descendants="adjust")
        >>> rows = pd.DataFrame({"A": [0, 1, 0, 1], "X": [-1, 0, 1, 2], "Y": [-1, 0, 1, 2]})
        >>> pool.calibrate(rows, max_gap=0.01).calibration.weights.round(2)
                  drop  adjust
        expert
        expert_0   0.0     1.0
        """
        if max_gap is not None:
            check_amount("max_gap", max_gap)
        check_count("n_draws", n_draws, most=MAX_DRAWS // 100)
        mixer = mixer_for(
            self._state,
            data,
            measure_gaps=max_gap is not None,
            values=values,
            n_draws=n_draws,
            sample_weight=sample_weight,
            population_weight=population_weight,
        )
        calibration = mixer.calibration(max_gap)
        return self._changed(self._state.with_calibration(calibration), calibration.caveats)

    def learn(
        self,
        data: pd.DataFrame | None = None,
        *,
        max_rank_gap: float | None = None,
        max_gap: float | None = None,
        read_protected: bool = False,
        values: Values = None,
        sample_weight: Any = None,
        population_weight: Any = None,
        confidence: float | None = None,
        fitted_on: pd.DataFrame | None = None,
        max_rank_bias: float | None = None,
        monotone: Monotone = None,
        additive: bool = False,
        label: Any = None,
        min_impact_ratio: float | None = None,
        top: float | None = None,
        higher_is_better: bool | None = None,
        bands: Bands | None = None,
    ) -> FairPool:
        r"""Return a new pool: the most accurate predictor found whose gaps stay within a budget.

        It may read a variable that the pool's rule accepts as a cause of the target, or as sharing
        one with it. With no budget it reads only what descends from a protected variable for
        nobody, and is exactly fair under every expert's model. With one, it is fitted against each
        expert's twins: gaps are then measured on held-out twins, and are averages, not promises to
        any one person.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            Rows with the target, and with a budget the protected variables. Without it, people are
            simulated from the experts' models. They also stand in for a world that cannot explain
            the rows.
        max_rank_gap : float, optional
            The largest mean change of percentile allowed in any world. For a two-valued protected
            variable, it is the share of decisions that change, averaged over all cut-offs.
        max_gap : float, optional
            The largest *mean* change of the score itself. It limits an audit's ``mean_gap``, and
            not the audit's ``max_gap``, which is one row's.
        read_protected : bool
            Whether it may read protected columns, to take their effect out.
        values
            As in `audit_fairness`.
        sample_weight : array, optional
            Each row's weight in the loss alone, as class weights are.
        population_weight : str or array, optional
            How many people each row stands for, in the loss and in the gaps.
        confidence : float, optional
            Keep the rank gap's upper bound at this confidence within the budget, so that the error
            of fitting the experts counts. Use it on small tables. It refits each expert 16 times.
        fitted_on : pandas.DataFrame, optional
            The rows that the experts were fitted on, if they are not `data`.
        max_rank_bias : float, optional
            How far the most favoured protected setting may rank above the least favoured, on
            average. It needs `max_rank_gap`.
        monotone : dict or "auto", optional
            By feature, 1 if the score may never fall as it rises, and -1 if it may never rise. It
            holds exactly, for every row. Labels need an order. With "auto", for one feature or for
            all but the protected, a feature follows its own effect and is neither turned nor
            inflated. One with no clear effect is not read.
        additive : bool
            Whether the score must rank people by a sum of points, which `scorecard` then gives.
        label : optional
            The label whose probability is the score. The pool remembers it for audits, reasons
            and reports, which take it for the good outcome unless they get
            ``higher_is_better=False``. Without it, the rules speak of the last of two `classes_`.
        min_impact_ratio : float, optional
            The least selection rate of any group, over the highest, for each protected variable.
            It must hold on held-out rows and on all; with `confidence`, so must the lower end of
            its interval. Groups of under 30 rows are left out. It shows compliance with no law.
            Like the rules above, it needs a numeric target or two labels.
        top, higher_is_better, bands : optional
            The decision and the groups that the ratio is of, as in `Audit.flips`; by default the
            highest quarter. The pool remembers them for audits, rules and reports.

        Returns
        -------
        FairPool
            Its `learning` says what it reads and what it reached.

        Raises
        ------
        FairPoolError
            If no score is found within the limits. The message has the best that was reached.

        Warns
        -----
        FairnessWarning
            If the rows contradict the twins, a protected group is too small to fit, or the budget
            turns or inflates a feature, or costs most of the accuracy.

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations(
        ...     "A = bernoulli(0.5)\nC = normal(0, 1)\nX = A + normal(0, 1)\nY = X + C"
        ... )
        >>> learned = fp.FairPool([model], target="Y", protected="A").learn(max_rank_gap=0.05)
        >>> learned.features, round(float(learned.audit().summary["rank_gap"].max()), 2)
        (['C', 'X'], 0.05)
        """
        budget = check_budget(max_rank_gap, max_gap, max_rank_bias, confidence)
        learner = learner_for(
            self._state,
            data,
            read_protected=read_protected,
            values=values,
            sample_weight=sample_weight,
            population_weight=population_weight,
            confidence=confidence,
            fitted_on=fitted_on,
            monotone=monotone,
            additive=additive,
            label=label,
            selection=Selection(min_impact_ratio, top, higher_is_better, bands),
        )
        learned, learning = learner.learn(budget)
        return self._changed(self._state.with_learned(learned, learning), learning.caveats)

    def scorecard(self, label: Any = None) -> pd.DataFrame:
        r"""Return the points of a pool that was learned with ``additive=True``.

        A person's points, summed over the features, rank people exactly as the score does. Each
        feature's worst line has 0 points, and the best lines together have 100.

        Parameters
        ----------
        label : optional
            The label whose probability is the score. By default, the one that it was learned for.

        Returns
        -------
        pandas.DataFrame
            ``feature``, ``value`` and ``points``. A label has a line. A number has some: points run
            straight between them, and are flat beyond the ends. With ``missing="integrate"``, the
            line whose value is NaN is for a missing cell or an unknown label.

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = bernoulli(0.5)\nY = X + A")
        >>> fp.FairPool([model], target="Y", protected="A").learn(additive=True).scorecard()
          feature value  points
        0       X     0     0.0
        1       X     1   100.0
        """
        return self._scorecard(label).table()

    def points(self, df: pd.DataFrame, *, label: Any = None) -> pd.DataFrame:
        r"""Return each person's points on the `scorecard`, with a column for each feature.

        Parameters
        ----------
        df : pandas.DataFrame
            It needs a column for every feature.
        label : optional
            As in `scorecard`.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = bernoulli(0.5)\nY = X + A")
        >>> card = fp.FairPool([model], target="Y", protected="A").learn(additive=True)
        >>> card.points(pd.DataFrame({"X": [1, 0]}))["X"].round(1).tolist()
        [100.0, 0.0]
        """
        scorecard = self._scorecard(label)
        features = self.features
        columns = match_columns(check_table(df).columns, features, self._state.panel.variables)
        require_columns(df, features, columns, "The table has no column for {names}.{hint} Add it.")
        # Scoring refuses, or warns of, a bad cell as `predict` would.
        warn_of(self._state.checked_scores(df)[1])
        (sampler,) = self._state.samplers_in_use
        codes = encode_columns(df, sampler.expert.domains(features), columns)
        return pd.DataFrame(scorecard.points(codes, len(df)), df.index, features)

    def frontier(
        self,
        train: pd.DataFrame,
        test: pd.DataFrame,
        *,
        budgets: Iterable[float] = DEFAULT_BUDGETS,
        read_protected: bool = False,
        values: Values = None,
        methods: Iterable[str] | None = None,
        population_weight: Any = None,
        exclude: Names = (),
        confidence: float | None = None,
        max_rank_bias: float | None = None,
        monotone: Monotone = None,
        additive: bool = False,
        label: Any = None,
        min_impact_ratio: float | None = None,
        top: float | None = None,
        higher_is_better: bool | None = None,
        bands: Bands | None = None,
    ) -> pd.DataFrame:
        r"""Compare dropping, mixing, adjusting, learning and the unconstrained predictor.

        Parameters
        ----------
        train, test : pandas.DataFrame
            Labelled rows to calibrate and learn on, and others to measure on.
        budgets : list of float
            The values of ``max_rank_gap`` to learn within.
        methods : list of str, optional
            Some of ``drop``, ``mix``, ``adjust``, ``learn`` and ``unconstrained``. Mixing and
            adjusting are the slow ones.
        population_weight : str or pair of arrays, optional
            A column that both tables have, or the weights of `train` and of `test`.
        exclude : str or list of str
            Variables that no method may read, besides those that this pool excludes.
        read_protected, values, confidence, max_rank_bias, monotone, additive, label
            As in `learn`. Only the learned scores obey the last five.
        min_impact_ratio, top, higher_is_better, bands
            As in `learn`, and for the learned scores alone.

        Returns
        -------
        pandas.DataFrame
            ``method``; its ``budget`` (``max_gap`` for mixing); ``accuracy``, by the ``metric`` AUC
            or R²; ``mean_gap`` and ``rank_gap`` in the worst world; and a ``note``, which says why
            a figure is NaN.

        Examples
        --------
        >>> from dowhy import gcm
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nC = normal(0, 1)\nY = A + C")
        >>> rows = gcm.draw_samples(model, 200)
        >>> pool = fp.FairPool([model], target="Y", protected="A")
        >>> pool.frontier(rows[:100], rows[100:], budgets=[0])["method"].unique().tolist()
        ['drop', 'mix', 'adjust', 'learn', 'unconstrained']
        """
        if not isinstance(budgets, Iterable):
            raise FairPoolError(f"budgets={budgets!r} is not usable. Give a list of rank gaps.")
        train_weight, test_weight = weights_by_table(population_weight)
        options = FrontierOptions(
            methods=check_methods(methods),
            budgets=[check_budget(each or 0, None, max_rank_bias, confidence) for each in budgets],
            values=values,
            train_weight=train_weight,
            test_weight=test_weight,
            learning={
                "read_protected": read_protected,
                "confidence": confidence,
                "monotone": monotone,
                "additive": additive,
                "label": label,
                "selection": Selection(min_impact_ratio, top, higher_is_better, bands),
            },
        )
        state = self._state.excluding(exclude)
        table, caveats = frontier_table(state, check_table(train), test, options)
        warn_of(caveats)
        return table

    def explain(
        self, df: pd.DataFrame, *, background: pd.DataFrame | None = None, label: Any = None
    ) -> pd.DataFrame:
        r"""Split each row's score into a Shapley contribution of each column that the pool reads.

        This describes the score. It does not say what would happen if a person changed something.
        It is exact for up to 10 columns, and averages 64 orders of the columns beyond that.

        Parameters
        ----------
        df : pandas.DataFrame
        background : pandas.DataFrame, optional
            The people to compare with; time grows with their number. By default 100 are simulated
            from the experts' models.
        label : optional
            The label whose probability is the score. By default the one that the pool was learned
            for; or of 0 and 1, or False and True, the second.

        Returns
        -------
        pandas.DataFrame
            A column a feature, and ``baseline``, the background's mean score. A row sums to its
            score. ``attrs["sampled"]`` says whether orders were sampled, and
            ``attrs["standard_error"]`` gives the largest error that this leaves in a contribution.

        Examples
        --------
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> model = fp.from_equations("A = bernoulli(0.5)\nX = uniform(0, 2)\nY = 3 * X + 2 * A")
        >>> pool = fp.FairPool([model], target="Y", protected="A")
        >>> pool.explain(pd.DataFrame({"A": [1], "X": [2.0]})).round(1)
             X  baseline
        0  3.0       4.0
        """
        table = explanation_table(self._state, df, background, label)
        warn_of([*latent_proxies(self._state, df), *self._state.opinions(df).caveats])
        return table

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the pool to one file, which `load_pool` reads in this and every later release.

        An existing file is replaced only once the new one is complete. An expert with another
        library's mechanism is left out, with a warning, and must be passed to `load_pool` again.
        A pool with a rule or pooling function of your own is refused. `load_pool` has an example.
        """
        return storage.save(self._state, path)

    def disputes(
        self,
        train: pd.DataFrame | None = None,
        *,
        top: float | None = None,
        label: Any = None,
        n_relearned: int = 3,
        higher_is_better: bool | None = None,
        sample_weight: Any = None,
        population_weight: Any = None,
    ) -> pd.DataFrame:
        r"""List the pairs of variables that experts join differently, the most at stake first.

        Each side is tried by giving it to every expert. A stake is no evidence: what a side gains
        comes from assuming it. It says which question deserves the panel's time.

        Parameters
        ----------
        train : pandas.DataFrame, optional
            The rows that the experts were fitted on, and that the pool learned from. Without
            them, the table has what the graphs alone say.
        top, label, higher_is_better
            The decision, as in `Audit.flips`. Of two labels, the default is the last.
        n_relearned : int
            For so many leading sides, the pool is made again, and learned again if it was learned.
        sample_weight, population_weight
            As they were given to `learn`. Experts who were fitted with weights are refitted with
            the second, or else with the first.

        Returns
        -------
        pandas.DataFrame
            A line for each side of each dispute. A figure that was not measured is NaN, and the
            ``note`` says why. Experts from equations or pgmpy cannot be refitted.

            - ``first`` and ``second``, in name order; the ``side``, which is ``->``, ``<-``,
              ``<->`` or ``none``; and the experts whom it is ``drawn_by``.
            - ``rows_say``: ``refuted``, ``allowed`` or ``not tested``. Only ``none`` can be
              refuted, and is so if it fails in the graph of each expert who drew it.
            - ``features_gained`` and ``features_lost`` by the guaranteed pool.
            - ``rank_gap_change`` of this pool's score as it is, in the worst world, on up to 2,000
              rows. ``unconstrained_gap_change`` is that of a regression on all that `learn` may
              read.
            - ``accuracy_change`` by the ``metric``, with its ``accuracy_change_error``, once the
              pool is made again. That is done twice, each time measured on a held-out quarter.
            - ``decisions_changed``: the share of all rows who then get another decision. Holding
              rows out, or another seed, changes up to ``decisions_noise`` by itself.

        Examples
        --------
        >>> import dowhy_fairpool as fp
        >>> shared = "A = bernoulli(0.5)\nY = X + normal(0, 1)\n"
        >>> alice = fp.from_equations(shared + "X = normal(A, 1)")
        >>> bob = fp.from_equations(shared + "X = normal(0, 1)")
        >>> experts = {"alice": alice, "bob": bob}
        >>> pool = fp.FairPool(experts, target="Y", protected="A", descendants="adjust")
        >>> pool.disputes()[["first", "second", "side", "drawn_by", "features_gained"]]
          first second  side drawn_by features_gained
        0     A      X  none    [bob]             [X]
        1     A      X    ->  [alice]              []
        """
        check_count("n_relearned", n_relearned, least=0)
        cut_off = self._state.cut_off(top, None, label, higher_is_better)
        training = None if train is None else Training.of(train, sample_weight, population_weight)
        table, caveats = Disputes(self._state).table(training, cut_off, n_relearned)
        table.attrs["fingerprint"] = self.fingerprint
        warn_of(caveats)
        return table

    def contested(
        self,
        df: pd.DataFrame,
        *,
        fitted_on: pd.DataFrame | None = None,
        top: float | None = None,
        label: Any = None,
        higher_is_better: bool | None = None,
        sample_weight: Any = None,
        population_weight: Any = None,
    ) -> pd.DataFrame:
        r"""Show whose decision depends on which expert is right.

        The pool is made again with each expert alone, and learned again if it was learned. Chance
        in fitting and learning also sets some people near the cut-off apart.

        Parameters
        ----------
        df : pandas.DataFrame
            The people. It needs a column for all that any one expert would read.
        fitted_on : pandas.DataFrame, optional
            The rows that a learned pool learned from, if they are not `df`.
        top, label, higher_is_better
            The decision, as in `Audit.flips`.
        sample_weight, population_weight
            As they were given to `learn`, for those rows. In `top`, all people count alike.

        Returns
        -------
        pandas.DataFrame
            By row: for each expert, whether the person is selected were that expert alone right;
            and ``contested``, whether those differ. ``attrs["reads"]`` has each expert's features,
            and ``attrs["note"]`` the caveats.

        Examples
        --------
        >>> import pandas as pd
        >>> import dowhy_fairpool as fp
        >>> shared = "A = bernoulli(0.5)\nC = normal(0, 1)\nY = X + C\n"
        >>> alice = fp.from_equations(shared + "X = normal(A, 1)")
        >>> bob = fp.from_equations(shared + "X = normal(0, 1)")
        >>> pool = fp.FairPool({"alice": alice, "bob": bob}, target="Y", protected="A")
        >>> pool.contested(pd.DataFrame({"C": [2, 1, 0, -1], "X": [0, -2, 1, 0]}), top=0.5)
           alice    bob  contested
        0   True   True      False
        1   True  False       True
        2  False   True       True
        3  False  False      False
        """
        state = self._state
        cut_off = state.cut_off(top, None, label, higher_is_better)
        training = training_for(state, df, fitted_on, sample_weight, population_weight)
        table, caveats = contested_table(state, df, training, cut_off)
        warn_of(caveats)
        return table

    def influence(
        self,
        df: pd.DataFrame,
        *,
        fitted_on: pd.DataFrame | None = None,
        sample_weight: Any = None,
        population_weight: Any = None,
    ) -> pd.DataFrame:
        """Return, by expert, what changes when the whole method is run without them.

        The columns are ``mean_change`` and ``max_change`` (absolute, or total variation),
        ``features_gained``, ``features_lost``, and a ``note`` with the caveats of the scores.
        The other experts keep their relative weights. A learned pool learns again, from rows and
        weights as in `contested`.
        """
        training = training_for(self._state, df, fitted_on, sample_weight, population_weight)
        table, caveats = leave_each_out(
            self._state.experts,
            partial(self._without, training),
            df,
            training.caveats if training else (),
        )
        warn_of(caveats)
        return table

    def to_gcm(self) -> gcm.StructuralCausalModel:
        """Return the pooled model, over the fair features and the target, for stock gcm.

        A feature's mechanism is the linear pool of the experts' distributions for it, with its
        pooled parents held. The target's takes every fair feature and is the pooled prediction.
        """
        if self._state.learned is not None:
            raise FairPoolError(
                "A learned pool is a predictor, not a causal model. Call to_gcm on the pool "
                "that it came from."
            )
        if self.adjusts:
            raise FairPoolError(
                "This pool adjusts descendants, so it reads more than the fair features and has no "
                "model over them. Use a pool with descendants='drop' and no fairness budget."
            )
        return build_pooled_model(
            self._state.experts,
            self._state.structure,
            self._state.opinion_weights.weights,
            self._state.operator,
            self._state.labels,
            self._state.sampling,
        )

    def __repr__(self) -> str:
        state = self._state
        if state.learning is not None:
            uses = repr(state.learning)[1:-1]
        elif self.adjusts:
            uses = f"adjusts descendants; reads {listing(self.features) or 'nothing'}"
        else:
            uses = f"fair features: {listing(state.voted.fair_features) or 'none'}"
            if latents := [name for name in self.features if name in state.panel.latent]:
                uses += f"; also read if given: {listing(latents)}"
        calibrated = "" if state.calibration is None else f"; {repr(state.calibration)[1:-1]}"
        return (
            f"<FairPool of {listing(state.experts)} for {self.target}; protected: "
            f"{listing(state.panel.protected)}; {uses}{calibrated}>"
        )

    def _repr_html_(self) -> str:
        details = (self._state.learning or self._state.calibration or self.structure)._repr_html_()
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b></p>{details}"

    def _scorecard(self, label: Any) -> Scorecard:
        learned = self._state.learned
        learning = self._state.learning
        if learned is None or learning is None or not learning.additive:
            raise FairPoolError(
                "This pool's score is no sum of points, so it has no scorecard. Make one that is "
                "with pool.learn(data, additive=True)."
            )
        return Scorecard(
            learned, choose_label(self.classes_, learning.label if label is None else label)
        )

    def _pool_facts(self) -> PoolFacts:
        return PoolFacts(
            reads=self.features,
            unknown_is_missing=self._state.sampling.missing != "raise",
            fingerprint=self.fingerprint,
            n_jobs=self._state.sampling.n_jobs,
            stated=self._state.stated,
            output=self.predict_proba if self.classes_ else self.predict,
        )

    def _worlds_for(self, score: Any, values: Values) -> Worlds:
        """Return the worlds to audit a score in, by default with the values it was learned for."""
        chosen = stated_by(score).values_for(values, self._state.panel.protected)
        return self._state.worlds(chosen, DEFAULT_DRAWS)

    def _distribution(self, df: pd.DataFrame, keep: bool) -> PooledDistribution:
        warn_of(latent_proxies(self._state, df))
        return self._state.distribution(self._state.opinions(df, keep=keep, warns=True), keep)

    def _changed(self, state: PoolState, caveats: Iterable[Caveat]) -> FairPool:
        """Return the pool of a changed state. Warn of the change's caveats, and its new ones."""
        pool = self._from_state(state)
        known = pool_caveats(self._state)
        warn_of([*caveats, *(each for each in pool_caveats(state) if each not in known)])
        return pool

    def _without(
        self, training: Training | None, absent: str | None
    ) -> tuple[Callable[..., Any], list[str]]:
        experts = {name: expert for name, expert in self._state.experts.items() if name != absent}
        pool = self
        # A learned pool learns again even with all experts, so that both learn from the same rows.
        if absent is not None or self._state.learning is not None:
            pool = self._from_state(remade(self._state, experts, training, checks_twins=False))
        features = pool.features if pool.learning else pool.structure.fair_features
        return pool.predict_proba if pool.classes_ else pool.predict, features


def load_pool(path: str | os.PathLike[str], *, experts: Experts | None = None) -> FairPool:
    r"""Read a pool that `FairPool.save` wrote, and check that it scores as it did.

    No code in the file is run. The checks find damage and drift, not forgery: to know that this is
    the pool that was approved, compare its `fingerprint` with one kept elsewhere.

    Parameters
    ----------
    path : str or Path
    experts : dict or list, optional
        The models that the file could not hold, under their names. Others are ignored.

    Returns
    -------
    FairPool

    Raises
    ------
    FairPoolError
        If the file is cut, altered, newer, foreign or too large, or a score differs by over 1e-9.

    Examples
    --------
    >>> import tempfile
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = normal(0, 1)\nY = X + A")
    >>> pool = fp.FairPool([model], target="Y", protected="A")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     loaded = fp.load_pool(pool.save(f"{folder}/admissions.fairpool"))
    >>> loaded.fingerprint == pool.fingerprint
    True
    """
    return FairPool._from_state(storage.load(path, experts))
