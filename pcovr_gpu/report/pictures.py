"""Plots rendered as SVG images that are embedded in the report's page."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pcovr_gpu.io import Dataset
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES
from pcovr_gpu.report.plots import can_draw_brain, plain_label, plot_circle, plot_glass_brain

# The sizes of figures, as width and height in inches.
HALF_WIDTH = (5.4, 3.7)  # Two of these fit side by side on the page.
THIRD_WIDTH = (3.7, 3.2)  # Three of these do.
_BRAIN_SIZE = (5.4, 2.2)
_CIRCLE_SIZE = (3.7, 3.9)


@dataclass(frozen=True)
class Picture:
    """A rendered plot, ready for an HTML ``img`` element."""

    description: str  # The alternative text.
    source: str  # A data URL that holds the whole image.


def picture(
    draw: Callable[..., Any], description: str, size: tuple[float, float], title: str = ""
) -> Picture:
    """Render a plot as a picture, by calling ``draw(ax=...)`` on a new figure of `size` inches."""
    figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
    # Text stays text in the SVG, so the browser's fonts cover what Matplotlib's lack.
    # The fixed salt and the absent date make the same plot give the same bytes every time.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "pcovr", "text.usetex": False}
    with matplotlib.rc_context(settings | {"font.size": 9}), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings(
            "ignore", "Glyph|Matplotlib currently does not support|constrained_layout"
        )
        draw(ax=figure.subplots())
        if title:
            figure.suptitle(plain_label(title), fontsize=10)
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return Picture(description, f"data:image/svg+xml;base64,{encoded}")


def outcome_pictures(
    plot: Callable[..., Any], result: Any, description: str, size: tuple[float, float] = THIRD_WIDTH
) -> list[Picture]:
    """Draw one picture for each shown outcome of an evaluation or a test, with `plot`."""
    return [
        picture(partial(plot, result, outcome=q), f"{description} of {name}", size)
        for q, name in enumerate(result.targets[:MAX_SHOWN_OUTCOMES])
    ]


def edge_pictures(data: Dataset, values: np.ndarray, title: str) -> list[Picture]:
    """Draw the strongest edges of each connectome among the predictors, on a brain or in a circle.

    `values` (P,) has a number for every predictor. A connectome with only zeros gets no picture.
    """
    pictures = []
    for source, layout in data.layouts.items():
        edge_values = values[data.columns_of(source)]
        if not edge_values.any():
            continue
        if can_draw_brain(layout):
            draw, size = partial(plot_glass_brain, edge_values, layout), _BRAIN_SIZE
        else:
            draw, size = partial(plot_circle, edge_values, layout), _CIRCLE_SIZE
        full_title = title_with_source(title, data, source)
        pictures.append(picture(draw, f"Strongest edges of {full_title}", size, full_title))
    return pictures


def title_with_source(title: str, data: Dataset, source: int) -> str:
    """Add the source's name to a picture's title, if the predictors come from several sources."""
    if data.source_of is None:
        return title
    return f"{title}, {data.source_titles[source]}"
