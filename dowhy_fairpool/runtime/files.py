"""Write a file so that a failure leaves the old one whole, and nobody new can read it."""

from __future__ import annotations

import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from ..errors import FairPoolError

_OWNER_ONLY = 0o600
# What `open` gives a new file, before the umask.
_USUAL_MODE = 0o666
# Where Linux keeps the rights of further users and groups.
_ACCESS_LIST = "system.posix_acl_access"


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return a path with its ``~`` written out, or refuse what is no path."""
    if not isinstance(path, str | os.PathLike):
        raise FairPoolError(f"Expected a file's path, not {type(path).__name__}.")
    text = os.fsdecode(path)
    if "\0" in text:
        raise FairPoolError(f"The path {text!r} holds a null character. Take it out.")
    try:
        return Path(text).expanduser()
    except RuntimeError as error:
        raise FairPoolError(
            f"The path {text!r} starts with a home folder that is not known. Write it in full."
        ) from error


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Return the path, or refuse one that cannot name a file."""
    path = as_path(path)
    with _refusing_to_write(path):
        is_usable = path.parent.is_dir() and (path.is_file() or not path.exists())
    if not is_usable:
        raise FairPoolError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    return path


def replace_file(path: Path, content: bytes) -> None:
    """Write a draft beside the file, and move it into place once it is on the disk."""
    with _refusing_to_write(path):
        real = path.resolve()
        draft = real.with_name(f".{uuid.uuid4().hex}.tmp")
        replaces = real.exists()
        opener = partial(os.open, mode=_OWNER_ONLY if replaces else _USUAL_MODE)
        try:
            with open(draft, "xb", opener=opener) as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if replaces:
                _copy_access(real, draft)
            os.replace(draft, real)
        finally:
            with suppress(OSError):
                draft.unlink(missing_ok=True)


@contextmanager
def _refusing_to_write(path: Path) -> Iterator[None]:
    try:
        yield
    # A loop of links is a RuntimeError, and a name that the system cannot spell a UnicodeError.
    except (OSError, RuntimeError, UnicodeError) as error:
        raise FairPoolError(
            f"Cannot write {str(path)!r} ({error}). Choose another path."
        ) from error


def _copy_access(old: Path, draft: Path) -> None:
    """Give the draft the old file's owner, group and rights, or else fewer rights."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if sys.platform != "win32":
        with suppress(OSError):  # Only a member may choose the group,
            os.chown(draft, -1, status.st_gid)
        with suppress(OSError):  # and only an administrator the owner.
            os.chown(draft, status.st_uid, -1)
    if draft.stat().st_gid == status.st_gid:
        _copy_access_list(old, draft)
    else:  # The rights were meant for other people.
        mode &= stat.S_IRWXU
    draft.chmod(mode)


def _copy_access_list(old: Path, draft: Path) -> None:
    if sys.platform != "linux":
        return
    with suppress(OSError):  # The draft may have inherited one from its folder.
        os.removexattr(draft, _ACCESS_LIST)
    try:
        rights = os.getxattr(old, _ACCESS_LIST)
    except OSError:  # It has none.
        return
    os.setxattr(draft, _ACCESS_LIST, rights)
