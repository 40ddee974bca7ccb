import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression

import dowhy_fairpool as fp

from ..expected_warnings import (
    DOUBTFUL_PREDICTOR,
    HIDDEN_CAUSE,
    LATENT_PROJECTED_OUT,
    NO_FAIR_FEATURE,
    NOT_MEASURED,
    PROXY,
    TOTAL_MISSED,
    UNFAIR_UNDER_AN_EXPERT,
    expects,
)
from ..illustrative import (
    LINEAR,
    SampledSum,
    by_hand,
    equations,
    hiring,
    pool_of,
    random_equations,
    simulate,
)
from .worlds import ONE_AND_ZERO, TABLES, WOMEN_HIRED, errors_of, hired, network, network_pool


def pooled(pool, **options):
    return fp.trace_disparity(pool, **ONE_AND_ZERO | options)["pooled"].to_dict()


def test_the_papers_example(paper):
    parts = fp.trace_disparity(fp.FairPool(paper, target="Y", protected="Gnd"), **ONE_AND_ZERO)
    assert list(parts.index) == ["Dpt", "Job", "shared causes", "total"]
    assert list(parts.columns) == ["alice", "bob", "pooled"]
    exact = [[0.02, 0, 0.01], [2, 0.5, 1.25], [0, 0, 0], [2.02, 0.5, 1.26]]
    np.testing.assert_allclose(parts, exact, atol=1e-9)
    assert "no edge from Gnd to Dpt" in parts.attrs["notes"]["bob"]


@expects(PROXY)
def test_an_interaction_is_split_evenly_and_a_shared_cause_is_the_rest():
    pool = pool_of(
        "C = bernoulli(0.5); A = bernoulli(0.2 + 0.6 * C); M = A + normal(1, 1); "
        "W = 2 * A + normal(0, 1); Y = M * W + 0.5 * A + 3 * C"
    )
    # M W goes from 0 to 4: by 0 if M moves first and by 2 if last. C's mean differs by 0.6.
    exact = {"M": 1, "W": 3, "Y": 0.5, "shared causes": 1.8, "total": 6.3}
    assert pooled(pool) == pytest.approx(exact, abs=0.04)


@expects(PROXY)
def test_a_shared_cause_of_a_protected_variable_that_has_no_chances():
    pool = pool_of("C = normal(0, 1); U = normal(0, 1); A = 1 if C + U > 0 else 0; Y = C + A")
    assert pooled(pool)["shared causes"] == pytest.approx(2 / np.sqrt(np.pi), abs=0.03)


@pytest.mark.slow
def test_the_error_is_the_spread_between_seeds():
    text = "C = normal(0, 1); A = bernoulli(sigmoid(C)); M = normal(A, 1); Y = M * M * C + C"
    runs = [
        fp.trace_disparity(pool_of(text, random_state=seed), **ONE_AND_ZERO, n_samples=400)
        for seed in range(12)
    ]
    spread = np.std([parts.loc["total", "a"] for parts in runs], ddof=1)
    stated = np.mean([errors_of(parts).loc["total", "a"] for parts in runs])
    assert 0.5 < spread / stated < 2


@expects(PROXY)
def test_a_network_agrees_with_exact_inference():
    def mean(job_sees, hiring_sees):
        job, hire = TABLES["Job"][1][:, job_sees], TABLES["Hired"][1][:, hiring_sees]
        return hired(network(Job=([], job), Hired=(["Job", "Town"], hire)))

    parts = fp.trace_disparity(network_pool(), **WOMEN_HIRED)["a"]
    through_job = (mean(0, 1) - mean(1, 1) + mean(0, 0) - mean(1, 0)) / 2
    total = hired(network(), Gnd="F") - hired(network(), Gnd="M")
    effect = mean(0, 0) - mean(1, 1)
    exact = [effect - through_job, through_job, total - effect, total]
    np.testing.assert_allclose(parts, exact, atol=0.004)


@expects(NO_FAIR_FEATURE)
def test_many_edges_are_split_by_sampled_orders():
    children = [f"X{i:02} = normal({i} * A, 1)" for i in range(12)]
    total = " + ".join(f"X{i:02}" for i in range(12))
    pool = pool_of(";".join(["A = bernoulli(0.5)", *children, f"Y = {total} + X01 * X02"]))
    parts = fp.trace_disparity(pool, **ONE_AND_ZERO, n_samples=4000)
    np.testing.assert_allclose(parts["a"][:12], [0, 2, 3, *range(3, 12)], atol=0.02)
    assert "sampled" in parts.attrs["notes"]["a"]


