"""The floor, the upper bound and the error, against simulators' own twins."""

import numpy as np
import pytest
from dowhy import gcm
from sklearn.linear_model import LinearRegression

import dowhy_fairpool as fp

from ..expected_warnings import HIDDEN_CAUSE, LATENT_PROJECTED_OUT, expects
from ..illustrative import audit, equations, simulate
from ..populations import LINEAR, POPULATIONS

ROLES = {"target": "Y", "protected": "A"}
EXACT = (
    "A = bernoulli(0.5); C = normal(0, 1); M = A + 0.5 * C + normal(0, 1); "
    "N = 0.8 * A + normal(0, 1); Y = M + 0.5 * C - 0.3 * N + normal(0, 1)"
)
TRAIN, TEST = (POPULATIONS["linear"].people(500, seed) for seed in (0, 1))


def adjusted(rows):
    return rows["M"] - 0.5 * rows["A"]


def summary_of(score, graph, rows, **options):
    expert = fp.from_graph(graph, rows)
    return fp.audit_fairness(score, [expert], rows, **ROLES | options).summary.iloc[0]


@pytest.mark.parametrize(("name", "formula"), [("50 jobs", "M - 0.5 * A"), ("slope in 10%", "M")])
def test_the_default_fit_follows_many_labels_and_small_effects(name, formula):
    population = POPULATIONS[name]
    found = summary_of(lambda t: t.eval(formula), population.graph, population.people(20_000, 3))
    true = population.true_gap(lambda t: t.eval(formula))
    assert found["rank_gap"] == pytest.approx(true, rel=0.2)
    assert 0.5 * true < found["rank_gap_floor"] < true + 3 * found["rank_gap_floor_error"]


@pytest.mark.filterwarnings("error")
def test_measuring_a_floor_lets_no_library_warn():
    assert summary_of(lambda t: t["M"], POPULATIONS["linear"].graph, TRAIN)["rank_gap_floor"] > 0


@pytest.mark.slow
def test_a_floor_above_the_gap_is_said_by_the_audit_the_check_and_the_report(tmp_path):
    population = POPULATIONS["three-way"]
    rows = population.people(2000, 0)
    with pytest.warns(fp.FairnessWarning) as caught:
        learned = population.pool(rows).learn(rows, max_rank_gap=0.03)
    assert "floor above gap" in {each.message.caveat.code for each in caught}
    assert "but the rows alone" in repr(learned)
    with pytest.warns(fp.FairnessWarning) as caught:
        result = learned.audit(rows)
    assert "floor above gap" in {each.message.caveat.code for each in caught}
    found = result.summary.iloc[0]
    assert 2 * found["rank_gap"] < found["rank_gap_floor"] < population.true_gap(learned.predict)
    assert "floor above gap" in set(learned.check(rows)["check"])
    page = fp.write_report(learned, rows, tmp_path / "r.html", audit=result).read_text("utf-8")
    assert page.index("The rank gap is at least") < page.index("How accurate is it?")


@pytest.mark.parametrize("seed", range(4))
def test_a_fair_score_has_no_floor_even_under_strong_confounding(seed):
    text = (
        "C = normal(0, 1); A = bernoulli(sigmoid(2 * C)); M = A + C * C + normal(0, 1); Y = M + C"
    )
    rows = simulate(equations(text), 3000, seed)
    found = audit(lambda t: t.M - t.A + 2 * t.C, text, rows).summary.iloc[0]
    assert found["rank_gap_floor"] <= 3 * found["rank_gap_floor_error"] < 0.03


@pytest.mark.parametrize("outside", ["M + 0.1 * e", "A + 0.1 * e"])
def test_an_unmodelled_column_raises_no_floor(outside):
    """It is an effect of the mediator that the score hardly reads, or a cause of the group."""
    rows = POPULATIONS["linear"].people(3000, 0)
    rows["Z"] = rows.assign(e=np.random.default_rng(0).normal(size=3000)).eval(outside)
    weight = 1e-6 if outside[0] == "M" else 1
    with pytest.warns(fp.FairnessWarning, match="reads 'Z', which no expert models"):
        found = audit(lambda t: t.M - t.A + weight * t.Z, EXACT, rows).summary.iloc[0]
    assert found["rank_gap_floor"] <= 3 * found["rank_gap_floor_error"]


@expects(HIDDEN_CAUSE, LATENT_PROJECTED_OUT)
@pytest.mark.parametrize(
    ("graph", "options", "reason"),
    [
        (f"{LINEAR}; A <-> M", {}, "unobserved cause"),
        (f"{LINEAR}; M -> N", {"resolving": "N"}, "N is kept by twins"),
    ],
)
def test_a_floor_that_the_graph_does_not_justify_is_not_measured(graph, options, reason):
    found = summary_of(lambda t: t.M + t.N, graph, TRAIN, **options)
    assert np.isnan(found["rank_gap_floor"])
    assert reason in found["floor_note"]


def test_simulated_people_and_few_rows_have_no_floor_and_no_bound():
    for rows in (None, TEST[:60]):
        found = audit(adjusted, EXACT, rows).summary.iloc[0]
        assert found[["rank_gap_floor", "rank_gap_upper"]].isna().all()


