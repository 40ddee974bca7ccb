"""Make a mechanism of the target from a score, and from that what a pool can score with."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ...errors import Caveat
from ...evidence.labelled import Labelled
from ...models.expert import Expert
from ...models.families.root import Frequencies
from ...models.gcm_bridge import assemble
from ...models.mechanism import Mechanism
from ...models.regression.blocks import is_constant
from ...models.select import fit_default
from ...opinion.sampling.holding import StandIn
from ...structure.graphs import bare_graph
from .basis import choose_terms
from .constraints import Constraints
from .directions import monotone_conflicts
from .features import Examples, Features, examples_as_scored
from .objective import Objective
from .outcomes import ScoreModel
from .own_effects import OwnEffects
from .score import LEARNED, LearnedScore
from .score_functions import columns_read


class Fitted(NamedTuple):
    """The target's mechanism, the features that can move it, and the rows that it was fitted on."""

    features: Features
    examples: Examples
    mechanism: Mechanism
    caveats: tuple[Caveat, ...] = ()

    def score(self, target: str) -> LearnedScore:
        """Return it as a pool holds it."""
        features = self.features
        columns = dict(zip(features.columns, self.examples.columns, strict=True))
        mechanisms = {target: self.mechanism}
        for name, domain in features.columns.items():
            fill = features.fills.get(name)
            known = slice(None) if fill is None else columns[fill.flag] == 0
            weights = self.examples.weights[known]
            mechanisms[name] = Frequencies.of(columns[name][known], domain, weights)
        graph = bare_graph(mechanisms, [(name, target) for name in columns], ())
        stand_ins = (StandIn(name, fill.flag, fill.value) for name, fill in features.fills.items())
        return LearnedScore(Expert(LEARNED, assemble(graph, mechanisms)), target, tuple(stand_ins))


def fitted_score(model: ScoreModel, features: Features) -> Fitted:
    """Return a calibrated score as a mechanism of those features alone that can move it."""
    kept = features.at_places(columns_read(model.function))
    if not kept.domains:
        return _fitted_constant(model.examples)
    places = [features.place(name) for name in kept.columns]
    return Fitted(kept, model.examples.with_columns(places), model.mechanism(places))


def exactly_fair_scores(
    rows: Labelled, own: OwnEffects, examples: Examples, constraints: Constraints
) -> Iterator[Fitted]:
    """Yield the scores on features that twins keep: the default fit, and then a calibrated one."""
    features = own.features
    varying = [place for place, column in enumerate(examples.columns) if not is_constant(column)]
    if not varying:
        yield _fitted_constant(examples)
        return
    # The default fit takes no constraints, but does model heteroscedasticity and shape.
    if not constraints.are_active:
        kept = features.at_places(varying)
        read = examples.with_columns([features.place(name) for name in kept.columns])
        yield Fitted(kept, read, fit_default(read.training_data, one_sum=True))
    terms = choose_terms(own, constraints)
    score = terms.function(Objective(own.examples, terms, worlds=[]).unconstrained()[0])
    model = ScoreModel.of(score, examples_as_scored(rows, features))
    caveats = tuple(monotone_conflicts(score, features, examples, constraints))
    yield fitted_score(model, features)._replace(caveats=caveats)


def _fitted_constant(examples: Examples) -> Fitted:
    """Return a constant score."""
    mechanism = Frequencies.of(examples.values, examples.labels, examples.weights)
    return Fitted(Features({}), examples.with_columns([]), mechanism)
