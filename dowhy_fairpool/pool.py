"""`FairPool`: the front that joins graphs, sampling, pooling and evidence."""

from __future__ import annotations

import copy
import html
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd
from dowhy import gcm

from .counterfactuals.worlds import Values, Worlds
from .errors import FairPoolError, check_choice, check_count, listing
from .experts.expert import copy_experts
from .fairness.audit import Audit, audit_fairness
from .fairness.calibration import Calibration, calibrate, split_outcome
from .fairness.influence import leave_each_out
from .opinion.distribution import PooledDistribution
from .opinion.operators import Operator, Pooling
from .opinion.source import expert_table
from .pool_state import PoolState, uncalibrated
from .pooled_model import build_pooled_model
from .runtime.arrays import Array
from .runtime.randomness import fix_seed
from .sampling.sampler import DEFAULT_SAMPLES, Settings
from .sampling.table_opinions import TableOpinions, shared_labels
from .structure.graphs import by_name
from .structure.panel import Names, build_panel
from .structure.pooled import PooledGraph, warn_of_weaknesses
from .structure.rules import Rule, VotingRule
from .structure.weights import Experts, Weights, check_weights


class FairPool:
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
    target, protected, rule, order, weights, indirect, resolving
        As in `pool_graphs`. Weights count in votes and in opinions.
    pooling : {"linear", "logarithmic", "multiplicative", "quantile"} or callable
        As in `pool_opinions`.
    descendants : {"drop", "adjust"}
        Whether to drop what protected variables cause, or to keep its recovered noise. Adjusting
        is more accurate, and promises nothing across worlds: `audit` it.
    missing : {"raise", "integrate"}
        Whether a missing column, cell or unknown label is refused, or drawn from its mechanism.
    n_samples : int
        Noise draws, which all rows share.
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
        pooling: Pooling = "linear",
        descendants: str = "drop",
        missing: str = "raise",
        n_samples: int = DEFAULT_SAMPLES,
        random_state: int | None = 0,
        engine: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        check_choice("descendants", descendants, ("drop", "adjust"))
        sampling = Settings(missing, n_samples, fix_seed(random_state), engine, n_jobs)
        copies = copy_experts(experts)
        panel = build_panel(copies, target, () if protected is None else protected, resolving)
        voting_rule = VotingRule(rule, check_weights(weights, list(copies)))
        labels = shared_labels(list(copies.values()), target)
        operator = Operator(pooling)
        operator.check(voting_rule.weights.values(), labels.labels is not None)
        opinion_weights = uncalibrated(voting_rule.weights, descendants)
        self._adopt(
            PoolState(
                copies,
                panel,
                voting_rule,
                order,
                indirect,
                descendants,
                operator,
                sampling,
                labels,
                opinion_weights,
            )
        )
        if descendants == "drop":
            warn_of_weaknesses(self.structure)

    @classmethod
    def _from_state(cls, state: PoolState) -> FairPool:
        """Return the pool of a state: the one way to make a changed pool."""
        pool = cls.__new__(cls)
        pool._adopt(state)
        return pool

    def _adopt(self, state: PoolState) -> None:
        # Working both out now meets any refusal at once, and fixes noise that has no seed.
        _ = state.structure, state.samplers
        self._state = state

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A FairPool is immutable. Build a new one to change {name!r}.")
        super().__setattr__(name, value)

    @property
    def structure(self) -> PooledGraph:
        """The result of step 1."""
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
        """Each expert's share in the pooled opinion."""
        return pd.Series(self._state.opinion_weights.weights, name="weight").rename_axis("expert")

    @property
    def calibration(self) -> Calibration | None:
        """What `calibrate` chose, for a pool that it made."""
        return copy.deepcopy(self._state.calibration)

    @property
    def adjusts(self) -> bool:
        """Whether an opinion that has weight adjusts descendants."""
        return any(kind == "adjust" for _, kind in self._state.opinion_weights.in_use()[0])

    @property
    def features(self) -> list[str]:
        """The variables whose columns a score may depend on, latent ones included."""
        in_use = (
            self._state.samplers[key].holding.variables
            for key in self._state.opinion_weights.in_use()[0]
        )
        return by_name(set().union(*in_use))

    @property
    def settings(self) -> dict[str, Any]:
        """The options that rebuild this pool from its experts, before any calibration."""
        return {
            "target": self.target,
            "protected": list(self._state.panel.protected),
            "rule": self._state.voting_rule.rule,
            "order": self._state.order,
            "weights": dict(self._state.voting_rule.weights),
            "indirect": self._state.indirect,
            "resolving": list(self._state.panel.resolving),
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
        return expert_table(TableOpinions(self._state.samplers, df), self._state.opinion_weights)

    def predict_distribution(self, df: pd.DataFrame) -> PooledDistribution:
        """Return each row's whole pooled distribution."""
        return self._distribution(df, keep=True)

    def audit(self, data: pd.DataFrame | None = None, **options: Any) -> Audit:
        """Measure this pool's gaps in each expert's world. The options are `audit_fairness`'s."""
        own = {
            key: self.settings[key] for key in ("target", "protected", "resolving", "random_state")
        }
        return audit_fairness(self, self._state.experts, data, **(own | options))

    def calibrate(
        self,
        data: pd.DataFrame,
        *,
        max_gap: float | None = None,
        values: Values = None,
        n_draws: int = 4,
    ) -> FairPool:
        r"""Return a new pool, with the weights that have the least squared error on labelled rows.

        Parameters
        ----------
        data : pandas.DataFrame
            Rows with the target. With a budget they also need all that an audit needs.
        max_gap : float, optional
            The largest mean gap allowed in any expert's world, on these rows. Every expert's
            dropping and adjusting opinions are then mixed. Without it, accuracy alone decides, and
            a dropping pool keeps its guarantee: it mixes only the dropping opinions.
        values, n_draws
            As in `audit_fairness`.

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
        if self._state.operator.pooling != "linear":
            raise FairPoolError("Calibration mixes opinions linearly. Use pooling='linear'.")
        if max_gap is not None and not (isinstance(max_gap, Real) and max_gap >= 0):
            raise FairPoolError(f"max_gap={max_gap!r} is not usable. Give a number, 0 or more.")
        check_count("n_draws", n_draws)
        kinds = (
            ["drop"]
            if max_gap is None and self._state.descendants == "drop"
            else ["drop", "adjust"]
        )
        keys = [(name, kind) for name in self._state.experts for kind in kinds]
        state = self._state
        samplers = {key: state.sampler_for(*key) for key in keys}

        def opinions(table: pd.DataFrame) -> Array:
            return TableOpinions(samplers, table).means(
                keys, lambda means: means[..., 0].transpose(1, 2, 0)
            )

        labelled = split_outcome(data, self.target, state.labels)
        worlds = Worlds(state.experts, state.panel, values, n_draws, state.sampling.seed)
        result = calibrate(opinions, keys, labelled, worlds, max_gap)
        shares = {(name, kind): float(result.weights[kind][name]) for name, kind in keys}
        weights = uncalibrated(state.voting_rule.weights, state.descendants).with_shares(shares)
        return self._from_state(replace(state, opinion_weights=weights, calibration=result))

    def influence(self, df: pd.DataFrame) -> pd.DataFrame:
        """Return, by expert, what changes when the whole method is run without them.

        The columns are ``mean_change`` and ``max_change`` (absolute, or total variation),
        ``features_gained``, ``features_lost``, and a ``note`` if the smaller pool cannot score.
        The other experts keep their relative weights.
        """
        return leave_each_out(self._state.experts, self._without, df)

    def to_gcm(self) -> gcm.StructuralCausalModel:
        """Return the pooled model, over the fair features and the target, for stock gcm.

        A feature's mechanism is the linear pool of the experts' distributions for it, with its
        pooled parents held. The target's takes every fair feature and is the pooled prediction.
        """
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
        features = listing(self._state.structure.fair_features) or "none"
        uses = "adjusts descendants" if self.adjusts else f"fair features: {features}"
        calibrated = (
            "" if self._state.calibration is None else f"; {repr(self._state.calibration)[1:-1]}"
        )
        return (
            f"<FairPool of {listing(self._state.experts)} for {self.target}; protected: "
            f"{listing(self._state.panel.protected)}; {uses}{calibrated}>"
        )

    def _repr_html_(self) -> str:
        details = (self._state.calibration or self._state.structure)._repr_html_()
        return f"<p><b>{html.escape(repr(self)[1:-1])}</b></p>{details}"

    def _distribution(self, df: pd.DataFrame, keep: bool) -> PooledDistribution:
        return PooledDistribution(
            TableOpinions(self._state.samplers, df, keep),
            self._state.opinion_weights,
            self._state.operator,
            keep,
        )

    def _without(self, absent: str | None) -> tuple[FairPool, list[str]]:
        pool = self if absent is None else self._from_state(self._state.without(absent))
        return pool, pool.structure.fair_features
