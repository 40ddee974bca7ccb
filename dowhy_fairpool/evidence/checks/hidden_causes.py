"""Say where a gap leaves out a hidden cause that the expert drew."""

from __future__ import annotations

from collections.abc import Iterable

from ...errors import Caveat
from ...models.expert import Expert
from ...structure.hidden_causes import Pair, fits_any_strength


def remedy_for_pair(expert: Expert, pair: Pair) -> str:
    """Say how a hidden cause can be made to count."""
    if not fits_any_strength(expert.graph, pair):
        return "Fit it with from_graph(..., latents='fit'), which says what to do if it cannot."
    return (
        "No data can tell how strong it is, so state its strength with "
        f"confound(model, {tuple(pair)}, strength)."
    )


def hidden_cause_caveats(expert: Expert, pairs: Iterable[Pair]) -> list[Caveat]:
    """Return the caveat of each hidden cause that makes a world's gaps doubtful."""
    text = (
        "a hidden cause of {} was drawn but is left out, so the gap may be far larger, and has no "
        "upper bound"
    )
    return [
        Caveat(
            "hidden cause",
            text,
            pair,
            [expert.name],
            warning=f"{expert.name!r} drew a hidden cause of {pair.first!r} and {pair.second!r}, "
            "which the model leaves out. So gaps in that world may be far too small, may favour "
            f"the wrong group, and have no upper bound. {remedy_for_pair(expert, pair)}",
        )
        for pair in pairs
    ]
