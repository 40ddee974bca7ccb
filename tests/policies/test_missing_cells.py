"""A person with a missing cell gets their own effect, to the stated error, or NaN with a note."""

import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dowhy_fairpool as fp

from ..expected_warnings import expects
from ..illustrative import SampledSum, by_hand, equations, simulate, table
from ..storage.samples import training_rows

ROLES = {"target": "Y", "protected": "A"}
START = "A = bernoulli(0.5); C = normal(0, 1)"
HOURS = equations(f"{START}; H = normal(40, 10); Y = H + C + A + normal(0, 1)")
SET_HOURS = fp.Policy(change={"H": 42})
NOT_MEASURED = ".* The effect is not measured"


def effects(model, people, policy=SET_HOURS, **options):
    found = fp.policy_effects([model], policy, people, **ROLES, **options)
    return found["pooled"], pd.DataFrame(found.attrs["error"], people.index)["pooled"]


def assert_within_errors(found, errors, true, max_error):
    assert errors.max() < max_error
    assert (np.abs(found - true) <= 4 * errors + 1e-9).all(), (found, true, errors)


def test_people_who_lack_the_cell_and_the_outcome_all_get_the_mean_effect():
    people = table(A=1, C=np.linspace(0, 0.01, 200), H=np.nan, Y=np.nan)
    found, errors = effects(HOURS, people)
    assert_within_errors(found, errors, 2, max_error=0.1)
    closer, smaller = effects(HOURS, people[:3], n_draws=5000)
    assert_within_errors(closer, smaller, 2, max_error=errors.min() / 10)


@pytest.mark.parametrize("noise", [3, 1, 0.001])
def test_a_known_outcome_tells_the_missing_cell_even_far_in_its_tail(noise):
    model = equations(f"{START}; H = normal(40, 10); Y = H + C + A + normal(0, {noise})")
    people = table(A=0, C=0.0, H=np.nan, Y=[68.5, 75, 41, -10])
    hours = 40 + (people.Y - 40) * 100 / (100 + noise**2)
    assert_within_errors(*effects(model, people), 42 - hours, max_error=0.03 * noise + 1e-4)


def test_cells_that_the_policy_does_not_need_tell_of_it_too():
    model = equations(f"{START}; H = normal(40 + 9 * C, 2); Z = normal(H, 2); Y = H + normal(0, 1)")
    people = table(A=0, C=[1.0, 1.0, -1.0], H=np.nan, Z=[np.nan, 55, 31], Y=np.nan)
    assert_within_errors(*effects(model, people), 42 - np.array([49, 52, 31]), max_error=0.05)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_any_pattern_in_a_linear_model_gives_the_normal_closed_form(seed):
    generator = np.random.default_rng(seed)
    names = ["V0", "V1", "H", "V3", "V4", "Y"]
    slopes = np.tril(generator.uniform(-1.5, 1.5, (6, 6)) * (generator.random((6, 6)) < 0.6), -1)
    slopes[5, 2] = 1
    lines = [
        f"{name} = normal(0, 1)"
        + "".join(f" + {x} * {n}" for x, n in zip(row, names, strict=True) if x)
        for name, row in zip(names, slopes, strict=True)
    ]
    totals = np.linalg.inv(np.eye(6) - slopes)
    covariance = totals @ totals.T
    values = totals @ generator.normal(0, 1.5, 6)
    known = np.flatnonzero((generator.random(6) < 0.5) & (np.arange(6) != 2))
    person = pd.DataFrame([np.where(np.isin(np.arange(6), known), values, np.nan)], columns=names)
    hours = covariance[2, known] @ np.linalg.solve(covariance[np.ix_(known, known)], values[known])
    model = equations(";".join(["A = bernoulli(0.5)", *lines]))
    found, errors = effects(model, person, fp.Policy(change={"H": 1}))
    assert abs(found[0] - totals[5, 2] * (1 - hours)) < 5 * errors[0] + 1e-9
    assert errors[0] < 0.15 * abs(totals[5, 2]) + 1e-9


def by_quadrature(likelihood, effect):
    hours = np.linspace(-20, 100, 24_001)
    weights = stats.norm.pdf(hours, 40, 10) * likelihood(hours)
    return np.average(effect(hours), weights=weights)


