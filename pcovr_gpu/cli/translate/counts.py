"""Suggest `--embedding log1p` where the predictors are counts with long tails."""

import math

import numpy as np

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io import Dataset

_MAX_SAMPLE_SIDE = 1000  # An evenly spread sample of this many rows and columns is enough to judge.
_MIN_OBSERVED_ROWS = 20  # With fewer values, a column's top twentieth is not even one of them.
_MIN_LARGE_VALUE = 10  # Ratings and counts that stay below this gain nothing from a logarithm.
# A tail is long if the 95th percentile is this many times further from the median than the 5th.
# That is so for log-normal values whose standard deviation is 0.76 on the log scale.
_LONG_TAIL_RATIO = 3.5
# A few skewed columns among many ratings, such as income, do not make a source one of counts.
_MIN_LONG_TAILED_COLUMNS = 5
_MAX_VARYING_PER_LONG_TAILED = 10  # At least a tenth of the columns that vary must have long tails.


def suggest_count_logarithm(data: Dataset, source: int) -> None:
    """Warn if most predictors of this source that reach large values have a long upper tail."""
    columns = np.flatnonzero(data.columns_of(source))
    columns = columns[:: math.ceil(len(columns) / _MAX_SAMPLE_SIDE)]
    rows = data.X[:: math.ceil(len(data.X) / _MAX_SAMPLE_SIDE)]
    sample = np.array([row[columns] for row in rows], dtype=np.float64)
    sample = sample[:, np.isfinite(sample).sum(axis=0) >= _MIN_OBSERVED_ROWS]
    if sample.size == 0 or np.nanmin(sample) < 0 or np.nanmax(sample) < _MIN_LARGE_VALUE:
        return
    low, median, high = np.nanquantile(sample, [0.05, 0.5, 0.95], axis=0)
    is_large = high >= _MIN_LARGE_VALUE
    n_long_tailed = np.sum(is_large & (high - median > _LONG_TAIL_RATIO * (median - low)))
    n_varying = np.sum(high > low)
    looks_like_counts = (
        n_long_tailed >= _MIN_LONG_TAILED_COLUMNS
        and n_long_tailed > is_large.sum() / 2
        and n_varying <= _MAX_VARYING_PER_LONG_TAILED * n_long_tailed
    )
    if not looks_like_counts:
        return
    predictors, advice = "The predictors", "--embedding log1p"
    if data.source_of is not None:  # There are several sources.
        predictors += f" of {data.source_titles[source]}"
        advice = 'embedding = "log1p" for that source in a study file (--config)'
    warn_user(
        f"{predictors} look like heavy-tailed counts, such as streamlines, so a few large values "
        f"outweigh the rest. Their logarithm often predicts better: try {advice}."
    )
