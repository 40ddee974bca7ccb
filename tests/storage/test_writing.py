"""Where a file goes, who can read it, and what a failure leaves."""

import os

import pytest

import dowhy_fairpool as fp

from ..models import pool_of
from .archives import TEXT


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
