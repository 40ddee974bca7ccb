"""What each policy does to both groups, in each expert's world and pooled."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caveat, FairPoolError, listing, note_of, prefixed
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..structure.graphs import by_name
from .figures import clear_sign, interval, ratio_interval, standard_error, value_of
from .groups import group_name
from .observed import Observed, pooled_refutation, refutations
from .people import AS_IT_IS, SimulatedPeople
from .policy import Policy
from .repairing import absent_edge_caveats, changed_by, check_variables, repair_expert
from .study import POOLED, TODAY, Run, Study, disagreement, not_measured_without, without_interval
from .tails import heavy_tails


class _Line(NamedTuple):
    """A line of the result. By default nothing is measured."""

    group: float = np.nan
    reference: float = np.nan
    disparity: float = np.nan
    closed: float = np.nan
    error: float = np.nan
    #: `PolicyComparison.table` turns the caveats into text.
    note: Sequence[Caveat] = ()
    disparity_low: float = np.nan
    disparity_high: float = np.nan
    closed_low: float = np.nan
    closed_high: float = np.nan


@dataclass(frozen=True)
class _Effect:
    """The group's and the reference's means, as `figures` has them: today, and under a policy."""

    today: Array  # (n_runs + n_refits, 2)
    means: Array  # (n_runs + n_refits, 2)
    confidence: float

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
        scale = float(np.nanmax(np.abs([self.today, self.means])))
        return clear_sign(by_run, scale, self.confidence)


class PolicyComparison:
    """Some policies' effects in every expert's world, and what there is to say of them.

    Real rows may have an `observed` disparity to hold them against.
    """

    def __init__(
        self,
        study: Study,
        policies: Mapping[str, Policy],
        observed: Observed | None,
        *,
        higher_is_better: bool,
    ) -> None:
        self._observed = observed
        self._study = study
        self._policies = policies
        self._worse = -1 if higher_is_better else 1
        self._means = {}
        #: By expert and policy, the caveats of trying it out and of refitting.
        self._found: dict[str, dict[str, list[Caveat]]] = {}
        for name, expert in study.able.items():
            usable = {n: each for n, each in policies.items() if not self._lacking(expert, each)}
            with expert.named_in_errors():
                self._means[name], self._found[name] = means_by_policy(study, expert, usable)
        self._tails = {name: heavy_tails(study, expert) for name, expert in study.able.items()}

    def table(self) -> tuple[pd.DataFrame, list[Caveat]]:
        """Return a line for each policy and expert."""
        observed = self._observed
        totals = {n: np.subtract(*means[TODAY].T) for n, means in self._means.items()}
        refuted = refutations(totals, observed)
        names = [TODAY, *self._policies]
        table = pd.DataFrame(
            [line for name in names for line in self._lines(name)],
            _index(names, [*self._study.experts, POOLED]),
        )
        is_measured = table["disparity"].notna()
        by_line = []
        for (policy, expert), own in zip(table.index, table["note"], strict=True):
            counted = {name: [x] for name, x in refuted.items() if is_measured[policy, name]}
            counted[POOLED] = pooled_refutation(list(counted), observed)
            by_line.append([*own, *counted.get(expert, ())])
        table["note"] = list(map(note_of, by_line))
        lacks_an_interval = bool(table["disparity_low"][is_measured].isna().any())
        table.attrs = self._study.record(lacks_an_interval=lacks_an_interval) | {
            "higher_is_better": self._worse < 0,
            "observed": None if observed is None else observed._asdict(),
        }
        return table, [each for own in by_line for each in own]

    def _lacking(self, expert: Expert, policy: Policy | None) -> list[str]:
        needed = {*self._study.groups.variables, *(policy.variables if policy else ())}
        return by_name(needed - set(expert.mechanisms))

    def _lines(self, policy_name: str) -> list[_Line]:
        policy = self._policies.get(policy_name)
        lines = []
        effects = {}
        for name, expert in self._study.experts.items():
            if lacking := self._lacking(expert, policy):
                lines.append(_Line(note=[not_measured_without(lacking)]))
                continue
            means = self._means[name]
            changed = changed_by(expert, policy) if policy else ()
            if self._study.open_pairs(expert, changed):
                means = {key: without_interval(figure) for key, figure in means.items()}
            effects[name] = _Effect(means[TODAY], means[policy_name], self._study.confidence)
            caveats = [*self._reach(expert, policy), *self._caveats(expert, policy_name)]
            lines.append(self._line(effects[name], caveats, policy))
        return [*lines, self._pooled_line(effects, policy_name)]

    def _reach(self, expert: Expert, policy: Policy | None) -> Iterator[Caveat]:
        """Say where a policy does less in an expert's world than its words suggest."""
        if policy is None:
            return
        yield from absent_edge_caveats(expert, policy)
        target = self._study.measure.target
        if idle := by_name(changed_by(expert, policy) - set(expert.upstream([target]))):
            yield Caveat("no path", f"has no path from {{}} to {target}", variables=idle)

    def _caveats(self, expert: Expert, policy_name: str) -> Iterator[Caveat]:
        """Say what puts an expert's figures in doubt, and with them the pooled ones."""
        study = self._study
        policy = self._policies.get(policy_name)
        changed = changed_by(expert, policy) if policy else set()
        if changed & set(expert.upstream(study.groups.variables)):
            yield Caveat("regrouping", "the policy changes who is in the groups")
        yield from study.caveats(expert, changed)
        yield from self._tails[expert.name]
        yield from self._found[expert.name][policy_name]

    def _pooled_line(self, effects: Mapping[str, _Effect], policy_name: str) -> _Line:
        policy = self._policies.get(policy_name)
        study = self._study
        today = study.pooled({name: each.today for name, each in effects.items()})
        means = study.pooled({name: each.means for name, each in effects.items()})
        if today is None or means is None:
            statement = "not measured: no expert with any weight has all the variables"
            return _Line(note=[Caveat("not measured", statement)])
        caveats = []
        if absent := [name for name in study.experts if name not in effects]:
            share = "; closed is a share of the other experts' disparity" if policy else ""
            caveats.append(Caveat("not measured", f"leaves out {listing(absent)}{share}"))
        signs = {name: each.sign(each.disparity) for name, each in effects.items()}
        caveats += disagreement("the disparity", signs)
        caveats += self._disagreement_on_change(effects)
        for name in effects:
            caveats += self._caveats(study.experts[name], policy_name)
        return self._line(_Effect(today, means, study.confidence), caveats, policy)

    def _disagreement_on_change(self, effects: Mapping[str, _Effect]) -> list[Caveat]:
        """Compare the experts on the disparity's change or, if they agree, on each group's gain."""
        if found := disagreement("its change", {n: e.sign(e.shift) for n, e in effects.items()}):
            return found
        groups = self._study.groups
        for side, values in enumerate((groups.group, groups.reference)):
            signs = {n: e.sign((e.means - e.today)[:, side]) for n, e in effects.items()}
            found += disagreement(f"the gain of {group_name(values)}", signs)
        return found

    def _line(self, effect: _Effect, caveats: list[Caveat], policy: Policy | None) -> _Line:
        group, reference = value_of(effect.means)
        low, high = interval(effect.disparity, effect.confidence)
        closed = 0.0
        closed_ends = (np.nan, np.nan) if policy is not None or np.isnan(low) else (0.0, 0.0)
        if policy is not None and self._sign_today(effect):
            closed = float(-value_of(effect.shift) / value_of(effect.disparity_today)) + 0.0
            closed_ends = ratio_interval(-effect.shift, effect.disparity_today, effect.confidence)
        elif policy is not None:
            closed = np.nan
            statement = "there is no clear disparity today to close"
            caveats = [*caveats, Caveat("no disparity", statement)]
        return _Line(
            group=group,
            reference=reference,
            disparity=group - reference,
            closed=closed,
            error=float(standard_error(effect.disparity)),
            note=[*caveats, *(Caveat("side effect", each) for each in self._side_effects(effect))],
            disparity_low=float(low),
            disparity_high=float(high),
            closed_low=closed_ends[0],
            closed_high=closed_ends[1],
        )

    def _sign_today(self, effect: _Effect) -> int:
        """Return the sign of today's disparity. With no interval, real rows tell what is luck."""
        today = effect.disparity_today
        has_interval = not np.isnan(interval(today, effect.confidence)[0])
        if (
            self._observed
            and not has_interval
            and self._observed.could_be_luck(float(value_of(today)))
        ):
            return 0
        return effect.sign(today)

    def _side_effects(self, effect: _Effect) -> list[str]:
        """Say whether a policy overshoots or backfires, and whom it harms."""
        groups = self._study.groups
        today = self._sign_today(effect)
        gains = (effect.means - effect.today).T
        harmed = " and ".join(
            group_name(values)
            for values, gain in zip((groups.group, groups.reference), gains, strict=True)
            if effect.sign(gain) == self._worse
        )
        harms = [f"makes {harmed} worse off"] if harmed else []
        if today and effect.sign(effect.disparity) == -today:
            return ["reverses the disparity", *harms]
        if today and effect.sign(effect.shift) == today:
            return ["widens the disparity", *harms]
        if today and effect.sign(effect.shift):
            return [f"narrows the disparity, but {harm}" for harm in harms]
        return harms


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


