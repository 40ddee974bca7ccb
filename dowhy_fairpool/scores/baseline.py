"""The unfair baseline: what each expert predicts from everything known."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from ..errors import FairPoolError, listing, warn_of
from ..models.expert import Expert, copy_experts
from ..opinion.sampling.holding import held_for_predicting
from ..opinion.sampling.sampler import DEFAULT_SAMPLES, Sampler, Settings
from ..opinion.sampling.table_opinions import TableOpinions, differing_labels, shared_labels
from ..opinion.source import expert_table, one_opinion_each
from ..runtime.randomness import fix_seed
from ..structure.graphs import by_name
from ..structure.panel import Panel, build_panel
from ..structure.weights import Experts
from ..tables.columns import check_table, match_columns
from ..tables.domains import Domain


def predict_unconstrained(
    experts: Experts,
    df: pd.DataFrame,
    *,
    target: str,
    missing: str = "raise",
    n_samples: int = DEFAULT_SAMPLES,
    random_state: int | None = 0,
    engine: str = "auto",
    n_jobs: int | None = None,
) -> pd.DataFrame:
    r"""Predict with no regard to fairness, to see what fairness costs.

    Each expert holds every column but the target and its descendants, protected ones included.
    A variable without a column is drawn.

    Parameters
    ----------
    experts, target, missing, n_samples, random_state, engine, n_jobs
        As in `FairPool`.
    df : pandas.DataFrame
        The people to score.

    Returns
    -------
    pandas.DataFrame
        A column for each expert, or for each expert and label.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> alice = fp.from_equations("Gnd = bernoulli(0.5)\nY = 1 + 2 * Gnd")
    >>> people = pd.DataFrame({"Gnd": [0, 1]})
    >>> fp.predict_unconstrained({"alice": alice}, people, target="Y")["alice"].tolist()
    [1.0, 3.0]
    """
    copies = copy_experts(experts)
    panel = build_panel(copies, target)
    settings = Settings(missing, n_samples, fix_seed(random_state), engine, n_jobs)
    labels = shared_labels(list(copies.values()), target)
    samplers = unconstrained_samplers(copies, panel, labels, settings)
    wanted = by_name({name for sampler in samplers.values() for name in sampler.holding.variables})
    if wanted and not match_columns(check_table(df).columns, wanted, panel.variables):
        raise FairPoolError(
            f"No column of the table is a cause of {target!r}. Give some of {listing(wanted)}."
        )
    opinions = TableOpinions(samplers, df)
    table = expert_table(opinions, one_opinion_each(dict.fromkeys(copies, 1.0)))
    of_models = [caveat for sampler in samplers.values() for caveat in sampler.caveats]
    warn_of([*differing_labels(copies.values(), target, labels), *of_models, *opinions.caveats])
    return table


def unconstrained_samplers(
    experts: Mapping[str, Expert], panel: Panel, labels: Domain, settings: Settings
) -> dict[str, Sampler]:
    """Return, by expert, the sampler that holds every cause of the target that may be read."""
    samplers = {}
    for name, expert in experts.items():
        holding = held_for_predicting(expert, panel.target, panel.excluded)
        samplers[name] = Sampler(expert, panel.target, labels, holding, settings)
    return samplers
