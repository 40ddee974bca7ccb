"""Put a plot into the page."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any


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
