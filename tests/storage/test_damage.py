"""A damaged file is named for what it is, and a good one is never called damaged."""

import hashlib
import importlib
import json
import pickle
import shutil
from contextlib import suppress

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp
from dowhy_fairpool.opinion.sampling import compiled
from dowhy_fairpool.scores.state import PoolState
from dowhy_fairpool.storage import archive

from ..expected_warnings import EXPERT_NOT_SAVED, expects
from ..illustrative import equations, table
from .archives import TEXT, members, zipped
from .samples import foreign_experts


@pytest.mark.slow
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
        (lambda data: edited(data, b'"version":1', b'"version":99'), "newer release"),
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


@pytest.fixture
def restart_compiler(tmp_path):
    """Return a function that forgets the compiled loops, whose cache is in tmp_path/cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
        yield lambda: importlib.reload(compiled)
    importlib.reload(compiled)


@pytest.mark.slow
def test_a_failing_compile_cache_changes_no_score(tmp_path, restart_compiler):
    generator, size = np.random.default_rng(0), 2000
    data = table(A=generator.integers(0, 2, size), C=generator.normal(size=size))
    for name in "PQRS":
        data[name] = generator.choice([*"abcdefghi"], size)
    data["Y"] = data["C"] + (data["P"] < "d") + generator.logistic(size=size) > 0
    model = fp.from_graph("A, C -> P, Q, R, S; C, P, Q, R, S -> Y", data)
    restart_compiler()
    pool = fp.FairPool([model], target="Y", protected="A", n_samples=200)
    path, expected = pool.save(tmp_path / "pool"), pool.predict_proba(data[:5])

    indexes = list((tmp_path / "cache").rglob("*.nbi"))
    assert indexes
    for index in indexes:
        index.write_bytes(b"")
    restart_compiler()
    assert fp.load_pool(path).predict_proba(data[:5]).equals(expected)

    restart_compiler()
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").write_text("A file where the folder was, so nothing can be written.")
    assert fp.load_pool(path).predict_proba(data[:5]).equals(expected)


@pytest.mark.parametrize("failure", [OSError, ImportError, MemoryError])
def test_a_failure_of_the_machine_is_not_blamed_on_the_file(tmp_path, saved, monkeypatch, failure):
    def fail(*_):
        raise failure("out of something")

    (tmp_path / "good").write_bytes(saved)
    monkeypatch.setattr(PoolState, "scores", fail)
    with pytest.raises(fp.FairPoolError, match=r"this machine failed.*out of something"):
        fp.load_pool(tmp_path / "good")


@expects(EXPERT_NOT_SAVED)
def test_averaged_checks_find_a_changed_score(tmp_path):
    experts = foreign_experts() | {"own": equations(TEXT)}
    pool = fp.FairPool(experts, target="Y", protected="A", n_samples=20)
    data = pool.save(tmp_path / "pool").read_bytes()
    assert fp.load_pool(tmp_path / "pool", experts=experts).fingerprint == pool.fingerprint
    (tmp_path / "pool").write_bytes(edited(data, b"tanh", b"sin", sealed=True))
    with pytest.raises(fp.FairPoolError, match="differs from the one that was saved"):
        fp.load_pool(tmp_path / "pool", experts=experts)
