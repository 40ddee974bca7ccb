"""Pools and files that the tests of storage share."""

import warnings

import pytest

from ..expected_warnings import INFLATED_FEATURE, TURNED_FEATURE
from ..illustrative import pool_of
from .archives import TEXT
from .samples import sample_pools


@pytest.fixture(scope="module")
def pools():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"{TURNED_FEATURE}|{INFLATED_FEATURE}")
        return sample_pools()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("pools")


@pytest.fixture(scope="module")
def saved(folder):
    return pool_of(TEXT, n_samples=20).save(folder / "small.fairpool").read_bytes()
