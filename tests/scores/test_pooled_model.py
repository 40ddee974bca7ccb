"""The pooled gcm model, under stock gcm."""

import numpy as np
import pytest
from dowhy import gcm

from ..illustrative import hiring_pool, simulate, table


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
