"""Every public route that can meet a caveat. Each returns the notes of its result, or None."""

import html
import re
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import dowhy_fairpool as fp
from dowhy_fairpool.errors import no_warnings

GROUPS = {"group": 1, "reference": 0, "n_samples": 2000}
MORE_X = fp.Policy(change={"X": lambda x: x + 0.1})


@dataclass
class Situation:
    """A pool, some rows, and the options that bring a caveat about."""

    pool: fp.FairPool
    rows: pd.DataFrame
    #: Sound rows, for what must be built before the route is taken.
    reference: pd.DataFrame
    options: dict = field(default_factory=dict)

    def given(self, *names):
        return {name: self.options[name] for name in names if name in self.options}

    @property
    def score(self):
        return self.options.get("predictor", self.pool)

    @property
    def policy(self):
        return self.options.get("policy", MORE_X)

    def rule(self, rows):
        cut_off = self.given("threshold") or {"top": 0.3}
        return fp.DecisionRule(self.pool, rows, **cut_off, **self.given("population_weight"))

    @property
    def earlier_rule(self):
        with no_warnings():
            return self.rule(self.reference)


def without_a_note(call):
    def route(case):
        call(case)

    return route


def _audit(case):
    names = "predictor", "fitted_on", "confidence", "population_weight", "twin_correlation"
    return case.pool.audit(case.rows, unrecoverable="skip", **case.given(*names))


def audit(case):
    return " ".join(_audit(case).summary["note"])


def audit_through_a_function(case):
    result = case.pool.audit(
        case.rows, predictor=lambda t: case.pool.predict(t), unrecoverable="skip"
    )
    return " ".join(result.summary["note"])


def flips(case):
    return _audit(case).flips(**case.given("threshold")).attrs.get("note", "")


def compare(case):
    others = {"other": case.options["predictor"]} if "predictor" in case.options else {}
    table = case.pool.compare(others, case.rows, **case.given("population_weight", "threshold"))
    return " ".join(table["note"])


def sensitivity(case):
    options = case.given("predictor", "population_weight")
    table = case.pool.sensitivity(case.rows, strengths=[], twin_correlations=[0.9], **options)
    return table["note"].iloc[-1]


def learn(case):
    options = case.given("population_weight", "confidence", "fitted_on")
    return case.pool.learn(case.rows, max_rank_gap=0.2, **options).learning.note


def calibrate(case):
    options = case.given("population_weight")
    return case.pool.calibrate(case.rows, max_gap=0.5, **options).calibration.note


def _frontier(case, train, test):
    options = {"budgets": [0.2], "methods": ["adjust", "learn"]} | case.given("confidence")
    return " ".join(case.pool.frontier(train, test, **options)["note"])


def frontier(case):
    return _frontier(case, case.rows, case.reference)


def frontier_as_test_rows(case):
    return _frontier(case, case.reference, case.rows)


def decide(case):
    return case.earlier_rule.decide(case.rows).attrs.get("note", "")


def _disparity_options(case):
    return GROUPS | {"data": case.rows} | case.given("fitted_on", "confidence", "population_weight")


def _trace(case):
    return fp.trace_disparity(case.pool, **_disparity_options(case), **case.given("predictor"))


def trace(case):
    return " ".join(_trace(case).attrs["notes"].values())


def _policies(case):
    return fp.compare_policies(case.pool, {"policy": case.policy}, **_disparity_options(case))


def compare_policies(case):
    return " ".join(_policies(case)["note"])


def policy_effects(case):
    found = fp.policy_effects(case.pool, case.policy, case.rows[:40], **case.given("predictor"))
    return " ".join(found.attrs["notes"].values())


def policy_effects_on_the_score(case):
    found = fp.policy_effects(case.pool, case.policy, case.rows[:40], predictor=case.score)
    return " ".join(found.attrs["notes"].values())


