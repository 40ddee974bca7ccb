"""Set the experts side by side: how well each predicts, and which of their claims rows refute."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caveat, note_of, warn_of
from ..evidence.accuracy import Accuracy, measure_accuracy, metric_of
from ..evidence.checks.independence import Claim, IndependenceTests
from ..evidence.goal import choose_label, indicator
from ..evidence.labelled import Labelled, labelled_rows
from ..models.adapters.settling import drawn_graph
from ..models.expert import Expert, copy_experts
from ..opinion.sampling.sampler import DEFAULT_SAMPLES, Sampler, Settings
from ..opinion.sampling.table_opinions import TableOpinions, shared_labels
from ..opinion.source import expert_table, one_opinion_each
from ..runtime.progress import with_progress
from ..runtime.randomness import fix_seed
from ..scores.baseline import unconstrained_samplers
from ..structure.graphs import TRAINING_ROWS, by_name
from ..structure.links import observed_by_anyone, sorted_pair
from ..structure.panel import Names, build_panel
from ..structure.weights import Experts
from ..tables.columns import match_columns, read_columns
from ..tables.domains import Domain
from ..tables.row_weights import read_population_weight

_COLUMNS = [
    *("accuracy", "metric", "accuracy_difference_error", "n_refuted", "refuted", "note"),
    *("accuracy_difference", "n_tested", "reads"),
]


def compare_experts(
    experts: Experts,
    test: pd.DataFrame,
    *,
    target: str,
    protected: Names,
    label: Any = None,
    population_weight: Any = None,
    random_state: int | None = 0,
) -> pd.DataFrame:
    """Give each expert's accuracy on new rows, and the independences that those rows refute.

    Neither says who is right. A graph that joins every pair can never be refuted, and no accuracy
    shows which way an edge points.

    Parameters
    ----------
    experts : dict or list
        Fitted gcm models.
    test : pandas.DataFrame
        Labelled rows that no expert was fitted on, one a person. A missing cell or an unknown
        label is drawn. Of more than 20,000 rows, a random sample of that size tests the claims.
    target, protected
        As in `pool_graphs`. Refuted claims on a protected variable come first.
    label : optional
        Of three or more labels, the one whose probability is the score.
    population_weight, random_state
        As in `audit_fairness`.

    Returns
    -------
    pandas.DataFrame
        A line for each expert.

        - ``accuracy``, by the ``metric`` AUC or R², of the expert's prediction with no regard to
          fairness. It ``reads`` the target's causes, protected ones included.
        - ``accuracy_difference`` from the best, and its standard error on the same people,
          ``accuracy_difference_error``. Under two errors, a difference may be luck.
        - ``refuted``: the pairs that the graph leaves unjoined and the rows link, each in name
          order. They are ``n_refuted`` of the ``n_tested``.
        - ``note``: what the rows say of the first of those, and every caveat.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"A": rng.integers(0, 2, 1000), "X": rng.normal(size=1000)})
    >>> data["Y"] = data["A"] + data["X"] + rng.normal(size=1000)
    >>> graphs = {"alice": "A, X -> Y", "bob": "A -> X, Y"}
    >>> experts = {name: fp.from_graph(graph, data[:500]) for name, graph in graphs.items()}
    >>> fp.compare_experts(experts, data[500:], target="Y", protected="A")["refuted"].to_dict()
    {'alice': [], 'bob': [('X', 'Y')]}
    """
    copies = copy_experts(experts)
    panel = build_panel(copies, target, () if protected is None else protected)
    labels = shared_labels(list(copies.values()), target)
    label = label_or_last(labels, label)
    rows = labelled_rows(test, target, labels, population_weight=population_weight)
    settings = Settings("integrate", DEFAULT_SAMPLES, fix_seed(random_state), "auto", None)
    samplers = unconstrained_samplers(copies, panel, labels, settings)
    graphs = {name: drawn_graph(expert) for name, expert in copies.items()}
    named = observed_by_anyone(graphs.values())
    weights, _ = read_population_weight(population_weight, test)
    tests = IndependenceTests(copies, graphs, named, panel.protected, test, weights)

    accuracies = {}
    lines = {}
    caveats: list[Caveat] = []
    for name in with_progress("Comparing experts", copies):
        accuracies[name], own = _accuracy(name, samplers[name], rows, label)
        own += [*rows.caveats, *_not_held_out(copies[name], test)]
        claims = [tests.claim(name, pair) for pair in tests.unjoined[name]]
        refuted = [claim for claim in claims if claim.is_refuted]
        refuted.sort(key=lambda x: (set(x[:2]).isdisjoint(panel.protected), -x.gain))
        variables = samplers[name].holding.variables
        lines[name] = {
            "accuracy": accuracies[name].value,
            "metric": metric_of(label),
            "n_refuted": len(refuted),
            "refuted": [sorted_pair(claim.earlier, claim.later) for claim in refuted],
            "note": note_of([*(x.caveat() for x in refuted[:1]), *_untested(claims), *own]),
            "n_tested": sum(not claim.obstacle for claim in claims),
            "reads": by_name(match_columns(test.columns, variables, panel.variables)),
        }
        caveats += own
    best = max(accuracies.values(), key=lambda accuracy: accuracy.value)
    for name, line in lines.items():
        difference = accuracies[name].minus(best)
        line["accuracy_difference"] = difference.value
        line["accuracy_difference_error"] = difference.error
    warn_of(caveats)
    return pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="expert"), _COLUMNS)


def label_or_last(labels: Domain, label: Any) -> Any:
    """Return the label whose probability is the score. Of two it is by default the last."""
    if label is None and labels.labels is not None and labels.size == 2:
        return labels.labels[-1]
    return choose_label(labels.labels, label)


def accuracy_on(rows: Labelled, scores: Any, label: Any) -> tuple[Accuracy, list[Caveat]]:
    """Return the AUC of a label's scores for some rows, or with no label R²."""
    outcomes = rows.codes if label is None else indicator(rows.codes, rows.labels, label)
    accuracy, caveats = measure_accuracy(outcomes, scores, rows.population, label)
    if np.isnan(accuracy.value):
        text = "accuracy is not measured, since the rows have one outcome"
        caveats.append(Caveat("not measured", text))
    return accuracy, [replace(caveat, remedy="") for caveat in caveats]


