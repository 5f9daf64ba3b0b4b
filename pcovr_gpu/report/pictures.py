"""Plots rendered as images: for the report's page, or as files for a manuscript."""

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
from matplotlib.text import Text

from pcovr_gpu.io import Dataset
from pcovr_gpu.report.analysis import MAX_SHOWN_OUTCOMES
from pcovr_gpu.report.captions import CAPTIONS
from pcovr_gpu.report.plots import can_draw_brain, plain_label, plot_circle, plot_glass_brain

# The sizes of figures, as width and height in inches.
HALF_WIDTH = (5.4, 3.7)  # Two of these fit side by side on the page.
THIRD_WIDTH = (3.7, 3.2)  # Three of these do.
_BRAIN_SIZE = (5.4, 2.7)
_CIRCLE_SIZE = (3.7, 4.4)
# One column of a journal is 89 mm wide, and its figures have letters of about 7 points.
COLUMN_WIDTH, _PRINT_FONT_SIZE, _PRINT_DPI = 89 / 25.4, 7, 600
# Text stays text, which can be edited, and the browser's fonts cover what Matplotlib's lack. The
# fixed salt and the absent dates make the same plot give the same bytes every time.
_SETTINGS: Any = {
    "svg.fonttype": "none", "pdf.fonttype": 42, "svg.hashsalt": "pcovr", "text.usetex": False,
    "savefig.bbox": "standard",
}  # fmt: skip
_NO_DATES: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


@dataclass(frozen=True)
class Picture:
    """A plot that can be rendered for the report's page, or for print."""

    draw: Callable[..., Any]  # It is called as ``draw(ax=...)`` on a new figure.
    description: str  # The caption's heading, and the image's alternative text.
    size: tuple[float, float]  # The width and height on the page, in inches.
    title: str = ""

    @property
    def caption(self) -> str:
        """The sentences that say how to read this kind of plot."""
        return CAPTIONS.get(getattr(self.draw, "func", self.draw).__name__, "")

    def for_page(self) -> str:
        """Render the plot as a data URL that holds the whole image."""
        image = self._rendered(self.size, "svg", is_for_print=False)
        return f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"

    def for_print(self, file_format: str) -> bytes:
        """Render the plot one journal column wide, and return the bytes of its file."""
        width, height = self.size
        # The letters shrink less than the width does, so the height must shrink less too.
        size = COLUMN_WIDTH, height * max(COLUMN_WIDTH / width, 0.8)
        return self._rendered(size, file_format, is_for_print=True)

    def _rendered(
        self, size: tuple[float, float], file_format: str, *, is_for_print: bool
    ) -> bytes:
        """Draw the plot on a new figure of `size` inches, and return the bytes of its file."""
        settings = _SETTINGS | {"font.size": _PRINT_FONT_SIZE if is_for_print else 9}
        with matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Glyph|Matplotlib currently does not support|constrained_layout"
            )
            figure, buffer = Figure(figsize=size, layout="constrained"), io.BytesIO()
            self.draw(ax=figure.subplots())
            if self.title:
                figure.suptitle(plain_label(self.title), fontsize=10)
            if is_for_print:
                for text in figure.findobj(Text):
                    text.set_fontsize(min(float(text.get_fontsize()), _PRINT_FONT_SIZE))
            dpi = _PRINT_DPI if is_for_print else 150
            figure.savefig(buffer, format=file_format, dpi=dpi, metadata=_NO_DATES[file_format])
        return buffer.getvalue()


def outcome_pictures(
    plot: Callable[..., Any], result: Any, description: str, size: tuple[float, float] = THIRD_WIDTH
) -> list[Picture]:
    """Draw one picture for each shown outcome of an evaluation or a test, with `plot`."""
    return [
        Picture(partial(plot, result, outcome=q), f"{description} for {name}", size)
        for q, name in enumerate(result.targets[:MAX_SHOWN_OUTCOMES])
    ]


def edge_pictures(data: Dataset, values: np.ndarray, title: str, label: str) -> list[Picture]:
    """Draw the strongest edges of each connectome among the predictors, on a brain or in a circle.

    `values` (P,) has a number for every predictor, and `label` says what kind. A connectome with
    only zeros gets no picture.
    """
    pictures = []
    for source, layout in data.layouts.items():
        edge_values = values[data.columns_of(source)]
        if not edge_values.any():
            continue
        if can_draw_brain(layout):
            draw, size = partial(plot_glass_brain, edge_values, layout, label=label), _BRAIN_SIZE
        else:
            draw, size = partial(plot_circle, edge_values, layout, label=label), _CIRCLE_SIZE
        full_title = title_with_source(title, data, source)
        pictures.append(Picture(draw, f"Strongest edges of {full_title}", size, full_title))
    return pictures


def title_with_source(title: str, data: Dataset, source: int) -> str:
    """Add the source's name to a picture's title, if the predictors come from several sources."""
    if data.source_of is None:
        return title
    return f"{title}, {data.source_titles[source]}"
