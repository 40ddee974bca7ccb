"""The unfair baseline: what each expert predicts from everything known."""

from __future__ import annotations

import pandas as pd

from .errors import FairPoolError, listing
from .experts.expert import enlist
from .experts.randomness import fix_seed
from .experts.tables import check_table, match_columns
from .opinion.source import expert_table, plain_voices
from .sampling.holding import Holding
from .sampling.sampler import DEFAULT_SAMPLES, Sampler, Settings
from .sampling.survey import Survey, shared_labels
from .structure.panel import convene
from .structure.weights import Experts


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
    enlisted = enlist(experts)
    panel = convene(enlisted, target)
    settings = Settings(missing, n_samples, fix_seed(random_state), engine, n_jobs)
    labels = shared_labels(list(enlisted.values()), target)
    causes = {name: tuple(expert.upstream([target])[:-1]) for name, expert in enlisted.items()}
    wanted = sorted(set().union(*causes.values()), key=str)
    if wanted and not match_columns(check_table(df).columns, wanted, panel.variables):
        raise FairPoolError(
            f"No column of the table is a cause of {target!r}. Give some of {listing(wanted)}."
        )
    samplers = {
        name: Sampler(expert, target, labels, Holding((), causes[name]), settings)
        for name, expert in enlisted.items()
    }
    return expert_table(Survey(samplers, df), plain_voices(dict.fromkeys(enlisted, 1.0)))
