"""Counterfactually fair predictions from several experts' causal models.

Adapters turn each expert's model into a DoWhy ``gcm`` model. `FairPool` removes what protected
variables cause, pools the graphs by ordered voting, and pools the experts' predictions into one
distribution a person. `audit_fairness` measures the result in each expert's world.
"""

from importlib.metadata import PackageNotFoundError, version

from .disparity import compare_policies, policy_effects, trace_disparity
from .disputes.comparison import compare_experts
from .errors import FairnessWarning, FairPoolError
from .evidence.audit import audit_fairness
from .evidence.checks.experts import check_experts
from .evidence.result import Audit
from .fair_pool import FairPool, load_pool
from .integrations.accessor import FairPoolAccessor
from .integrations.dask_frames import score_dask
from .integrations.estimators import FairPoolClassifier, FairPoolRegressor
from .models.adapters.confounding import confound
from .models.adapters.description import describe_model
from .models.adapters.discovery import possible_graphs
from .models.adapters.equations import from_equations
from .models.adapters.graphs import from_graph, read_graph
from .models.adapters.networks import from_pgmpy
from .models.adapters.settling import settle
from .opinion.distribution import PooledDistribution
from .opinion.samples import pool_opinions
from .policies.policy import Policy
from .policies.repairing import apply_policy
from .reporting.comparison_plot import plot_comparison
from .reporting.disparity_plots import plot_disparity, plot_policies
from .reporting.disputes_plot import plot_disputes
from .reporting.frontier_plot import plot_frontier
from .reporting.graph_plot import plot_graphs
from .reporting.plots import plot_audit, plot_distribution
from .reporting.report import write_report
from .reporting.scorecard_plot import plot_scorecard
from .reporting.sensitivity_plot import plot_sensitivity
from .scores.baseline import predict_unconstrained
from .scores.learning.result import Learning
from .scores.mixing.result import Calibration
from .service.recourse.actions import Action
from .service.rule import DecisionRule, load_rule
from .structure.pooled import PooledGraph, aggregate_graphs, pool_graphs, remove_unfair

try:
    __version__ = version("dowhy-fairpool")
except PackageNotFoundError:
    __version__ = "not installed"

__all__ = [
    "Action",
    "Audit",
    "Calibration",
    "DecisionRule",
    "FairPool",
    "FairPoolAccessor",
    "FairPoolClassifier",
    "FairPoolError",
    "FairPoolRegressor",
    "FairnessWarning",
    "Learning",
    "Policy",
    "PooledDistribution",
    "PooledGraph",
    "aggregate_graphs",
    "apply_policy",
    "audit_fairness",
    "check_experts",
    "compare_experts",
    "compare_policies",
    "confound",
    "describe_model",
    "from_equations",
    "from_graph",
    "from_pgmpy",
    "load_pool",
    "load_rule",
    "plot_audit",
    "plot_comparison",
    "plot_disparity",
    "plot_disputes",
    "plot_distribution",
    "plot_frontier",
    "plot_graphs",
    "plot_policies",
    "plot_scorecard",
    "plot_sensitivity",
    "policy_effects",
    "pool_graphs",
    "pool_opinions",
    "possible_graphs",
    "predict_unconstrained",
    "read_graph",
    "remove_unfair",
    "score_dask",
    "settle",
    "trace_disparity",
    "write_report",
]
