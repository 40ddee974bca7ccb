"""Where a file goes, who can read it, and what a failure leaves."""

import os
import stat
import struct
import sys

import pytest

import dowhy_fairpool as fp

from ..illustrative import pool_of
from .archives import TEXT

posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has no modes or groups")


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


@pytest.fixture(scope="module")
def pool():
    return pool_of(TEXT, n_samples=20)


@pytest.mark.parametrize("path", ["x" * 300, "x" * 300 + "/pool", "~no-such-user/pool", "a\0b", 7])
def test_an_impossible_path_is_refused(pool, path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for action in (pool.save, fp.load_pool):
        with pytest.raises(fp.FairPoolError, match="path"):
            action(path)
    assert list(tmp_path.iterdir()) == []


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)


@posix_only
def test_what_is_not_a_file_is_left_alone(pool, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(fp.FairPoolError, match="Name a file"):
        pool.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_the_draft_is_never_more_readable_than_the_old_file(pool, tmp_path, monkeypatch, mode):
    (path := tmp_path / "pool").write_text("old")
    path.chmod(mode)
    while_written = []
    monkeypatch.setattr(os, "fsync", lambda file: while_written.append(mode_of(file)))
    pool.save(path)
    assert (while_written, mode_of(path)) == ([0o600], mode)


@posix_only
def test_a_new_file_gets_the_usual_mode(pool, tmp_path):
    (tmp_path / "usual").touch()
    assert mode_of(pool.save(tmp_path / "pool")) == mode_of(tmp_path / "usual")


@pytest.fixture
def file_of_another_group(tmp_path):
    groups = {os.getegid() + 1} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("this user has only one group")
    (path := tmp_path / "pool").write_text("old")
    os.chown(path, -1, min(groups))
    path.chmod(0o640)
    return path


@posix_only
def test_the_group_is_kept(pool, file_of_another_group):
    group = file_of_another_group.stat().st_gid
    path = pool.save(file_of_another_group)
    assert (path.stat().st_gid, mode_of(path)) == (group, 0o640)


@posix_only
def test_a_groups_rights_do_not_pass_to_another(pool, file_of_another_group, monkeypatch):
    def not_a_member(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", not_a_member)
    assert mode_of(pool.save(file_of_another_group)) == 0o600


@pytest.mark.skipif(sys.platform != "linux", reason="the list is kept in Linux's own form")
def test_an_access_list_is_kept(pool, tmp_path):
    # Tag, rights and id: the owner and one other user may read, and the group may not.
    entries = [(1, 6, -1), (2, 4, os.geteuid()), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    rights = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    (path := tmp_path / "pool").write_text("old")
    try:
        os.setxattr(path, "system.posix_acl_access", rights)
    except OSError:
        pytest.skip("this file system has no access lists")
    assert os.getxattr(pool.save(path), "system.posix_acl_access") == rights
