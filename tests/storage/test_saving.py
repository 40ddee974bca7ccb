"""A pool comes back from its file as it was."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, Ridge

import dowhy_fairpool as fp
from dowhy_fairpool.storage import parts

from ..expected_warnings import NO_FAIR_FEATURE, SHARED_CAUSE, SHRUNK, expects
from ..illustrative import hiring, random_equations, simulate
from .archives import members
from .samples import results_of


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["dropping", "gaussian", "adjusting", "calibrated", "learned", "guaranteed"]
)
@expects(SHRUNK)
def test_a_loaded_pool_is_the_same_under_another_random_stream(kind, pools, folder, monkeypatch):
    pool, rows = pools[kind]
    path, expected = pool.save(folder / kind), results_of(pool, rows)
    page = fp.write_report(pool, rows, folder / "page.html", rows=[0]).read_text("utf-8")
    monkeypatch.setattr(
        np.random, "default_rng", lambda seed: np.random.Generator(np.random.MT19937(seed))
    )
    loaded = fp.load_pool(path)
    assert (repr(loaded), loaded.settings, loaded.fingerprint) == (
        repr(pool),
        pool.settings,
        pool.fingerprint,
    )
    assert results_of(pickle.loads(pickle.dumps(loaded)), rows) == expected
    assert fp.write_report(loaded, rows, folder / "page.html", rows=[0]).read_text("utf-8") == page
    assert pool.fingerprint in page
    assert loaded.save(folder / "again").read_bytes() == path.read_bytes()
    assert not re.search(
        rb"dowhy_fairpool|Mechanism|Model", members(path.read_bytes())["pool.json"]
    )


@pytest.mark.slow
@expects(NO_FAIR_FEATURE, SHARED_CAUSE)
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.text("é収 \"'<\\#;", min_size=1, max_size=4))
def test_random_equations_come_back(folder, seed, labels, name):
    texts = (random_equations(seed + i, labels).replace("V1", f"`v{name}`") for i in range(2))
    experts = dict(zip([name, 7], map(fp.from_equations, texts), strict=True))
    pool = fp.FairPool(
        experts,
        target="Y",
        protected="A",
        rule=0.4,
        weights={name: 0.1, 7: 0.2},
        n_samples=30,
        missing="integrate",
    )
    loaded, rows = fp.load_pool(pool.save(folder / "random")), simulate(experts[7], 5)
    pd.testing.assert_frame_equal(
        rows.fairpool.score(loaded), rows.fairpool.score(pool), check_exact=True
    )
    assert loaded.fingerprint == pool.fingerprint


@settings(max_examples=15)
@given(
    st.lists(
        st.text('aB é収"\\\n{', max_size=3).map("<{}>".format), min_size=3, max_size=3, unique=True
    )
    | st.sampled_from(
        [
            [2, 10, 2.5],
            [True, "x", 7],
            list(pd.interval_range(0, 3)),
            list(pd.date_range("2020", periods=3)),
        ]
    ),
    st.sampled_from(["drop", "adjust"]),
)
def test_odd_labels_come_back(folder, labels, descendants):
    data = hiring(150).rename(columns={"age": "kind"})
    data["city"] = pd.Series(labels, dtype=object).take(pd.factorize(data["city"])[0]).to_numpy()
    model = fp.from_graph("sex -> hours; hours, kind -> city", data, categorical={"city": labels})
    pool = fp.FairPool(
        [model], target="city", protected="sex", descendants=descendants, n_samples=30
    )
    loaded = fp.load_pool(pool.save(folder / "labels"))
    pd.testing.assert_frame_equal(
        loaded.predict_proba(data), pool.predict_proba(data), check_exact=True
    )
    assert list(map(type, loaded.classes_)) == list(map(type, pool.classes_))


def test_another_librarys_expert_is_passed_again_and_proved_the_same(tmp_path):
    data = hiring(200)

    def expert(estimator):
        return fp.from_graph("sex -> hours; hours, age -> pay", data, mechanisms={"pay": estimator})

    pool = fp.FairPool(
        {"own": fp.from_graph("sex, age -> pay", data), "other": expert(LinearRegression())},
        target="pay",
        protected="sex",
    )
    with pytest.warns(fp.FairnessWarning, match="does not hold the expert.*'other'.*pay"):
        path = pool.save(tmp_path / "pool")
    loaded = fp.load_pool(path, experts={"other": expert(LinearRegression())})
    assert loaded.predict(data).equals(pool.predict(data))
    assert loaded.fingerprint == pool.fingerprint
    for experts, message in (
        (None, "does not hold 'other'"),
        ({"other": expert(Ridge())}, "'other' differs"),
    ):
        with pytest.raises(fp.FairPoolError, match=message):
            fp.load_pool(path, experts=experts)


def test_every_kind_of_part_is_described():
    described = " ".join(parts.__doc__.split())
    for name, kind in parts.PARTS_BY_NAME.items():
        assert f"- {name} ({', '.join(kind.fields)}): " in described, name
