"""Suggest `--embedding log1p` where the predictors are counts with long tails."""

import math

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io import Dataset

_MOST_ROWS = _MOST_COLUMNS = 1000  # An evenly spread sample of this size is enough to judge.
_LEAST_ROWS, _LEAST_COLUMNS = 20, 5
_LEAST_HIGH_VALUE = 10  # Ratings and small counts gain nothing from a logarithm.
# The top twentieth starts this many times further from the median than the bottom twentieth does.
# That is so for log-normal values whose standard deviation is 0.76 on the log scale.
_LONG_TAIL = 3.5


def suggest_count_logarithm(data: Dataset, source: int) -> None:
    """Warn if most predictors of this source that reach large values have a long upper tail."""
    columns = np.flatnonzero(data.columns_of(source))
    columns = columns[:: math.ceil(len(columns) / _MOST_COLUMNS)]
    rows = data.X[:: math.ceil(len(data.X) / _MOST_ROWS)]
    sample = np.array([row[columns] for row in rows], dtype=np.float64)
    sample = sample[:, np.isfinite(sample).sum(axis=0) >= _LEAST_ROWS]
    if sample.size == 0 or np.nanmin(sample) < 0 or np.nanmax(sample) < _LEAST_HIGH_VALUE:
        return
    low, middle, high = np.nanquantile(sample, [0.05, 0.5, 0.95], axis=0)
    is_large = high >= _LEAST_HIGH_VALUE
    has_long_tail = is_large & (high - middle > _LONG_TAIL * (middle - low))
    # A few skewed columns among many ratings, such as income, are not what the source is.
    n_long = has_long_tail.sum()
    if n_long < _LEAST_COLUMNS or 2 * n_long <= is_large.sum() or 10 * n_long < np.sum(high > low):
        return
    which, how = "The predictors", "--embedding log1p"
    if data.source_of is not None:
        which += f" of {data.source_titles[source]}"
        how = 'embedding = "log1p" for that source in a study file (--config)'
    warn_user(
        f"{which} look like heavy-tailed counts, such as streamlines, so a few large values "
        f"outweigh the rest. Their logarithm often predicts better: try {how}."
    )