def means_by_policy(
    study: Study, expert: Expert, policies: Mapping[str, Policy]
) -> tuple[dict[str, Array], dict[str, list[Caveat]]]:
    """Return, by policy, the figures of the group's mean and the reference's; and its caveats."""
    of_trials: dict[str, list[Caveat]] = {TODAY: []}
    repaired = {}
    for name, policy in policies.items():
        with prefixed(f"Policy {name!r}"):
            repaired[name], of_trials[name] = repair_expert(expert, policy)

    def of_runs(version: Expert, runs: Sequence[Run]) -> Array:
        own = repaired
        if version is not expert:
            own = {
                n: repair_expert(version, each, is_tried=False)[0] for n, each in policies.items()
            }
        return _means(study, version, policies, own, runs)

    means, of_refits = study.figures(expert, of_runs)
    caveats = {name: [*of_refits, *own] for name, own in of_trials.items()}
    return {name: means[:, place] for place, name in enumerate([TODAY, *policies])}, caveats


def _means(
    study: Study,
    expert: Expert,
    policies: Mapping[str, Policy],
    repaired: Mapping[str, Expert],
    runs: Sequence[Run],
) -> Array:
    """Return the means with shape ``(n_runs, 1 + n_policies, 2)``. Today's come first."""
    reads = study.measure.reads(expert)
    members = {TODAY: study.groups.members(expert, reads)}
    for name in policies:
        with prefixed(f"Policy {name!r}"):
            members[name] = study.groups.members(repaired[name], reads)
    means = np.empty((len(runs), len(members), 2))
    for line, run in enumerate(runs):
        for side, own in enumerate(members[TODAY]):
            today = SimulatedPeople(expert, run.seed, run.size, own.settled(run.seed, run.size))
            means[line, 0, side] = study.measure.means(today, AS_IT_IS)[0]
            for place, (name, policy) in enumerate(policies.items(), 1):
                with prefixed(f"Policy {name!r}"):
                    settled = members[name][side].settled(run.seed, run.size)
                    people = today.under(repaired[name], settled, policy.touched)
                    means[line, place, side] = study.measure.means(people, AS_IT_IS)[0]
    return means
