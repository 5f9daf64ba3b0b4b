"""The calibration and validation protocol of the method's authors."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupShuffleSplit

from pcovr_gpu.estimators.checks import (
    loaded_frame,
    make_folds,
    parameters,
    row_labels,
    warn_if_misaligned,
)
from pcovr_gpu.inference.accuracy.evaluation import HeldOutJob
from pcovr_gpu.inference.accuracy.metrics import measure
from pcovr_gpu.inference.design import Study, checked_folds, make_study
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.solver.data import Fold


def calibrate_and_validate(
    model: Any,
    X: Any,
    y: Any,
    *,
    calibration: Any = 0.6,
    cv: int = 10,
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Cross-validate within a calibration sample, then fit to all of it and predict the rest.

    This is the protocol of the method's authors. It splits the subjects in two: the calibration
    sample is used to build the model, and the rest, the validation sample, only to test it.

    Parameters
    ----------
    model : estimator
        Any scikit-learn regressor or pipeline. It is copied, and not changed.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
    calibration : float, row numbers or mask, default 0.6
        The share of the rows (of the groups, if given) to calibrate on, or the rows themselves.
    cv : int, default 10
        The number of folds within the calibration sample.
    groups : array (N,), optional
        A label for each row, such as its family or site. Rows of one group stay together in every
        fold and resample.
    persons : array (N,), optional
        Whose scan each row is, if some persons have several. A person's scans stay together in
        every fold, resample and permutation, and if there are `groups`, they must all be in the
        same one. List each person's scans in the order of their visits.
    confounds : array or data frame (N, C), optional
        The variables whose effects are removed. The effects are estimated from each fold's training
        rows alone. Text is taken as categories, and a category that those rows lack gets the
        average effect. A sparse matrix is taken as its dense form.
    deconfound : "both", "x" or "y", default "both"
        Whether the confounds are removed from the predictors, the outcomes, or both.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. With None, a new seed is drawn each time.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same, unless a fit iterates. Then they
        agree within the limits that the manual gives for the iterative route.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    DataFrame
        A row for each outcome, with the folds' mean R² and its SD, and the validation R². An
        outcome is `predictable` if that mean exceeds the SD, and `replicable` if it is predictable
        and the validation R² lies within one SD of the mean.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> pc.calibrate_and_validate(model, study.X, study.Y, cv=3)["predictable"].tolist()
    [True, True]
    """
    X, y, groups, confounds = map(loaded_frame, (X, y, groups, confounds))
    calibration = loaded_frame(calibration)
    runner = Runner(client, progress)
    study = make_study(
        model,
        X,
        y,
        groups,
        confounds,
        deconfound,
        random_state,
        runner,
        needs="numeric predictions",
        persons=persons,
    )
    if row_labels(calibration) is not None and np.asarray(calibration).dtype == bool:
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds, calibration=calibration)
    return replicate_study(study, calibration, cv)


def replicate_study(study: Study, calibration: Any, cv: int) -> pd.DataFrame:
    """Do the work of `calibrate_and_validate`, for a study that is already checked."""
    split = _calibration_split(study, calibration)
    cv = parameters.integer("cv", cv, 2)
    # These folds number their rows within the calibration sample, but the job needs X's numbers.
    relative_folds = make_folds(cv, study.Y, study.data.groups, split.train, study.seed)
    folds = [Fold(split.train[fold.train], split.train[fold.test]) for fold in relative_folds]
    # The validation sample is run as one more fold, so every row is held out once.
    job = HeldOutJob(study, checked_folds(study.method, study.data, [[*folds, split]]))
    state = study.runner.run(job)

    observed, predictions = state["observed"][0], state["predictions"][0]
    fold_r2 = [measure("r2", observed[fold.test], predictions[fold.test]) for fold in folds]
    validation_r2 = measure("r2", observed[split.test], predictions[split.test])
    mean, sd = np.mean(fold_r2, axis=0), np.std(fold_r2, axis=0, ddof=1)
    is_undefined = np.isnan(mean + validation_r2)
    if is_undefined.any():
        name = study.data.y.label(int(np.argmax(is_undefined)))
        raise ValueError(
            f"y is constant in {name} in a held-out fold, so its R² is undefined. Lower cv."
        )
    is_predictable = mean > sd
    return pd.DataFrame(
        {
            "outcome": study.targets,
            "calibration_r2": mean,
            "calibration_sd": sd,
            "validation_r2": validation_r2,
            "predictable": is_predictable,
            "replicable": is_predictable & (np.abs(validation_r2 - mean) <= sd),
        }
    )


def _calibration_split(study: Study, calibration: Any) -> Fold:
    """Return a fold that trains on the calibration sample and tests on the validation sample."""
    rows = np.arange(len(study.Y))
    calibration = parameters.on_host(calibration)
    allowed = "a share between 0 and 1, or the numbers of some but not all rows"
    if isinstance(calibration, Real):
        if not 0 < float(calibration) < 1:
            parameters.refuse("calibration", allowed, calibration)
        splitter = GroupShuffleSplit(1, train_size=calibration, random_state=study.seed)
        groups = rows if study.data.groups is None else study.data.groups
        return Fold(*next(splitter.split(rows, groups=groups)))
    selection = np.asarray(calibration)
    if selection.ndim == 0:  # NumPy wraps what it cannot read, such as a sparse matrix, as 0-D.
        parameters.refuse("calibration", allowed, calibration)
    train = np.flatnonzero(selection) if selection.dtype == bool else np.unique(selection)
    test = np.setdiff1d(rows, train)
    if len(test) == 0 or len(test) + len(train) != len(rows):
        parameters.refuse("calibration", allowed, calibration)
    return make_folds([(train, test)], study.Y, study.data.groups, rows, None)[0]
