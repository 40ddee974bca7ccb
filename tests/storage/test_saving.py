"""Saving, loading and fingerprints."""

import hashlib
import io
import json
import os
import pickle
import re
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, Ridge

import dowhy_fairpool as fp
from dowhy_fairpool.storage import archive, parts

from ..models import equations, hiring, lenient, pool_of, random_equations, simulate
from .samples import results_of, sample_pools

TEXT = "A = bernoulli(0.5); X = normal(0, 1); W = A + normal(0, 1); Y = X + tanh(W * X)"


@pytest.fixture(scope="module")
def pools():
    return sample_pools()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pools")


@pytest.fixture(scope="module")
def saved(folder):
    return pool_of(TEXT, n_samples=20).save(folder / "small.fairpool").read_bytes()


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as file:
        return {name: file.read(name) for name in file.namelist()}


def zipped(parts):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, data in parts.items():
            file.writestr(name, data)
    return packed.getvalue()


@lenient
@pytest.mark.parametrize(
    "kind", ["dropping", "gaussian", "adjusting", "calibrated", "learned", "guaranteed"]
)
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


@lenient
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


@lenient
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


@settings(max_examples=400)
@given(
    st.booleans(),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), max_size=3),
)
def test_a_mangled_file_gives_the_same_pool_or_a_refusal(folder, saved, inside, edits):
    unpacked = members(saved)
    data = unpacked["pool.json"] if inside else saved
    for share, length, piece in edits:
        place = int(share * len(data))
        data = data[:place] + piece + data[place + length :]
    (folder / "mangled").write_bytes(zipped(unpacked | {"pool.json": data}) if inside else data)
    with suppress(fp.FairPoolError):
        assert fp.load_pool(folder / "mangled").save(folder / "resaved").read_bytes() == saved


def edited(saved, old, new, sealed=False):
    unpacked = members(saved)
    assert old in unpacked["pool.json"]
    document = json.loads(unpacked["pool.json"].replace(old, new))
    if sealed:
        document["digest"] = hashlib.sha256(archive.canonical(document["content"])).hexdigest()
    return zipped(unpacked | {"pool.json": json.dumps(document)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: b"", "cut short"),
        (lambda data: pickle.dumps(1), "not a saved pool"),
        (lambda data: zipped({"a.txt": "a"}), "not a saved pool"),
        (lambda data: edited(data, b'"version":1', b'"version":2'), "newer release"),
        (lambda data: edited(data, b"tanh", b"sinh"), "altered"),
        (lambda data: edited(data, b"tanh", b"sinh", sealed=True), "check rows"),
        (
            lambda data: edited(data, b'"kind":"equation"', b'"kind":"os.system"', sealed=True),
            "altered",
        ),
        (
            lambda data: zipped(
                {n: x[:-1] + b"1" if n != "pool.json" else x for n, x in members(data).items()}
            ),
            "altered",
        ),
        (lambda data: zipped(members(data) | {"pool.json": bytes(50_000_001)}), "size limit"),
    ],
)
def test_a_bad_file_is_named_for_what_it_is(tmp_path, saved, change, message):
    (tmp_path / "bad").write_bytes(change(saved))
    with pytest.raises(fp.FairPoolError, match=message):
        fp.load_pool(tmp_path / "bad")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    (path := tmp_path / "pool").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    for options, message in (
        ({}, "No space"),
        ({"rule": lambda votes: True}, "rule= is your own"),
        ({"pooling": lambda p, w: w @ p}, "pooling="),
    ):
        with pytest.raises(fp.FairPoolError, match=message):
            pool_of(TEXT, n_samples=50, **options).save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_another_librarys_expert_is_passed_again_and_proved_the_same(tmp_path):
    data = hiring(200)

    def expert(estimator):
        return fp.from_graph("sex -> hours; hours, age -> pay", data, mechanisms={"pay": estimator})

    pool = fp.FairPool(
        {"own": fp.from_graph("sex, age -> pay", data), "other": expert(LinearRegression())},
        target="pay",
        protected="sex",
    )
    with pytest.warns(fp.FairnessWarning, match="does not hold the expert 'other'.*pay"):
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


def test_the_file_holds_no_column_in_the_order_of_its_rows(tmp_path):
    model = fp.from_graph("sex, hours, age -> pay", hiring(300))
    path = fp.FairPool([model], target="pay", protected="sex", n_samples=20).save(tmp_path / "pool")
    arrays = [
        np.load(io.BytesIO(x))
        for name, x in members(path.read_bytes()).items()
        if name != "pool.json"
    ]
    as_long_as_the_table = [x for x in arrays if x.size >= 300]
    assert as_long_as_the_table
    assert all((np.diff(x) >= 0).all() for x in as_long_as_the_table)


@lenient
def test_the_fingerprint_follows_all_that_can_change_a_score():
    other, rows = TEXT.replace("tanh", "sin"), simulate(equations(TEXT), 100)
    pool = pool_of(TEXT, other)
    options = [
        *(
            {"n_samples": 99},
            {"random_state": 1},
            {"descendants": "adjust"},
            {"missing": "integrate"},
            {"engine": "gcm"},
        ),
        *(
            {"weights": {"a": 1, "b": 2}},
            {"pooling": "quantile"},
            {"resolving": "W"},
            {"protected": ["A", "X"]},
        ),
        *(
            {"rule": lambda votes: False},
            {"pooling": lambda p, w: w @ p},
            {"pooling": lambda p, w: p[0]},
        ),
    ]
    changed = [
        pool,
        pool_of(TEXT, TEXT),
        pool.calibrate(rows),
        pool.learn(rows),
        pool.learn(rows[1:]),
    ]
    changed += [pool_of(TEXT, other, **each) for each in options]
    assert len({each.fingerprint for each in changed}) == len(changed)
    same = fp.FairPool(
        {"b": equations(f"# A comment;{other}"), "a": equations(TEXT)},
        target="Y",
        protected="A",
        n_jobs=1,
    )
    assert same.fingerprint == pool.fingerprint


def test_the_docs_list_every_kind_of_part():
    page = (Path(__file__).parents[2] / "docs" / "saved-pools.md").read_text("utf-8")
    for name, kind in parts._KINDS:
        assert re.search(rf"\| `{name}` \| `{'`, `'.join(kind.fields)}` \|", page), name