@pytest.mark.parametrize(
    ("lines", "cell", "likelihood"),
    [
        ("Z = poisson(exp(H / 20))", 25, lambda h: stats.poisson.pmf(25, np.exp(h / 20))),
        ("Z = 'y' if H + normal(0, 3) > 65 else 'n'", "y", lambda h: stats.norm.sf(65, h, 3)),
        ("Z = 'y' if H > 65 else 'n'", "y", lambda h: h > 65),
        ("Z = H + uniform(0, 4)", 60, lambda h: (h > 56) & (h < 60)),
        ("Z = max(0, H - 30 + normal(0, 5))", 0, lambda h: stats.norm.cdf(30, h, 5)),
        ("Z = normal(0, 1) * exp(H / 10)", 300, lambda h: stats.norm.pdf(300, 0, np.exp(h / 10))),
        ("Z = H + normal(0, 3) + normal(0, 4)", 60, lambda h: stats.norm.pdf(60, h, 5)),
        ("latent U = normal(0, 5); Z = H + U", 60, lambda h: stats.norm.pdf(60, h, 5)),
        ("Z = 2 * H", 110, lambda h: abs(h - 55) < 1e-6),
        (
            "Z = sqrt(H) + normal(0, 0.5)",
            4,
            lambda h: (h > 0) * stats.norm.pdf(4, np.sqrt(abs(h)), 0.5),
        ),
    ],
)
def test_every_kind_of_known_child_weighs_the_cell_as_bayes_says(lines, cell, likelihood):
    model = equations(f"{START}; H = normal(40, 10); {lines}; Y = H + normal(0, 1)")
    found, errors = effects(model, table(H=np.nan, Z=[cell], Y=np.nan))
    true = by_quadrature(likelihood, lambda hours: 42 - hours)
    assert errors[0] < 0.5
    # The grid, and the kernel that stands in for a missing likelihood, are this coarse.
    assert abs(found[0] - true) < 4 * errors[0] + 0.01


def test_a_missing_protected_value_is_weighed_by_the_outcome():
    model = equations("A = bernoulli(0.3); Y = 2 * A + normal(0, 1)")
    people = table(A=np.nan, Y=[-1.0, 1.0, 3.0])
    odds = 0.3 / 0.7 * np.exp(2 * people.Y - 2)
    found, errors = effects(model, people, fp.Policy(treat_as={"Y": {"A": 1}}))
    assert_within_errors(found, errors, 2 / (1 + odds), max_error=0.03)


def test_a_score_follows_the_posterior_of_a_cell_that_it_does_not_see():
    model = equations(f"{START}; M = A * C + normal(0, 1); Y = C + normal(0, 1)")
    people = table(A=0, C=np.nan, M=0.0, Y=[-4.0, 4.0])
    policy = fp.Policy(treat_as={"M": {"A": 1}})
    found, errors = effects(model, people, policy, predictor=lambda t: t.M + t.C.fillna(0))
    assert_within_errors(found, errors, people.Y / 2, max_error=0.03)


@pytest.mark.parametrize("kind", ["default", "stock", "stated cause", "fitted cause"])
def test_fitted_models_give_the_closed_form(kind):
    rows = simulate(equations(f"{START}; H = normal(40 + C, 10); Y = H + A + normal(0, 5)"), 6000)
    stock = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
    graph = "C -> H; H, A -> Y" + "; H <-> Y" * (kind == "fitted cause")
    rows = rows.assign(H=rows.H + 9 * rows.C, Y=rows.Y + 9 * rows.C)
    options = {"mechanisms": {"Y": stock}} if kind == "stock" else {"latents": "fit"}
    model = fp.from_graph(graph, rows, **options)
    if kind == "stated cause":
        model = fp.confound(model, ("C", "H"), 0.3)
    people = table(A=0, C=0.0, H=np.nan, Y=[20.0, 40.0, 62.0])
    found, errors = effects(model, people)
    np.testing.assert_allclose(found, 2 - 0.8 * (people.Y - 40), atol=0.8)
    assert errors.max() < 0.3


def test_a_row_gets_the_same_alone_and_among_others():
    people = simulate(HOURS, 40)
    people = people.mask(np.random.default_rng(0).random(people.shape) < 0.4)
    together = np.c_[effects(HOURS, people)]
    alone = [np.c_[effects(HOURS, people.iloc[[row]])][0] for row in range(0, 40, 3)]
    np.testing.assert_allclose(alone, together[::3], rtol=1e-9, atol=1e-12)


def test_the_stated_error_is_the_spread_over_seeds():
    model = equations(f"{START}; H = normal(40, 10); Y = bernoulli(sigmoid(H / 5 + C - 9))")
    people = table(A=0, C=[0.0, np.nan, 0.3], H=[np.nan, np.nan, 33.0], Y=[1, 0, 0])
    found, errors = [], []
    for seed in range(30):
        pool = fp.FairPool([model], random_state=seed, **ROLES)
        result = fp.policy_effects(pool, SET_HOURS, people)
        found.append(result["pooled"])
        errors.append(result.attrs["error"]["pooled"])
    ratios = np.std(found, axis=0) / np.mean(errors, axis=0)
    assert ((ratios > 0.5) & (ratios < 1.35)).all(), ratios