def _accuracy(
    name: str, sampler: Sampler, rows: Labelled, label: Any
) -> tuple[Accuracy, list[Caveat]]:
    opinions = TableOpinions({name: sampler}, rows.table)
    output = expert_table(opinions, one_opinion_each({name: 1.0})).to_numpy()
    scores = output[:, rows.labels.column_of(label)]
    accuracy, caveats = accuracy_on(rows, scores, label)
    absent = set(sampler.holding.variables) - sampler.expert.latent
    absent -= set(match_columns(rows.table.columns, absent, sampler.expert.order))
    if absent:
        statement = "the table has no column for {}, so it is drawn"
        remedy = "Add it, to compare experts on equal terms."
        caveats.append(Caveat("absent column", statement, remedy, by_name(absent), [name]))
    return accuracy, [*caveats, *sampler.caveats, *opinions.caveats]


def _not_held_out(expert: Expert, test: pd.DataFrame) -> Iterator[Caveat]:
    fitted_on = expert.graph.graph.get(TRAINING_ROWS)
    if fitted_on and fitted_on.are(read_columns(test, expert.domains(fitted_on.totals))):
        yield Caveat(
            "training rows",
            "the model was fitted on these rows, which flatters a graph with more edges",
            "Give rows that were held out.",
            experts=[expert.name],
        )


def _untested(claims: list[Claim]) -> Iterator[Caveat]:
    untested = [claim for claim in claims if claim.obstacle]
    if untested:
        yield untested[0].caveat()
    if len(untested) > 1:
        yield Caveat("not checked", f"{len(untested) - 1} more not tested")
