"""Save a pool, load it, and prove that it is the same."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, no_warnings, prefixed, warn
from ..experts.expert import Expert
from ..pool.state import PoolState
from ..runtime.arrays import Array
from ..runtime.files import check_destination, replace_file
from ..sampling.table_opinions import means_of_one
from ..structure.graphs import by_name
from ..structure.weights import Experts, name_experts
from .archive import altered, canonical, pack, unpack
from .document import (
    graph_part,
    record_part,
    scoring_part,
    signature_of,
    state_from,
    unstorable_variables,
)
from .parts import NotStorable, decode, encode

_N_CHECK_ROWS, _TOLERANCE = 4, 1e-9


def save(state: PoolState, path: str | os.PathLike[str]) -> Path:
    """Write a pool's file."""
    path = check_destination(path)
    for option, value in (("rule", state.voting_rule.rule), ("pooling", state.operator.pooling)):
        if callable(value):
            raise FairPoolError(
                f"The pool's {option}= is your own function {getattr(value, '__name__', '')}, "
                f"and a saved pool holds no code. Use a built-in {option}, or keep the function "
                f"and rebuild the pool."
            )
    arrays: dict[str, Array] = {}
    try:
        content = encode(
            {
                "scoring": scoring_part(state),
                "record": record_part(state),
                "checks": _checks(state),
            },
            arrays,
        )
    except NotStorable as error:
        raise FairPoolError(
            f"A name or label of the type {error} cannot be saved. Make it text."
        ) from error
    packed = pack(content, arrays)
    for name, expert in state.experts.items():
        if variables := unstorable_variables(expert):
            warn(
                f"The file does not hold the expert {name!r}, since these mechanisms cannot be "
                f"stored: {listing(variables)}. Keep that model, and pass it again: "
                f"load_pool(path, experts={{{name!r}: model}})."
            )
    replace_file(path, packed)
    return path


def fingerprint(state: PoolState) -> str:
    """Return a digest of all that a score depends on."""
    part = scoring_part(state)
    # The order in which the experts were given changes no score.
    part["experts"].sort(key=lambda expert: str(expert["name"]))
    for key in ("votes", "opinions"):
        part[key].sort(key=lambda each: str(each[0]))
    if callable(state.operator.pooling):
        part["pooling"] = [check["scores"].astype(np.float32) for check in _checks(state)]
    # Nor does the line that an equation stood on.
    text = re.sub(rb'"kind":"equation","line":\d+', b"", canonical(encode(part, {}, strict=False)))
    return hashlib.sha256(text).hexdigest()[:16]


def load(path: str | os.PathLike[str], experts: Experts | None) -> PoolState:
    """Return the state in a file, once it has passed its checks."""
    if not isinstance(path, str | os.PathLike):
        raise FairPoolError(f"Expected a file's path, not {type(path).__name__}.")
    with prefixed(f"Cannot load {os.fspath(path)!r}"):
        content, arrays = unpack(Path(path).expanduser())
        try:
            return _load(decode(content, arrays), experts)
        except FairPoolError:
            raise
        except Exception as error:  # Content with a true digest can still be anything.
            raise altered(f"{type(error).__name__}: {error}") from error


def _load(document: Mapping[str, Any], experts: Experts | None) -> PoolState:
    scoring = document["scoring"]
    lacking = {part["name"]: part for part in scoring["experts"] if "signature" in part}
    offered = name_experts(experts) if experts else {}
    if absent := [name for name in lacking if name not in offered]:
        raise FairPoolError(
            f"It does not hold {listing(map(repr, absent))}, whose mechanisms could not be "
            f"stored. Pass the same model again: experts={{{absent[0]!r}: model}}."
        )
    given = {name: Expert(name, offered[name]) for name in lacking}
    for name, expert in given.items():
        if graph_part(expert) != lacking[name]["graph"] or not _agree(
            signature_of(expert), lacking[name]["signature"]
        ):
            raise _other_model([name])
    state = state_from(scoring, document["record"], given).prepared()
    for check in document["checks"]:
        rows = pd.DataFrame(
            {name: pd.Series(list(cells), dtype=object) for name, cells in check["rows"]},
            range(_N_CHECK_ROWS),
        )
        if not _agree(_scores(state, check["opinion"], rows), check["scores"]):
            raise (
                _other_model(list(given))
                if given
                else FairPoolError(
                    "Its check rows no longer get their saved scores, so it would not score "
                    "people as it did. Load it with the versions that saved it."
                )
            )
    return state


def _other_model(names: list[str]) -> FairPoolError:
    return FairPoolError(
        f"The model given for {listing(map(repr, names))} differs from the one that was saved. "
        f"Pass that very model, not a refit."
    )


def _agree(found: Array, saved: Array) -> bool:
    return found.shape == saved.shape and np.allclose(
        found, saved, rtol=_TOLERANCE, atol=_TOLERANCE
    )


def _checks(state: PoolState) -> list[dict[str, Any]]:
    """Score a few people from each expert's model: by that expert's opinions, and by the pool."""
    checks = []
    read = by_name(
        {name for sampler in state.samplers.values() for name in sampler.holding.required}
    )
    for name in state.experts:
        people = state.worlds().people(name, _N_CHECK_ROWS, read)[read].astype(object)
        rows = [(column, people[column].tolist()) for column in read]
        for opinion in (None, *(key for key in state.samplers if key[0] == name)):
            # One expert's people may be impossible for another.
            with suppress(FairPoolError):
                checks.append(
                    {"opinion": opinion, "rows": rows, "scores": _scores(state, opinion, people)}
                )
    return checks


def _scores(state: PoolState, opinion: tuple[str, str] | None, rows: pd.DataFrame) -> Array:
    with no_warnings():
        if opinion is None:
            return state.scores(rows)
        return means_of_one(opinion, state.samplers[opinion], rows)
