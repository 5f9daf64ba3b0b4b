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
from pcovr_gpu.estimators.engine import Fit, Predicted
from pcovr_gpu.inference.accuracy.auc_checks import auc_within_confounds, warn_if_few_are_compared
from pcovr_gpu.inference.accuracy.blocks import HeldOutBlocks
from pcovr_gpu.inference.accuracy.classification_result import ClassifierEvaluation
from pcovr_gpu.inference.accuracy.metrics import measure
from pcovr_gpu.inference.accuracy.regression_result import Evaluation
from pcovr_gpu.inference.design import OuterFolds, Study, StudyJob, make_study
from pcovr_gpu.inference.running import Runner, State
from pcovr_gpu.solver.data import Fold

# These are recorded for each fold. "lam" is the penalty that removes weak components.
_SETTINGS = ("alpha", "lam", "ridge", "adaptive", "n_components")
# These results have one value for a whole fold. All others have one for each held-out row.
_PER_FOLD_RESULTS = ("settings", "count_errors", "block_names", "block_weights")


def evaluate(
    model: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = 10,
    repeats: int = 1,
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    pos_label: Any = None,
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Evaluation:
    """Measure accuracy in subjects that the model has not seen, not even while it was tuned.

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
    pos_label : label, optional
        The class that a classifier's sensitivity and ROC curve refer to. Of two classes, by
        default the one that sorts last.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. With None, a new seed is drawn each time.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same, unless a fit iterates. Then they
        agree within the limits that the manual gives for the iterative route.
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
    study = make_study(
        model, X, y, groups, confounds, deconfound, random_state, runner, persons=persons
    )
    pos_label = check_positive(pos_label, study.classes)
    result = evaluate_study(study, study.outer_folds(cv, repeats), checkpoint, pos_label)
    index = row_labels(X)
    if index is None:
        index = row_labels(y)
    return replace(result, index=index)


def evaluate_study(
    study: Study,
    folds: OuterFolds,
    checkpoint: StrPath | None = None,
    pos_label: Any = None,
    *,
    fits_all_rows: bool = False,
) -> Evaluation:
    """Do the work of `evaluate`, for a study and folds that are already checked.

    With `fits_all_rows`, the model is also fitted to all rows, in the same passes over X as the
    folds. The study keeps that fit for later.
    """
    job_class = HeldOutJob if study.classes is None else _ClassifierJob
    job = job_class(study, folds, fits_all_rows=fits_all_rows)
    result = job.result(study.runner.run(job, checkpoint))
    if not isinstance(result, ClassifierEvaluation):
        return result
    warn_if_few_are_compared(result)
    return replace(result, pos_label=pos_label, auc_within=auc_within_confounds(result, study.data))


class HeldOutJob(StudyJob):
    """Predicts the held-out rows of a regressor, with one task for each outer fold.

    The state holds three arrays (repeats, N, Q): "observed", "predictions", and "baseline", which
    is the prediction from the confounds alone. "settings" holds what tuning chose in each fold.
    """

    title = "Outer folds"

    def __init__(self, study: Study, folds: OuterFolds, *, fits_all_rows: bool = False) -> None:
        self.study = study
        self.fits_all_rows = fits_all_rows
        self.outer_folds = folds
        self.folds = folds.numbered
        self.n_repeats = len(folds.repeats)
        self.n_tasks = len(self.folds)
        self.n_together = study.sets_per_pass() if study.runner.client is None else 1

    def can_resume_format_1(self) -> bool:
        training_sets = (fold.train for _, _, fold in self.folds)
        return self.study.classes is None and self.tunes_as_in_format_1(training_sets)

    def identity(self) -> tuple[Any, ...]:
        return self.outer_folds.identity

    def start(self) -> State:
        shape = self.n_repeats, *self.study.Y.shape
        state = {name: np.full(shape, np.nan) for name in ("observed", "predictions", "baseline")}
        return state | {"settings": np.full((self.n_tasks, shape[-1], len(_SETTINGS)), np.nan)}

    def run(self, index: int) -> State:
        return self.run_together(range(index, index + 1))[0]

    def run_together(self, indices: range) -> list[State]:
        """Fit these outer folds as one list of training sets.

        If the fits iterate, all their inner (tuning) folds then share each pass over X. The fits of
        the outer folds' training rows do too, unless they factorise X, as `PcovRnnpCV`'s often do.
        """
        study = self.study
        folds = [self.folds[index][2] for index in indices]
        sets = [study.training_set(fold) for fold in folds]
        sets[0].workspace.progress = study.runner.progress and self.ends_at_once
        fits = study.fit_beside_all_rows(sets) if self.fits_all_rows else study.method.fit(sets)
        results = []
        for fold, training_set, fit in zip(folds, sets, fits, strict=True):
            study.keep(fold, training_set)
            results.append(self._fold_results(fit, training_set.data, fold))
        return results

    def _fold_results(self, fit: Fit, data: TrainingData, fold: Fold) -> State:
        """Return all that the state records of one fold."""
        assert fit.predicted is not None
        settings = chosen_settings(fit, _SETTINGS, len(self.study.targets))
        results = self._row_results(fit.predicted, data, fold) | {"settings": settings}
        count_errors = chosen_settings(fit, ["n_components_error"], len(self.study.targets))
        if not np.isnan(count_errors).all():  # An exact count has an error of 0.
            results["count_errors"] = np.nan_to_num(count_errors)
        return results | _block_results(fit.predicted)

    def _row_results(self, predicted: Predicted, data: TrainingData, fold: Fold) -> State:
        """Return what the state records for each of a fold's held-out rows."""
        Y = self.study.Y
        return {
            "observed": data.without_confounds(Y)[fold.test],
            "predictions": predicted.values,
            "baseline": np.nanmean(Y[fold.train], axis=0) + data.effect(Y)[fold.test],
        }

    def merge(self, state: State, index: int, result: State) -> State:
        repeat, _, fold = self.folds[index]
        # Only a fit tells whether the model stacks blocks of predictors, so the arrays for the
        # blocks' results are made here and not in `start`.
        for name, values in result.items():
            if name in _PER_FOLD_RESULTS:
                state.setdefault(name, np.zeros((self.n_tasks, *values.shape), values.dtype))
                state[name][index] = values
            else:
                shape = self.n_repeats, len(self.study.Y), *values.shape[1:]
                state.setdefault(name, np.zeros(shape, values.dtype))
                state[name][repeat, fold.test] = values
        return state

    def result(self, state: State) -> Evaluation:
        """Turn the final state into the result that the user gets."""
        confounds, confounds_r2 = self.study.data.confounds, None
        if confounds is not None:
            raw_outcomes = np.broadcast_to(self.study.Y, state["baseline"].shape)
            confounds_r2 = measure("r2", raw_outcomes, state["baseline"]).mean(axis=0)
        return Evaluation(
            observed=state["observed"],
            predictions=state["predictions"],
            confounds_r2=confounds_r2,
            r2=measure("r2", state["observed"], state["predictions"]).mean(axis=0),
            measured=self.study.Y if confounds is not None and confounds.in_y else None,
            predicts_the_mean=_predicts_the_mean(self, state),
            **self._common_fields(state),
        )

    def _common_fields(self, state: State) -> dict[str, Any]:
        """Return the fields of the result that regressors and classifiers fill in alike."""
        fold_of = np.empty((self.n_repeats, len(self.study.Y)), dtype=int)
        for repeat, number, fold in self.folds:
            fold_of[repeat, fold.test] = number
        fields: dict[str, Any] = {
            "targets": self.study.targets,
            "groups": self.study.data.groups,
            "persons": self.study.data.persons,
            "fold_of": fold_of,
            "settings": _settings_table(self, state),
        }
        if "block_names" in state:
            alone, without = np.moveaxis(state["by_block"], (2, 3), (0, 1))
            names = state["block_names"][0].tolist()
            fields["blocks"] = HeldOutBlocks(names, state["block_weights"], alone, without)
        return fields


class _ClassifierJob(HeldOutJob):
    """Predicts the held-out rows of a classifier.

    For each repeat and row, the state holds the decision "values", the "probabilities", the
    classes' "shares" among the training rows, and in "codes" the number of the predicted class.
    """

    def can_resume_without_code_digest(self) -> bool:
        return not self.calibrates_many_classes and super().can_resume_without_code_digest()

    def start(self) -> State:
        assert self.study.classes is not None
        n_rows, n_values = self.study.Y.shape
        n_classes = len(self.study.classes)
        widths = {"values": n_values, "probabilities": n_classes, "shares": n_classes, "codes": 1}
        state = {name: np.full((self.n_repeats, n_rows, k), np.nan) for name, k in widths.items()}
        return state | {"settings": np.full((self.n_tasks, 1, len(_SETTINGS)), np.nan)}

    def _row_results(self, predicted: Predicted, data: TrainingData, fold: Fold) -> State:
        assert predicted.probabilities is not None
        assert predicted.codes is not None
        return {
            "values": predicted.values,
            "probabilities": predicted.probabilities,
            "shares": np.bincount(class_codes(self.study.Y)[fold.train]) / len(fold.train),
            "codes": predicted.codes[:, None],
        }

    def result(self, state: State) -> Evaluation:
        classes = self.study.classes
        assert classes is not None
        predicted = classes[state["codes"].astype(int)]
        observed = np.tile(classes[class_codes(self.study.Y), None], (self.n_repeats, 1, 1))
        r2 = np.full(1, np.nan)
        if classes.dtype.kind in "biuf":  # Users' programs may rely on an R² of numeric labels.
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
            **self._common_fields(state),
        )


