"""Intervals for the outcomes of new subjects, from the errors in held-out ones.

A band is a set of held-out subjects with similar predictions. `tail` is the share of the subjects
that an interval leaves out on each side, such as 0.05 for a 90% interval.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.stats

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import (
    as_dense,
    column_names,
    loaded_frame,
    parameters,
    places_by_name,
)
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy import centred_within, check_confidence
from pcovr_gpu.inference.cohorts.errors import HeldOutErrors, OutcomeErrors

Width = Literal["constant", "varying"]

_ROUNDING_SLACK = 1e-9  # keeps rounding errors from pushing a whole number to its neighbour
_N_BANDS = 5  # Varying widths are measured in at most this many bands of the predictions.
_MIN_ROWS_PER_TAIL = 2  # A band needs this many subjects beyond each limit, for it to be steady.
# Groups of at most this many persons on average are families. The held-out subjects then come from
# so many families that their errors also hold for a new family.
_LARGEST_FAMILY = 6
# An interval of constant width draws a warning if its coverage in some band falls this far short of
# the confidence, and that shortfall is significant at this level.
_MAX_SHORTFALL, _SIGNIFICANCE_LEVEL = 0.05, 0.01
# A warning is due if a new site needs an interval this many times as wide. An interval that was
# meant to cover 90% then covers about 83% there.
_MAX_WIDENING_FOR_SITES = 1.2


@dataclass(frozen=True)
class IntervalRule:
    """Which prediction intervals to make, as `prediction_intervals` takes it."""

    confidence: float = 0.9
    new_group: bool = False
    width: str = "constant"

    def promise(self, errors: HeldOutErrors) -> str:
        """Say whom the intervals that come from these `errors` are meant to cover."""
        who = "like those of the training study, from the same sites"
        if self.new_group and not _has_sites(errors.of_outcome(0)):
            who = "in a new group like those that the training study held out"
        elif self.new_group:
            who = "at a new site, on average over such sites"
        where = "on average over high and low predictions"
        if self.width == "varying":
            where = "for high and low predictions alike"
        return f"{100 * self.confidence:g}% of subjects {who}, and {where}"


def prediction_intervals(
    held_out: Any,
    predicted: Any,
    *,
    confidence: float = 0.9,
    new_group: bool = False,
    width: Width = "constant",
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper limits for new subjects' outcomes.

    They add quantiles of held-out residuals to each prediction, as conformal prediction does. By
    default they cover the share `confidence` of new subjects, if those are like the study's and
    from the same sites. That holds on average, and not for high and low predictions separately. A
    warning says if the study shows that they would fall short at a new site, or for some of the
    predictions.

    Parameters
    ----------
    held_out : Evaluation, or array (N,), (N, Q) or (repeats, N, Q)
        The result of `evaluate`, or held-out residuals.
    predicted : array (n,) or (n, Q)
        Predictions from the same model, fitted to all rows. Named columns are joined to the
        outcomes by name.
    confidence : float, default 0.9
        The share of subjects to cover.
    new_group : bool, default False
        Whether the limits are to hold at a new site, on average over such sites. This needs an
        evaluation with the sites as `groups`. The fewer they were, the wider are the limits.
    width : "constant" or "varying", default "constant"
        "varying" takes the residuals of subjects with a similar prediction, so the limits hold for
        high and low predictions alike. This needs an evaluation, of 80 subjects or more for 90%.

    Returns
    -------
    lower, upper : array
        The limits, shaped like `predicted` and in NumPy.

    Examples
    --------
    >>> prediction_intervals(np.arange(-19, 20), [100.0])
    (array([82.]), array([118.]))
    """
    errors, predicted = HeldOutErrors.of(held_out), loaded_frame(as_dense(predicted))
    centres, n_outcomes = to_numpy(predicted).astype(np.float64), errors.residuals.shape[-1]
    outcomes = places_by_name(column_names(predicted), errors.targets, "predicted")
    if outcomes is None:
        outcomes = np.arange(n_outcomes)
    if math.prod(centres.shape[1:]) != len(outcomes):
        raise ValueError(
            f"predicted has shape {centres.shape}, but the residuals are of {n_outcomes} outcomes."
        )
    columns = centres.reshape(-1, len(outcomes))
    lower, upper = interval_limits(
        errors, outcomes, columns, IntervalRule(confidence, new_group, width)
    )
    shape = centres.shape or (1,)
    return lower.reshape(shape), upper.reshape(shape)


