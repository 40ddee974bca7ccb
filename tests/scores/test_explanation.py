"""Shapley contributions."""

import numpy as np
import pandas as pd
import pytest
from dowhy.gcm.shapley import ShapleyApproximationMethods, ShapleyConfig, estimate_shapley_values

import dowhy_fairpool as fp

from ..illustrative import hiring, hiring_pool, pool_of, simulate
from .test_rules import learned_from, random_table, score_of


@pytest.mark.parametrize("size", [3, 14])
def test_linear_experts_match_the_closed_form(size):
    names, slopes = [f"x{i:02}" for i in range(size)], np.arange(size) - 1.0
    body = " + ".join(f"{slope} * {name}" for slope, name in zip(slopes, names, strict=True))
    start = "A = bernoulli(0.5); " + "".join(f"{name} = normal(2, 1); " for name in names)
    pool = pool_of(f"{start} Y = A + {body}", f"{start} Y = A + 3 * ({body})")
    rows, background = (
        simulate(pool.experts["a"], n, n).set_axis(range(5, 5 + n)) for n in (4, 30)
    )
    explained = pool.explain(rows, background=background)
    assert list(explained.columns) == [*names, "baseline"]
    np.testing.assert_allclose(
        explained[names], 2 * slopes * (rows[names] - background[names].mean()), atol=1e-9
    )
    pd.testing.assert_series_equal(explained.sum(axis=1), pool.predict(rows), check_names=False)
    np.testing.assert_allclose(pool.explain(rows)["x02"], 2 * (rows["x02"] - 2), atol=0.05)


def test_it_equals_gcms_shapley_values():
    pool, rows, background = (
        hiring_pool("hired", descendants="adjust"),
        hiring(2, seed=1),
        hiring(10, seed=2),
    )

    def worth(members):
        held = [name for name, member in zip(pool.features, members, strict=True) if member]
        return pool.predict_proba(background.assign(**rows.iloc[0][held]))["yes"].mean()

    config = ShapleyConfig(approximation_method=ShapleyApproximationMethods.EXACT, n_jobs=1)
    stock = estimate_shapley_values(worth, len(pool.features), config)
    ours = pool.explain(rows, background=background, label="yes")
    np.testing.assert_allclose(ours.iloc[0][pool.features], stock, atol=1e-12)


@pytest.mark.parametrize("learned", [False, True])
def test_a_rows_explanation_sums_to_its_score_and_depends_on_no_other(learned):
    pool, rows = (
        hiring_pool("hired", missing="integrate"),
        hiring(4, seed=1).assign(age=[30, None, 40, 50]),
    )
    pool = pool.learn(hiring(), max_rank_gap=0.05) if learned else pool
    together = pool.explain(rows, label="no")
    np.testing.assert_allclose(together.sum(axis=1), pool.predict_proba(rows)["no"], atol=1e-12)
    np.testing.assert_allclose(
        pool.explain(rows[2:3].assign(sex="?"), label="no"), together[2:3], atol=1e-12
    )
    assert pool.explain(rows[:0], label="no").columns.equals(together.columns)


def test_refusals():
    pool, rows = hiring_pool("hired"), hiring(3)
    for call, message in (
        (lambda: pool.explain(rows), "label="),
        (lambda: pool.explain(rows.drop(columns="age"), label="yes"), "no column for 'age'"),
        (
            lambda: pool.explain(rows, background=rows[["age"]], label="yes"),
            "background has no column",
        ),
    ):
        with pytest.raises(fp.FairPoolError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "skewed", "labels", "three labels"])
def test_a_learned_score_is_explained_as_by_scoring_every_mix(kind):
    rows = random_table(2, kind.replace("three labels", "number"), 2500)
    rows["X"] = rows["X"].mask(rows.index % 7 == 0)
    if kind == "three labels":
        rows["Y"] = np.array(["no", "maybe", "yes"])[np.digitize(rows["Y"], [1, 2.5])]
    pool, background = learned_from(rows, max_rank_gap=0.1), rows[10:20]
    people = rows[:3].assign(C=[0.3, 1.0, np.nan])
    label = "no" if pool.classes_ else None
    ours = pool.explain(people, background=background, label=label)
    config = ShapleyConfig(approximation_method=ShapleyApproximationMethods.EXACT, n_jobs=1)
    for row, person in people.iterrows():

        def worth(members, person=person):
            held = [name for name, member in zip(pool.features, members, strict=True) if member]
            return score_of(pool, background.assign(**person[held]), label).mean()

        stock = estimate_shapley_values(worth, len(pool.features), config)
        np.testing.assert_allclose(ours.loc[row, pool.features], stock, atol=1e-9)
    assert ours.attrs == {"sampled": False, "standard_error": 0}


def test_a_sampled_explanation_says_so_with_its_error(monkeypatch):
    names = [f"x{i:02}" for i in range(11)]
    start = "A = bernoulli(0.5); " + "".join(f"{name} = normal(0, 1); " for name in names)
    pool = pool_of(f"{start} Y = A + tanh({' + '.join(names)})")
    rows, background = simulate(pool.experts["a"], 3), simulate(pool.experts["a"], 5, seed=1)
    sampled = pool.explain(rows, background=background)
    monkeypatch.setattr("dowhy_fairpool.runtime.shapley.MAX_EXACT", 11)
    miss = (sampled - pool.explain(rows, background=background)).abs().max(axis=None)
    assert sampled.attrs["sampled"]
    assert miss / 4 < sampled.attrs["standard_error"] < 2 * miss


@pytest.mark.parametrize("widening", ["P", "Q"])
def test_a_spread_that_moves_the_mean_is_explained_as_by_hand(widening):
    p, q, noise = np.random.default_rng(0).normal(size=(3, 3000))
    rows = pd.DataFrame({"A": np.arange(3000) % 2, "P": p, "Q": q})
    rows["Y"] = np.exp(p / 3 + q / 3 + noise * np.exp(rows[widening] / 3) / 2)
    learned = fp.FairPool(fp.from_graph("A; P, Q -> Y", rows), target="Y", protected="A").learn(
        rows
    )
    person, other = pd.DataFrame({"P": [1.5], "Q": [-1.0]}), pd.DataFrame({"P": [-1.0], "Q": [1.5]})
    mixes = pd.DataFrame({"P": [1.5, -1.0, 1.5, -1.0], "Q": [-1.0, -1.0, 1.5, 1.5]})
    both, only_q, only_p, neither = learned.predict(mixes)
    expected = (both - only_q + only_p - neither) / 2
    assert learned.explain(person, background=other)["P"].item() == pytest.approx(expected)