def _block_results(predicted: Predicted) -> State:
    """Return a fold's results for the K blocks of a `StackedBlocks`, or nothing for other models.

    A block is a set of predictors with a model of its own. "by_block" (held-out rows, 2, K, Q)
    holds the predictions of each block alone, and those of the stack without that block.
    """
    blocks = predicted.by_block
    if blocks is None:
        return {}
    return {
        "block_names": np.array(blocks.names),
        "block_weights": blocks.weights,
        "by_block": np.moveaxis(blocks.values, 2, 0),
    }


def _predicts_the_mean(job: HeldOutJob, state: State) -> np.ndarray:
    """Return a mask (Q,) of the outcomes whose predictions are little more than the training mean.

    That is so if most folds kept no component, or if the folds' training means vary at least as
    much as what the model adds to them.
    """
    means = np.empty(state["predictions"].shape)
    for repeat, _, fold in job.folds:
        means[repeat, fold.test] = np.nanmean(job.study.Y[fold.train], axis=0)
    adds_little = np.var(state["predictions"] - means, axis=(0, 1)) <= np.var(means, axis=(0, 1))
    has_no_component = state["settings"][..., _SETTINGS.index("n_components")] == 0
    return np.asarray(adds_little | (has_no_component.mean(axis=0) > 0.5))


def _settings_table(job: HeldOutJob, state: State) -> pd.DataFrame:
    """Tabulate what tuning chose in each fold, leaving out the settings that the model lacks."""
    keys = [(repeat, k, name) for repeat, k, _ in job.folds for name in job.study.targets]
    table = pd.DataFrame(keys, columns=["repeat", "fold", "outcome"])
    table[list(_SETTINGS)] = state["settings"].reshape(len(keys), -1)
    if "count_errors" in state:  # In some fold, the number of components is an estimate.
        table["n_components_error"] = state["count_errors"].ravel()
    return table.dropna(axis=1, how="all")
