"""No edit of a rule's file changes what it does and keeps its fingerprint."""

import copy
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import dowhy_fairpool as fp
from dowhy_fairpool.storage import archive

from ..illustrative import hiring, hiring_graphs, hiring_pool

RELEASED = Path(__file__).parents[1] / "released" / "rules_3"
# Something of every type that JSON has, to put in a field's place.
OTHERS = [None, "x", True, False, -1, 3, 0.5, -0.5, 1e300, [], [[]], ["x"], {}]
NOT_FINITE = {"kind": "number", "text": "nan"}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rules")
    pool = hiring_pool("pay", n_samples=20)
    card = pool.learn(hiring(), max_rank_gap=0.05, additive=True)
    return {
        "new": fp.DecisionRule(pool, hiring(200), top=0.3).save(folder / "new"),
        "new scorecard": fp.DecisionRule(card, hiring(200), top=0.3).save(folder / "card"),
        "released": RELEASED / "shapley.fairpool",
        "released number": RELEASED / "shapley_sampled.fairpool",
    }


def edited(path, destination, change):
    """Load a file whose content was changed, with every digest made right again."""
    content, arrays = archive.unpack(path)

    def stored(array):
        name, arrays[name] = archive.plain_array(np.asarray(array))
        return {"kind": "array", "name": name}

    change(content, stored)
    destination.write_bytes(archive.pack(content, arrays, 3))
    return fp.load_rule(destination)


def setting(part, field, value):
    return lambda content, _: content[part].update({field: copy.deepcopy(value)})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["new", "new scorecard"])
def test_any_other_value_of_any_field_is_refused_or_changes_the_fingerprint(files, kind, tmp_path):
    fingerprint = fp.load_rule(files[kind]).fingerprint
    own = archive.unpack(files[kind])[0]["rule"]
    n_loaded = 0
    for field in own:
        for value in (*OTHERS, NOT_FINITE):
            if (type(value), value) == (type(own[field]), own[field]):
                continue
            try:
                rule = edited(files[kind], tmp_path / "edited", setting("rule", field, value))
            except fp.FairPoolError as error:
                assert "altered or damaged" in str(error)  # noqa: PT017
                continue
            assert rule.fingerprint != fingerprint, (field, value)
            assert len(rule.decide(hiring(3))) == 3
            n_loaded += 1
    assert n_loaded > 5


@pytest.mark.parametrize("kind", ["new", "new scorecard", "released", "released number"])
@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("slack", 0.5),
        ("slack", 1e-3),
        ("slack", -1e-12),
        ("slack", None),
        ("cut_off", "x"),
        ("profiles", []),
        ("features", ["A"]),
        ("label", "x"),
        ("spread", 0.0),
        ("benchmarks", [1.0]),
        ("one_more", 1),
    ],
)
def test_a_field_that_no_rule_has_is_refused(files, kind, field, value, tmp_path):
    with pytest.raises(fp.FairPoolError, match=f"altered or damaged .*its rule.*{field}"):
        edited(files[kind], tmp_path / "edited", setting("rule", field, value))


def test_wide_profiles_do_not_excuse_a_slack(files, tmp_path):
    def change(content, stored):
        content["rule"]["profiles"][-1] = [stored([-1e15, 1e15]), stored([200, 0, 0])]
        content["rule"]["slack"] = 0.5

    with pytest.raises(fp.FairPoolError, match="its rule's slack"):
        edited(files["released number"], tmp_path / "edited", change)


def test_arrays_and_the_record_count_in_the_fingerprint(files, tmp_path):
    def of_no_scorecard(content, _):
        content["record"]["learning"]["additive"] = False
        content["rule"]["cut_off_points"] = None

    def in_format_3(content, stored):
        arrays = archive.unpack(files["new scorecard"])[1]
        for field in ("format", "samples_orders", "weight_column"):
            del content["rule"][field]
        for profile in content["rule"]["profiles"]:
            profile[1] = stored(arrays[profile[1]["name"]][0])

    changes = [
        lambda content, _: None,
        lambda content, stored: content["rule"].update(benchmarks=stored(np.zeros(4))),
        lambda content, _: content["record"]["learning"].update(max_rank_gap=0.01),
        of_no_scorecard,
        in_format_3,
    ]
    found = [edited(files["new scorecard"], tmp_path / "edited", x).fingerprint for x in changes]
    assert found[0] == fp.load_rule(files["new scorecard"]).fingerprint
    assert len(set(found)) == len(changes)


def test_draws_that_the_fingerprint_would_not_cover_are_refused(files, tmp_path):
    def change(content, stored):
        content["scoring"]["noise"].append(["age", "own", stored(np.full((1, 20), 0.5))])

    with pytest.raises(fp.FairPoolError, match="draws that its fingerprint does not cover"):
        edited(files["new"], tmp_path / "edited", change)


def test_threads_and_the_order_of_experts_change_no_fingerprint():
    rows = hiring()
    experts = {name: fp.from_graph(graph, rows) for name, graph in hiring_graphs("pay").items()}
    pools = [
        fp.FairPool(dict(each), target="pay", protected="sex", n_samples=20, n_jobs=n_jobs)
        for each, n_jobs in ((experts.items(), 1), (reversed(experts.items()), 2))
    ]
    assert (
        len({fp.DecisionRule(pool.learn(rows), rows, top=0.3).fingerprint for pool in pools}) == 1
    )


def test_a_rule_is_saved_in_its_own_format(files, tmp_path):
    again = fp.load_rule(files["released"]).save(tmp_path / "again")
    for path, version in ((files["new"], 4), (again, 3)):
        with zipfile.ZipFile(path) as file:
            assert json.loads(file.read("pool.json"))["version"] == version