@expects(NO_FAIR_FEATURE)
def test_several_protected_variables_move_together_or_alone():
    pool = pool_of(
        "A = bernoulli(0.5); B = bernoulli(0.3 + 0.4 * A); M = normal(A + 2 * B, 1); Y = M + 4 * B",
        protected=["A", "B"],
    )
    both = pooled(pool, group={"A": 1, "B": 1}, reference={"A": 0, "B": 0})
    assert both == pytest.approx({"M": 3, "Y": 4, "shared causes": 0, "total": 7})
    alone = pooled(pool, group={"A": 1}, reference={"A": 0})
    assert alone == pytest.approx({"B": 2.4, "M": 1, "shared causes": 0, "total": 3.4}, abs=0.01)


@expects(NO_FAIR_FEATURE)
def test_a_continuous_protected_variable_is_compared_at_two_values():
    pool = pool_of("A = normal(40, 10); Y = normal(0.1 * A, 1)")
    assert pooled(pool, group=55.5, reference=30)["total"] == pytest.approx(2.55)


@expects(NO_FAIR_FEATURE)
def test_a_mechanism_that_can_only_be_sampled_shares_its_noise():
    model = by_hand(
        [("A", "M"), ("M", "Y"), ("A", "Y")],
        A=gcm.EmpiricalDistribution(),
        M=SampledSum(),
        Y=SampledSum(),
    )
    model.causal_mechanism("A").fit(np.array([0, 1]))
    pool = fp.FairPool([model], target="Y", protected="A", n_samples=100)
    assert pooled(pool) == pytest.approx({"M": 1, "Y": 1, "shared causes": 0, "total": 2})


@pytest.mark.parametrize("kind", ["function", "estimator"])
def test_a_predictors_score_is_traced(kind):
    def score(people):
        return 2 * people["X"] - people["A"] + people["Z"]

    rows = simulate(equations(LINEAR), 50)[["A", "X", "Z"]]
    predictor = score if kind == "function" else LinearRegression().fit(rows, score(rows))
    exact = {"W": 0, "X": 4, "Y": -1, "shared causes": 0, "total": 3}
    assert pooled(pool_of(LINEAR), predictor=predictor, n_samples=200) == pytest.approx(exact)


@expects(UNFAIR_UNDER_AN_EXPERT)
def test_a_fair_score_has_no_disparity_and_an_unfair_order_has(paper, paper_pool):
    pool = fp.FairPool(paper, target="Y", protected="Gnd")
    assert set(pooled(pool, predictor=pool, n_samples=200).values()) == {0}
    parts = fp.trace_disparity(pool, **ONE_AND_ZERO, predictor=paper_pool, n_samples=400)
    assert parts.loc["total"].tolist() == pytest.approx([0.02, 0, 0.01])


def test_a_classifier_is_traced_by_label_and_a_lacking_column_is_noted():
    data = hiring()
    graphs = {"a": "sex -> hours -> hired; age -> hired", "b": "sex -> hours -> hired"}
    experts = {name: fp.from_graph(graph, data) for name, graph in graphs.items()}
    model = LogisticRegression().fit(data[["hours", "age"]], data["hired"])
    pool = fp.FairPool(experts, target="hired", protected="sex")
    parts = fp.trace_disparity(pool, **WOMEN_HIRED, predictor=model, n_samples=4000)
    scores = (
        pd.Series(model.predict_proba(data[["hours", "age"]])[:, 1]).groupby(data["sex"]).mean()
    )
    assert parts.loc["hours", "a"] == pytest.approx(scores["F"] - scores["M"], abs=0.04)
    assert "has no age" in parts.attrs["notes"]["b"]


