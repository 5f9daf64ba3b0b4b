"""Check that new subjects' predictors resemble those that a model was fitted to.

A model holds each predictor's training mean and SD. Other units change the SDs, and another order
of the columns or nodes changes which predictor has which mean. The thresholds leave room for an
ordinary new site, whose means lie about half an SD from the old ones.

A `part` is one fitted linear model. A predictor is "odd" if it seems, by itself, to be in other
units.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import scipy.stats

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.engine import NewRows, Part, as_in_training, backend_for
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.solver.data import invert_deviation, listed

_SITE_VARIANCE = 0.25  # of the shifts of an ordinary site's means, in training variances
_MAX_SD_RATIO = 2.5  # An ordinary site's SDs lie within this factor, apart from sampling error.
_CHANCE = 1e-3  # How often sampling error alone may pass a threshold.
_MIN_ROWS_FOR_SD = 5
_MAX_DISTANCE = 5  # for the median distance between new and training means, in training SDs
# The means can reveal another order only with this many predictors, and if an ordinary site's means
# are expected to correlate at least this strongly with the training means.
_MIN_PREDICTORS_FOR_ORDER, _MIN_EXPECTED_CORRELATION = 10, 0.5
_MIN_SHARE_OF_EXPECTED = 0.7  # of the squared expected correlation, which the observed must reach
_MIN_STANDARD_ERRORS = 3  # by which the correlation must also fall short
# If the new and old means correlate this much, the slope between them can reveal other units.
_MIN_CORRELATION_OF_RESCALED = 0.6
# A predictor is odd if its mean is off by more than the first number of SDs. The second number
# suffices if its SD has also grown or shrunk by more than the third number, as a factor.
_MAX_DISTANCE_OF_ONE, _MAX_DISTANCE_OF_RESCALED, _MAX_SD_RATIO_OF_ONE = 20, 3, 5
# Removing confounds should bring new rows nearer to the training means. The confounds are suspect
# if their removal multiplies `squared_distance` by the first number, or if they move an outcome by
# the second number of SDs.
_MAX_GROWTH_BY_CONFOUNDS, _MAX_EFFECT_ON_OUTCOMES = 1.5, 4
_FEW_COLUMNS = 0.2  # If a larger share of predictors is odd, the fault lies with their whole set.
_MAX_SHARE_OF_ODD = 0.005  # Among thousands of predictors, a few are odd at any site.


@dataclass(frozen=True, eq=False)
class _Moments:
    """The means and SDs (P,) of some predictors, in the training rows and in `n_rows` new ones."""

    old_mean: np.ndarray
    old_sd: np.ndarray
    new_mean: np.ndarray
    new_sd: np.ndarray
    n_rows: int

    def of_columns(self, columns: np.ndarray) -> "_Moments":
        old_mean, old_sd = self.old_mean[columns], self.old_sd[columns]
        return _Moments(old_mean, old_sd, self.new_mean[columns], self.new_sd[columns], self.n_rows)

    @property
    def distances(self) -> np.ndarray:
        """How far each new mean lies from the old, in training SDs."""
        return np.asarray(np.abs(self.new_mean - self.old_mean) / self.old_sd)

    @property
    def squared_distance(self) -> float:
        """The new rows' mean squared distance from the old mean, as a median over the predictors.

        Each predictor's distances are measured in its own training SD.
        """
        return float(np.median(self.distances**2 + (self.new_sd / self.old_sd) ** 2))

    @property
    def is_odd(self) -> np.ndarray:
        """A mask (P,) of the predictors that, each taken by itself, seem to be in other units."""
        is_odd = self.distances > _MAX_DISTANCE_OF_ONE
        if self.n_rows >= 2 * _MIN_ROWS_FOR_SD:
            ratios = self.new_sd / self.old_sd
            is_rescaled = (ratios > _MAX_SD_RATIO_OF_ONE) | (ratios * _MAX_SD_RATIO_OF_ONE < 1)
            is_odd |= is_rescaled & (self.distances > _MAX_DISTANCE_OF_RESCALED)
        return is_odd

    @property
    def sd_ratio(self) -> float:
        """The median ratio of the SDs, among predictors that vary. NaN if the rows are too few."""
        ratios = (self.new_sd / self.old_sd)[self.new_sd > 1e-6 * self.old_sd]
        return (
            float(np.median(ratios)) if self.n_rows >= _MIN_ROWS_FOR_SD and len(ratios) else np.nan
        )

    @property
    def correlation(self) -> float:
        """The correlation of the new means with the old, over the predictors."""
        if len(self.old_mean) < 3 or not (np.ptp(self.old_mean) and np.ptp(self.new_mean)):
            return np.nan
        return float(np.corrcoef(self.old_mean, self.new_mean)[0, 1])

    @property
    def expected_correlation(self) -> float:
        """What `correlation` would be at an ordinary site, or 0 if it can reveal nothing."""
        signal = np.var(self.old_mean)
        noise = np.mean(self.old_sd**2) * (_SITE_VARIANCE + 1 / self.n_rows)
        expected = math.sqrt(signal / (signal + noise))
        has_enough = len(self.old_mean) >= _MIN_PREDICTORS_FOR_ORDER
        return expected if has_enough and expected >= _MIN_EXPECTED_CORRELATION else 0.0


def check_resemblance(
    part: Part,
    new: NewRows,
    sources: Mapping[str, np.ndarray],
    names: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Compare `new` rows with the training rows of `part`, and warn of the likely cause of a gap.

    `sources` has the column numbers of each set of predictors that is judged by itself, and `names`
    names all predictors. The result has a row for each source, with any `problem` in words.
    """
    adjusted, unadjusted = _moments(part, new), None
    if part.confounds is not None and part.confounds.x_confound_coef is not None:
        unadjusted = _moments(replace(part, confounds=None), replace(new, confounds=None))
    records, blames_confounds = [], _is_effect_on_outcomes_too_large(part, new)
    for source, columns in sources.items():
        columns = columns[adjusted.old_sd[columns] > 0]
        if len(columns) == 0:
            continue
        moments = adjusted.of_columns(columns)
        labels = columns.tolist() if names is None else [repr(names[j]) for j in columns]
        problem = _problem_of(moments, labels)
        if unadjusted is not None:
            # The predictors as they were given show whether they or the confounds are at fault.
            given = unadjusted.of_columns(columns)
            if problem and (own_problem := _problem_of(given, labels)):
                moments, problem = given, own_problem
            elif moments.squared_distance > _MAX_GROWTH_BY_CONFOUNDS * given.squared_distance:
                problem, blames_confounds = "", True
        if problem:
            whose = f" of {source}" if len(sources) > 1 else ""
            warn_user(
                f"The new predictors{whose} are unlike those of the fit: {problem} Until that is "
                "mended, the predictions may mean nothing."
            )
        distance = float(np.median(moments.distances))
        records.append([source, moments.correlation, moments.sd_ratio, distance, problem])
    if blames_confounds:
        problem = _odd_confound(part, new)
        warn_user(f"The new confounds are unlike those of the fit: {problem}")
        for record in records:
            record[-1] = record[-1] or problem
    columns_of_table = ["source", "correlation_of_means", "sd_ratio", "distance", "problem"]
    return pd.DataFrame(records, columns=columns_of_table)


