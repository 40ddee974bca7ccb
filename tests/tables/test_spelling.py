"""Labels as their owner has them, and columns that only look like labels."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB

import dowhy_fairpool as fp

from ..illustrative import equations, hiring, simulate, table

ROLES = {"target": "pay", "protected": "sex"}
GRAPH = "sex -> hours, city; hours, age, city -> pay"
DATA = hiring(300)


def mean_gap(predictor, model, rows):
    return fp.audit_fairness(predictor, [model], rows, **ROLES).summary["mean_gap"].item()


@pytest.mark.parametrize("dtype", [None, object, "category"])
@pytest.mark.parametrize(
    ("female", "male"), [(" F", " M"), ("0", "1"), ("false", "true"), (0.0, 1.0)]
)
@pytest.mark.parametrize("rows", ["one group", "simulated", "sorted"])
def test_a_rule_that_reads_only_sex_is_never_cleared(female, male, dtype, rows, monkeypatch):
    monkeypatch.setattr("dowhy_fairpool.counterfactuals.worlds._BLOCK_TWINS", 2000)
    sex = DATA["sex"].map({"F": female, "M": male})
    data = DATA.assign(sex=sex if dtype is None else sex.astype(dtype))
    rows = {"one group": data[data["sex"] == female], "sorted": data.sort_values("sex")}.get(rows)
    assert mean_gap(lambda t: (t.sex == male) * 1.0, fp.from_graph(GRAPH, data), rows) == 1


@pytest.mark.parametrize(("female", "male"), [(" F", " M"), ("f ", "m ")])
def test_a_label_that_the_table_lacks_follows_its_style(female, male):
    model = equations("sex = categorical({'F': 0.5, 'M': 0.5}); pay = sex == 'M'")
    assert mean_gap(lambda t: (t.sex == male) * 1.0, model, table(sex=[female])) == 1


@pytest.mark.parametrize("dtype", ["int8", "Int64", "float32", str, "category"])
def test_numbers_keep_their_type(dtype):
    model = equations("sex = bernoulli(0.5); X = poisson(1) + sex; pay = X")
    rows = simulate(model, 50)[["sex", "X"]].astype(int).astype({"X": dtype})
    twins = fp.audit_fairness(lambda t: t.X.astype(float), [model], rows, **ROLES).twins
    assert twins["X_twin"].dtype.name == rows["X"].dtype.name
    assert (twins["gap"] == 1).all()


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.permutations(["Lyon", "Oslo", "São Paulo"]),
    st.sampled_from(["{}", " {}", "z{} "]),
    st.integers(0, 99),
)
def test_respelling_labels_or_reordering_rows_changes_no_gap(cities, style, seed):
    def gaps(names, order):
        data = DATA.assign(
            city=DATA["city"].map(names), sex=DATA["sex"].map(names), hours=DATA["hours"].round(-1)
        )
        pool = fp.FairPool([fp.from_graph(GRAPH, data)], descendants="adjust", **ROLES)
        return pool.audit(data[:60].iloc[order]).gaps.sort_index()

    same = {name: name for name in ["F", "M", *cities]}
    other = dict(
        zip(["F", "M", *sorted(cities)], map(style.format, ["w", "b", *cities]), strict=True)
    )
    order = np.random.default_rng(seed).permutation(60)
    np.testing.assert_allclose(gaps(other, order), gaps(same, np.arange(60)), atol=1e-4)


def test_models_that_read_by_position_get_their_own_columns():
    model, columns = fp.from_graph("sex -> hours; hours, age -> pay", DATA), DATA[["hours", "age"]]
    booster = lightgbm.train({"verbose": -1}, lightgbm.Dataset(columns, DATA["pay"]), 10)
    ols = sm.OLS(DATA["pay"], sm.add_constant(columns)).fit()
    expected = ols.params["hours"] * mean_gap(lambda t: t.hours, model, DATA)
    assert mean_gap(ols, model, DATA) == pytest.approx(expected)
    assert mean_gap(smf.ols("pay ~ hours + age", DATA).fit(), model, DATA) == pytest.approx(
        expected
    )
    assert mean_gap(booster, model, DATA) == mean_gap(
        lambda t: booster.predict(t[["hours", "age"]]), model, DATA
    )

    class ByPosition:
        def predict(self, rows):
            return rows.select_dtypes("number").iloc[:, 0]

    for predictor, message in (
        (ByPosition(), "which columns"),
        (lambda t: t.wage, "failed.*wage.*wrap it"),
    ):
        with pytest.raises(fp.FairPoolError, match=message):
            mean_gap(predictor, model, DATA)


def test_a_boosted_tree_is_audited_on_simulated_people():
    data = DATA.astype({"sex": "category", "city": "category"}).rename(
        columns={"hours": "work hours"}
    )
    model = fp.from_graph(GRAPH.replace("hours", '"work hours"'), data)
    tree = lightgbm.LGBMRegressor(n_estimators=20, verbose=-1).fit(
        data[["sex", "city", "work hours"]], data["pay"]
    )
    assert mean_gap(tree, model, None) == pytest.approx(mean_gap(tree, model, data), rel=0.2)


class WantsNumberedLabels(LogisticRegression):
    def fit(self, X, y):
        if set(y) != set(range(len(set(y)))):
            raise ValueError("Invalid classes inferred from unique values of `y`.")
        return super().fit(X, y)


def test_estimators_get_labels_as_the_table_has_them():
    def chances(labels, estimator):
        data = table(x=np.repeat(np.arange(20.0), len(labels)), y=labels * 20)
        model = fp.from_graph("x -> y", data, categorical=["y"], mechanisms={"y": estimator})
        return fp.predict_unconstrained([model], data[:1], target="y").iloc[0].tolist()

    assert chances([2, 10, 20], GaussianNB(priors=[0.8, 0.1, 0.1])) == pytest.approx(
        [0.8, 0.1, 0.1]
    )
    assert chances([" a", " b"], LogisticRegression(class_weight={" a": 3})) == pytest.approx(
        [0.75, 0.25], abs=0.01
    )
    search = GridSearchCV(GaussianNB(), {"priors": [[0.3, 0.7]]}, scoring="f1", error_score="raise")
    assert chances([0, 1], search) == pytest.approx([0.3, 0.7])
    assert chances([2, 2, 10], WantsNumberedLabels()) == pytest.approx([2 / 3, 1 / 3], abs=0.01)


@pytest.mark.parametrize(
    "cell", ["6{}.9%", "$1,20{}", "1{} €", "2020-01-0{}", "{}/1/2020", "1 20{},50", "{} Jan 2020"]
)
def test_numbers_and_dates_as_text_are_no_labels(cell):
    with pytest.raises(fp.FairPoolError, match="looks numeric"):
        fp.from_graph("x -> y", table(x=[cell.format(i) for i in range(1, 5)], y=1.0))


@pytest.mark.parametrize("labels", [[">50K", ">50K."], ["part-time", "Part time"]])
def test_labels_that_differ_in_punctuation_are_merged_aloud(labels):
    with pytest.warns(fp.FairnessWarning, match="read as one label"):
        assert simulate(fp.from_graph("x -> y", table(x=labels * 2, y=1.0)), 50)["x"].nunique() == 1


def test_ranges_and_grades_stay_labels():
    labels = ["18-25", "26-35", "A+", "A-", "A", "<=50K"]
    assert set(simulate(fp.from_graph("x -> y", table(x=labels, y=1.0)), 300)["x"]) == set(labels)


@pytest.mark.parametrize("labels", [[" no", " yes"], ["0", "1"]])
def test_tidied_target_labels_are_said_once_and_listed_ones_kept(labels):
    data = DATA.assign(hired=DATA["hired"].map(dict(zip(["no", "yes"], labels, strict=True))))
    roles = {"target": "hired", "protected": "sex"}
    with pytest.warns(fp.FairnessWarning, match="will not compare equal"):
        pool = fp.FairPool([fp.from_graph("sex, degree -> hired", data)], **roles)
    assert not (pool.predict(data) == data["hired"]).any()
    listed = fp.from_graph("sex, degree -> hired", data, categorical={"hired": labels})
    assert (fp.FairPool([listed], **roles).predict(data) == data["hired"]).mean() > 0.6


def test_simulated_people_keep_the_codes_of_the_training_categories():
    data = DATA.astype({"sex": pd.CategoricalDtype(["M", "unused", "F"])})
    assert mean_gap(lambda t: t.sex.cat.codes * 1.0, fp.from_graph(GRAPH, data), None) == 2


def test_an_ordered_scale_keeps_a_step_that_nobody_is_on():
    scale = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    data = table(x=np.arange(40.0), y=pd.Series(["low", "high"] * 20, dtype=scale))
    classes = fp.from_graph("x -> y", data).causal_mechanism("y").classifier_model.classes
    assert classes == ["low", "mid", "high"]