@expects(NOT_MEASURED, NO_FAIR_FEATURE)
def test_weights_count_and_an_expert_without_the_variable_is_not_a_zero():
    texts = ("A = bernoulli(0.5); Y = 4 * A", "A = bernoulli(0.5); Y = -A", "Y = normal(0, 1)")
    pool = pool_of(*texts, weights={"a": 3, "b": 1, "c": 4})
    with pytest.warns(fp.FairnessWarning, match="not measured for 'c'"):
        parts = fp.trace_disparity(pool, **ONE_AND_ZERO)
    assert parts["c"].isna().all()
    assert parts.loc["total", "pooled"] == pytest.approx(2.75)
    assert "disagree on the sign of the disparity" in parts.attrs["notes"]["pooled"]


@expects(HIDDEN_CAUSE, PROXY)
def test_a_projected_common_cause_is_noted():
    model = fp.from_graph("sex -> pay; age -> pay; sex <-> age", hiring(300))
    pool = fp.FairPool({"a": model}, target="pay", protected="sex")
    parts = fp.trace_disparity(pool, group="F", reference="M", n_samples=200)
    assert "hidden cause of age and sex" in parts.attrs["notes"]["a"]


@pytest.mark.slow
@expects(NO_FAIR_FEATURE)
@settings(max_examples=10)
@given(st.integers(0, 10_000), st.booleans())
def test_swapping_the_groups_negates_parts_that_sum_to_the_total(seed, labels):
    pool = pool_of(random_equations(seed, labels), n_samples=100)
    state = np.random.get_state()[1].copy()
    parts = fp.trace_disparity(pool, **ONE_AND_ZERO, n_samples=200)
    swapped = fp.trace_disparity(pool, group=0, reference=1, n_samples=200)
    today = fp.compare_policies(pool, {}, **ONE_AND_ZERO, n_samples=200)["disparity"]
    np.testing.assert_allclose(parts, -swapped, atol=1e-9)
    np.testing.assert_allclose(parts[:-1].sum(), today, atol=1e-9)
    assert (np.random.get_state()[1] == state).all()


@expects(PROXY)
@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("A = bernoulli(0.5)", {"group": 2}, "In group=, the value 2 is impossible for 'A'"),
        ("A = bernoulli(0.5)", {"group": 0}, "both A = 0"),
        ("A = bernoulli(0.5)", {"group": {"a": 1}}, "not protected. Did you mean 'A'"),
        ("A = bernoulli(0.5)", {"group": [1]}, "not usable"),
        ("A = bernoulli(0.5)", {"label": 1}, "is a number"),
        ("A = bernoulli(0.5)", {"n_samples": 3}, "n_samples=3"),
        ("A = bernoulli(0)", {}, "Nobody is in the group A = 1"),
        ("A = poisson(3)", {"group": 1.5}, "Nobody is in"),
        ("A = uniform(0, 1)", {"group": 7, "reference": 0.5}, "Nobody is in"),
        ("A = normal(C, 1)", {}, "cut a continuous protected variable into bands"),
    ],
)
def test_refusals(text, options, message):
    pool = pool_of(f"C = normal(0, 1); {text}; Y = A + C")
    with pytest.raises(fp.FairPoolError, match=message):
        pooled(pool, **options)


@expects(NO_FAIR_FEATURE, PROXY)
def test_a_combination_that_nobody_has_and_an_unknown_label_are_refused():
    pool = pool_of("A = bernoulli(0.5); B = bernoulli(0.5 * A); Y = A + B", protected=["A", "B"])
    with pytest.raises(fp.FairPoolError, match="Nobody is in the group A = 0, B = 1"):
        pooled(pool, group={"A": 0, "B": 1}, reference={"A": 0, "B": 0})
    with pytest.raises(fp.FairPoolError, match="Did you mean 'yes'"):
        pooled(network_pool(), **WOMEN_HIRED | {"label": "yess"})


def penalised_rows(size, n_races, seed=0):
    """Only those of one small race with A = 1 lose 1."""
    generator = np.random.default_rng(seed)
    shares = [0.02, *[0.98 / (n_races - 1)] * (n_races - 1)]
    race = generator.choice([f"r{i}" for i in range(n_races)], size, p=shares)
    a, (x, noise) = generator.integers(0, 2, size), generator.normal(size=(2, size))
    return pd.DataFrame({"A": a, "R": race, "X": x, "Y": x / 3 - a * (race == "r0") + noise})


