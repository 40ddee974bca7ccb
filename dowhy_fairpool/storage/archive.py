"""The zip file: one JSON document, arrays named by their digests, and the checks on both."""

from __future__ import annotations

import hashlib
import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import FairPoolError
from ..runtime.arrays import Array

FORMAT = "dowhy-fairpool"
VERSION = 5
MAX_BYTES = 500_000_000
_MAX_JSON_BYTES = 50_000_000
_MAX_MEMBERS = 100_000
_DOCUMENT = "pool.json"
_NPY_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00..\{'descr': '(<[fi]8)', 'fortran_order': False, "
    rb"'shape': \(([\d, ]*)\), \} *\n",
    re.DOTALL,
)
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "<i8"}


def canonical(content: Any) -> bytes:
    """Return the one way of writing some JSON that digests are taken of."""
    return json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def plain_array(array: Array) -> tuple[str, Array]:
    """Return an array's name, and the array as little-endian 64-bit numbers."""
    array = np.asarray(array, dtype=_DTYPES[array.dtype.kind], order="C")
    header = canonical([array.dtype.str, array.shape])
    return hashlib.sha256(header + array.tobytes()).hexdigest()[:32], array


def pack(content: Any, arrays: Mapping[str, Array], version: int) -> bytes:
    """Return the file's bytes. The same pool gives the same bytes."""
    digest = hashlib.sha256(canonical(content)).hexdigest()
    members = {
        _DOCUMENT: canonical(
            {"format": FORMAT, "version": version, "digest": digest, "content": content}
        )
    }
    for name, array in sorted(arrays.items()):
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[f"arrays/{name}.npy"] = buffer.getvalue()
    _check_size(
        {name: len(data) for name, data in members.items()}, "Use fewer samples or a smaller model"
    )
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def unpack(path: Path) -> tuple[Any, dict[str, Array]]:
    """Return a file's content and arrays, or say whether it is foreign, cut, newer or altered."""
    try:
        with path.open("rb") as file:
            is_zip = file.read(4) == b"PK\x03\x04"
            if not _has_a_zips_end(file):
                if is_zip or file.seek(0, os.SEEK_END) < 4:
                    raise FairPoolError("It is cut short: its end is missing. Copy it again.")
                raise _foreign()
            try:
                with zipfile.ZipFile(file) as archive:
                    return _read(archive)
            except FairPoolError:
                raise
            except (
                zipfile.BadZipFile,
                zlib.error,
                ValueError,
                KeyError,
                TypeError,
                EOFError,
                RuntimeError,
                OSError,
                OverflowError,
            ) as error:
                raise altered(str(error)) from error
    except OSError as error:
        raise FairPoolError(f"It cannot be read ({error}). Check the path.") from error


def altered(sign: str) -> FairPoolError:
    """Return the refusal of a file that is not as it was saved."""
    return FairPoolError(
        f"It was altered or damaged after it was saved ({sign[:200]}). Use a good copy."
    )


def _foreign() -> FairPoolError:
    return FairPoolError(
        "It is not a saved pool, but a file of another kind. Give one that pool.save wrote."
    )


def _check_size(sizes: Mapping[str, int], remedy: str) -> None:
    if (
        sum(sizes.values()) > MAX_BYTES
        or sizes.get(_DOCUMENT, 0) > _MAX_JSON_BYTES
        or len(sizes) > _MAX_MEMBERS
    ):
        raise FairPoolError(
            f"Unpacked, it is past the size limit of {MAX_BYTES:,} bytes, {_MAX_JSON_BYTES:,} "
            f"of them JSON, in {_MAX_MEMBERS:,} parts. {remedy}."
        )


def _has_a_zips_end(file: IO[bytes]) -> bool:
    try:
        return zipfile.is_zipfile(file)
    except zipfile.BadZipFile:  # Such as one that says that it spans disks. Opening it says why.
        return True


def _read(archive: zipfile.ZipFile) -> tuple[Any, dict[str, Array]]:
    members = archive.infolist()
    _check_size(
        {member.filename: member.file_size for member in members}, "No saved pool is that large"
    )
    if _DOCUMENT not in archive.namelist():
        raise (
            altered(f"it has no {_DOCUMENT}")
            if any(m.filename.startswith("arrays/") for m in members)
            else _foreign()
        )
    if len(set(archive.namelist())) < len(members) or {m.compress_type for m in members} - {
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
    }:
        raise altered("its parts are repeated, or packed in another way")
    document = json.loads(_bytes_of(archive, archive.getinfo(_DOCUMENT)))
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign()
    if isinstance(version := document["version"], int) and version > VERSION:
        raise FairPoolError(
            f"It is in format version {version}, from a newer release; this one reads up to "
            f"{VERSION}. Upgrade dowhy_fairpool."
        )
    if (
        version not in range(1, VERSION + 1)
        or hashlib.sha256(canonical(document["content"])).hexdigest() != document["digest"]
    ):
        raise altered("its digest does not match")
    arrays = {}
    for member in (
        member for member in members if member.filename != _DOCUMENT and not member.is_dir()
    ):
        name, array = plain_array(_array_of(_bytes_of(archive, member)))
        if member.filename != f"arrays/{name}.npy":
            raise altered("an array does not match its digest")
        arrays[name] = array
    return document["content"], arrays


def _bytes_of(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Read no more than the stated size, whatever the packed data would unfold to."""
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def _array_of(data: bytes) -> Array:
    """Read a .npy file without trusting its header for how much memory to take."""
    if (header := _NPY_HEADER.match(data)) is None:
        raise altered("a part is not a plain array")
    shape = tuple(map(int, re.findall(rb"\d+", header[2])))
    return np.frombuffer(data, header[1].decode(), offset=header.end()).reshape(shape).copy()
