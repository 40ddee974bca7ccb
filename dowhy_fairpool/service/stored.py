"""A rule's terms as a file holds them, their fingerprint, and the checks on loading them.

Whoever edits a file can recompute its digests, so no field is trusted. The fields are those of
`RuleTerms`. Format 4 added ``format``, ``samples_orders`` and ``weight_column``, and to each
profile a second line of counts: the most rows of each bin that share one value.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from ..scores.state import PoolState
from ..storage import files as storage
from ..storage.archive import altered
from ..storage.proof import scored_rows
from .drift import Profile
from .intake import Intake
from .terms import FORMAT, RuleTerms, slack_at

# What a file of format 3 lacks, and what its rule does there.
_IN_FORMAT_3 = {"samples_orders": False, "weight_column": None, "format": 3}
# The reference's typical score is taken to be at most this many times the experts' own.
_MAX_SCALE = 1e6


def part_of(terms: RuleTerms) -> dict[str, Any]:
    """Return the terms as a saved file holds them."""
    if terms.format == 3:
        part = {name: value for name, value in vars(terms).items() if name not in _IN_FORMAT_3}
        return part | {"profiles": [(each.edges, each.counts) for each in terms.profiles]}
    profiles = [(each.edges, np.array([each.counts, each.ties])) for each in terms.profiles]
    return vars(terms) | {"profiles": profiles}


def fingerprint_of(state: PoolState, terms: RuleTerms) -> str:
    """Return the digest of all that a rule stores or, in format 3, of the few fields of then."""
    if terms.format == 3:
        named = terms.features, terms.label, terms.cut_off.hex(), terms.higher_is_better
        text = ascii((storage.fingerprint(state), *named))
        return hashlib.sha256(text.encode()).hexdigest()[:16]
    return storage.fingerprint_with_rule(state, part_of(terms))


def terms_in(part: Mapping[str, Any], state: PoolState) -> RuleTerms:
    """Return the terms in a file, or refuse a field that no rule on this pool can have."""
    is_new = "format" in part
    given: dict[str, Any] = dict(part) if is_new else _IN_FORMAT_3 | dict(part)
    if odd := set(given) ^ {field.name for field in fields(RuleTerms)}:
        raise altered(f"its rule lacks the field {min(odd)!r}, or should not have it")

    def check(name: str, is_sound: Callable[[Any], Any]) -> None:
        if not is_sound(given[name]):
            raise altered(f"its rule's {name} is not one that this rule can have")

    check("format", lambda x: type(x) is int and x == (FORMAT if is_new else 3))
    check("label", lambda x: any(x == each for each in state.labels.labels or [None]))
    check("features", partial(_are_features, state))
    intake = Intake(state, given["label"], given["features"])
    check("higher_is_better", lambda x: type(x) is bool)
    check("samples_orders", lambda x: x is False or (x is True and is_new and intake.features))
    check("weight_column", lambda x: x is None or (type(x) is str and is_new))
    check("cut_off", _is_number)
    check("cut_off_points", _is_number if intake.scorecard else lambda x: x is None)
    check("benchmarks", partial(_are_benchmarks, intake))
    check("spread", lambda x: _is_number(x) and x > 0)
    check("share_selected", lambda x: _is_number(x) and 0 <= x <= 1)
    check("profiles", partial(_are_profiles, intake, is_new))
    given["profiles"] = tuple(Profile(edges, *np.atleast_2d(x)) for edges, x in given["profiles"])
    check("slack", partial(_is_slack, state, given["cut_off"]))
    return RuleTerms(**given)


def _is_number(value: Any) -> bool:
    return type(value) is float and math.isfinite(value)


def _is_vector(value: Any, kind: str, size: int | None = None) -> bool:
    """Return whether a value is a flat array of finite floats ("f") or integers ("i")."""
    if not (isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == kind):
        return False
    return bool(np.isfinite(value).all()) and size in (None, len(value))


def _are_features(state: PoolState, features: Any) -> bool:
    """Return whether they are the pool's, in order. Only a latent may be left out."""
    if type(features) is not tuple:
        return False
    required = [name for each in state.samplers_in_use for name in each.holding.required]
    return features == tuple(n for n in state.features if n in features or n in required)


def _are_benchmarks(intake: Intake, benchmarks: Any) -> bool:
    if benchmarks is None:
        return intake.scorecard is None
    return _is_vector(benchmarks, "f", len(intake.features))


def _are_profiles(intake: Intake, has_ties: bool, profiles: Any) -> bool:
    n_labels = [*(domain.size for domain in intake.domains.values()), 0]
    if type(profiles) is not tuple or len(profiles) != len(n_labels):
        return False
    return all(map(partial(_is_profile, has_ties), profiles, n_labels))


def _is_profile(has_ties: bool, profile: Any, n_labels: int) -> bool:
    if type(profile) is not tuple or len(profile) != 2:
        return False
    edges, counts = profile
    if np.shape(counts)[:-1] != ((2,) if has_ties else ()):
        return False
    if not (edges is None if n_labels else _is_vector(edges, "f") and (np.diff(edges) >= 0).all()):
        return False
    n_bins = n_labels or max(len(edges) - 1, 0)
    return all(
        _is_vector(x, "i", n_bins + 2) and x.min() >= 0 and x.any() for x in np.atleast_2d(counts)
    )


def _is_slack(state: PoolState, cut_off: float, slack: Any) -> bool:
    """Return whether a slack is only rounding. More would move the cut-off itself.

    The fingerprint of format 3 does not cover it, so its limit rests only on what that does cover.
    """
    if not (_is_number(slack) and slack >= 0):
        return False
    if state.labels.size:
        return bool(slack <= slack_at(cut_off, typical_score=1 + 1e-9))
    if slack <= slack_at(cut_off, _MAX_SCALE * abs(cut_off)):
        return True
    largest = max((np.abs(check["scores"]).max() for check in scored_rows(state)), default=0)
    return bool(slack <= slack_at(cut_off, _MAX_SCALE * (largest or 1)))
