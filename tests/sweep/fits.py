"""A mediator that is no normal latent and a link: it has an atom, or a three-way interaction."""

import numpy as np

import dowhy_fairpool as fp

from ..populations import Population
from . import tolerances
from .public_path import recorded_warnings

_N_ROWS, _N_AUDITED = 5_000, 2_500
_GRAPH = "A, C, D -> M; M, C -> Y"
_ROLES = {"target": "Y", "protected": "A"}
#: By name, the part of A's effect that depends on two other parents.
_INTERACTIONS = {
    "none": lambda c, d: 0 * c,
    "signs": lambda c, d: np.sign(c * d),
    "corner": lambda c, d: 2.0 * ((c > 0) & (d > 0)),
}
#: By name, the values that a latent number gives.
_SIZES = {
    "number": lambda latent: 50 + 5 * latent,
    "points": lambda latent: np.round(680 + 40 * latent),
    "money": lambda latent: np.round(np.exp(8 + 0.5 * latent)),
}


def faults(seed, result):
    generator = np.random.default_rng([seed, 4])
    interaction = generator.choice(list(_INTERACTIONS))
    size = generator.choice(list(_SIZES))
    atom = generator.choice([np.nan, -9, 0])
    shift, strength = generator.uniform(0.4, 1, 2)
    on_chance = generator.choice([0, 0.6])
    threshold = generator.uniform(-1.5, 0.3)

    def columns(protected, noise):
        effect = shift + strength * _INTERACTIONS[interaction](noise.c, noise.d)
        latent = protected.A * effect + 0.5 * noise.c + noise.m
        has_size = np.isnan(atom) | (0.5 * noise.d + on_chance * protected.A + noise.n > threshold)
        m = _SIZES[size](latent).where(has_size, atom)
        return {"C": noise.c, "D": noise.d, "M": m, "Y": latent * has_size + noise.c + noise.y}

    world = Population(_GRAPH, columns, {"A": generator.uniform(0.3, 0.7)})
    rows = world.people(_N_ROWS, seed)
    with recorded_warnings():
        found = list(_faults_in(world, rows, atom))
    for fault in found:
        yield f"with the interaction {interaction}, {size} and the atom {atom}, {fault}"


def _faults_in(world, rows, atom):
    def score(table):
        return table["M"]

    model = fp.from_graph(_GRAPH, rows, protected="A")
    kind = fp.describe_model(model).loc["M", "kind"]
    if np.isnan(atom) == ("two parts" in kind):
        yield f"M is fitted as {kind}"
    audit = fp.audit_fairness(score, [model], rows[:_N_AUDITED], n_draws=4, **_ROLES)
    found = audit.summary["rank_gap"].item()
    true = world.true_gap(score)
    if abs(found - true) > tolerances.FITTED_GAP_SHARE * true:
        yield f"a true rank gap of {true:.3f} is stated as {found:.3f}"
    sizes = rows["M"][rows["M"] != atom]
    twins = audit.twins["M_twin"]
    if not ((twins == atom) | (twins > 0)).all():
        yield "a twin has a value that is neither the atom nor a size"
    if (sizes == sizes.round()).all() and (twins != twins.round()).any():
        yield "a twin has a fraction among whole numbers"
