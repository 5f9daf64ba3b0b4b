"""Natural cubic splines of a numeric confound."""

import numpy as np
from scipy.interpolate import CubicSpline

_LEAST_KNOTS = 6


def knots_of(values: np.ndarray, count: int | None = None) -> list[float]:
    """Distinct values at even ranks. A larger sample can show a finer curve, so it gets more."""
    count = count or max(_LEAST_KNOTS, round(len(values) ** 0.25) + 3)
    shares = np.linspace(0, 1, count)
    knots = np.unique(np.quantile(values, shares, method="nearest"))
    if len(knots) < count:  # many rows share a value
        knots = np.unique(np.quantile(np.unique(values), shares, method="nearest"))
    return [float(knot) for knot in knots]


def bends(values: np.ndarray, knots: list[float]) -> np.ndarray:
    """(N, knots - 2): what a natural cubic spline adds to a straight line; 0 beyond the knots."""
    places = (np.array(knots) - knots[0]) / (knots[-1] - knots[0])
    basis = CubicSpline(places, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    return np.asarray(basis(np.clip((values - knots[0]) / (knots[-1] - knots[0]), 0, 1)))
