"""Take a problem along the public path, as a user would."""

import warnings
from contextlib import contextmanager

import dowhy_fairpool as fp


@contextmanager
def recorded_warnings():
    """Collect the package's caveats. One of NumPy's or pandas' is an error."""
    caveats = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", fp.FairnessWarning)

        def record(message, category, *_):
            if category is fp.FairnessWarning:
                caveats.append(message.caveat)

        warnings.showwarning = record
        yield caveats


def fitted_pool(problem):
    weights = problem.weights if problem.weight_option == "population_weight" else None
    experts = {
        name: fp.from_graph(
            graph, problem.train, protected=problem.fitted_for, sample_weight=weights
        )
        for name, graph in problem.graphs.items()
    }
    protected = problem.world.protected
    return fp.FairPool(experts, target="Y", protected=protected, n_jobs=1, **problem.pool_options)


def learned_pool(problem, pool, exactly_fair=False):
    """Return the learned pool or, under the same rules, the one with no budget."""
    options = dict(problem.learn_options)
    if exactly_fair:
        options = {key: options[key] for key in ("monotone", "additive", "label") if key in options}
    if problem.weight_option:
        options[problem.weight_option] = problem.weights
    if problem.learns_from_data:
        return pool.learn(problem.train, **options)
    if "confidence" in options:
        options["fitted_on"] = problem.train
    return pool.learn(**options)


def scores_of(pool, table, labels):
    """Return (n_rows, 1) means, or (n_rows, n_labels) probabilities in the order of `labels`."""
    if labels is None:
        return pool.predict(table).to_numpy()[:, None]
    return pool.predict_proba(table)[labels].to_numpy()
