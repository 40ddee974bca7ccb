"""Take each caveat that can travel through every public route that can meet it.

It must be in one warning, if it has a remedy, and in the result's note or on the page. A caveat of
one route alone, such as a graph reader's, is tested beside that route.
"""

import ast
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import NearestCentroid

import dowhy_fairpool as fp
from dowhy_fairpool.codes import CODES
from dowhy_fairpool.errors import no_warnings

from ..illustrative import equations
from .routes import ROUTES, Situation

GRAPH = "A, C -> X; C, L, X -> Y"
BY_POOL = "predict experts interval explain accessor influence contested"
SCORING = f"{BY_POOL} unconstrained"
AUDITS = "audit compare sensitivity page"
TRAINING = "learn calibrate frontier page_of_learning"
RULES = "rule decide page_of_a_rule"
DISPARITIES = "trace compare_policies page_of_a_trace page_of_policies"
POLICIES = "apply_policy compare_policies policy_effects page_of_policies"
OF_ROWS = (
    f"{SCORING} {AUDITS} audit_through_a_function calibrate "
    "frontier_as_test_rows policy_effects_on_the_score"
)


def people(size=400, seed=0):
    generator = np.random.default_rng(seed)
    a = generator.integers(0, 2, size)
    c, first, second = generator.normal(size=(3, size))
    label = generator.choice(["p", "q"], size)
    x = a + c / 2 + first
    return pd.DataFrame({"A": a, "C": c, "L": label, "X": x, "Y": x + c + (label == "p") + second})


def situation(rows=None, *, fitted=None, graph=GRAPH, experts=None, pool=None, **options):
    """Return some rows, and a pool that adjusts, of experts who were fitted on sound ones."""
    fitted = people() if fitted is None else fitted
    experts = experts or dict.fromkeys("ab", fp.from_graph(graph, fitted))
    settings = {"descendants": "adjust", "missing": "integrate", "n_samples": 200} | (pool or {})
    built = fp.FairPool(experts, target="Y", protected="A", **settings)
    return Situation(built, fitted if rows is None else rows, fitted, options)


def with_cell(name, value):
    rows = people().astype({name: object if isinstance(value, str) else float})
    rows.loc[3, name] = value
    return rows


def with_labels(rows):
    return rows.assign(Y=(rows.Y > 1) * 1)


def with_a_model(model, recode=lambda y: y):
    rows = with_labels(people())
    return situation(fitted=rows, predictor=model.fit(rows[["X", "C"]], recode(rows.Y)))


def repeated_people():
    rows = people(100).rename_axis("id").reset_index()
    rows = rows.loc[rows.index.repeat(5)].reset_index(drop=True)
    rows = with_labels(rows).assign(X=(rows.X > 0.5) * 1)  # Labels are quick to refit.
    experts = {"a": fp.from_graph(GRAPH, rows)}
    policy = fp.Policy(treat_as={"X": {"A": 0}})
    return situation(fitted=rows, experts=experts, fitted_on=rows, confidence=0.9, policy=policy)


def small_group():
    rows = people()
    return situation(fitted=pd.concat([rows[rows.A == 0], rows[rows.A == 1][:30]]))


def kept_column():
    rows = people().assign(copy=lambda t: 3 * t.X + 3 * t.A)
    return situation(rows, predictor=lambda t: t["copy"] + t.C)


def given_mechanisms():
    model = equations("A = bernoulli(0.5); C = normal(0, 1); X = normal(A + C / 2, 1); Y = X + C")
    return situation(experts={"a": model}, fitted_on=people(), confidence=0.9)


def repaired_model():
    policy = fp.Policy(treat_as={"Y": {"L": "p"}})
    return situation(experts={"a": fp.apply_policy(fp.from_graph(GRAPH, people()), policy)})


def differing_labels():
    start = "A = bernoulli(0.5); C = normal(0, 1); X = normal(A, 1); Y = "
    experts = {
        "a": equations(start + "'no' if X + C < 0 else 'yes'"),
        "b": equations(start + "'no' if X + C < 0 else 'yes' if X < 2 else 'maybe'"),
    }
    return situation(people().drop(columns="Y"), experts=experts)


