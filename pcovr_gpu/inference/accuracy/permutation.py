"""A permutation test of held-out R² or AUC, with all tuning repeated in every permutation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import loaded_frame, warn_if_misaligned
from pcovr_gpu.estimators.engine import TrainingSet, Workspace
from pcovr_gpu.estimators.methods import EachOutcome
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy.permutation_jobs import _AucPermutationJob, _PermutationJob
from pcovr_gpu.inference.design import (
    TIE,
    OuterFolds,
    Scheme,
    Study,
    make_scheme,
    make_study,
)
from pcovr_gpu.inference.printing import as_html, headline
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.solver.data import Fold

# The values of `PermutationTest.statistic`.
_SINGLE_OUTCOME_R2 = "held-out R² of the model"
_AUC = "held-out AUC of the model"
_SEPARATE_MODELS_R2 = "held-out R² of a model fitted and tuned to that outcome alone"
_JOINT_MODEL_R2 = "held-out R² of that outcome in the joint model"


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The result of `permutation_test`, for Q outcomes and B permutations.

    Parameters
    ----------
    targets : list of str
        The outcomes' names.
    observed : array (Q,)
        The statistic, such as R², in the real (unshuffled) data.
    null : array (B, Q)
        The statistic in each permutation.
    p_values : array (Q,)
        Each outcome's own p-value.
    corrected_p_values : array (Q,)
        The p-values, corrected for testing several outcomes: each is compared with the best outcome
        of every permutation. If some values are missing, that comparison allows for each outcome's
        number of subjects.
    statistic : str
        What was tested for each outcome, in words.
    omnibus_observed : float
        The mean over the outcomes of the R² that `evaluate` gives.
    omnibus_null : array (B,)
        That mean in each permutation.
    omnibus_p_value : float
        The p-value of all outcomes together, which tests their mean R².
    strata : tuple of str
        The variables, such as a categorical confound, in which two subjects had to agree for their
        outcomes to be exchanged.
    scheme : str
        What the permutations did to these data, in one sentence.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> test = pc.permutation_test(model, study.X, study.Y, cv=3, n_permutations=19)
    >>> test.summary[["outcome", "p_value"]]
      outcome  p_value
    0      y0     0.05
    1      y1     0.05
    """

    targets: list[str]
    observed: np.ndarray
    null: np.ndarray
    p_values: np.ndarray
    corrected_p_values: np.ndarray
    statistic: str = _JOINT_MODEL_R2
    omnibus_observed: float = np.nan
    omnibus_null: np.ndarray | None = None
    omnibus_p_value: float = np.nan
    strata: tuple[str, ...] = ()
    scheme: str = ""

    def _repr_html_(self) -> str:
        return as_html(self, self.summary, f"with {len(self.null):,} permutations. {self.scheme}")

    def __repr__(self) -> str:
        figures = {self.metric: self.observed, "p_values": self.p_values}
        if len(self.targets) > 1:
            figures["corrected_p_values"] = self.corrected_p_values
        return headline(self, targets=self.targets, **figures, n_permutations=len(self.null))

    @property
    def summary(self) -> pd.DataFrame:
        """A table of each outcome's statistic and p-values."""
        table = pd.DataFrame({"outcome": self.targets, self.metric: self.observed})
        return table.assign(p_value=self.p_values, corrected_p_value=self.corrected_p_values)

    @property
    def metric(self) -> str:
        """The short name of the statistic: "auc", "r2", or in a validation "r"."""
        if "AUC" in self.statistic:
            return "auc"
        return "r2" if "R²" in self.statistic else "r"

    @property
    def is_of_separate_models(self) -> bool:
        """Whether each of several outcomes was tested through a model of its own."""
        return self.statistic == _SEPARATE_MODELS_R2


def permutation_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_permutations: int = 1000,
    blocks: Any = None,
    exchange: str | None = None,
    permutations: Any = None,
    cv: Any = 10,
    repeats: int = 1,
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> PermutationTest:
    """Test whether X predicts each outcome: p = (1 + count of null ≥ observed) / (1 + B).

    Each outcome is refitted alone, so its p-value is valid whether or not the others can be
    predicted. The model of all outcomes together gets one `omnibus_p_value`.

    With `confounds`, only the part of y that they do not explain is shuffled (Freedman and Lane).
    Outcomes are exchanged only between subjects who agree in any categorical confounds. A
    classifier's labels are permuted as they are, and its statistic is the AUC.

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
    n_permutations : int, default 1000
        How many permutations to draw. The least possible p-value is 1 / (1 + n_permutations).
    blocks : array (N,), optional
        A label for each row, such as its site. Outcomes are shuffled only within these exchange
        blocks. By default they are the `groups`. If you give both, whole groups are swapped within
        each block.
    exchange : "within", "whole" or "both", optional
        Shuffle rows within blocks, swap whole blocks of equal size, or do both. By default "within"
        for `blocks`, and "both" for `groups`.
    permutations : array (B, N) of row numbers, optional
        Your own permutations. They replace `n_permutations`, `blocks` and `exchange`.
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
    PermutationTest
        The observed statistics, their null distributions and the p-values.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> pc.permutation_test(model, study.X, study.Y, cv=3, n_permutations=19).p_values
    array([0.05, 0.05])
    """
    X, y, groups, confounds, blocks = map(loaded_frame, (X, y, groups, confounds, blocks))
    runner = Runner(client, progress)
    study = make_study(
        model, X, y, groups, confounds, deconfound, random_state, runner, persons=persons
    )
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds, blocks=blocks)
    folds = study.outer_folds(cv, repeats)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    return permute_study(study, folds, scheme, checkpoint)


