"""A saved pool holds no person."""

import io
import itertools
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from sklearn.ensemble import ExtraTreesRegressor

import dowhy_fairpool as fp

from ..expected_warnings import EXPERT_NOT_SAVED, LONE_LABELS, SMALL_GROUP, expects
from ..illustrative import hiring, simulate, table
from .archives import members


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


# A smaller seed is no simpler a table, so a failure is not shrunk.
few_tables = settings(max_examples=2, phases=[Phase.generate])
SIZE = 60
PLANTED = ["name", "badge", "age", "height", "hours", "pay"]
GRAPH = "sex -> hours; name, badge, age, height, hours -> pay"
ROLES = {"target": "pay", "protected": "sex", "n_samples": 20}


def planted_people(seed, size):
    """Return a table in which each value of the columns `PLANTED` is one person's."""
    generator = np.random.default_rng(seed)
    sex, noise = generator.permutation(size) % 2, generator.normal(size=(4, size))
    return table(
        sex=sex,
        name=[f"name-{number}x" for number in generator.permutation(size)],
        badge=[f"badge-{number}x" for number in generator.permutation(size)],
        age=40 + noise[0],
        height=170 + noise[1],
        hours=30 + sex + noise[2],
        pay=500 + sex + noise.sum(axis=0),
    )


def in_order_of_rows(column):
    return column.astype(pd.CategoricalDtype(column.unique()))


def as_arrow_dictionary(column):
    pyarrow = pytest.importorskip("pyarrow")
    return pd.Series(pd.arrays.ArrowExtensionArray(pyarrow.array(column).dictionary_encode()))


STORAGE = {
    "plain": lambda column: column,
    "category": in_order_of_rows,
    "ordered category": lambda column: column.astype("category").cat.as_ordered(),
    "Arrow dictionary": as_arrow_dictionary,
}


def memorising_expert(rows):
    """Return a stock gcm model whose simulated people are rows of the table."""
    edges = [("age", "height"), ("age", "hours"), ("age", "pay"), ("sex", "hours")]
    model = gcm.StructuralCausalModel(nx.DiGraph(edges))
    for node in model.graph:
        trees = gcm.ml.SklearnRegressionModel(ExtraTreesRegressor(2, random_state=0))
        is_root = not model.graph.pred[node]
        mechanism = gcm.EmpiricalDistribution() if is_root else gcm.AdditiveNoiseModel(trees)
        model.set_causal_mechanism(node, mechanism)
    gcm.fit(model, pd.DataFrame({node: rows[node].tolist() for node in model.graph}))
    return model


def pool_from(kind, rows):
    weights = np.linspace(1, 3, len(rows)) if kind == "weighted" else None
    experts = {"own": fp.from_graph(GRAPH, rows, sample_weight=weights)}
    if "stock" in kind:
        experts = {"stock": memorising_expert(rows)} | (experts if "own" in kind else {})
    options = {"adjusting": {"descendants": "adjust"}, "integrating": {"missing": "integrate"}}
    pool = fp.FairPool(experts, **ROLES, **options.get(kind, {}))
    if kind == "calibrated":
        return pool.calibrate(rows)
    if "learned" in kind:
        return pool.learn(rows, max_gap=0.5 if "budget" in kind else None)
    return pool


def contents(path):
    """Return a file's JSON with its arrays written out, using none of the package's code."""
    parts = members(path.read_bytes())

    def with_arrays(part):
        if part.get("kind") != "array":
            return part
        return np.load(io.BytesIO(parts[f"arrays/{part['name']}.npy"])).ravel().tolist()

    return json.loads(parts["pool.json"], object_hook=with_arrays)["content"]


def parts_of(value):
    """Yield a value and all that it holds."""
    yield value
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from parts_of(each)


def key_of(value):
    """Return what a value shares with one that a model gave back, to within rounding."""
    return round(value, 8) if isinstance(value, float) else value


def owners_of(people):
    return {
        key_of(value): (column, person)
        for column in PLANTED
        for person, value in enumerate(people[column].tolist())
    }


def orders_in(part):
    """Yield the orders in which a part of a file puts some values."""
    if isinstance(part, list):
        yield part
    elif isinstance(part, dict) and part.get("draw_order"):
        yield [part["labels"][place] for place in part["draw_order"]]
    elif isinstance(part, dict) and "outcomes" in part and "chances" in part:
        yield [part["outcomes"][place] for place in np.argsort(part["chances"], kind="stable")]


def most_people_paired(content, owners):
    """Return how many people can be rebuilt by laying two columns' values side by side."""
    lists = set()
    for part in parts_of(content):
        for order in orders_in(part):
            found = [owners.get(key_of(x)) for x in order if isinstance(x, str | float)]
            if any(found):
                lists.add(tuple(found))
    assert lists
    return max(
        sum(bool(a and b) and a[0] != b[0] and a[1] == b[1] for a, b in zip(*pair, strict=False))
        for pair in itertools.product(lists, repeat=2)
    )


