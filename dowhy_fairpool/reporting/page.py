"""What the page on a score and the page on a disparity share."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from importlib.resources import files
from typing import Any, NamedTuple

import pandas as pd

from ..errors import FairPoolError
from ..fair_pool import FairPool
from ..models.adapters.discovery import is_sampled_graph
from ..models.expert import shared_domain
from ..tables.domains import Domain
from . import wording
from .names import Names
from .sensitivity_section import stated_causes

_PACKAGES = ("dowhy-fairpool", "dowhy", "numpy", "pandas", "scipy", "scikit-learn", "networkx")


class PageOptions(NamedTuple):
    """The options of `write_report` that serve either subject."""

    title: str | None
    names: Mapping[Any, Any] | None
    population_weight: Any
    disparity: pd.DataFrame | None
    policies: pd.DataFrame | None
    higher_is_better: bool | None


def domains_of(pool: FairPool) -> dict[str, Domain]:
    """Return each variable's domain. Where experts disagree on its kind, the first one's serves."""
    experts = pool._state.experts
    domains = {}
    # A latent that only holds a variable's noise or natural value has no labels of its own.
    natural = {name for expert in experts.values() for name in expert.revealed}
    for name in (name for name in pool._state.panel.variables if name not in natural):
        try:
            domains[name] = shared_domain(experts, name)
        except FairPoolError:
            domains[name] = next(x.domain(name) for x in experts.values() if name in x.mechanisms)
    return domains


def render(template: str, pool: FairPool, names: Names, **facts: Any) -> str:
    """Return a page's HTML, with the user's text escaped."""
    import jinja2

    folder = files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters.update(
        shown=wording.shown,
        rounded=wording.rounded,
        in_words=wording.in_words,
        named=names.variables,
        expert=names.expert,
    )
    return environment.get_template(template).render(
        pool=pool,
        names=names,
        structure=pool.structure,
        is_sample=any(map(is_sampled_graph, pool._state.experts)),
        stated_causes=stated_causes(pool, names),
        today=date.today().isoformat(),
        versions={"Python": platform.python_version()} | {n: _version(n) for n in _PACKAGES},
        **facts,
    )


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
