"""Natural cubic splines of a numeric confound."""

import numpy as np
from scipy.interpolate import CubicSpline

# By default, a spline has this many knots even in a small sample.
_MIN_DEFAULT_KNOTS = 6


def knots_of(values: np.ndarray, count: int | None = None) -> list[float]:
    """Choose up to `count` distinct knots among `values` (N,), at evenly spaced ranks.

    A larger sample can show a finer curve, so by default it gets more knots.
    """
    if not count:
        count = max(_MIN_DEFAULT_KNOTS, round(len(values) ** 0.25) + 3)
    shares = np.linspace(0, 1, count)
    knots = np.unique(np.quantile(values, shares, method="nearest"))
    if len(knots) < count:
        # Many rows share a value, so space the knots among the distinct values.
        knots = np.unique(np.quantile(np.unique(values), shares, method="nearest"))
    return [float(knot) for knot in knots]


def bends(values: np.ndarray, knots: list[float]) -> np.ndarray:
    """Return the columns (N, knots - 2) that a natural cubic spline adds to a straight line.

    Each is 1 at one inner knot and 0 at the other knots. Beyond the outer knots all are 0.
    """
    unit_knots = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    basis = CubicSpline(unit_knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    return np.asarray(basis(np.clip((values - knots[0]) / (knots[-1] - knots[0]), 0, 1)))
