"""The fairness budget, influence, and the pooled gcm model."""

import itertools

import numpy as np
import pytest
from dowhy import gcm

import dowhy_fairpool as fp

from ..models import equations, hiring, hiring_pool, lenient, pool_of, simulate, table

# The experts here are wrong about the data on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The data contradicts the twins")

WORLD = (
    "A = bernoulli(0.5); Z = normal(0, 1); X = {} * A + normal(0, 1); "
    "Y = X + {} * Z + normal(0, 0.1)"
)
TEXTS = WORLD.format(1, 1), WORLD.format(3, 0.5)
DATA = simulate(equations(WORLD.format(2, 0.8)), 400)


@pytest.mark.parametrize("budget", [0, 0.05, 0.3, np.inf])
def test_the_budget_is_kept_and_no_grid_point_does_better(budget):
    calibrated = pool_of(*TEXTS).calibrate(DATA, max_gap=budget)
    result = calibrated.calibration
    assert result.gap <= budget
    np.testing.assert_allclose(calibrated.audit(DATA).summary["mean_gap"], result.gaps, atol=1e-9)
    assert ((calibrated.predict(DATA) - DATA["Y"]) ** 2).mean() == pytest.approx(result.loss)
    np.testing.assert_allclose(
        calibrated.predict_experts(DATA) @ calibrated.weights, calibrated.predict(DATA)
    )

    opinions = np.hstack(
        [pool_of(*TEXTS, descendants=kind).predict_experts(DATA) for kind in ("drop", "adjust")]
    )
    grid = np.array([w for w in itertools.product(range(21), repeat=4) if sum(w) == 20]) / 20
    # Each adjusting opinion has a gap of 2 in the other's world.
    allowed = grid[2 * grid[:, 2:].max(axis=1) <= budget]
    assert (
        result.loss
        <= ((opinions @ allowed.T - DATA[["Y"]].to_numpy()) ** 2).mean(axis=0).min() + 1e-6
    )


def test_without_a_budget_a_dropping_pool_keeps_its_guarantee():
    pool = pool_of(*TEXTS)
    calibrated = pool.calibrate(simulate(equations(TEXTS[0]), 2000))
    assert calibrated.weights["a"] > 0.9
    assert not calibrated.adjusts
    assert calibrated.predict(table(Z=[0.0])).notna().all()
    assert (pool.calibration, pool.weights.tolist()) == (None, [0.5, 0.5])


@lenient
def test_a_budget_out_of_reach_gives_the_least_gap():
    pool = pool_of(
        WORLD.format(2, 1), WORLD.format(1, 1).replace("1 * A + ", ""), order="pooling-removal"
    )
    # With weight w on the first's adjusting opinion, the gaps are 2 - 2w and 2w.
    with pytest.raises(fp.FairPoolError, match=r"least gap within reach is 1\b"):
        pool.calibrate(DATA, max_gap=0.5)
    assert pool.calibrate(DATA, max_gap=1.01).calibration.gap <= 1.01


def test_labels_are_calibrated_by_brier_score():
    data = hiring(400)
    calibrated = hiring_pool("hired").calibrate(data, max_gap=0.01)
    brier = 2 * ((calibrated.predict_proba(data)["yes"] - (data["hired"] == "yes")) ** 2).mean()
    assert calibrated.calibration.loss == pytest.approx(brier)
    assert calibrated.audit(data).summary["mean_gap"].max() <= 0.01 + 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pool_of(*TEXTS).calibrate(DATA.drop(columns="Y")), "no values of the target"),
        (lambda: pool_of(*TEXTS).calibrate(DATA.assign(Y=np.nan)), "Row 0.*missing"),
        (lambda: pool_of(*TEXTS).calibrate(DATA, max_gap=-1), "max_gap="),
        (lambda: pool_of(*TEXTS, pooling="quantile").calibrate(DATA), "linear"),
        (lambda: pool_of(TEXTS[0]).influence(DATA), "at least two"),
        (lambda: pool_of(*TEXTS, descendants="adjust").to_gcm(), "adjusts descendants"),
        (lambda: pool_of(*TEXTS).calibrate(DATA, max_gap=1).to_gcm(), "adjusts descendants"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fp.FairPoolError, match=message):
        call()


def test_influence_reruns_the_whole_method(paper):
    people = simulate(paper["bob"], 30).filter(regex="^[^U]")
    pool = fp.FairPool(paper, target="Y", protected="Gnd")
    bob_alone = fp.FairPool({"bob": paper["bob"]}, target="Y", protected="Gnd")
    line = pool.influence(people).loc["alice"]
    assert line["features_gained"] == ["Age", "Dpt", "Mrk"]
    assert line["mean_change"] == pytest.approx(
        (pool.predict(people) - bob_alone.predict(people)).abs().mean()
    )
    assert "no column for 'Age'" in pool.influence(people[["Cvr"]]).loc["alice", "note"]


def held_at(model, row, size=20_000):
    np.random.seed(0)
    return gcm.interventional_samples(
        model, {n: lambda _, v=v: v for n, v in row.items()}, num_samples_to_draw=size
    )


def test_the_pooled_model_of_the_paper(paper_pool):
    model, row = paper_pool.to_gcm(), {"Dpt": 0.0, "Mrk": 0.8, "Cvr": 0.4}
    assert set(model.graph.edges) == {("Dpt", "Mrk"), ("Dpt", "Y"), ("Mrk", "Y"), ("Cvr", "Y")}
    dist, drawn = paper_pool.predict_distribution(table(**row, one=[1])), held_at(model, row)["Y"]
    assert (drawn.mean(), drawn.std()) == pytest.approx(
        (dist.mean().item(), dist.std().item()), abs=0.03
    )
    # With Dpt = 0.1, Alice takes 0.1 off a mean of 0.5 and Bob takes nothing.
    assert held_at(model, {"Dpt": 0.1})["Mrk"].mean() == pytest.approx(0.45, abs=0.01)
    assert simulate(model, 20_000)["Dpt"].mean() == pytest.approx((0.02 + 0.05) / 2, abs=0.003)
    strengths = gcm.arrow_strength(
        model, "Y", num_samples_conditional=200, max_num_runs=10, n_jobs=1
    )
    assert set(strengths) == set(model.graph.in_edges("Y"))


@pytest.mark.parametrize("options", [{}, {"pooling": "logarithmic"}, {"engine": "gcm"}])
@pytest.mark.parametrize("target", ["pay", "hired"])
def test_the_pooled_model_agrees_with_predict(target, options):
    pool, row = hiring_pool(target, **options), {"age": 30, "city": "Oslo", "degree": 1}
    model, person = pool.to_gcm(), table(**row, one=[1])
    np.random.seed(0)
    parents = np.array([list(row.values())] * 5000, dtype=object)
    drawn = model.causal_mechanism(target).draw_samples(parents)
    if target == "pay":
        assert drawn.mean() == pytest.approx(pool.predict(person).item(), abs=0.1)
    else:
        assert (drawn == "yes").mean() == pytest.approx(
            pool.predict_proba(person)["yes"].item(), abs=0.03
        )
    assert set(held_at(model, row, size=20)) == {*row, target}


def test_arrow_strength_finds_the_strongest_cause_of_a_label():
    np.random.seed(0)
    strengths = gcm.arrow_strength(
        hiring_pool("hired", n_samples=200).to_gcm(),
        "hired",
        num_samples_conditional=100,
        max_num_runs=30,
        n_jobs=1,
    )
    assert strengths["age", "hired"] > strengths["city", "hired"] > 0
