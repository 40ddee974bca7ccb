"""scikit-learn estimators that fit the experts' graphs to the training rows."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted

from ..errors import (
    FairPoolError,
    did_you_mean,
    listing,
    no_warnings,
    prefixed,
    warn_of,
    warning_once,
)
from ..evidence.accuracy import auc
from ..evidence.groups import Bands
from ..evidence.predictors import PoolFacts, ScoredByPool
from ..evidence.thresholds import CHECKING
from ..fair_pool import FairPool
from ..models.adapters.graphs import Categorical, Mechanisms, declared_kinds, from_graph
from ..models.gcm_bridge import graph_inside
from ..opinion.operators import Pooling
from ..opinion.sampling.sampler import DEFAULT_SAMPLES
from ..runtime.arrays import Array
from ..scores.learning.constraints import Monotone
from ..scores.learning.options import check_budget
from ..scores.pool_caveats import pool_caveats
from ..structure.graphs import Graph, by_name, latent_nodes
from ..structure.panel import Names, listed_names
from ..structure.reading import parse_graph
from ..structure.voting import Rule
from ..structure.weights import Experts, Weights, name_experts
from ..tables.columns import check_table, match_columns, reordered_index
from ..tables.domains import loose_key, plain, sort_labels
from ..tables.kinds import ordered_categories
from ..tables.row_weights import read_population_weight, read_sample_weight


class _FairPoolEstimator(ScoredByPool, BaseEstimator):
    def __init__(
        self,
        graphs: Experts,
        *,
        protected: Names,
        target: str | None = None,
        max_gap: float | None = None,
        max_rank_gap: float | None = None,
        read_protected: bool = False,
        max_rank_bias: float | None = None,
        confidence: float | None = None,
        monotone: Monotone = None,
        additive: bool = False,
        min_impact_ratio: float | None = None,
        top: float | None = None,
        higher_is_better: bool | None = None,
        bands: Bands | None = None,
        label: Any = None,
        categorical: Categorical = None,
        mechanisms: Mechanisms = None,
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
        latents: str = "project",
        trees: bool = False,
    ) -> None:
        self.graphs = graphs
        self.protected = protected
        self.target = target
        self.max_gap = max_gap
        self.max_rank_gap = max_rank_gap
        self.read_protected = read_protected
        self.categorical = categorical
        self.mechanisms = mechanisms
        self.rule = rule
        self.order = order
        self.weights = weights
        self.max_rank_bias = max_rank_bias
        self.confidence = confidence
        self.monotone = monotone
        self.additive = additive
        self.min_impact_ratio = min_impact_ratio
        self.top = top
        self.higher_is_better = higher_is_better
        self.bands = bands
        self.label = label
        self.indirect = indirect
        self.resolving = resolving
        self.exclude = exclude
        self.pooling = pooling
        self.descendants = descendants
        self.missing = missing
        self.n_samples = n_samples
        self.random_state = random_state
        self.engine = engine
        self.n_jobs = n_jobs
        self.latents = latents
        self.trees = trees

    # Each expert is fitted to the same table, and would warn of the same cells.
    @warning_once()
    def _fit(
        self,
        X: pd.DataFrame,
        y: Any,
        kind: bool | list[Any] | set[Any],
        sample_weight: Any,
        population_weight: Any,
    ) -> None:
        table = _frame(X).copy()
        graphs = {}
        for name, graph in name_experts(self.graphs).items():
            with prefixed(f"Expert {name!r}"):
                graphs[name] = parse_graph(graph_inside(graph), known=list(map(str, X.columns)))
        target = self._target(list(graphs.values()), X, y)
        table[target] = _column(y, len(table))
        warn_of(reordered_index("y", y, table))
        if self.read_protected and self.max_rank_gap is None:
            raise FairPoolError(
                "read_protected=True is an option of learning. Give max_rank_gap= too."
            )
        check_budget(self.max_rank_gap, self.max_gap, self.max_rank_bias, self.confidence)
        weights = {"sample_weight": sample_weight, "population_weight": population_weight}
        if population_weight is not None:
            people, caveats = read_population_weight(population_weight, table)
            in_the_loss, of_loss = read_sample_weight(sample_weight, table)
            warn_of([*caveats, *of_loss])
            sample_weight = people * in_the_loss
        kinds = declared_kinds(self.categorical)
        # Only the user can put labels in an order.
        if not (isinstance(kind, set) and isinstance(kinds.get(target), list | tuple)):
            kinds[target] = kind
        protected = listed_names("protected", self.protected) if self.trees else ()
        experts = {}
        for name, graph in graphs.items():
            with prefixed(f"Expert {name!r}"):
                experts[name] = from_graph(
                    graph,
                    table,
                    protected=[name for name in protected if name in graph],
                    categorical=kinds,
                    mechanisms=self.mechanisms,
                    random_state=self.random_state,
                    sample_weight=sample_weight,
                    latents=self.latents,
                )
        options = {
            name: getattr(self, name)
            for name in signature(FairPool).parameters
            if name not in ("experts", "target")
        }
        self.pool_ = self._build(experts, target, options, table, weights)
        self.feature_names_in_ = np.array(X.columns, dtype=object)
        self.n_features_in_ = len(X.columns)

    @property
    def _learns(self) -> bool:
        has_limit = self.max_rank_gap is not None or self.min_impact_ratio is not None
        return bool(has_limit or self.monotone or self.additive)

    def _build(
        self,
        experts: Experts,
        target: str,
        options: Mapping[str, Any],
        table: pd.DataFrame,
        weights: Mapping[str, Any],
    ) -> FairPool:
        if self.max_gap is None and not self._learns:
            return FairPool(experts, target=target, **options)
        # What holds only for the pool before its budget is no concern of the user's.
        with no_warnings():
            pool = FairPool(experts, target=target, **options)
        if not self._learns:
            pool = pool.calibrate(table, max_gap=self.max_gap, **weights)
        else:
            pool = pool.learn(
                table,
                max_rank_gap=self.max_rank_gap,
                max_gap=self.max_gap,
                read_protected=self.read_protected,
                max_rank_bias=self.max_rank_bias,
                confidence=self.confidence,
                monotone=self.monotone,
                additive=self.additive,
                label=self.label,
                min_impact_ratio=self.min_impact_ratio,
                top=self.top,
                higher_is_better=self.higher_is_better,
                bands=self.bands,
                **weights,
            )
        warn_of(pool_caveats(pool._state))
        return pool

    def _target(self, graphs: list[Graph], X: pd.DataFrame, y: Any) -> str:
        nodes = set().union(*(set(graph) - latent_nodes(graph) for graph in graphs))
        name = y.columns[0] if isinstance(y, pd.DataFrame) else getattr(y, "name", None)
        if (given := name if self.target is None else self.target) is not None:
            for node in match_columns([given], nodes, nodes):
                return node
            raise FairPoolError(
                f"No graph has a node {given!r}, which names y.{did_you_mean(given, nodes)} Say "
                "which node y is with target=."
            )
        lacking = by_name(nodes - set(match_columns(X.columns, nodes, nodes)))
        if len(lacking) != 1:
            raise FairPoolError(
                f"y has no name, and the nodes without a column are [{listing(lacking)}]. Pass y "
                "as a named Series, or give target=."
            )
        return lacking[0]

    def __sklearn_tags__(self) -> Tags:
        tags: Tags = super().__sklearn_tags__()  # type: ignore[no-untyped-call]
        tags.input_tags.string = True
        tags.input_tags.categorical = True
        tags.input_tags.allow_nan = True
        return tags

    def _pool(self) -> FairPool:
        check_is_fitted(self)
        return self.pool_

    def _pool_facts(self) -> PoolFacts | None:
        # It is called as any scikit-learn estimator is.
        return self.pool_._pool_facts()._replace(output=None) if "pool_" in vars(self) else None


class FairPoolRegressor(RegressorMixin, _FairPoolEstimator):
    """A `FairPool` for a numeric target, as a scikit-learn regressor.

    ``X`` must be a DataFrame with a column for every observed node, protected ones included. The
    name of ``y`` is the target.

    Parameters
    ----------
    graphs : dict or list
        For each expert, anything that `read_graph` reads.
    protected : str or list of str
    target : str, optional
        Needed only if ``y`` has no name and several nodes have no column.
    max_gap : float, optional
        A budget on the mean gap. Given alone, the pool is calibrated on the training rows.
    max_rank_gap : float, optional
        A budget on the rank gap. The pool then learns from the training rows, within both budgets.
    min_impact_ratio, top, higher_is_better, bands
        As in `FairPool.learn`. They do not change `predict`: cut the scores with a `DecisionRule`.
    read_protected, max_rank_bias, confidence, monotone, additive, label
        As in `FairPool.learn`. With ``monotone`` or ``additive`` the pool learns, even with no
        budget. ``label`` is the class that a classifier's rules speak of, by default the last.
    categorical, mechanisms, latents
        As in `from_graph`.
    trees : bool
        Whether `from_graph` gets ``protected`` too, and so fits what it causes more closely.
    rule, order, weights, indirect, resolving, exclude, pooling, descendants, missing
        As in `FairPool`, as are ``n_samples``, ``random_state``, ``engine`` and ``n_jobs``.

    Attributes
    ----------
    pool_ : FairPool

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> X = pd.DataFrame({"Gnd": [0, 1, 0, 1], "Cvr": [0.0, 0.0, 1.0, 1.0]})
    >>> y = pd.Series([1.0, 3.0, 2.0, 4.0], name="Y")
    >>> fp.FairPoolRegressor(["Gnd, Cvr -> Y"], protected="Gnd").fit(X, y).predict(X).round(2)
    array([2., 2., 3., 3.])
    """

    def fit(
        self, X: pd.DataFrame, y: Any, sample_weight: Any = None, population_weight: Any = None
    ) -> FairPoolRegressor:
        """Fit every graph, and pool the models. The weights are as in `FairPool.learn`."""
        self._fit(X, y, False, sample_weight, population_weight)
        return self

    def predict(self, X: pd.DataFrame) -> Array:
        """Return the pooled means."""
        return self._pool().predict(_frame(X)).to_numpy(copy=True)


class FairPoolClassifier(ClassifierMixin, _FairPoolEstimator):
    """A `FairPool` for a categorical target, as a scikit-learn classifier.

    It takes the same parameters as `FairPoolRegressor`.

    Attributes
    ----------
    pool_ : FairPool
    classes_ : numpy.ndarray

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> X = pd.DataFrame({"Gnd": [0, 1, 0, 1], "Cvr": [0.0, 0.1, 0.9, 1.0]})
    >>> y = pd.Series(["no", "no", "yes", "yes"], name="Hired")
    >>> model = fp.FairPoolClassifier(["Gnd, Cvr -> Hired"], protected="Gnd").fit(X, y)
    >>> model.predict(X).tolist()
    ['no', 'no', 'yes', 'yes']
    """

    def fit(
        self, X: pd.DataFrame, y: Any, sample_weight: Any = None, population_weight: Any = None
    ) -> FairPoolClassifier:
        """Fit every graph, and pool the models. The weights are as in `FairPool.learn`."""
        labels = pd.Series(_column(y, len(X))).dropna().infer_objects()
        classes = _classes(labels)
        if classes.dtype.kind == "f" and type_of_target(classes) == "continuous":
            raise FairPoolError("y is continuous, so it has no classes. Use FairPoolRegressor.")
        if isinstance(y, np.ndarray) and list(classes) == list(range(len(classes))):
            self._check_not_recoded(_frame(X), y.ravel(), classes)
        self._fit(X, y, _kind_of(labels, classes), sample_weight, population_weight)
        self.classes_ = classes
        return self

    def _check_not_recoded(self, X: pd.DataFrame, y: Array, classes: Array) -> None:
        """Refuse a `label` that seems to be meant for y as it was before it was numbered from 0."""
        if self.label is None or not self._learns:
            return
        if self.label not in list(classes):
            sign = f"y has no label {self.label!r}"
        elif _agreement(self.monotone, X, y == self.label) < -CHECKING.clear_errors:
            sign = f"the label {self.label!r} runs against monotone="
        else:
            return
        raise FairPoolError(
            f"y is an array numbered from 0, and {sign}. cross_val_predict and StackingClassifier "
            "recode y so, in sorted order. Give as label= its place in that order, counted from 0. "
            "If y was not recoded, pass it as a Series."
        )

    def predict_proba(self, X: pd.DataFrame) -> Array:
        """Return the pooled probabilities, in the order of ``classes_``."""
        probabilities = self._pool().predict_proba(_frame(X))
        return probabilities.to_numpy()[
            :, [list(probabilities.columns).index(label) for label in self.classes_]
        ]

    def predict(self, X: pd.DataFrame) -> Array:
        """Return the likeliest labels."""
        likeliest = self.predict_proba(X).round(12).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])


def _frame(X: object) -> pd.DataFrame:
    if not isinstance(X, pd.DataFrame) and not hasattr(X, "to_pandas"):
        raise FairPoolError(
            "X must be a DataFrame, whose columns name the graphs' nodes. In a Pipeline, call "
            "set_output(transform='pandas')."
        )
    return check_table(X)


def _agreement(monotone: Any, X: pd.DataFrame, has_label: Array) -> float:
    """Return by how many errors the features go with a label as their directions say."""
    directions = dict(monotone) if isinstance(monotone, Mapping) else {}
    agreements = []
    for name, column in match_columns(X.columns, directions).items():
        cells = X[column].reset_index(drop=True)
        is_ranked = cells.dtype.kind in "biuf" or ordered_categories(cells) is not None
        if directions[name] in (1, -1) and is_ranked and cells.nunique() > 1:
            known = cells.notna().to_numpy()
            found = auc(has_label[known], cells[known].rank().to_numpy(), np.ones(known.sum()))
            agreements.append(directions[name] * (found.value - 0.5) / max(found.error, 1e-9))
    return float(np.nansum(agreements) / np.sqrt(max(len(agreements), 1)))


def _column(y: Any, n_rows: int) -> Any:
    """Return y by position, as scikit-learn pairs it with X."""
    if np.shape(y) not in ((n_rows,), (n_rows, 1)):
        raise FairPoolError(f"y has shape {np.shape(y)}. Give one value for each of {n_rows} rows.")
    return pd.DataFrame(y).iloc[:, 0].array


def _kind_of(labels: pd.Series[Any], classes: Array) -> list[Any] | set[Any]:
    """Return the classes as a list if they have an order, and else as a set."""
    present = list(map(plain, classes))
    if (order := ordered_categories(labels)) is not None:
        return [label for label in order if label in present]
    is_text = any(isinstance(label, str) for label in present)
    return set(present) if is_text and len(present) > 2 else present


def _classes(labels: pd.Series[Any]) -> Array:
    """Return y's distinct labels, sorted. 1 and "1" are one label."""
    with suppress(TypeError):
        return np.unique(labels.to_numpy())
    spellings = {loose_key(label): label for label in sort_labels(labels.unique())[::-1]}
    classes = sort_labels(spellings.values())
    return np.array(
        classes, dtype=object if any(isinstance(label, str) for label in classes) else None
    )
