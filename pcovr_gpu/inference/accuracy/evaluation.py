"""Repeated nested cross-validation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators import chosen_settings
from pcovr_gpu.estimators.checks import (
    TrainingData,
    check_positive,
    class_codes,
    loaded_frame,
    row_labels,
)
from pcovr_gpu.estimators.engine import Predicted
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy.blocks import HeldOutBlocks
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.regression_metrics import measure
from pcovr_gpu.inference.accuracy.regression_result import Evaluation
from pcovr_gpu.inference.accuracy.within_levels import auc_within_confounds
from pcovr_gpu.inference.design import OuterFolds, Study, StudyJob, make_study
from pcovr_gpu.inference.running import Runner, State
from pcovr_gpu.solver.data import Fold

_SETTINGS = ("alpha", "lam", "ridge", "adaptive", "n_components")


def evaluate(
    model: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = 10,
    repeats: int = 1,
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    pos_label: Any = None,
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Evaluation:
    """Measure accuracy in subjects that the model has not seen, with all tuning inside each fold.

    A classifier gets stratified folds, and its confounds are removed from X only.

    Parameters
    ----------
    model : estimator
        Any scikit-learn regressor, classifier or pipeline. It is copied, and not changed. A
        pipeline that ends in one of this library's estimators passes the groups and confounds on to
        it.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
        ``partial_outcomes=True``.
    cv : int, splitter or list of (train, test) row numbers, default 10
        The outer folds, which must hold every row out once in each repeat. The model's own `cv`
        gives the inner ones.
    repeats : int, default 1
        How often to draw the outer folds anew, if `cv` is a number.
    groups : array (N,), optional
        A label for each row, such as its family or site. Rows of one group stay together in every
        fold and resample.
    confounds : array or data frame (N, C), optional
        What to regress out, using only the training rows of each fold. Text and pandas categories
        are categorical, and a level that the training rows lack gets their average. A sparse matrix
        is taken as its dense form.
    deconfound : "both", "x" or "y", default "both"
        Whether the confounds are removed from the predictors, the outcomes, or both.
    pos_label : label, optional
        The class that a classifier's sensitivity and ROC curve refer to. Of two classes, by
        default the one that sorts last.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. None draws one.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same.
    checkpoint : str or path, optional
        A file from which the same call resumes after an interruption.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    Evaluation or ClassifierEvaluation
        The held-out predictions, with their R² or AUC and further tables.

    Examples
    --------
    >>> from pcovr_gpu import PcovRnnpCV
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 2, vaf=0.9)
    >>> evaluate(PcovRnnpCV(), study.X, study.Y, cv=5).r2.shape
    (2,)
    """
    X, y = loaded_frame(X), loaded_frame(y)
    runner = Runner(client, progress)
    study = make_study(model, X, y, groups, confounds, deconfound, random_state, runner)
    pos_label = check_positive(pos_label, study.classes)
    result = evaluate_study(study, study.outer_folds(cv, repeats), checkpoint, pos_label)
    index = row_labels(X)
    return replace(result, index=row_labels(y) if index is None else index)


def evaluate_study(
    study: Study, folds: OuterFolds, checkpoint: StrPath | None = None, pos_label: Any = None
) -> Evaluation:
    job = (HeldOutJob if study.classes is None else _ClassifierJob)(study, folds)
    result = job.result(study.runner.run(job, checkpoint))
    if not isinstance(result, ClassifierEvaluation):
        return result
    _warn_if_few_are_compared(result)
    return replace(result, pos_label=pos_label, auc_within=auc_within_confounds(result, study.data))


def _warn_if_few_are_compared(result: ClassifierEvaluation) -> None:
    """The AUC compares subjects within a fold, so a fold of one class adds nothing to it."""
    folds = [result.fold_of[0] == number for number in np.unique(result.fold_of[0])]
    mixed = [rows for rows in folds if np.ptp(result.indicators[rows], axis=0).any()]
    if 0 < (count := int(np.sum(mixed))) < len(result.indicators) / 2:
        warn_user(
            f"Only {len(mixed)} of the {len(folds)} folds hold more than one class, so the AUC "
            f"rests on {count:,} of the {len(result.indicators):,} subjects. Use fewer folds."
        )
        return
    codes = class_codes(result.indicators)
    compared, counts = (
        np.bincount(codes, np.sum(mixed, axis=0) * np.ones(len(codes))),
        np.bincount(codes),
    )
    if mixed and np.min(compared / counts) < 0.5:
        k = int(np.argmin(compared / counts))
        warn_user(
            f"Folds that hold one class add nothing, so the AUC rests on {compared[k]:.0f} of the "
            f"{counts[k]:,} subjects of the class {result.classes.tolist()[k]!r}. Use fewer folds."
        )


class HeldOutJob(StudyJob):
    """One task for each outer fold."""

    title = "Outer folds"

    def __init__(self, study: Study, folds: OuterFolds) -> None:
        self.study, self.outer, self.folds = study, folds, folds.numbered
        self.n_repeats, self.n_tasks = len(folds.repeats), len(self.folds)
        self.n_together = study.fits_per_pass() if study.runner.client is None else 1

    def is_as_in_format_1(self) -> bool:
        trains = (fold.train for _, _, fold in self.folds)
        return self.study.classes is None and self.tunes_as_in_format_1(trains)

    def identity(self) -> tuple[Any, ...]:
        return self.outer.identity

    def start(self) -> State:
        shape = self.n_repeats, *self.study.Y.shape
        state = {name: np.full(shape, np.nan) for name in ("observed", "predictions", "baseline")}
        return state | {"settings": np.full((self.n_tasks, shape[-1], len(_SETTINGS)), np.nan)}

    def run(self, index: int) -> State:
        study, fold = self.study, self.folds[index][2]
        bound = study.bind(fold.train)
        found = bound.hold_out(study.Y, fold.test)
        study.keep(fold.train, bound)
        settings = chosen_settings(found.fit, _SETTINGS, len(study.targets))
        return self._of_fold(found, bound.data, fold) | {"settings": settings} | _of_blocks(found)

    def _of_fold(self, found: Predicted, data: TrainingData, fold: Fold) -> State:
        Y = self.study.Y
        return {
            "observed": data.without_confounds(Y)[fold.test],
            "predictions": found.values,
            "baseline": np.nanmean(Y[fold.train], axis=0) + data.effect(Y)[fold.test],
        }

    def merge(self, state: State, index: int, result: State) -> State:
        repeat, _, fold = self.folds[index]
        for name, values in result.items():  # only a fit tells whether there are blocks
            is_of_fold = name in ("settings", "block_names", "block_weights")
            size = (self.n_tasks,) if is_of_fold else (self.n_repeats, len(self.study.Y))
            shape = *size, *values.shape[1 - is_of_fold :]
            state.setdefault(name, np.zeros(shape, values.dtype))
            state[name][index if is_of_fold else (repeat, fold.test)] = values
        return state

    def result(self, state: State) -> Evaluation:
        study, baseline = self.study, None
        if study.data.confounds is not None:
            raw = np.broadcast_to(study.Y, state["baseline"].shape)
            baseline = measure("r2", raw, state["baseline"]).mean(axis=0)
        return Evaluation(
            observed=state["observed"],
            predictions=state["predictions"],
            confounds_r2=baseline,
            r2=measure("r2", state["observed"], state["predictions"]).mean(axis=0),
            predicts_the_mean=_predicts_the_mean(self, state),
            **self._design(state),
        )

    def _design(self, state: State) -> dict[str, Any]:
        fold_of = np.empty((self.n_repeats, len(self.study.Y)), dtype=int)
        for repeat, number, fold in self.folds:
            fold_of[repeat, fold.test] = number
        settings = _settings_table(self, state["settings"])
        shared: dict[str, Any] = {"targets": self.study.targets, "groups": self.study.data.groups}
        if "block_names" in state:
            alone, without = np.moveaxis(state["by_block"], (2, 3), (0, 1))
            names = state["block_names"][0].tolist()
            shared["blocks"] = HeldOutBlocks(names, state["block_weights"], alone, without)
        return shared | {"fold_of": fold_of, "settings": settings}


class _ClassifierJob(HeldOutJob):
    def is_as_without_code_digest(self) -> bool:
        return not self.calibrates_many_classes and super().is_as_without_code_digest()

    def start(self) -> State:
        assert self.study.classes is not None
        (n_rows, n_values), n_classes = self.study.Y.shape, len(self.study.classes)
        widths = {"values": n_values, "probabilities": n_classes, "shares": n_classes, "codes": 1}
        state = {name: np.full((self.n_repeats, n_rows, k), np.nan) for name, k in widths.items()}
        return state | {"settings": np.full((self.n_tasks, 1, len(_SETTINGS)), np.nan)}

    def _of_fold(self, found: Predicted, data: TrainingData, fold: Fold) -> State:
        assert found.probabilities is not None
        assert found.codes is not None
        return {
            "values": found.values,
            "probabilities": found.probabilities,
            "shares": np.bincount(class_codes(self.study.Y)[fold.train]) / len(fold.train),
            "codes": found.codes[:, None],
        }

    def result(self, state: State) -> Evaluation:
        classes = self.study.classes
        assert classes is not None
        predicted = classes[state["codes"].astype(int)]
        observed = np.tile(classes[class_codes(self.study.Y), None], (self.n_repeats, 1, 1))
        r2 = np.full(1, np.nan)
        if classes.dtype.kind in "biuf":  # of the labels as numbers, which programs may rely on
            r2 = measure("r2", observed.astype(float), predicted.astype(float)).mean(axis=0)
        return ClassifierEvaluation(
            observed=observed,
            predictions=predicted,
            confounds_r2=None,
            r2=r2,
            classes=classes,
            decision_values=state["values"],
            probabilities=state["probabilities"],
            training_shares=state["shares"],
            **self._design(state),
        )


def _of_blocks(found: Predicted) -> State:
    if (own := found.by_block) is None:
        return {}
    values = np.moveaxis(own.values, 2, 0)
    return {"block_names": np.array(own.names), "block_weights": own.weights, "by_block": values}


def _predicts_the_mean(job: HeldOutJob, state: State) -> np.ndarray:
    """(Q,): most folds kept no component, or the folds' means outweigh what the model adds."""
    means = np.empty(state["predictions"].shape)
    for repeat, _, fold in job.folds:
        means[repeat, fold.test] = np.nanmean(job.study.Y[fold.train], axis=0)
    added = np.var(state["predictions"] - means, axis=(0, 1))
    is_empty = state["settings"][..., _SETTINGS.index("n_components")] == 0
    return np.asarray((added <= np.var(means, axis=(0, 1))) | (is_empty.mean(axis=0) > 0.5))


def _settings_table(job: HeldOutJob, settings: np.ndarray) -> pd.DataFrame:
    keys = [(repeat, k, name) for repeat, k, _ in job.folds for name in job.study.targets]
    table = pd.DataFrame(keys, columns=["repeat", "fold", "outcome"])
    table[list(_SETTINGS)] = settings.reshape(len(keys), -1)
    return table.dropna(axis=1, how="all")