def permute_study(
    study: Study, folds: OuterFolds, scheme: Scheme, checkpoint: StrPath | None = None
) -> PermutationTest:
    """Do the work of `permutation_test`, for a study, folds and scheme that are already checked."""
    _, _, first_fold = folds.numbered[0]
    statistic = _choose_statistic(study, first_fold)
    # A model that already fits its outcomes one by one needs no second set of fits, unless the
    # outcomes are missing in different rows, and so have permutations of their own.
    adds_separate_fits = statistic == _SEPARATE_MODELS_R2 and (
        bool(scheme.outcome_schemes) or not study.method.traits.fits_apart
    )
    job_class = _PermutationJob if study.classes is None else _AucPermutationJob
    job = job_class(study, folds, scheme, adds_separate_fits=adds_separate_fits)
    values = job.statistics(study.runner.run(job, checkpoint))
    if not np.isfinite(values).all():
        raise ValueError("The model predicted NaN or infinity, so there is no p-value.")

    # Row 0 is the unpermuted data. The first Q columns are from the user's model, and the last Q
    # from the separate fits. Without separate fits, those are the same columns.
    n_targets = len(study.targets)
    omnibus = values[:, :n_targets].mean(axis=1)
    by_outcome = values[:, -n_targets:]
    # By chance alone R² reaches about 1 / N, so an outcome that few rows have would dominate the
    # maximum. For the corrected p-values, each is therefore scaled by its number of rows.
    n_observed = np.sum(~np.isnan(study.Y), axis=0)[:n_targets]
    scaled = by_outcome * (n_observed / n_observed.max())
    return PermutationTest(
        study.targets,
        observed=by_outcome[0],
        null=by_outcome[1:],
        p_values=p_value(by_outcome[0], by_outcome[1:]),
        corrected_p_values=p_value(scaled[0], scaled[1:].max(axis=1, keepdims=True)),
        statistic=statistic,
        omnibus_observed=float(omnibus[0]),
        omnibus_null=omnibus[1:],
        omnibus_p_value=float(p_value(omnibus[0], omnibus[1:])),
        strata=scheme.strata_names,
        scheme=scheme.description,
    )


def p_value(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return (1 + the number of `null` values (B, ...) that reach `observed`) / (1 + B)."""
    return np.asarray((1 + np.sum(null >= observed - TIE, axis=0)) / (1 + len(null)))


def _choose_statistic(study: Study, fold: Fold) -> str:
    """Choose what to test for each outcome: if possible, the accuracy of a model of its own.

    A joint model fits all outcomes with the same tuning and components, so a predictable outcome
    changes the accuracy of the rest. In permuted data no outcome is predictable, so they would be
    an unfair comparison for a single outcome of that model.
    """
    if len(study.targets) == 1:
        return _SINGLE_OUTCOME_R2 if study.classes is None else _AUC
    traits = study.method.traits
    if traits.fits_apart or not traits.runs_other_code:
        return _SEPARATE_MODELS_R2
    error = study.runner.call(_refusal_of_separate_fits, study, fold)
    if not error:
        return _SEPARATE_MODELS_R2
    warn_user(
        f"This model cannot be fitted to one outcome at a time ({error}). Its p-values for single "
        "outcomes are therefore valid only if no outcome is predictable, and may be far too small "
        "otherwise. Report omnibus_p_value, or test each outcome with a model of its own."
    )
    return _JOINT_MODEL_R2


def _refusal_of_separate_fits(study: Study, fold: Fold) -> str | None:
    """Try the model on one outcome at a time, and return the message if it refuses.

    Some multi-task models refuse a single outcome.
    """
    try:
        data = study.data.within(fold.train)
        training_set = TrainingSet.of(data, Workspace(only_predicts=True), held_out=fold.test)
        EachOutcome(study.method).predict_permuted(training_set, study.Y[None])
    except (ValueError, TypeError, IndexError) as error:
        return str(error)
    return None
