"""Survey weights that sum to a population, and the ridge penalties that tuning must then try.

A row of weight k counts as k rows, so the N of all formulas is the sum of the weights. But the rank
of X cannot exceed the number of rows that were measured, and the range of settings that tuning
should try depends on that rank.
"""

import math

import numpy as np

# Weights whose mean is at most this are taken for frequencies, and get no special treatment. A
# weighted fit then equals a fit of the repeated rows, even if tuning chooses the end of its range.
# The price is that the built-in ridges can be up to ten times too weak.
_LARGEST_MEAN_FREQUENCY = 10


def sum_to_a_population(weights: np.ndarray) -> bool:
    """Whether the rows' positive `weights` are too large to be counts of repeated rows."""
    return bool(weights.mean() > _LARGEST_MEAN_FREQUENCY)


def extended_ridges(
    ridges: tuple[float, ...], weights: np.ndarray, n_predictors: int
) -> tuple[float, ...]:
    """A built-in grid of ridges, with the stronger values that a population's weights need.

    A ridge is relative to ‖X‖² / min(N - 1, P). If X has more columns than rows, a larger N thus
    makes every ridge weaker. The grid, which descends by a constant factor, is continued upwards
    until it is as strong as it would be under weights that average 1.

    >>> extended_ridges((10.0, 1.0, 0.1), np.full(11, 5000.0), n_predictors=800)
    (1000.0, 100.0, 10.0, 1.0, 0.1)
    """
    if not sum_to_a_population(weights):
        return ridges
    assumed_rank = min(weights.sum() - 1, n_predictors)
    possible_rank = min(max(len(weights) - 1, 1), n_predictors)
    step = ridges[0] / ridges[1]
    n_steps = math.ceil(math.log(assumed_rank / possible_rank, step))
    stronger = [ridges[0] * step**power for power in range(n_steps, 0, -1)]
    return (*stronger, *ridges)