def _moments(part: Part, new: NewRows) -> _Moments:
    """Compute the new rows' means and SDs, after removing the effects of any confounds."""
    backend, n_rows = backend_for(part, new), new.X.shape[0]
    with backend.scope():
        X = as_in_training(part, new, backend, scaled=False)
        sums, squares = to_numpy(X.product_sums(backend.asarray(np.ones((n_rows, 1)))))[..., 0]
    variances = np.maximum(squares - sums**2 / n_rows, 0) / max(1, n_rows - 1)
    old_mean, old_sd = (to_numpy(a).astype(np.float64) for a in (part.x_mean, part.x_deviation))
    return _Moments(old_mean, old_sd, old_mean + sums / n_rows, np.sqrt(variances), n_rows)


def _is_effect_on_outcomes_too_large(part: Part, new: NewRows) -> bool:
    """Whether the new rows' confounds have a far larger effect on an outcome than is plausible."""
    removed = part.confounds
    if removed is None or removed.y_confound_coef is None:
        return False
    effects = new.centred_confounds(removed) @ to_numpy(removed.y_confound_coef).T
    # The model knows only the SD of what the confounds left, which is small if they explain most.
    # So the mean effect must also exceed the outcome's own mean, as it tends to if a confound is in
    # other units.
    limits = np.maximum(
        _MAX_EFFECT_ON_OUTCOMES * to_numpy(part.y_scale), np.abs(to_numpy(part.y_mean))
    )
    return bool(np.any(np.abs(effects.mean(axis=0)) > limits))


