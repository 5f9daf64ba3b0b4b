"""How a result prints: its headline figures, and none of its large arrays."""

from typing import Any

import numpy as np


def headline(result: object, **figures: Any) -> str:
    def text(value: Any) -> str:
        if np.asarray(value).dtype.kind != "f":
            return repr(value.tolist() if isinstance(value, np.ndarray) else value)
        return np.array2string(
            np.asarray(value), separator=", ", formatter={"all": "{:.3g}".format}
        )

    return f"{type(result).__name__}({', '.join(f'{k}={text(v)}' for k, v in figures.items())})"
