"""A damaged file is named for what it is, and a good one is never called damaged."""

import hashlib
import json
import pickle
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp
from dowhy_fairpool.storage import archive

from .archives import members, zipped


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