def _odd_confound(part: Part, new: NewRows) -> str:
    """Name the confound with the largest effects in the new rows, and say what follows."""
    removed = part.confounds
    assert removed is not None
    if removed.x_confound_coef is None:
        coef = to_numpy(removed.y_confound_coef) / to_numpy(part.y_scale)[:, None]
    else:
        scales = invert_deviation(to_numpy(part.x_deviation))
        coef = to_numpy(removed.x_confound_coef) * scales[:, None]
    sizes = np.linalg.norm(new.centred_confounds(removed), axis=0) * np.linalg.norm(coef, axis=0)
    return (
        f"{removed.coding.labels[int(np.argmax(sizes))]!r} seems to be in other units, or far "
        "outside its range in the training subjects. Removing it then distorts the data, which can "
        "ruin the predictions and inflate their correlation with the outcome."
    )


def _problem_of(moments: _Moments, labels: Sequence[object]) -> str:
    """Describe the likeliest cause of a gap between the old and the new, or return "" for none."""
    is_odd = moments.is_odd
    # One predictor in other units can spoil the correlation of the means, so a few are set aside.
    usual = moments.of_columns(~is_odd) if is_odd.mean() <= _FEW_COLUMNS else moments
    return _other_units(usual) or _other_order(usual) or _odd_columns(is_odd, labels)


def _other_units(moments: _Moments) -> str:
    """Describe a change of scale in most predictors, or return "" if there is none."""
    advice = "They are probably in other units, or were transformed in another way."
    if not np.isnan(ratio := moments.sd_ratio):
        n_free = moments.n_rows - 1
        low, high = np.sqrt(scipy.stats.chi2.ppf([_CHANCE, 1 - _CHANCE], n_free) / n_free)
        is_rearranged = _is_rearranged(moments) and _other_order(moments)
        if not low / _MAX_SD_RATIO <= ratio <= high * _MAX_SD_RATIO and not is_rearranged:
            return f"their SDs are about {ratio:.2g} times as large. {advice}"
    if moments.expected_correlation and moments.correlation >= _MIN_CORRELATION_OF_RESCALED:
        factor = moments.correlation * np.std(moments.new_mean) / np.std(moments.old_mean)
        if not 1 / _MAX_SD_RATIO**1.5 <= factor <= _MAX_SD_RATIO**1.5:
            return f"their means are about {factor:.2g} times as large. {advice}"
    distance = np.median(moments.distances)
    if distance > _MAX_DISTANCE and not _is_rearranged(moments):
        return f"they lie about {distance:,.0f} SDs from the training means. {advice}"
    return ""


def _is_rearranged(moments: _Moments) -> bool:
    """Whether the new means are the old ones in another order, as far as their sizes show."""
    sorted_gap = np.median(np.abs(np.sort(moments.new_mean) - np.sort(moments.old_mean)))
    return bool(3 * sorted_gap < np.median(np.abs(moments.new_mean - moments.old_mean)))


def _other_order(moments: _Moments) -> str:
    """Describe means that belong to other predictors, or return "" if they do not seem to."""
    expected, observed = moments.expected_correlation, moments.correlation
    advice = (
        "The nodes, edges or columns are probably in another order, or from another atlas. Check "
        "the order of the nodes, and for edges without names the triangle (--edge-order)."
    )
    if expected and observed < _MIN_SHARE_OF_EXPECTED * expected**2:
        shortfall = math.atanh(min(expected, 0.999)) - math.atanh(max(observed, -0.999))
        if shortfall * math.sqrt(len(moments.old_mean) - 3) > _MIN_STANDARD_ERRORS:
            return (
                f"their means correlate {observed:.2f} with the training means, where about "
                f"{expected:.2f} or more is usual. {advice}"
            )
    if np.median(moments.distances) > _MAX_DISTANCE and _is_rearranged(moments):
        return f"most have about the mean that another predictor had. {advice}"
    return ""


def _odd_columns(is_odd: np.ndarray, labels: Sequence[object]) -> str:
    """Describe single predictors that seem to be in other units, or return "" if there are none."""
    if is_odd.sum() <= _MAX_SHARE_OF_ODD * len(is_odd):
        return ""
    odd = listed("predictor", list(compress(labels, is_odd)))
    return (
        f"the {odd} {'lies' if is_odd.sum() == 1 else 'lie'} far outside the training values. "
        "Check the units, and look for codes of missing values."
    )
