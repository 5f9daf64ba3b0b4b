"""Repeated nested cross-validation."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import IndividualModels
from pcovr_gpu.estimators.checks import class_codes
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.foreign import make_refitter
from pcovr_gpu.inference.accuracy.regression_metrics import measure
from pcovr_gpu.inference.accuracy.regression_result import Evaluation
from pcovr_gpu.inference.design import Study, make_study
from pcovr_gpu.inference.running import Job, State, run_job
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
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Evaluation:
    """Out-of-sample accuracy of any scikit-learn model, with all its tuning inside each fold.

    A classifier gets stratified folds and a `ClassifierEvaluation`. Its confounds leave X only.

    Parameters
    ----------
    cv : int, a splitter, or a list of (train, test) row numbers
        The outer folds. The model's own `cv` gives the inner ones.
    groups : a label for each row, optional
        Families or sites, which stay whole in both loops.
    confounds : array or DataFrame, optional
        Regressed out of "x", "y" or "both", as `deconfound` says, using training rows only: in
        the inner folds too for this library's models. Text and pandas categories are
        categorical. A level unseen in training gets the average.
    client : distributed.Client, optional
    checkpoint : path, optional
        A file that lets an interrupted call resume.

    Examples
    --------
    >>> from pcovr_gpu import PcovRnnpCV
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 2, vaf=0.9)
    >>> evaluate(PcovRnnpCV(), study.X, study.Y, cv=5).r2.shape
    (2,)
    """
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    splits = study.outer_splits(cv, repeats)
    job = (HeldOutJob if study.classes is None else _ClassifierJob)(study, splits)
    state = run_job(job, client=client, checkpoint=checkpoint, progress=progress)
    return job.result(state)


def number_folds(study: Study, splits: list[list[Fold]]) -> list[tuple[int, int, Fold]]:
    """(repeat, number, fold) for every outer fold, once each is known to be usable."""
    study.check_folds([fold for folds in splits for fold in folds])
    for folds in splits if study.classes is not None else ():
        _require_pairs(study, folds)
    return [(r, k, fold) for r, folds in enumerate(splits) for k, fold in enumerate(folds)]


def _require_pairs(study: Study, folds: list[Fold]) -> None:
    is_mixed = np.any([np.ptp(study.Y[fold.test], axis=0) > 0 for fold in folds], axis=0)
    if not is_mixed.all():
        raise ValueError(
            f"No fold holds out {study.output_names[np.argmin(is_mixed)]!r} together with another "
            "class, and the AUC compares rows only within a fold. Use fewer and larger folds."
        )


class HeldOutJob(Job):
    """One task for each outer fold."""

    title = "Outer folds"

    def __init__(self, study: Study, splits: list[list[Fold]]) -> None:
        self.study, self.n_repeats, self.folds = study, len(splits), number_folds(study, splits)
        self.n_tasks = len(self.folds)

    def is_as_in_format_1(self) -> bool:
        return self.study.tunes_as_in_format_1(fold.train for _, _, fold in self.folds)

    def identity(self) -> tuple[Any, ...]:
        return tuple((repeat, fold.train, fold.test) for repeat, _, fold in self.folds)

    def start(self) -> State:
        shape = self.n_repeats, *self.study.Y.shape
        state = {name: np.full(shape, np.nan) for name in ("observed", "predictions", "baseline")}
        return state | {"settings": np.full((self.n_tasks, shape[-1], len(_SETTINGS)), np.nan)}

    def run(self, index: int) -> State:
        study, fold, Y = self.study, self.folds[index][2], self.study.Y
        model, predictions = make_refitter(study, fold).fit_and_predict(Y)
        return {
            "observed": study.outcomes(Y, fold.train)[fold.test],
            "predictions": predictions,
            "baseline": np.nanmean(Y[fold.train], axis=0) + study.effect(Y, fold.train)[fold.test],
            "settings": _chosen_settings(model, Y.shape[1]),
        }

    def merge(self, state: State, index: int, result: State) -> State:
        repeat, _, fold = self.folds[index]
        for name in result.keys() - {"settings"}:
            state[name][repeat, fold.test] = result[name]
        state["settings"][index] = result["settings"]
        return state

    def result(self, state: State) -> Evaluation:
        study, baseline = self.study, None
        if study.confounds is not None:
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
        shared = {"targets": self.study.targets, "groups": self.study.groups}
        return shared | {"fold_of": fold_of, "settings": settings}


class _ClassifierJob(HeldOutJob):
    def is_as_in_format_1(self) -> bool:
        return False

    def start(self) -> State:
        assert self.study.classes is not None
        (n_rows, n_values), n_classes = self.study.Y.shape, len(self.study.classes)
        widths = {"values": n_values, "probabilities": n_classes, "shares": n_classes, "codes": 1}
        state = {name: np.full((self.n_repeats, n_rows, k), np.nan) for name, k in widths.items()}
        return state | {"settings": np.full((self.n_tasks, 1, len(_SETTINGS)), np.nan)}

    def run(self, index: int) -> State:
        fold = self.folds[index][2]
        model, values, probabilities, codes = make_refitter(self.study, fold).classify()
        return {
            "values": values,
            "probabilities": probabilities,
            "shares": np.bincount(class_codes(self.study.Y)[fold.train]) / len(fold.train),
            "codes": codes[:, None],
            "settings": _chosen_settings(model, 1),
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


def _predicts_the_mean(job: HeldOutJob, state: State) -> np.ndarray:
    """(Q,): most folds kept no component, or the folds' means outweigh what the model adds."""
    means = np.empty(state["predictions"].shape)
    for repeat, _, fold in job.folds:
        means[repeat, fold.test] = np.nanmean(job.study.Y[fold.train], axis=0)
    added = np.var(state["predictions"] - means, axis=(0, 1))
    is_empty = state["settings"][..., _SETTINGS.index("n_components")] == 0
    return np.asarray((added <= np.var(means, axis=(0, 1))) | (is_empty.mean(axis=0) > 0.5))


def _chosen_settings(model: Any, n_targets: int) -> np.ndarray:
    """(Q, settings), with NaN for those that the model does not have."""
    if isinstance(model, IndividualModels):
        return np.vstack([_chosen_settings(each, 1) for each in model.estimators_])
    if isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        return _chosen_settings(getattr(model, "best_estimator_", None) or model[-1], n_targets)
    chosen = np.full((n_targets, len(_SETTINGS)), np.nan)
    for column, name in enumerate(_SETTINGS):
        value = to_numpy(getattr(model, f"{name}_", getattr(model, name, None)))
        if value.dtype.kind in "iuf" and value.shape in ((), (n_targets,)):
            chosen[:, column] = value
    return chosen


def _settings_table(job: HeldOutJob, settings: np.ndarray) -> pd.DataFrame:
    keys = [(repeat, k, name) for repeat, k, _ in job.folds for name in job.study.targets]
    table = pd.DataFrame(keys, columns=["repeat", "fold", "outcome"])
    table[list(_SETTINGS)] = settings.reshape(len(keys), -1)
    return table.dropna(axis=1, how="all")
