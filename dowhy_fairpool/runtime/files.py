"""Write a file so that a failure leaves the old one whole."""

from __future__ import annotations

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from ..errors import FairPoolError


def check_destination(path: str | os.PathLike[str]) -> Path:
    """Return the path, or refuse one that cannot name a file."""
    if not isinstance(path, str | os.PathLike):
        raise FairPoolError(f"Expected a file's path, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise FairPoolError(f"Cannot write {str(path)!r}. Name a file in a folder that exists.")
    return path


def replace_file(path: Path, content: bytes) -> None:
    """Write a draft beside the file, and move it into place once it is on the disk."""
    real = path.resolve()
    draft = real.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if real.exists():
            shutil.copymode(real, draft)
        os.replace(draft, real)
    except OSError as error:
        raise FairPoolError(
            f"Cannot write {str(path)!r} ({error}). Choose another path."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