def blank_weight():
    rows = people().assign(w=np.tile([1.0, 2.0], 200))
    batch = rows.assign(w=rows.w.mask(rows.index == 3))
    return situation(batch, fitted=rows, population_weight="w")


def latent_proxy():
    text = (
        "latent U = normal(0, 1); A = bernoulli(sigmoid(4 * U)); C = normal(0, 1); "
        "X = normal(A, 1); Y = 3 * U + C + X"
    )
    rows = people().assign(U=lambda t: t.A + t.C / 9 - 0.5)
    return situation(rows, fitted=rows, experts=dict.fromkeys("ab", equations(text)))


# By code: words of its note, the situation, and the routes. A route with a star only notes it.
CASES = {
    "far value": (
        "far outside",
        lambda: situation(with_cell("C", 40.0)),
        f"disputes {OF_ROWS} {RULES} compare_experts",
    ),
    "unknown label": (
        "unknown",
        lambda: situation(with_cell("L", "r")),
        f"{OF_ROWS} {RULES} compare_experts",
    ),
    "empty column": (
        "every cell of L is empty",
        lambda: situation(people().assign(L=None), pool={"descendants": "drop"}),
        f"{BY_POOL} audit compare page rule",
    ),
    "absent column": (
        "no column for L",
        lambda: situation(people().drop(columns="L"), pool={"descendants": "drop"}),
        f"{BY_POOL} {AUDITS} audit_through_a_function",
    ),
    "proxy": (
        "a proxy",
        latent_proxy,
        f"{BY_POOL} {AUDITS} rule page_of_a_rule",
    ),
    "contradicted twins": (
        "contradicts the twins in C",
        lambda: situation(fitted=people().assign(C=lambda t: t.C + 2 * t.A)),
        f"{AUDITS} {TRAINING} page_of_a_rule disputes* page_of_disputes*",
    ),
    "small group": (
        "too small to fit",
        small_group,
        f"{AUDITS} {TRAINING} page_of_a_rule disputes* page_of_disputes*",
    ),
    "hidden cause": (
        "hidden cause of A and X",
        lambda: situation(graph=f"{GRAPH}; A <-> X"),
        f"{AUDITS} {TRAINING} {DISPARITIES} page_of_a_rule disputes*",
    ),
    "kept column": ("may be far too small", kept_column, AUDITS),
    "repeated people": (
        "seem to repeat people",
        repeated_people,
        f"audit page learn frontier page_of_learning {DISPARITIES}",
    ),
    "given mechanism": (
        "error of fitting it is not counted",
        given_mechanisms,
        "audit* page* learn* frontier* trace* compare_policies* page_of_a_trace*",
    ),
    "unused confidence": (
        "none is measured",
        lambda: situation(confidence=0.8),
        f"audit page {DISPARITIES}",
    ),
    "twin correlation": (
        "correlation of 0.7",
        lambda: situation(twin_correlation=0.7),
        "audit* page*",
    ),
    "reordered index": (
        "read by position",
        lambda: situation(population_weight=pd.Series(np.tile([1.0, 2], 200))[::-1]),
        f"{AUDITS} learn calibrate rule check from_graph disputes compare_experts {DISPARITIES}",
    ),
    "skipped rows": (
        "1 rows skipped",
        lambda: situation(with_cell("A", 7), predictor=lambda t: t.X),
        AUDITS,
    ),
    "unreadable outcome": ("cannot be read", lambda: situation(with_cell("Y", "?")), AUDITS),
    "missing outcome": (
        "rows have no Y",
        lambda: situation(with_cell("Y", np.nan)),
        f"{TRAINING} frontier_as_test_rows disputes page_of_disputes compare_experts",
    ),
    "stray value": (
        "far from all others",
        lambda: situation(with_cell("C", 9999.0)),
        "from_graph learn frontier page_of_learning",
    ),
    "repaired model": ("learns today's biases", repaired_model, TRAINING),
    "unstable score": (
        "changes with the other rows",
        lambda: situation(predictor=lambda t: t.X.rank(pct=True)),
        f"{AUDITS} policy_effects",
    ),
    "hard labels": (
        "gives only labels",
        lambda: with_a_model(Labeller()),
        "audit* compare* sensitivity* page* trace* policy_effects*",
    ),
    "reversed score": (
        "runs against the outcome",
        lambda: with_a_model(LogisticRegression(), lambda y: 1 - y),
        f"{AUDITS} trace policy_effects",
    ),
    "extreme cut-off": (
        "selects nobody",
        lambda: situation(threshold=1e3),
        "flips compare page rule",
    ),
    "drift": (
        "has drifted",
        lambda: situation(people().assign(C=lambda t: t.C / 9)),
        "decide page_of_a_rule",
    ),
    "blank row": (
        "no feature at all",
        lambda: situation(people().reindex(range(401)), pool={"descendants": "drop"}),
        "decide page_of_a_rule",
    ),
    "blank weight": ("count with the mean weight", blank_weight, "decide monitor page_of_a_rule"),
    "protected reason": ("reads the protected A", situation, "rule page_of_a_rule*"),
    "differing labels": ("different labels", differing_labels, "pool unconstrained page*"),
    "no fair feature": (
        "no fair feature is left",
        lambda: situation(graph="A -> X -> Y", pool={"descendants": "drop"}),
        "pool page*",
    ),
    "refuted total": (
        "this model misses",
        lambda: situation(people().assign(Y=lambda t: t.Y + 3 * t.A)),
        DISPARITIES,
    ),
    "far policy": (
        "far outside the data",
        lambda: situation(policy=fp.Policy(change={"X": lambda x: x + 99})),
        POLICIES,
    ),
    "idle policy": (
        "changes it for none",
        lambda: situation(policy=fp.Policy(change={"X": lambda x: min(x, 99)})),
        POLICIES,
    ),
    "absent edge": (
        "no edge A → Y",
        lambda: situation(policy=fp.Policy(treat_as={"Y": {"A": 0}})),
        "apply_policy compare_policies* policy_effects* page_of_policies*",
    ),
}


