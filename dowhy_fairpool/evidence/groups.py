"""Sort people into protected groups: by label, by number, or by bands of a number."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..errors import FairPoolError, did_you_mean, listing
from ..runtime.arrays import Array
from ..tables.domains import Domain
from ..tables.spelling import ColumnWriter
from .thresholds import CHECKING

#: By protected number, the values at which a new band starts.
Bands: TypeAlias = Mapping[str, Sequence[float]]


class ProtectedColumn(NamedTuple):
    """A protected variable's cells, and how an expert reads them."""

    domain: Domain
    cells: pd.Series[Any]

    def groups(self, cuts: Sequence[float] = ()) -> pd.Categorical[Any]:
        """Return each row's group, or NaN. Without `cuts`, many numbers are put into quarters."""
        codes = self.domain.encode(self.cells)
        is_known = ~self.domain.lacking(codes)
        codes = np.where(is_known, codes, np.nan)
        if cuts:
            places = np.where(is_known, np.searchsorted(cuts, codes, side="right"), -1)
            inner = (f"{low:,.10g} to under {high:,.10g}" for low, high in pairwise(cuts))
            names = [f"under {cuts[0]:,.10g}", *inner, f"{cuts[-1]:,.10g} or more"]
        elif (
            self.domain.labels is None
            and len(np.unique(codes[is_known])) > CHECKING.max_discrete_values
        ):
            quartiles = np.nanquantile(codes, [0.25, 0.5, 0.75], method="lower")
            quarters = np.where(is_known, np.searchsorted(quartiles, codes), np.nan)
            ends = pd.Series(codes).groupby(quarters).agg(["min", "max"]).to_numpy()
            places = pd.factorize(quarters, sort=True)[0]
            names = _names_of_ranges(ends)
        else:
            places, values = pd.factorize(codes, sort=True)
            names = ColumnWriter(self.domain, self.cells).write(values).tolist()
        return pd.Categorical.from_codes(places, pd.Index(names))


def _names_of_ranges(ends: Array) -> list[str]:
    """Name ranges of shape ``(n_ranges, 2)``, with no more decimals than tell them apart."""
    for decimals in range(17):
        rounded = np.round(ends, decimals) + 0.0
        if np.abs(rounded - ends).max() <= np.diff(ends[:, 0]).min(initial=np.ptp(ends)) / 100:
            break
    return [f"{low:.15g} to {high:.15g}" for low, high in rounded]


def check_bands(bands: Any, domains: Mapping[str, Domain]) -> Bands:
    """Return each variable's cuts in order, or refuse. `domains` are the protected variables'."""
    if not isinstance(bands, Mapping | None):
        raise FairPoolError(f"bands={bands!r} is not usable. Give a dict such as {{'age': [40]}}.")
    checked = {}
    for name, given in (bands or {}).items():
        if name not in domains:
            raise FairPoolError(
                f"bands= names {name!r}, which is no protected variable."
                f"{did_you_mean(name, domains)} Choose from {listing(domains)}."
            )
        if (labels := domains[name].labels) is not None:
            raise FairPoolError(
                f"bands= cuts a number, but {name!r} has the labels {listing(map(repr, labels))}, "
                "each of which is a group already. Leave it out of bands=."
            )
        cuts = list(given) if is_list_like(given) else [given]
        if not cuts or not all(isinstance(cut, Real) and math.isfinite(cut) for cut in cuts):
            raise FairPoolError(
                f"bands= gives {name!r} the cuts {given!r}. Give the numbers at which a new band "
                "starts, such as [25, 40]."
            )
        checked[name] = sorted(set(map(float, cuts)))
    return checked
