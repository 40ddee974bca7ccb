"""Twins that need not keep their rank among like people.

No data can show that a twin keeps a person's noise. With the *twin correlation* r, a twin's normal
noise is ``r * z + sqrt(1 - r ** 2) * fresh noise``, where z is the person's. A label without an
order keeps its noise with the probability r. Either way, each group's distribution stays the same.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import cast

import numpy as np
from scipy.special import ndtri

from ..errors import FairPoolError
from ..models.families.categorical import Categorical
from ..models.families.two_part import TwoPart
from ..models.formulas import Value
from ..models.mechanism import NoiseEvidence
from ..models.normal import normal_between
from ..runtime.arrays import Array
from .recovery import Recovery


def check_twin_correlation(value: object) -> float:
    """Return a twin correlation, or refuse it."""
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise FairPoolError(
            f"twin_correlation={value!r} is not usable. Give a number from 0 to 1; at 1, a twin "
            "keeps their rank."
        )
    return float(value)


def loosened(recovery: Recovery, correlation: float) -> Recovery:
    """Return the recovery of twins whose noise has only that correlation with the person's."""
    group = recovery.group
    if correlation == 1 or not group.noisy:
        return recovery
    if isinstance(group.mechanism, TwoPart):
        return _LooseParts(recovery, correlation)
    if recovery.has_normal_noise:
        return _LooseNormal(recovery, correlation)
    if isinstance(group.mechanism, Categorical):
        return _LooseLabel(recovery, correlation)
    raise FairPoolError(
        f"The noise of {group.node!r} is not one number with a rank, so twin_correlation= cannot "
        "loosen it. Give that variable one source of noise, or fit it with from_graph."
    )


class _Loose(Recovery):
    """No row pins such a twin down."""

    def __init__(self, inner: Recovery, correlation: float) -> None:
        super().__init__(inner.group)
        self._inner = inner
        self._correlation = correlation
        # Two more draws: one gives fresh noise, and one says whether a label's noise is kept.
        self.n_uniforms = inner.n_uniforms + 2

    def recover(self, inputs: Sequence[Array], value: Array) -> NoiseEvidence:
        group = self.group
        return self.evidence_in(dict(zip(group.inputs, inputs, strict=True)) | {group.node: value})

    def _normal(self, bounds: Sequence[Array], own: Array, fresh: Array) -> Array:
        """Return a twin's normal noise, from the bounds of the person's and two uniform draws."""
        kept = self._correlation * normal_between(bounds[0], bounds[1], own)
        return np.asarray(kept + math.sqrt(1 - self._correlation**2) * ndtri(fresh))


class _LooseNormal(_Loose):
    def evidence_in(self, facts: Mapping[str, Array]) -> NoiseEvidence:
        possible = self._inner.evidence_in(facts).possible
        bounds = [np.broadcast_to(x, possible.shape) for x in self._inner.normal_bounds(facts)]
        return NoiseEvidence(bounds, possible, loose=np.ones(possible.shape, dtype=bool))

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        return self._inner.at_normal(inputs, self._normal(evidence, uniform[0], uniform[-1]))


class _LooseParts(_Loose):
    """Each of a two-part number's normal noises is loosened."""

    def evidence_in(self, facts: Mapping[str, Array]) -> NoiseEvidence:
        group = self.group
        parents = group.parents([facts[name] for name in group.inputs])
        of_state, of_size = cast(TwoPart, group.mechanism).bounds_by_part(
            parents, facts[group.node]
        )
        return self._inner.evidence_in(facts)._replace(values=[*of_state, *of_size])

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        of_state = self._normal(evidence[:2], uniform[0], uniform[2])
        of_size = self._normal(evidence[2:], uniform[1], uniform[3])
        return self.group.mechanism.value(self.group.parents(inputs), [of_state, of_size])


class _LooseLabel(_Loose):
    def evidence_in(self, facts: Mapping[str, Array]) -> NoiseEvidence:
        return self._inner.evidence_in(facts)

    def replay(
        self, inputs: Sequence[Value], evidence: Sequence[Value], uniform: Sequence[Value]
    ) -> Value:
        *own, keeps, fresh = uniform
        kept = self._inner.replay(inputs, evidence, own)
        drawn = self.group.mechanism.value(self.group.parents(inputs), [fresh])
        return np.where(keeps < self._correlation, kept, drawn)