def test_the_order_of_the_rows_changes_no_floor():
    first, second = (
        audit(adjusted, EXACT, rows).summary["rank_gap_floor"].item()
        for rows in (TEST, TEST.sort_values(["A", "M"]))
    )
    assert first == pytest.approx(second, abs=1e-9)
    assert first > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["M + C", "M + 3 * A"])
def test_the_error_is_the_spread_of_the_gap_over_tables(formula):
    population, model = POPULATIONS["linear"], equations(EXACT)
    found = [
        fp.audit_fairness(
            lambda t: t["M"] + (t["C"] if "C" in formula else 3 * t["A"]),
            [model],
            population.people(99, seed),
            **ROLES,
        ).summary.iloc[0]
        for seed in range(60)
    ]
    spread = np.std([each["rank_gap"] for each in found])
    assert np.mean([each["rank_gap_error"] for each in found]) == pytest.approx(spread, rel=0.25)


@pytest.mark.slow
def test_the_error_covers_a_gap_of_a_few_ranks():
    population, model = POPULATIONS["linear"], equations(EXACT)

    def score(rows):
        return rows["M"] - 1.2 * rows["N"]

    true, covered = population.true_gap(score, size=200_000), 0
    for seed in range(30):
        found = fp.audit_fairness(score, [model], population.people(99, seed), **ROLES).summary
        covered += (abs(found["rank_gap"] - true) <= 1.96 * found["rank_gap_error"]).item()
    assert covered >= 26


@pytest.mark.parametrize("mechanism", [None, LinearRegression(), "stock"])
def test_the_bound_counts_the_error_of_fitting(mechanism):
    """The score takes out the fitted effect, so its true gap is that effect's error alone."""
    if mechanism == "stock":
        mechanism = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
    expert = fp.from_graph(LINEAR, TRAIN, mechanisms={"M": mechanism})
    effect = LinearRegression().fit(TRAIN[["A", "C"]], TRAIN["M"]).coef_[0]
    reader = LinearRegression().fit(TEST[["A", "M"]], TEST["M"] - effect * TEST["A"])
    found = fp.audit_fairness(reader, [expert], TEST, fitted_on=TRAIN, **ROLES).summary.iloc[0]
    # The effect has the error 2 / sqrt(n), and a shift of 1 is a rank gap of about 0.25.
    expected = 1.645 * 2 / np.sqrt(len(TRAIN)) * 0.25
    assert found["rank_gap"] < 0.002
    assert 0.5 * expected < found["rank_gap_upper"] < 2 * expected


def test_stated_mechanisms_are_not_refitted():
    found = audit(adjusted, EXACT, TEST, fitted_on=TRAIN, confidence=0.975).summary.iloc[0]
    bound = found["rank_gap"] + 1.96 * found["rank_gap_error"]
    assert found["rank_gap_upper"] == pytest.approx(max(bound, found["rank_gap_floor"]), abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far outside the data")
def test_learning_with_confidence_keeps_the_bound_within_the_budget():
    population = POPULATIONS["linear"]
    pool = population.pool(TRAIN)
    plain, sure = (pool.learn(TRAIN, max_rank_gap=0.04, confidence=c) for c in (None, 0.9))
    assert (
        sure.learning.gaps["rank_gap"].item() < sure.learning.gaps["rank_gap_upper"].item() <= 0.04
    )
    assert population.true_gap(sure.predict) <= 0.04
    assert population.r_squared(pool.predict) + 0.1 < population.r_squared(sure.predict)
    assert np.isnan(plain.learning.gaps["rank_gap_upper"].item())


def test_a_group_too_small_to_fit_is_named_even_after_saving(tmp_path):
    rows = TRAIN.assign(A=np.where(TRAIN.index < 10, "other", TRAIN["A"].map({0: "F", 1: "M"})))
    pool = fp.FairPool([fp.from_graph(LINEAR, rows)], **ROLES)
    assert pool.audit(rows).summary["rank_gap"].item() == 0
    with pytest.warns(fp.FairnessWarning, match=r"A = 'other' \(10 rows\)"):
        learned = pool.learn(rows, max_rank_gap=0.05)
    loaded = fp.load_pool(learned.save(tmp_path / "pool"))
    with pytest.warns(fp.FairnessWarning, match=r"A = 'other' \(10 rows\)"):
        loaded.audit()
    assert list(loaded.check(rows)["check"]) == ["small group"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fitted_on": TRAIN, "confidence": 90}, "between 0 and 1"),
        ({"confidence": 0}, "between 0 and 1"),
        ({"fitted_on": TRAIN.drop(columns="C"), "confidence": 0.9}, "fitted_on.*no column for 'C'"),
        ({"fitted_on": TRAIN[:5], "confidence": 0.9}, "too few to refit"),
    ],
)
def test_refusals(options, message):
    pool = POPULATIONS["linear"].pool(TRAIN, descendants="adjust")
    with pytest.raises(fp.FairPoolError, match=message):
        pool.audit(TEST, **options)
    with pytest.raises(fp.FairPoolError, match=message):
        pool.learn(TRAIN, max_rank_gap=0.03, **options)
