"""Make a mechanism of the target from a score, and from that what a pool can score with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from ...errors import Caveat
from ...evidence.labelled import Labelled
from ...models.expert import Expert
from ...models.fitting.blocks import is_constant
from ...models.mechanisms.fitted import fit_default
from ...models.mechanisms.gcm_bridge import assemble
from ...models.mechanisms.marginals import Frequencies
from ...opinion.sampling.holding import StandIn
from ...runtime.arrays import Array
from ...structure.graphs import bare_graph
from ...tables.domains import Domain
from .directions import flattened_by_the_rules
from .features import Examples, Features, examples_as_scored
from .objective import Objective
from .outcomes import ScoreModel
from .rules import Rules
from .score import LEARNED, LearnedScore
from .score_functions import columns_read
from .terms import choose_terms


class Fitted(NamedTuple):
    """The target's mechanism, the features that can move it, and the rows that it was fitted on."""

    features: Features
    examples: Examples
    mechanism: Any
    #: What to warn of, if it is the result.
    doubts: tuple[Caveat, ...] = ()

    def score(self, target: str) -> LearnedScore:
        """Return it as a pool holds it."""
        features = self.features
        columns = dict(zip(features.columns, self.examples.columns, strict=True))
        mechanisms: dict[str, Any] = {target: self.mechanism}
        for name, domain in features.columns.items():
            fill = features.fills.get(name)
            known = slice(None) if fill is None else columns[fill.flag] == 0
            weights = self.examples.weights[known]
            mechanisms[name] = frequencies_of(columns[name][known], domain, weights)
        graph = bare_graph(mechanisms, [(name, target) for name in columns], ())
        stand_ins = (StandIn(name, fill.flag, fill.value) for name, fill in features.fills.items())
        return LearnedScore(Expert(LEARNED, assemble(graph, mechanisms)), target, tuple(stand_ins))


def fitted_score(model: ScoreModel, features: Features) -> Fitted:
    """Return a calibrated score as a mechanism of those features alone that can move it."""
    kept = features.behind(columns_read(model.function))
    if not kept.domains:
        return _fitted_constant(model.examples)
    places = [features.place(name) for name in kept.columns]
    return Fitted(kept, model.examples.with_columns(places), model.mechanism(places))


def exactly_fair_scores(
    rows: Labelled, features: Features, examples: Examples, rules: Rules
) -> Iterator[Fitted]:
    """Yield the scores on features that twins keep: the default fit, and then a calibrated one."""
    varying = [place for place, column in enumerate(examples.columns) if not is_constant(column)]
    if not varying:
        yield _fitted_constant(examples)
        return
    # The default fit knows no rules, but also follows a spread and a shape that vary.
    if not rules.apply:
        kept = features.behind(varying)
        own = examples.with_columns([features.place(name) for name in kept.columns])
        mechanism = fit_default(own.columns, own.domains, own.values, own.labels, own.weights)
        yield Fitted(kept, own, mechanism)
    ranked = examples.for_ranking()
    terms = choose_terms(ranked, features, rules)
    score = terms.function(Objective(ranked, terms, worlds=[]).unconstrained()[0])
    model = ScoreModel.of(score, examples_as_scored(rows, features))
    doubts = tuple(flattened_by_the_rules(score, features, examples, rules))
    yield fitted_score(model, features)._replace(doubts=doubts)


def _fitted_constant(examples: Examples) -> Fitted:
    """Return one score for everyone."""
    mechanism = frequencies_of(examples.values, examples.labels, examples.weights)
    return Fitted(Features({}), examples.with_columns([]), mechanism)


def frequencies_of(codes: Array, domain: Domain, weights: Array) -> Frequencies:
    """Return the distribution of an encoded column."""
    root = Frequencies(domain)
    root.fit(domain.decode(codes), weights)
    return root