@pytest.mark.slow
@expects(EXPERT_NOT_SAVED, LONE_LABELS, SMALL_GROUP)
@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize(
    "kind",
    [
        *("dropping", "adjusting", "integrating", "weighted", "calibrated"),
        *("learned", "learned within a budget", "own and stock"),
    ],
)
@few_tables
@given(seed=st.integers(0, 10**6))
def test_no_two_columns_pair_up_and_untrained_values_are_absent(folder, kind, storage, seed):
    people = planted_people(seed, 2 * SIZE)
    typed = people.assign(**{column: STORAGE[storage](people[column]) for column in PLANTED})
    content = contents(pool_from(kind, typed[:SIZE]).save(folder / "planted"))
    owners = owners_of(people)
    found = {owners.get(key_of(x)) for x in parts_of(content) if isinstance(x, str | float)}
    assert max(person for _, person in found - {None}) < SIZE
    # Two unrelated orders agree in one place on average, and hardly ever in ten.
    assert most_people_paired(content, owners) < 10


@expects(EXPERT_NOT_SAVED, LONE_LABELS)
@pytest.mark.parametrize("kind", ["stock", "own and stock"])
@few_tables
@given(seed=st.integers(0, 10**6))
def test_a_model_that_knows_its_rows_by_heart_leaves_none_in_the_file(folder, kind, seed):
    people = planted_people(seed, SIZE)
    owners, pool = owners_of(people), pool_from(kind, people)
    drawn = simulate(pool.experts["stock"], 1).iloc[0]
    assert len({owners[key_of(drawn[column])][1] for column in ("age", "height", "pay")}) == 1

    content = contents(path := pool.save(folder / "stock"))
    content["scoring"]["experts"] = [e for e in content["scoring"]["experts"] if e["name"] != "own"]
    assert not [x for x in parts_of(content) if isinstance(x, float) and key_of(x) in owners]
    loaded = fp.load_pool(path, experts={"stock": memorising_expert(people)})
    assert loaded.predict(people).equals(pool.predict(people))


@expects(LONE_LABELS)
@pytest.mark.parametrize("storage", ["plain", "category"])
@few_tables
@given(seed=st.integers(0, 10**6))
def test_the_file_is_the_same_for_any_order_of_the_rows(folder, storage, seed):
    def saved_values(people):
        typed = people.assign(**{column: STORAGE[storage](people[column]) for column in PLANTED})
        content = contents(pool_from("dropping", typed).save(folder / "shuffled"))
        return [x for x in parts_of(content) if not isinstance(x, dict | list)]

    people = planted_people(seed, SIZE)
    shuffled = people.sample(frac=1, random_state=seed)
    assert saved_values(shuffled) == pytest.approx(saved_values(people), abs=1e-6)


def test_a_label_of_one_person_is_said_once(tmp_path):
    data = hiring(200)
    rare = data.assign(city=data["city"].mask(data.index == 0, "Thule"))
    graph, roles = "sex, city, age -> pay", {"target": "pay", "protected": "sex"}
    common = fp.FairPool([fp.from_graph(graph, data)], **roles)
    common.learn(data).save(tmp_path / "no warning")

    twice = fp.FairPool([fp.from_graph(graph, rare), fp.from_graph(graph, rare)], **roles)
    one_in_oslo = data[(data["city"] != "Oslo") | ~data["city"].duplicated()]
    for pool in (twice, common.learn(one_in_oslo)):
        with pytest.warns(fp.FairnessWarning, match="In 'city', .* one training row") as caught:
            pool.save(tmp_path / "pool")
        assert len(caught) == 1


def test_weights_still_shape_a_root_whose_chances_are_hidden():
    data = table(x=np.arange(100.0) + 0.5, y=1.0)
    model = fp.from_graph("x -> y", data, sample_weight=data["x"] ** 2)
    root = model.causal_mechanism("x")
    expected = np.average(data["x"], weights=data["x"] ** 2)
    assert root.mechanism.outcomes @ root.mechanism.shares == pytest.approx(expected)


@few_tables
@given(st.integers(0, 10**6))
def test_no_stored_residual_pairs_two_columns(tmp_path_factory, seed):
    people = planted_people(seed, SIZE)
    expert = fp.from_graph("sex, age -> pay", people)
    path = fp.FairPool([expert], **ROLES).save(tmp_path_factory.mktemp("pools") / "pool")
    mechanism = fp.load_pool(path).experts["expert_0"].causal_mechanism("pay")
    means = mechanism.prediction_model.predict(people[["age", "sex"]].to_numpy())[:, 0]
    residuals, stored = (
        people["pay"].to_numpy() - means,
        np.unique(mechanism.noise_model.mechanism.points),
    )
    # Stored residuals are stretched and moved, which leaves the ratios of their steps as they were.
    ratios = [(steps := np.diff(np.sort(x)))[1:] / steps[:-1] for x in (residuals, stored)]
    assert np.abs(ratios[0][:, None] / ratios[1] - 1).min() > 1e-9
