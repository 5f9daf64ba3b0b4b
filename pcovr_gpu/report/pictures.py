"""A plot as an image inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from pcovr_gpu.report.plots import plain


@dataclass(frozen=True)
class Picture:
    description: str
    source: str


def picture(
    draw: Callable[..., Any], description: str, size: tuple[float, float], title: str = ""
) -> Picture:
    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    # Text stays text in the SVG, so the browser's fonts cover what Matplotlib's lack.
    settings = {
        "svg.fonttype": "none",
        "svg.hashsalt": "pcovr",
        "text.usetex": False,
        "font.size": 9,
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently does not support|constrained_layout"
        )
        draw(ax=figure.subplots())
        if title:
            figure.suptitle(plain(title), fontsize=10)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return Picture(
        description, f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    )
