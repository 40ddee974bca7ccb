"""Pools and files that the tests of storage share."""

import pytest

from ..illustrative import pool_of
from .archives import TEXT
from .samples import sample_pools


@pytest.fixture(scope="module")
def pools():
    return sample_pools()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pools")


@pytest.fixture(scope="module")
def saved(folder):
    return pool_of(TEXT, n_samples=20).save(folder / "small.fairpool").read_bytes()