def interval_limits(
    errors: HeldOutErrors,
    outcomes: np.ndarray,
    predicted: np.ndarray,
    rule: IntervalRule,
) -> np.ndarray:
    """Return the limits (2, n, k) for the `predicted` values (n, k) of these `outcomes` (k,)."""
    tail, new_group, width = (1 - check_confidence(rule.confidence)) / 2, rule.new_group, rule.width
    parameters.one_of("width", width, ("constant", "varying"))
    if parameters.flag("new_group", new_group) and errors.groups is None:
        raise ValueError(
            "Intervals for a new site need to know how the errors differ between sites. Evaluate "
            "the model with the sites as its groups (groups=, --groups), and use that result."
        )
    if width == "varying" and errors.predictions is None:
        raise ValueError(
            "Intervals of varying width need the held-out predictions beside their residuals. Pass "
            "the result of evaluate, or for the command, fit the model again."
        )
    limits = np.empty((2, *predicted.shape))
    for k, q in enumerate(outcomes):
        own, centres = errors.of_outcome(q), predicted[:, k]
        offsets = _offsets(own, centres, tail, width)
        name = "the outcome" if errors.targets is None else repr(errors.targets[q])
        if width == "constant":
            _warn_of_uneven_coverage(own, tail, name)
        if _has_sites(own):
            wider = _offsets_at_new_site(own, centres, tail, width)
            if new_group:
                offsets = np.array([np.fmin(offsets[0], wider[0]), np.fmax(offsets[1], wider[1])])
            else:
                _warn_of_few_sites(own, tail, name)
        elif new_group and k == 0:
            warn_user(
                "The groups that the study held out are as small as families, so these intervals "
                "hold for a new such group, and were not widened. If the groups lie within sites, "
                "the intervals can fail badly at a new site. For that, evaluate the model with the "
                "sites as its groups (groups=, --groups)."
            )
        limits[:, :, k] = centres + offsets
    return limits


def _offsets(errors: OutcomeErrors, centres: np.ndarray, tail: float, width: str) -> np.ndarray:
    """Return what to add (2, n) to the predictions `centres` (n,) for the two limits."""
    if width == "constant":
        quantiles = _conformal_quantiles(errors.residuals, errors.n_repeats, tail)
        return np.tile(quantiles[:, None], len(centres))
    assert errors.predictions is not None
    bands = _bands(errors, tail)
    if len(bands) < 2:
        raise ValueError(
            f"A {1 - 2 * tail:.4g} interval of varying width needs at least "
            f"{2 * _rows_per_band(tail)} held-out subjects, but there are {errors.n_subjects}. "
            "Use a constant width, or lower the confidence."
        )
    knots = np.array([np.median(errors.predictions[rows]) for rows in bands])
    quantiles = np.array(
        [_conformal_quantiles(errors.residuals[rows], errors.n_repeats, tail) for rows in bands]
    )
    return np.array(
        [
            _through(knots, quantiles[:, 0], centres, -1),
            _through(knots, quantiles[:, 1], centres, 1),
        ]
    )


def _through(knots: np.ndarray, values: np.ndarray, points: np.ndarray, side: int) -> np.ndarray:
    """Read a limit at `points`, on the broken line through the bands' `values` at their `knots`.

    A knot is a band's median prediction. Beyond the outer knots, the line follows its overall slope
    if that widens the interval, and is otherwise flat. `side` is -1 for a lower limit, and 1 for an
    upper one.
    """
    slope = np.polyfit(knots - knots[0], values, 1)[0] if knots[-1] > knots[0] else 0.0
    beyond = points - np.clip(points, knots[0], knots[-1])
    return np.asarray(np.interp(points, knots, values) + side * np.fmax(side * slope * beyond, 0))


def _rows_per_band(tail: float) -> int:
    """Count the subjects that a band needs, for limits that leave the share `tail` on each side."""
    return math.ceil(_MIN_ROWS_PER_TAIL / tail - _ROUNDING_SLACK)


