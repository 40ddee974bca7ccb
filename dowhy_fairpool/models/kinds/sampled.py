"""The kind of last resort."""

from __future__ import annotations

from typing import Any

from .kernel import Kernel, Site, type_of_samples


class SampledKernel(Kernel):
    """A mechanism about which nothing is known: it can only be sampled, through stock gcm."""

    @classmethod
    def of(cls, mechanism: Any, site: Site) -> Kernel:
        return cls(type_of_samples(site.sample()))