@expects(TOTAL_MISSED)
def test_a_penalty_on_one_small_group_is_fitted_or_shown_by_the_data():
    rows = penalised_rows(10_000, 30)
    groups = {"group": {"A": 1, "R": "r0"}, "reference": {"A": 0, "R": "r0"}}
    experts = {
        "full": fp.from_graph("A, R, X -> Y", rows),
        "blind": fp.from_graph("A; R, X -> Y", rows),
    }
    pool = fp.FairPool(experts, target="Y", protected=["A", "R"])
    with pytest.warns(fp.FairnessWarning, match=r"which this model misses \(for 'blind'\)"):
        parts = fp.trace_disparity(pool, data=rows, n_samples=2000, **groups)
    means = rows[rows["R"] == "r0"].groupby("A")["Y"].mean()
    assert parts.attrs["observed"]["value"] == pytest.approx(means[1] - means[0])
    assert parts["full"]["total"] == pytest.approx(-1, abs=0.35)
    assert "which this model misses" in parts.attrs["notes"]["blind"]
    assert "full" not in parts.attrs["notes"]


@expects(TOTAL_MISSED)
def test_the_observed_disparity_takes_labels_weights_missing_outcomes_and_scores():
    rows = hiring(400).assign(w=np.arange(400) % 3)
    pool = fp.FairPool(
        [fp.from_graph("sex, hours -> hired", rows)], target="hired", protected="sex"
    )
    rows = rows.assign(hired=rows["hired"].mask(rows.index < 50))
    options = {"group": "F", "reference": "M", "data": rows, "population_weight": "w"}

    def difference(values, known):
        f, m = (
            np.average(values[x], weights=rows.w[x])
            for x in (known & (rows.sex == s) for s in "FM")
        )
        return f - m

    of_outcome = fp.trace_disparity(pool, label="yes", **options).attrs["observed"]["value"]
    assert of_outcome == pytest.approx(difference(rows.hired == "yes", rows.hired.notna()))
    of_score = fp.trace_disparity(pool, predictor=lambda t: t.hours, **options).attrs["observed"]
    assert of_score["value"] == pytest.approx(difference(rows.hours, True))
    for data, message in (
        (rows[:52], "Only . rows"),
        (rows[["sex", "w"]], "no column for 'hired'"),
    ):
        with pytest.raises(fp.FairPoolError, match=message):
            fp.trace_disparity(pool, label="yes", **options | {"data": data})


@expects(HIDDEN_CAUSE, LATENT_PROJECTED_OUT, NO_FAIR_FEATURE)
def test_a_small_group_and_a_confounded_mediator_are_noted():
    rows = penalised_rows(1000, 5)
    pool = fp.FairPool([fp.from_graph("R, X -> Y", rows)], target="Y", protected="R")
    note = fp.trace_disparity(pool, group="r0", reference="r1").attrs["notes"]["expert_0"]
    assert f"too few training rows have R = r0 ({(rows['R'] == 'r0').sum()})" in note
    model = fp.from_graph("A -> X -> Y; A -> Y; X <-> Y", rows)
    pool = fp.FairPool([model], target="Y", protected="A")
    assert (
        "hidden cause of X and Y"
        in fp.trace_disparity(pool, **ONE_AND_ZERO).attrs["notes"]["expert_0"]
    )


@expects(DOUBTFUL_PREDICTOR, NO_FAIR_FEATURE)
@pytest.mark.parametrize(
    ("predictor", "message"),
    [
        (lambda t: t["X"].rank(pct=True), "score changes with the other rows"),
        (lambda t: t["X"] > t["X"].quantile(0.75), "score changes with the other rows"),
        (lambda t: np.column_stack([t["X"] > 0, t["X"] <= 0]) * 1.0, "columns are numbered from 0"),
    ],
)
def test_a_predictor_whose_output_would_mislead_is_refused_here_and_said_in_an_audit(
    predictor, message
):
    rows = simulate(
        equations("A = bernoulli(0.5); X = normal(A, 1); Y = 1 + bernoulli(0.5) + 0 * X"), 300
    )
    experts, roles = (
        [fp.from_graph("A -> X -> Y", rows, categorical="Y")],
        {"target": "Y", "protected": "A"},
    )
    with pytest.raises(fp.FairPoolError, match=message):
        pooled(fp.FairPool(experts, **roles), predictor=predictor, label=1)
    with pytest.warns(fp.FairnessWarning, match=message):
        fp.audit_fairness(predictor, experts, rows, **roles)