class Labeller(NearestCentroid):
    """A classifier that has neither probabilities nor a margin."""

    predict_proba = decision_function = None


@cache
def situation_of(code):
    with no_warnings():
        return CASES[code][1]()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "route"),
    [(code, route) for code, (*_, routes) in CASES.items() for route in routes.split()],
)
def test_a_caveat_is_in_the_warning_the_note_and_the_page(code, route):
    case = situation_of(code)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FairnessWarning)
        note = ROUTES[route.rstrip("*")](case)
    said = [each.message for each in caught if each.category is fp.FairnessWarning]
    own = [each for each in said if each.caveat.code == code]
    assert len(own) == (0 if route.endswith("*") else 1), said
    assert all(each.caveat.remedy and str(each).endswith(each.caveat.remedy) for each in own)
    assert note is None or CASES[code][0].lower() in note.lower()


@pytest.mark.parametrize("route", ROUTES)
def test_sound_rows_draw_no_warning(route):
    ROUTES[route](situation(pool={"descendants": "drop"}))


PACKAGE = Path(fp.__file__).parent


@pytest.mark.slow
def test_the_listed_codes_are_those_that_the_source_makes():
    made = {
        node.args[0].value
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("Caveat", "Caveat.of_refusal")
        and isinstance(node.args[0], ast.Constant)
    }
    assert made == set(CODES)


def test_the_page_has_a_place_for_each_kind_of_caveat():
    templates = "".join(x.read_text("utf-8") for x in (PACKAGE / "reporting/templates").iterdir())
    lists = re.findall(r"beside\(caveats, (\[.*?\])\)", templates)
    placed = {kind for each in lists for kind in ast.literal_eval(each)}
    # The page shows these through the notes of their own results, or as findings.
    assert set(CODES.values()) - placed == {"input", "training", "experts", "disparity", "dispute"}