def _words(source, rows, **options):
    with tempfile.TemporaryDirectory() as folder:
        page = fp.write_report(source, rows, Path(folder) / "page.html", **options)
        text = re.sub("<[^>]*>", "", page.read_text("utf-8").partition("<body")[2])
    return " ".join(html.unescape(text).split())


def page(case):
    options = case.given("predictor", "population_weight", "threshold")
    if case.given("fitted_on", "confidence", "twin_correlation"):
        options["audit"] = _audit(case)
    return _words(case.pool, case.rows, **options)


def page_of_a_rule(case):
    return _words(case.earlier_rule, case.rows)


def page_of_learning(case):
    options = case.given("population_weight", "confidence", "fitted_on")
    learned = case.pool.learn(case.rows, max_rank_gap=0.2, **options)
    with no_warnings():  # The page would warn of its own audit.
        return _words(learned, case.reference)


def page_of_a_trace(case):
    return _words(case.pool, case.rows, subject="disparity", disparity=_trace(case))


def page_of_policies(case):
    return _words(case.pool, case.rows, subject="disparity", policies=_policies(case))


def _disputes(case):
    """Give the second expert one more edge, so that there is a dispute."""
    experts = case.pool.experts
    with no_warnings():
        experts["b"] = fp.settle([experts["b"]], case.reference, add=[("A", "Y")])["expert_0"]
        pool = fp.FairPool(experts, **case.pool.settings)
    return pool, pool.disputes(case.rows, n_relearned=0, **case.given("population_weight"))


def disputes(case):
    return _disputes(case)[1]["note"][0]


def page_of_disputes(case):
    pool, table = _disputes(case)
    with no_warnings():
        return _words(pool, case.reference, disputes=table).partition("discuss next")[2]


def compare_experts(case):
    options = {"target": "Y", "protected": "A"} | case.given("population_weight")
    rows = case.rows.assign(C=case.rows["C"] + 0.01, X=case.rows["X"] + 0.01, Y=case.rows["Y"] + 1)
    return " ".join(fp.compare_experts(case.pool.experts, rows, **options)["note"])


def _unconstrained(case):
    fp.predict_unconstrained(case.pool.experts, case.rows, target="Y", missing="integrate")


ROUTES = {
    route.__name__: route
    for route in (
        *(audit, audit_through_a_function, flips, compare, sensitivity, learn, calibrate, frontier),
        *(
            frontier_as_test_rows,
            decide,
            trace,
            compare_policies,
            policy_effects,
            policy_effects_on_the_score,
        ),
        *(disputes, page_of_disputes, compare_experts),
        *(page, page_of_a_rule, page_of_learning, page_of_a_trace, page_of_policies),
    )
} | {
    "influence": lambda case: " ".join(case.pool.influence(case.rows)["note"]),
    "contested": lambda case: case.pool.contested(case.rows).attrs["note"],
    "unconstrained": _unconstrained,
    "pool": without_a_note(lambda case: fp.FairPool(case.pool.experts, **case.pool.settings)),
    "predict": without_a_note(lambda case: case.pool.predict(case.rows)),
    "experts": without_a_note(lambda case: case.pool.predict_experts(case.rows)),
    "interval": without_a_note(lambda case: case.pool.predict_distribution(case.rows).interval()),
    "explain": without_a_note(lambda case: case.pool.explain(case.rows[:25])),
    "accessor": without_a_note(lambda case: case.rows.fairpool.score(case.pool)),
    "rule": without_a_note(lambda case: case.rule(case.rows)),
    "monitor": without_a_note(lambda case: case.earlier_rule.monitor(case.rows)),
    "check": without_a_note(
        lambda case: case.pool.check(case.rows, **case.given("population_weight"))
    ),
    "apply_policy": without_a_note(
        lambda case: fp.apply_policy(case.pool.experts["a"], case.policy)
    ),
    "from_graph": without_a_note(
        lambda case: fp.from_graph(
            case.pool.experts["a"], case.rows, sample_weight=case.options.get("population_weight")
        )
    ),
}
