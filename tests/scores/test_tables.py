"""Tables as users hold them, and options that are refused."""

import numpy as np
import pandas as pd
import pytest

import dowhy_fairpool as fp

from ..illustrative import (
    hiring,
    hiring_pool,
    pool_of,
    table,
)
from .test_promises import summary


@pytest.fixture(scope="module")
def pool():
    return hiring_pool()


CHANGES = {
    "category": lambda d: d.astype({"city": "category", "degree": "category"}),
    "object": lambda d: d.astype(object),
    "text": lambda d: d.astype(str),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "boolean": lambda d: d.astype({"degree": bool}),
    "nullable boolean": lambda d: d.astype({"degree": "boolean"}),
    "float labels": lambda d: d.astype({"degree": float}),
    "padded": lambda d: d.assign(city=" " + d["city"] + " ", age=d["age"].map(" {} ".format)),
    "upper case": lambda d: d.assign(city=d["city"].str.upper()),
    "column names": lambda d: d.rename(columns=lambda name: f" {name.upper()}"),
    "extra columns": lambda d: d.assign(notes=[[1]] * len(d), inf=np.inf).iloc[:, ::-1],
    "repeated index": lambda d: d.set_axis(["x"] * len(d)),
    "two-level index": lambda d: d.set_index(["hired", "pay"], drop=False),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_tables_as_users_hold_them(pool, change):
    rows = hiring(20, seed=3)
    scores = pool.predict(change(rows))
    assert scores.tolist() == pool.predict(rows).tolist()
    assert scores.index.equals(change(rows).index)
    refitted = hiring_pool(data=change(hiring()))
    np.testing.assert_allclose(refitted.predict(rows), scores, rtol=1e-9)


@pytest.mark.parametrize("target", ["pay", "hired"])
@pytest.mark.parametrize("pooling", ["linear", "multiplicative"])
def test_no_rows(target, pooling):
    pool, rows = hiring_pool(target, pooling=pooling), hiring(3)
    assert summary(pool, rows[:0]).shape == (0, summary(pool, rows).shape[1])
    assert rows[:0].fairpool.score(pool).dtypes.equals(rows.fairpool.score(pool).dtypes)
    assert pool.predict_experts(rows[:0]).columns.equals(pool.predict_experts(rows).columns)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="age"), "no column for 'age'.*integrate"),
        (lambda d: d.assign(age=[1, None, 3]), "Row 1: Expert 'one': variable 'age'.*missing"),
        (lambda d: d.assign(city=["Oslo", " ", "Oslo"]), "Row 1.*'city'.*missing"),
        (lambda d: d.assign(city="Olso"), "Row 0.*'Olso' is not known. Did you mean 'Oslo'"),
        (lambda d: d.assign(degree=[0, 1, 2]), "Row 2.*label 2 is not known"),
        (lambda d: d.assign(age=[1, 2, np.inf]), "Row 2.*infinite"),
        (lambda d: d.assign(age=["1", "1,5", "2"]), "Row 1.*'1,5' is not a number"),
        (lambda d: d.assign(age=pd.Series([1, 10**400, 1], dtype=object)), "Row 1.*infinite"),
        (lambda d: d.assign(age=pd.Timestamp(0)), "not a number"),
        (lambda d: d.assign(age=[1, [2], 3]), "Row 1.*collection"),
        (lambda d: pd.concat([d, d["age"]], axis=1), "duplicate column names: 'age'"),
        (lambda d: d.assign(Age=1, AGE=2).drop(columns="age"), "ambiguous"),
        (lambda d: d.to_numpy(), "Expected a pandas DataFrame"),
    ],
)
def test_bad_tables(pool, change, message):
    with pytest.raises(fp.FairPoolError, match=message):
        pool.predict(change(hiring(3)))


def test_what_is_missing_can_be_drawn_from_its_mechanism():
    text = (
        "A = bernoulli(0.5); C = categorical({'low': 0.75, 'high': 0.25}); "
        "X = 8 * (C == 'high'); Y = X + A"
    )
    pool = pool_of(text, missing="integrate")
    with pytest.warns(fp.FairnessWarning, match="Did you mean 'high'"):
        scores = pool.predict(table(C=["high", "high", None, "hihg"], X=[1, None, None, None]))
    assert scores.tolist() == pytest.approx([1.5, 8.5, 2.5, 2.5])
    with pytest.warns(fp.FairnessWarning, match="no column for 'C', 'X'"):
        assert pool.predict(pd.DataFrame(index=[0])).item() == pytest.approx(2.5)


def test_a_column_that_is_another_variable_is_not_matched_loosely():
    with pytest.raises(fp.FairPoolError, match="no column for 'a'"):
        pool_of("A = bernoulli(0.5); a = normal(0, 1); Y = A + a").predict(table(A=[1]))


def test_experts_must_agree_on_the_kind_of_target():
    start = "A = bernoulli(0.5); X = uniform(0, 1); Y = "
    for other in ("X", "'yes' if X > 0.5 else 'no'"):
        with pytest.raises(fp.FairPoolError, match="one kind"):
            pool_of(start + "bernoulli(X)", start + other).predict(table(X=[0.3]))


@pytest.mark.parametrize(
    "option",
    [
        {"n_samples": 0},
        {"n_samples": 1.5},
        {"random_state": -1},
        {"engine": "x"},
        {"missing": "drop"},
        {"descendants": 1},
        {"n_jobs": 0},
        {"pooling": "mean"},
    ],
)
def test_bad_options(option):
    with pytest.raises(fp.FairPoolError, match=f"{next(iter(option))}="):
        pool_of("A = bernoulli(0.5); X = normal(0, 1); Y = X", **option)


def test_a_misspelt_column_is_not_drawn_in_silence():
    with pytest.warns(fp.FairnessWarning, match="'degree', so it is drawn.* Did you mean 'degre'"):
        hiring_pool(missing="integrate").predict(hiring(3).rename(columns={"degree": "degre"}))
