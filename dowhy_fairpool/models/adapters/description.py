"""Say which mechanism each of a model's variables has."""

from __future__ import annotations

import pandas as pd
from dowhy import gcm

from ..expert import Expert


def describe_model(model: gcm.ProbabilisticCausalModel) -> pd.DataFrame:
    """Show what was chosen for each variable of a fitted model.

    Parameters
    ----------
    model : gcm.ProbabilisticCausalModel

    Returns
    -------
    pandas.DataFrame
        By variable: the ``kind`` of mechanism, and for the default fit the ``terms`` of its
        location, those of its ``spread``, and the parent by which the noise's ``shape`` varies.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"A": rng.integers(0, 2, 2000)})
    >>> data["X"] = rng.normal(data["A"], 1 + data["A"])
    >>> fp.describe_model(fp.from_graph("A -> X", data)).loc["X"].to_dict()
    {'kind': 'continuous', 'terms': 'A', 'spread': 'A', 'shape': ''}
    """
    expert = Expert("model", model)
    lines = [expert.mechanisms[node].describe(expert.parents[node]) for node in expert.order]
    index = pd.Index(expert.order, name="variable", tupleize_cols=False)
    columns = ["kind", "terms", "spread", "shape"]
    return pd.DataFrame([dict.fromkeys(columns, "") | line for line in lines], index, columns)
