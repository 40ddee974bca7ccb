"""Save a pool, load it, and prove that it is the same."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import Caveat, FairPoolError, listing, prefixed, warn_of
from ..models.expert import Expert
from ..models.families.root import Frequencies
from ..runtime.arrays import Array
from ..runtime.files import as_path, check_destination, replace_file
from ..scores.state import PoolState
from ..structure.graphs import by_name
from ..structure.weights import Experts, name_experts
from .archive import altered, canonical, pack, unpack
from .document import (
    format_of,
    graph_part,
    noise_in_use,
    record_part,
    repaired_mechanisms,
    scoring_part,
    signature_of,
    state_from,
    unstorable_variables,
)
from .parts import NotStorable, decode, encode
from .proof import agree, check_parts, passes_checks, scored_rows

Loaded = TypeVar("Loaded")


def save(
    state: PoolState,
    path: str | os.PathLike[str],
    rule: Mapping[str, Any] | None = None,
    least_format: int = 1,
) -> Path:
    """Write a pool's file or, with a rule's own part and its format, that rule's."""
    path = check_destination(path)
    for option, value in (("rule", state.voting_rule.rule), ("pooling", state.operator.pooling)):
        if callable(value):
            raise FairPoolError(
                f"The pool's {option}= is your own function {getattr(value, '__name__', '')}, "
                f"and a saved pool holds no code. Use a built-in {option}, or keep the function "
                f"and rebuild the pool."
            )
    for name, mechanism in repaired_mechanisms(state):
        if mechanism.has_function:
            raise FairPoolError(
                f"Expert {name!r}: the policy that repaired {mechanism.repair.node!r} holds your "
                "own function, and a saved pool holds no code. Give the policy plain values, or "
                "save the original pool and apply the policy after loading."
            )
    arrays: dict[str, Array] = {}
    try:
        parts = {
            "scoring": scoring_part(state),
            "record": record_part(state, list(state.experts)),
            **check_parts(state),
        }
        content = encode(parts if rule is None else parts | {"rule": dict(rule)}, arrays)
    except NotStorable as error:
        raise FairPoolError(
            f"A name or label of the type {error} cannot be saved. Make it text."
        ) from error
    packed = pack(content, arrays, max(format_of(state), least_format))
    loader = "load_pool" if rule is None else "load_rule"
    warn_of([*_unsaved_experts(state, loader), *_lone_labels(state)])
    replace_file(path, packed)
    return path


def _unsaved_experts(state: PoolState, loader: str) -> Iterator[Caveat]:
    for name, expert in state.experts.items():
        if variables := unstorable_variables(expert):
            yield Caveat(
                "expert not saved",
                "the file does not hold the expert's model",
                f"Keep that model, and pass it again: {loader}(path, experts={{{name!r}: model}}).",
                experts=[name],
                detail=f"These mechanisms cannot be stored: {listing(variables)}.",
            )


def _lone_labels(state: PoolState) -> Iterator[Caveat]:
    """Find coefficients that were fitted to one person. The scores need them, so they stay."""
    variables = _learned_from_lone_labels(state)
    for expert in state.experts.values():
        if unstorable_variables(expert):
            continue
        for node in expert.order:
            training = expert.domain(node).training
            if training and training.n_lone_labels and expert.graph.degree(node):
                variables.add(node)
    if variables:
        yield Caveat(
            "lone labels",
            "in {}, some labels belong to one training row each, so the file can reveal those "
            "people's other values",
            "Group rare labels or leave the variable out, and fit again; or guard the file as you "
            "do the data.",
            by_name(variables),
        )


def _learned_from_lone_labels(state: PoolState) -> set[str]:
    """Return the features with a label that only one of the rows given to `learn` had."""
    if state.learned is None or state.learning is None or state.learning.simulated:
        return set()
    variables = set()
    for node in state.learning.features:
        root = state.learned.model.mechanisms[node]
        assert isinstance(root, Frequencies)
        n_rows = np.rint(root.shares * state.learning.n_rows)
        if root.domain.labels is not None and (n_rows == 1).any():
            variables.add(node)
    return variables


def fingerprint(state: PoolState) -> str:
    """Return a digest of all that a score depends on."""
    part = scoring_part(state)
    # The order in which the experts were given changes no score.
    part["experts"].sort(key=lambda expert: str(expert["name"]))
    for key in ("votes", "opinions"):
        part[key].sort(key=lambda each: str(each[0]))
    if callable(state.operator.pooling):
        part["pooling"] = [check["scores"].astype(np.float32) for check in scored_rows(state)]
    # Nor does the line that an equation stood on.
    text = re.sub(rb'"kind":"equation","line":\d+', b"", canonical(encode(part, {}, strict=False)))
    return hashlib.sha256(text).hexdigest()[:16]


def fingerprint_with_rule(state: PoolState, rule: Mapping[str, Any]) -> str:
    """Return a digest of all that a rule's file stores, but for the threads and the check rows."""
    record = record_part(state, by_name(state.experts))
    del record["n_jobs"]
    parts = {"scoring": fingerprint(state), "record": record, "rule": dict(rule)}
    return hashlib.sha256(canonical(encode(parts, {}, strict=False))).hexdigest()[:16]


def load(path: str | os.PathLike[str], experts: Experts | None) -> PoolState:
    """Return the state in a pool's file, once it has passed its checks."""
    with _document_in(path) as document:
        if "rule" in document:
            raise FairPoolError(
                "It is a rule, and its pool alone would lose the cut-off. Use load_rule(path), "
                "whose .pool is the pool."
            )
        return _load(document, experts)


def load_with_rule(
    path: str | os.PathLike[str],
    experts: Experts | None,
    build: Callable[[PoolState, Mapping[str, Any]], Loaded],
) -> Loaded:
    """Return what `build` makes of the checked state in a rule's file, and of the rule's part."""
    with _document_in(path) as document:
        if "rule" not in document:
            raise FairPoolError(
                "It is a pool, which has no cut-off. Use load_pool(path), and make a DecisionRule."
            )
        return build(_load(document, experts), document["rule"])


@contextmanager
def _document_in(path: str | os.PathLike[str]) -> Iterator[Mapping[str, Any]]:
    """Yield a file's content. Whatever goes wrong with it in the block is a refusal of the file."""
    source = as_path(path)
    with prefixed(f"Cannot load {os.fspath(path)!r}"):
        content, arrays = unpack(source)
        try:
            yield decode(content, arrays)
        except FairPoolError:
            raise
        except (OSError, ImportError, MemoryError) as error:
            raise FairPoolError(
                f"Its digests match, but this machine failed while checking its scores "
                f"({type(error).__name__}: {error}). Mend that, and load it again."
            ) from error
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
        if graph_part(expert) != lacking[name]["graph"] or not agree(
            signature_of(expert), lacking[name]["signature"]
        ):
            raise _other_model([name])
    state = state_from(scoring, document["record"], given).prepared()
    if set(state.sampling.stored_noise) - set(noise_in_use(state)):
        raise altered("it holds draws that its fingerprint does not cover")
    if not passes_checks(state, document):
        if given:
            raise _other_model(list(given))
        raise FairPoolError(
            "Its check rows no longer get their saved scores, so it would not score people as it "
            "did. Load it with the versions that saved it."
        )
    return state


def _other_model(names: list[str]) -> FairPoolError:
    return FairPoolError(
        f"The model given for {listing(map(repr, names))} differs from the one that was saved. "
        f"Pass that very model, not a refit."
    )
