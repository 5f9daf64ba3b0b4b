"""How a result prints: its headline figures, and none of its large arrays."""

import html
from typing import Any

import numpy as np
import pandas as pd

_MAX_ROWS = 60  # A notebook shows only the start and the end of a longer table.


def headline(result: object, **figures: Any) -> str:
    """Return a short repr of a result, such as ``Evaluation(targets=['age'], r2=[0.412])``."""
    arguments = ", ".join(f"{name}={_format_figure(value)}" for name, value in figures.items())
    return f"{type(result).__name__}({arguments})"


def _format_figure(value: Any) -> str:
    """Format floats to three significant digits, and anything else as Python would."""
    if np.asarray(value).dtype.kind == "f":
        return np.array2string(
            np.asarray(value), separator=", ", formatter={"all": "{:.3g}".format}
        )
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    return repr(value)


def as_html(result: object, table: pd.DataFrame, note: str = "") -> str:
    """Return what a notebook shows of a result: its kind, any `note`, and its main table."""
    heading = f"<p><strong>{type(result).__name__}</strong> {html.escape(note)}</p>"
    rows = table.to_html(index=False, border=0, max_rows=_MAX_ROWS, float_format="{:.3g}".format)
    return heading + str(rows)