def _bands(errors: OutcomeErrors, tail: float) -> list[np.ndarray]:
    """Split the rows into bands of equal size, from the lowest predictions to the highest."""
    assert errors.predictions is not None
    n_bands = min(_N_BANDS, max(1, errors.n_subjects // _rows_per_band(tail)))
    return np.array_split(np.argsort(errors.predictions, kind="stable"), n_bands)


def _conformal_quantiles(residuals: np.ndarray, n_repeats: int, tail: float) -> np.ndarray:
    """Return the two `residuals` (n,) that cut off the share `tail` of the subjects at each end."""
    ordered, n_subjects = np.sort(residuals), len(residuals) // n_repeats
    rank = math.floor(tail * (n_subjects + 1) + _ROUNDING_SLACK) * n_repeats
    if rank == 0:
        n_needed = math.ceil(1 / tail - 1 - _ROUNDING_SLACK)
        raise ValueError(
            f"A {1 - 2 * tail:.4g} interval needs at least {n_needed} "
            f"held-out subjects, but there are {n_subjects}. Lower the confidence."
        )
    return ordered[[rank - 1, -rank]]


def _has_sites(errors: OutcomeErrors) -> bool:
    """Whether there are several groups, which are too large to be persons or families."""
    if errors.groups is None:
        return False
    n_persons = errors.n_subjects / errors.scans_per_person
    return 1 < len(np.unique(errors.groups)) < n_persons / _LARGEST_FAMILY


def _site_means(errors: OutcomeErrors) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean residual of each site, and the number of its persons."""
    assert errors.groups is not None
    codes = np.unique(errors.groups, return_inverse=True)[1]
    counts = np.bincount(codes)
    n_persons = counts / (errors.n_repeats * errors.scans_per_person)
    return np.bincount(codes, errors.residuals) / counts, n_persons


def _within_sites(errors: OutcomeErrors) -> OutcomeErrors:
    """Take each site's mean error out of its residuals."""
    assert errors.groups is not None
    return errors._replace(residuals=centred_within(errors.residuals, errors.groups))


def _offsets_at_new_site(
    errors: OutcomeErrors, centres: np.ndarray, tail: float, width: str
) -> np.ndarray:
    """Do as `_offsets`, for subjects whose site has a mean error of its own.

    The spread within sites is known well. The spread of the sites' means rests on only a few sites,
    so it gets a t quantile. The two add as independent errors do (Banerjee 1961).
    """
    means = _site_means(errors)[0]
    of_site = scipy.stats.t.isf(tail, len(means) - 1) * math.sqrt(np.mean(means**2))
    lower, upper = _offsets(_within_sites(errors), centres, tail, width)
    half_width = np.hypot((upper - lower) / 2, of_site)
    return (upper + lower) / 2 + np.array([-half_width, half_width])


def _warn_of_few_sites(errors: OutcomeErrors, tail: float, name: str) -> None:
    """Warn if the sites differ in their errors, and are too few to stand for a new one."""
    means, sizes = _site_means(errors)
    inside = np.var(_within_sites(errors).residuals)
    # Without differences, each site's squared mean times its size is about the variance inside.
    differ = sizes @ means**2 > inside * scipy.stats.chi2.isf(_SIGNIFICANCE_LEVEL, len(means))
    plain, wide = (
        np.ptp(offsets(errors, np.zeros(1), tail, "constant"))
        for offsets in (_offsets, _offsets_at_new_site)
    )
    if differ and wide > _MAX_WIDENING_FOR_SITES * plain:
        warn_user(
            f"The errors in {name} differ between the study's {len(means)} groups, which are too "
            "few to show how far off a new site can be. So these intervals can cover fewer than "
            f"{1 - 2 * tail:.0%} there. For a new site, use new_group=True (--new-group)."
        )


def _warn_of_uneven_coverage(errors: OutcomeErrors, tail: float, name: str) -> None:
    """Warn if limits of constant width miss too many of the held-out subjects in some band."""
    if (predictions := errors.predictions) is None or len(bands := _bands(errors, tail)) < 2:
        return
    if _has_sites(errors):  # A whole site's shift could be mistaken for poor coverage in a band.
        errors = _within_sites(errors)
    lower, upper = _conformal_quantiles(errors.residuals, errors.n_repeats, tail)
    is_covered = (lower <= errors.residuals) & (errors.residuals <= upper)
    shares = [is_covered[rows].mean() for rows in bands]
    worst, promised = int(np.argmin(shares)), 1 - 2 * tail
    n_persons = round(len(bands[worst]) / (errors.n_repeats * errors.scans_per_person))
    p = scipy.stats.binom.cdf(round(shares[worst] * n_persons), n_persons, promised)
    if shares[worst] < promised - _MAX_SHORTFALL and p <= _SIGNIFICANCE_LEVEL / len(bands):
        low, high = predictions[bands[worst][[0, -1]]]
        warn_user(
            f"The errors in {name} change with the prediction. In the training study, intervals of "
            f"one width cover only {shares[worst]:.0%} of the held-out subjects who were predicted "
            f"at {low:.3g} to {high:.3g}, not {promised:.0%}. For limits that follow the errors, "
            "use width='varying' (--interval-width varying)."
        )
