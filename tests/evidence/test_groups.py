"""How groups fare, against fairlearn, statsmodels and repeated samples."""

import numpy as np
import pandas as pd
import pytest
from fairlearn.metrics import MetricFrame, false_positive_rate, selection_rate, true_positive_rate
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.proportion import confint_proportions_2indep

import dowhy_fairpool as fp
from dowhy_fairpool.evidence.impact import effective_size, impact_ratios, verdict

from ..expected_warnings import CONTRADICTED, SKIPPED_ROWS, SMALL_GROUP, expects
from ..illustrative import audit, equations, simulate, x_itself

TEXT = (
    "A = bernoulli(0.5); B = uniform(20, 60); X = A + B / 40 + normal(0, 1); "
    "Y = bernoulli(sigmoid(X - 1.5))"
)
PEOPLE = simulate(equations(TEXT), 1500)


@pytest.mark.parametrize("weights", [None, np.random.default_rng(0).exponential(size=1500)])
@pytest.mark.parametrize("higher_is_better", [True, False])
def test_rates_are_fairlearns(weights, higher_is_better):
    result = audit(
        x_itself,
        TEXT,
        PEOPLE,
        protected=["A", "B"],
        population_weight=weights,
        higher_is_better=higher_is_better,
    )
    found = result.flips(threshold=1.5, by_group="combined", bands={"B": [40]}).loc["a"]
    metrics = {
        "selected": selection_rate,
        "true_positive_rate": true_positive_rate,
        "false_positive_rate": false_positive_rate,
    }
    bands = np.where(PEOPLE.B < 40, "under 40", "40 or more")
    expected = MetricFrame(
        metrics=metrics,
        y_true=PEOPLE.Y.eq(higher_is_better) * 1,
        y_pred=PEOPLE.X.ge(1.5).eq(higher_is_better) * 1,
        sensitive_features=pd.DataFrame({"A": PEOPLE.A, "B": bands}),
        sample_params={name: {"sample_weight": weights} for name in metrics},
    )
    for name in metrics:
        assert found[name].to_dict() == pytest.approx(expected.by_group[name].to_dict())
    assert found["impact_ratio"].min() == pytest.approx(expected.ratio()["selected"])


@pytest.mark.parametrize("n_rows", [120, 1500])
def test_the_interval_is_near_statsmodels(n_rows):
    people = PEOPLE[:n_rows]
    line = audit(x_itself, TEXT, people).flips(threshold=1.2, by_group=True).iloc[0]
    counts = people.X.ge(1.2).groupby(people.A).agg(["sum", "size"])
    ends = confint_proportions_2indep(*counts.to_numpy().ravel(), compare="ratio", method="score")
    assert [line.impact_ratio_low, line.impact_ratio_high] == pytest.approx(ends, abs=0.01)


@pytest.mark.parametrize(
    ("rates", "sizes"),
    [
        ([0.22, 0.3], [50, 50]),
        ([0.05, 0.1], [50, 50]),
        ([0.1, 0.3], [50, 500]),
        ([0.7, 0.9], [50, 50]),
        ([0.2, 0.25, 0.3], [50, 50, 50]),
        ([0.3] * 4, [50] * 4),
        ([0.2] + [0.3] * 7, [50] * 8),
    ],
)
def test_the_interval_covers(rates, sizes):
    rates, sizes = np.array(rates), np.array(sizes)
    truth = rates[0] / rates.max()
    covered = []
    for counts in np.random.default_rng(0).binomial(sizes, rates, (1000, len(rates))):
        found = impact_ratios(counts / sizes, sizes * 1.0, sizes, sizes > 0)
        covered.append(found.low[0] <= truth <= found.high[0])
    assert 0.92 <= np.mean(covered) <= 0.98


def test_the_interval_covers_with_weights_that_follow_the_decision():
    generator = np.random.default_rng(0)
    covered = []
    for _ in range(1000):
        # The selected are sampled twice as often, and count half.
        selected = generator.random((2, 150)) < [[1 / 3], [0.5]]
        weights = np.where(selected, 0.5, 1) * generator.gamma(4, size=(2, 150))
        sizes = np.array(list(map(effective_size, selected, weights)))
        rates = np.average(selected, axis=1, weights=weights)
        found = impact_ratios(rates, sizes, np.full(2, 150), np.ones(2, bool))
        covered.append(found.low[0] <= 0.2 / (1 / 3) <= found.high[0])
    assert 0.92 <= np.mean(covered) <= 0.98


