"""What all plots share, and how one goes into the page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette for colour-blind readers. Colour is never the only mark.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
SERIES = (BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", VERMILION)
DASHES = ("--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
HATCHES = ("//", "..", "xx", "\\\\", "oo")
#: Text options under which a name such as ``$x_$`` shows as it was typed.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def canvas(figure: Figure | None, width: float, height: float) -> Figure:
    """Return the given figure, or a new one of pyplot's, at a size in inches."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def legend(owner: Any, entries: list[tuple[Any, str]], **options: Any) -> None:
    """Add a legend whose labels show as typed, also those that start with an underscore."""
    box = owner.legend([handle for handle, _ in entries], ["x"] * len(entries), **options)
    box.set_frame_on(False)
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set(text=label, **AS_TYPED)


def picture(plot: Callable[..., Any], subject: object, **options: Any) -> str:
    """Return an SVG address that holds the picture. The browser's fonts draw its text."""
    import matplotlib
    from matplotlib.figure import Figure

    file = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "fairpool"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = plot(subject, figure=Figure(), **options)
        figure.savefig(file, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
