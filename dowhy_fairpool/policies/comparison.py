"""What each policy does to both groups, in each expert's world and pooled."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, prefixed
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..structure.graphs import by_name, path_text
from .groups import group_name
from .means import means_by_policy
from .policy import Policy
from .repairing import absent_edges, check_variables
from .study import POOLED, TODAY, Study, clear_sign, disagreement, joined, standard_error


class _Line(NamedTuple):
    """A line of the result. By default nothing is measured."""

    group: float = np.nan
    reference: float = np.nan
    disparity: float = np.nan
    closed: float = np.nan
    error: float = np.nan
    note: str = ""


@dataclass(frozen=True)
class _Effect:
    """The group's and the reference's means, a line for each run: today, and under a policy."""

    today: Array  # (n_runs, 2)
    means: Array  # (n_runs, 2)

    @property
    def disparity(self) -> Array:
        return np.asarray(self.means[:, 0] - self.means[:, 1])

    @property
    def disparity_today(self) -> Array:
        return np.asarray(self.today[:, 0] - self.today[:, 1])

    @property
    def shift(self) -> Array:
        return np.asarray(self.disparity - self.disparity_today)

    def sign(self, by_run: Array) -> int:
        return clear_sign(by_run, float(np.abs([self.today, self.means]).max()))


class Comparison:
    """Some policies' effects in every expert's world, and what there is to say of them."""

    def __init__(
        self, study: Study, policies: Mapping[str, Policy], *, higher_is_better: bool
    ) -> None:
        self._study = study
        self._policies = policies
        self._worse = -1 if higher_is_better else 1
        self._means = {}
        for name, expert in study.able.items():
            usable = {n: each for n, each in policies.items() if not self._lacking(expert, each)}
            with expert.named_in_errors():
                self._means[name] = means_by_policy(study, expert, usable)

    def table(self) -> pd.DataFrame:
        """Return a line for each policy and expert."""
        names = [TODAY, *self._policies]
        table = pd.DataFrame(
            [line for name in names for line in self._lines(name)],
            _index(names, [*self._study.experts, POOLED]),
        )
        table.attrs = self._study.record() | {"higher_is_better": self._worse < 0}
        return table

    def _lacking(self, expert: Expert, policy: Policy | None) -> list[str]:
        needed = {*self._study.groups.variables, *(policy.variables if policy else ())}
        return by_name(needed - set(expert.kernels))

    def _lines(self, policy_name: str) -> list[_Line]:
        policy = self._policies.get(policy_name)
        lines = []
        effects = {}
        for name, expert in self._study.experts.items():
            if lacking := self._lacking(expert, policy):
                lines.append(_Line(note=f"not measured: the model has no {listing(lacking)}"))
                continue
            means = self._means[name]
            effects[name] = _Effect(today=means[TODAY], means=means[policy_name])
            lines.append(self._line(effects[name], self._reach(expert, policy), policy))
        return [*lines, self._pooled_line(effects, policy)]

    def _reach(self, expert: Expert, policy: Policy | None) -> str:
        """Say where a policy does less, or more, in an expert's world than its words suggest."""
        if policy is None:
            return joined(*self._caveats(expert, policy))
        absent = absent_edges(expert, policy)
        target = self._study.measure.target
        idle = sorted(map(str, _changed(expert, policy) - set(expert.upstream([target]))))
        return joined(
            f"has no edge {listing(map(path_text, absent))}, so nothing changes there"
            if absent
            else "",
            f"has no path from {listing(idle)} to {target}" if idle else "",
            *self._caveats(expert, policy),
        )

    def _caveats(self, expert: Expert, policy: Policy | None) -> list[str]:
        """Say what puts an expert's figures in doubt, and with them the pooled ones."""
        study = self._study
        changed = _changed(expert, policy) if policy else set()
        regroups = changed & set(expert.upstream(study.groups.variables))
        return [
            "the policy changes who is in the groups" if regroups else "",
            study.confounding_note(expert, changed),
            study.small_group_note(expert),
        ]

    def _pooled_line(self, effects: Mapping[str, _Effect], policy: Policy | None) -> _Line:
        study = self._study
        today = study.pooled({name: each.today for name, each in effects.items()})
        means = study.pooled({name: each.means for name, each in effects.items()})
        if today is None or means is None:
            return _Line(note="not measured: no expert with any weight has all the variables")
        absent = [name for name in study.experts if name not in effects]
        caveats = (each for name in effects for each in self._caveats(study.experts[name], policy))
        in_change = disagreement("its change", {n: e.sign(e.shift) for n, e in effects.items()})
        in_gains = (
            disagreement(
                f"the gain of {group_name(values)}",
                {n: e.sign((e.means - e.today)[:, side]) for n, e in effects.items()},
            )
            for side, values in enumerate((study.groups.group, study.groups.reference))
        )
        note = joined(
            f"leaves out {listing(absent)}" if absent else "",
            "closed is a share of the other experts' disparity" if absent and policy else "",
            disagreement("the disparity", {n: e.sign(e.disparity) for n, e in effects.items()}),
            in_change or joined(*in_gains),
            *dict.fromkeys(caveats),
        )
        return self._line(_Effect(today=today, means=means), note, policy)

    def _line(self, effect: _Effect, note: str, policy: Policy | None) -> _Line:
        group, reference = effect.means.mean(axis=0)
        closed = 0.0
        if policy is not None and effect.sign(effect.disparity_today):
            closed = -effect.shift.mean() / effect.disparity_today.mean() + 0.0
        elif policy is not None:
            closed = np.nan
            note = joined(note, "there is no clear disparity today to close")
        return _Line(
            group=group,
            reference=reference,
            disparity=group - reference,
            closed=closed,
            error=float(standard_error(effect.disparity)),
            note=joined(note, self._verdict(effect)),
        )

    def _verdict(self, effect: _Effect) -> str:
        """Say whether a policy overshoots or backfires, and whom it harms."""
        groups = self._study.groups
        today = effect.sign(effect.disparity_today)
        gains = (effect.means - effect.today).T
        harmed = " and ".join(
            group_name(values)
            for values, gain in zip((groups.group, groups.reference), gains, strict=True)
            if effect.sign(gain) == self._worse
        )
        harm = f"makes {harmed} worse off" if harmed else ""
        if today and effect.sign(effect.disparity) == -today:
            return joined("reverses the disparity", harm)
        if today and effect.sign(effect.shift) == today:
            return joined("widens the disparity", harm)
        if today and effect.sign(effect.shift) and harmed:
            return f"narrows the disparity, but {harm}"
        return harm


def _changed(expert: Expert, policy: Policy) -> set[str]:
    """Return the variables whose mechanisms a policy changes in an expert's model."""
    treated = {n for n, own in policy.treat_as.items() if set(own) & set(expert.parents[n])}
    return {*treated, *policy.change}


def check_policies(policies: object, study: Study) -> dict[str, Policy]:
    """Return the policies by name, once each of their variables is known to some expert."""
    if not isinstance(policies, Mapping) or not all(
        isinstance(each, Policy) for each in policies.values()
    ):
        raise FairPoolError("Give the policies as a dict, such as {'blind hiring': Policy(...)}.")
    if TODAY in policies:
        raise FairPoolError(f"The name {TODAY!r} stands for no policy. Choose another.")
    known = {name for expert in study.experts.values() for name in expert.order}
    for name, policy in policies.items():
        with prefixed(f"Policy {name!r}"):
            check_variables(policy, known)
    return dict(policies)


def _index(policies: list[str], experts: list[str]) -> pd.MultiIndex:
    """Return an index whose levels keep their order, so that pandas finds it sorted."""
    codes = np.indices((len(policies), len(experts))).reshape(2, -1)
    return pd.MultiIndex([policies, experts], codes.tolist(), names=["policy", "expert"])