@given(st.lists(st.tuples(st.integers(1, 200), st.floats(0, 1)), min_size=1, max_size=6))
def test_an_interval_holds_its_ratio(groups):
    sizes = np.array([size for size, _ in groups])
    rates = np.array([round(size * rate) / size for size, rate in groups])
    found = impact_ratios(rates, sizes * 1.0, sizes, sizes > 0)
    if not np.isnan(found.value).all():
        is_alone = (sizes >= 5) & ((sizes >= 5).sum() == 1)
        assert np.isnan([found.low[is_alone], found.high[is_alone]]).all()
        value, low, high = (each[~is_alone] for each in found)
        assert (low >= 0).all()
        assert (low <= value + 1e-9).all()
        assert (value <= high + 1e-9).all()


def test_the_verdict_goes_by_the_interval():
    ends = [(0.5, 0.79), (0.7, 0.9), (0.8, 1), (np.nan, np.nan)]
    words = ["clearly under", "too close to tell", "clearly over", "not measured"]
    assert [verdict(*each) for each in ends] == words


def with_third_group(n_rows, n_selected):
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"A": ["F", "M"] * 1000, "X": np.repeat(generator.normal(size=1000), 2)})
    rows.loc[: n_rows - 1, "A"] = "other"
    rows.loc[: n_rows - 1, "X"] = np.where(np.arange(n_rows) < n_selected, 3, -3)
    rows["Y"] = rows.X + generator.normal(size=2000)
    expert = fp.from_graph("A, X -> Y", rows)
    result = fp.audit_fairness(x_itself, [expert], rows, target="Y", protected="A")
    return result.flips(by_group=True)["impact_ratio"].droplevel([0, 1])


@expects(SMALL_GROUP)
@pytest.mark.parametrize(("n_rows", "n_selected"), [(3, 2), (4, 4), (8, 4)])
def test_a_lucky_small_group_sets_no_standard(n_rows, n_selected):
    ratios = with_third_group(n_rows, n_selected)
    assert ratios[["F", "M"]].tolist() == pytest.approx([1, 1], abs=0.01)


@expects(CONTRADICTED, SMALL_GROUP)
def test_a_small_group_that_clearly_leads_does():
    assert with_third_group(20, 20)["F"] == pytest.approx(0.25, abs=0.01)


@expects(SKIPPED_ROWS)
def test_people_whose_group_is_not_known_are_counted():
    people = PEOPLE.astype({"A": object})
    people.loc[:9, "A"] = None
    people.loc[10:24, "A"] = "would rather not say"
    groups = audit(x_itself, TEXT, people, unrecoverable="skip").flips(threshold=1, by_group=True)
    assert groups["n_rows"].sum() == 1500
    assert groups.iloc[-1][["n_rows", "selected"]].tolist() == [25, PEOPLE.X[:25].ge(1).mean()]


def test_error_rates_need_two_labels_of_outcome():
    assert "true_positive_rate" not in audit(x_itself, TEXT, PEOPLE.drop(columns="Y")).flips(
        by_group=True
    )


@pytest.mark.parametrize(
    ("bands", "message"),
    [
        ({"b": [40]}, "no protected variable. Did you mean 'B'"),
        ({"X": [1]}, "no protected variable"),
        ({"A": [1]}, "has the labels 0, 1"),
        ({"B": ["old"]}, "Give the numbers"),
        ({"B": []}, "Give the numbers"),
        ([40], "Give a dict"),
    ],
)
def test_bad_bands_are_refused(bands, message):
    result = audit(x_itself, TEXT, PEOPLE[:50], protected=["A", "B"])
    with pytest.raises(fp.FairPoolError, match=message):
        result.flips(by_group=True, bands=bands)


def test_a_band_starts_at_its_cut():
    people = PEOPLE[:300].assign(B=lambda rows: rows.B.round())
    result = audit(x_itself, TEXT, people, protected="B")
    sizes = result.flips(by_group=True, bands={"B": [50, 30]})["n_rows"].droplevel([0, 1])
    expected = pd.cut(people.B, [0, 30, 50, 99], right=False).value_counts(sort=False)
    assert list(sizes.index) == ["under 30", "30 to under 50", "50 or more"]
    assert sizes.tolist() == expected.tolist()


def test_a_small_group_counts_where_there_is_only_one_large_one():
    rates = np.array([0.69, 0.75])
    sizes = np.array([130, 20])
    ratios = impact_ratios(rates, sizes, sizes, np.array([True, True]))
    assert ratios.value == pytest.approx([0.92, 1])
    assert verdict(ratios.low[0], ratios.high[0]) == "too close to tell"
