"""How a result prints: its headline figures, and none of its large arrays."""

from typing import Any

import numpy as np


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