@expects(NOT_MEASURED)
@pytest.mark.parametrize("outcome", [25.0, 100.0, 400.0])
def test_two_narrow_modes_are_never_taken_for_one(outcome):
    model = equations(f"{START}; H = normal(0, 10); Y = H * H + 3 * tanh(H) + normal(0, 0.3)")
    people = table(A=0, H=[np.nan, 1.0], Y=[outcome, 3.0])
    policy = fp.Policy(change={"H": lambda hours: hours + 1})
    for seed in range(5):
        pool = fp.FairPool([model], random_state=seed, **ROLES)
        found = fp.policy_effects(pool, policy, people)
        # One mode alone would give 1 ± 2 * sqrt(outcome).
        assert not abs(found["pooled"][0] - 1) > np.sqrt(outcome)
        if np.isnan(found["pooled"][0]):
            assert "too few draws of the missing cells" in found.attrs["notes"]["expert_0"]


def test_cells_that_nothing_explains_give_nan_a_note_and_a_warning():
    model = equations(f"{START}; H = uniform(30, 50); Y = H + uniform(0, 1)")
    with pytest.warns(fp.FairnessWarning, match="too few draws of the missing cells"):
        found, errors = effects(model, table(H=np.nan, Y=[40.5, 70.0]))
    assert found[0] == pytest.approx(2, abs=0.05)
    assert np.isnan([found[1], errors[1]]).all()


@expects(NOT_MEASURED)
def test_a_cell_that_can_only_be_sampled_is_not_guessed():
    normal = gcm.ScipyDistribution(stats.norm, loc=0, scale=1)
    line = gcm.ml.create_linear_regressor_with_given_parameters(np.array([1.0]))
    outcome = gcm.AdditiveNoiseModel(line, normal)
    model = by_hand([("A", "H"), ("H", "Y")], A=normal, H=SampledSum(), Y=outcome)
    found, _ = effects(model, table(A=0.0, H=[np.nan, 40], Y=1.0))
    np.testing.assert_allclose(found, [np.nan, 2])


def test_a_whole_row_has_no_error_and_the_errors_survive_pandas():
    found = fp.policy_effects([HOURS], SET_HOURS, simulate(HOURS, 5), **ROLES)
    assert found.attrs["error"] == {"expert_0": (0,) * 5, "pooled": (0,) * 5}
    assert len(pd.concat([found, found.sort_values("pooled")])) == 10


@pytest.mark.parametrize("missing", ["X", "L", "O", "N", "A", "XLC"])
def test_a_figure_is_the_mean_of_those_that_whole_rows_like_it_get(missing):
    """By the law of total expectation, what a missing cell takes away follows no known cell."""
    graph = "A, C -> X; A -> N, L, O; C, X, N, L, O -> Y, Z; O -> N"
    model = fp.from_graph(graph, training_rows().eval("Y = Y + 3 * (O == 'high')"))
    people = simulate(model, 600)
    values = {"X": 1.0, "L": "r", "O": "high", "N": 1, "A": "m", "C": 0.0}
    policy = fp.Policy(change={name: values[name] for name in missing})
    whole, _ = effects(model, people, policy, n_draws=25)
    found, _ = effects(model, people.assign(**dict.fromkeys(missing, np.nan)), policy, n_draws=50)
    assert found.std() > 0.4 * whole.std()
    for known in (1, found - found.mean(), people.Y - people.Y.mean(), people.Z == "yes"):
        products = (whole - found) * known
        assert abs(products.mean()) < 3.5 * products.sem()


def test_a_change_of_label_that_was_never_drawn_is_not_called_certain():
    model = equations("A = bernoulli(0.5); Y = 'y' if bernoulli(0.5 + 0.00001 * A) else 'n'")
    policy = fp.Policy(treat_as={"Y": {"A": 1}})
    found, errors = effects(model, table(A=[0], Y="n"), policy, label="y")
    assert (found[0], errors[0]) == (0, pytest.approx(1 / 800))


@pytest.mark.parametrize("noise", [1, 0.1])
@pytest.mark.parametrize("shares", [[0.7, 0.3], [0.6, 0.3, 0.07, 0.03]])
def test_a_missing_label_and_its_missing_child_keep_every_mode(shares, noise):
    model = equations(
        f"A = bernoulli(0.5); J = categorical({shares}); X = normal(2 * J, 1);"
        f"Y = X + normal(0, {noise})"
    )
    people = table(A=0, J=np.nan, X=np.nan, Y=np.linspace(-2, 8, 21))
    found, errors = effects(model, people, fp.Policy(change={"J": 0}))
    means = 2 * np.arange(len(shares))
    by_bayes = shares * stats.norm.pdf(people[["Y"]], means, np.hypot(1, noise))
    true = by_bayes @ -means / by_bayes.sum(axis=1)
    assert errors.max() < 0.03
    assert (np.abs(found - true) < 5 * errors + 1e-4).all()
    assert effects(model, people[7:8], fp.Policy(change={"J": 0}))[0].item() == found[7]
