"""A permutation test of held-out R² or AUC, with all tuning repeated in every permutation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators import is_plain
from pcovr_gpu.estimators.checks import loaded_frame, warn_if_misaligned
from pcovr_gpu.estimators.engine import Bound, Workspace
from pcovr_gpu.estimators.methods import EachOutcome
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy.classification_metrics import weighted_auc
from pcovr_gpu.inference.accuracy.regression_metrics import ratio_or_nan
from pcovr_gpu.inference.design import (
    TIE,
    OuterFolds,
    Scheme,
    Study,
    StudyJob,
    make_scheme,
    make_study,
)
from pcovr_gpu.inference.printing import headline
from pcovr_gpu.inference.running import Runner, State
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Fold

# Checkpoints count tasks, so these sizes are part of their format.
_PER_TASK, _PER_SLOW_TASK = 64, 8  # permutations, for our own code and for other code
_SINGLE = "held-out R² of the model"
_AUC = "held-out AUC of the model"
_SEPARATE = "held-out R² of a model fitted and tuned to that outcome alone"
_JOINT = "held-out R² of that outcome in the joint model"


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """The result of `permutation_test`, for Q outcomes and B permutations.

    Parameters
    ----------
    targets : list of str
        The outcomes' names.
    observed : array (Q,)
        The statistic in the data as they are.
    null : array (B, Q)
        The statistic in each permutation.
    p_values : array (Q,)
        Each outcome's own p-value.
    corrected_p_values : array (Q,)
        Against each permutation's largest statistic, which holds the family-wise error. Where
        outcomes have gaps, each R² counts by its number of rows.
    statistic : str
        What was tested for each outcome, in words.
    omnibus_observed : float
        The mean over the outcomes of the R² that `evaluate` gives.
    omnibus_null : array (B,)
        That mean in each permutation.
    omnibus_p_value : float
        For whether X predicts any outcome.
    strata : tuple of str
        What rows had to share in order to trade places, besides their block.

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
    statistic: str = _JOINT
    omnibus_observed: float = np.nan
    omnibus_null: np.ndarray | None = None
    omnibus_p_value: float = np.nan
    strata: tuple[str, ...] = ()

    def __repr__(self) -> str:
        figures = {self.metric: self.observed, "p_values": self.p_values}
        if len(self.targets) > 1:
            figures["corrected_p_values"] = self.corrected_p_values
        return headline(self, targets=self.targets, **figures, n_permutations=len(self.null))

    @property
    def summary(self) -> pd.DataFrame:
        """A row an outcome: the statistic and its p-values."""
        table = pd.DataFrame({"outcome": self.targets, self.metric: self.observed})
        return table.assign(p_value=self.p_values, corrected_p_value=self.corrected_p_values)

    @property
    def metric(self) -> str:
        return "auc" if self.statistic == _AUC else "r2"

    @property
    def is_of_separate_models(self) -> bool:
        return self.statistic == _SEPARATE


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
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> PermutationTest:
    """Test whether X predicts each outcome: p = (1 + count of null ≥ observed) / (1 + B).

    Each outcome is tested through a model of its own, so its p-value holds whatever the others
    do. The joint model gets one `omnibus_p_value`.

    With `confounds`, only what they leave of y is permuted, and their effect is added back
    (Freedman and Lane). Rows trade places only within the levels of categorical confounds. A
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
        How many to draw. The least possible p-value is 1 / (1 + n_permutations).
    blocks : array (N,), optional
        A label for each row, giving the exchangeability blocks. By default the `groups`. With both,
        groups move whole within the blocks.
    exchange : "within", "whole" or "both", optional
        Shuffle rows within blocks, swap whole blocks of equal size, or do both. By default "within"
        for `blocks`, and "both" for `groups`.
    permutations : array (B, N) of row numbers, optional
        Your own permutations, in place of the three parameters above.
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
    study = make_study(model, X, y, groups, confounds, deconfound, random_state, runner)
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds, blocks=blocks)
    folds = study.outer_folds(cv, repeats)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    return permute_study(study, folds, scheme, checkpoint)


def permute_study(
    study: Study, folds: OuterFolds, scheme: Scheme, checkpoint: StrPath | None = None
) -> PermutationTest:
    statistic = _choose_statistic(study, folds.numbered[0][2])
    separately = statistic == _SEPARATE and (bool(scheme.own) or not study.method.traits.fits_apart)
    kind = _PermutationJob if study.classes is None else _AucPermutationJob
    job = kind(study, folds, scheme, separately=separately)
    values = job.statistics(study.runner.run(job, checkpoint))
    if not np.isfinite(values).all():
        raise ValueError("The model predicted NaN or infinity, so there is no p-value.")
    each, omnibus = values[:, -len(study.targets) :], values[:, : len(study.targets)].mean(axis=1)
    # By chance alone R² reaches about 1 / N, so an outcome that few rows have must not set the bar.
    counts = np.sum(~np.isnan(study.Y), axis=0)[: len(study.targets)]
    strengths = each * (counts / counts.max())
    return PermutationTest(
        study.targets,
        observed=each[0],
        null=each[1:],
        p_values=p_value(each[0], each[1:]),
        corrected_p_values=p_value(strengths[0], strengths[1:].max(axis=1, keepdims=True)),
        statistic=statistic,
        omnibus_observed=float(omnibus[0]),
        omnibus_null=omnibus[1:],
        omnibus_p_value=float(p_value(omnibus[0], omnibus[1:])),
        strata=scheme.within,
    )


def p_value(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    return np.asarray((1 + np.sum(null >= observed - TIE, axis=0)) / (1 + len(null)))


def _choose_statistic(study: Study, fold: Fold) -> str:
    """In a joint model, real outcomes set the tuning and the components of the others.

    A permutation has no real outcome, so it is no null for one outcome of that model.
    """
    if len(study.targets) == 1:
        return _SINGLE if study.classes is None else _AUC
    traits = study.method.traits
    may_object = traits.runs_other_code and not traits.fits_apart
    if not (why := may_object and study.runner.call(_why_not_apart, study, fold)):
        return _SEPARATE
    warn_user(
        f"This model cannot be fitted to one outcome at a time ({why}). Its p-values for single "
        "outcomes are therefore valid only if no outcome is predictable, and may be far too small "
        "otherwise. Report omnibus_p_value, or test each outcome with a model of its own."
    )
    return _JOINT


def _why_not_apart(study: Study, fold: Fold) -> str | None:
    """What goes wrong if the model is fitted to one outcome, as some multi-task models object."""
    try:
        data, work = study.data.within(fold.train), Workspace(only_predicts=True)
        apart = EachOutcome(study.method).bind(data, work)
        apart.predict(study.Y[None], fold.test)
    except (ValueError, TypeError, IndexError) as error:
        return str(error)
    return None


class _PermutationJob(StudyJob):
    """A task for each outer fold and run of permutations. Number 0 is the data itself."""

    title = "Permutations"

    def __init__(
        self, study: Study, folds: OuterFolds, scheme: Scheme, *, separately: bool
    ) -> None:
        """With `separately`, each outcome's own model follows the model as given."""
        self.study, self.outer, self.scheme, self.separately = study, folds, scheme, separately
        self.n_repeats, self.folds = len(folds.repeats), folds.numbered
        self.is_slow = study.method.traits.runs_other_code
        self.runs = list(slices(scheme.count + 1, _PER_SLOW_TASK if self.is_slow else _PER_TASK))
        self.n_tasks = len(self.folds) * len(self.runs)
        self.n_alike = 1 if self.is_slow else len(self.runs)
        self.explained = study.data.effect(study.Y)
        self._current: tuple[int, list[Bound]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_current": None}  # each worker factorises for itself

    def identity(self) -> tuple[Any, ...]:
        scheme, folds = self.scheme, self.outer.identity
        strata = () if scheme.strata is None else (scheme.strata,)
        then = () if scheme.then is None else (scheme.then.tables,)
        own = (each.tables for _, each in scheme.own)
        return (
            folds,
            scheme.count,
            scheme.exchange,
            scheme.tables,
            scheme.given,
            *strata,
            *then,
            *own,
        )

    def is_as_in_format_1(self) -> bool:
        is_same = self.study.classes is None and not self.separately and self.scheme.strata is None
        return is_same and self.tunes_as_in_format_1(fold.train for _, _, fold in self.folds)

    def is_as_without_code_digest(self) -> bool:
        """Their blocks took groups apart, and one permutation served outcomes with other gaps.

        Also, subclasses had small tasks, and embedded individual models a second set of sums.
        """
        study, scheme = self.study, self.scheme
        had_two_sets = study.steps and study.method.traits.fits_apart and len(study.targets) > 1
        if scheme.has_two_levels or scheme.own or had_two_sets or self.calibrates_many_classes:
            return False
        return (self.is_slow or is_plain(study.model)) and super().is_as_without_code_digest()

    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1] * (1 + self.separately)
        return {name: np.zeros(shape) for name in ("errors", "totals", "squares")}

    def run(self, index: int) -> State:
        bounds, test, run = self._task(index)
        n_outcomes = self.study.Y.shape[1]
        schemes = [(np.arange(n_outcomes), self.scheme)], self.scheme.by_outcomes(n_outcomes)
        outcomes = (self._permuted(each, run) for each in schemes)
        sums = [self._sums(bound, Y, test) for bound, Y in zip(bounds, outcomes, strict=False)]
        return {name: np.hstack([each[name] for each in sums]) for name in sums[0]}

    def _permuted(self, schemes: Iterable[tuple[np.ndarray, Scheme]], run: slice) -> np.ndarray:
        """(B, N, Q): the confounds' effect, plus what they leave in another order."""
        left = self.study.Y - self.explained
        moved = np.empty((run.stop - run.start, *left.shape))
        for columns, scheme in schemes:
            moved[..., columns] = left[:, columns][scheme.orders(run, len(left))]
        return np.asarray(self.explained + moved)

    def _sums(self, bound: Bound, Y: np.ndarray, test: np.ndarray) -> State:
        observed = bound.data.without_confounds(Y)[:, test]
        centred = np.nan_to_num(observed - np.nanmean(self.study.Y, axis=0))
        errors = np.where(np.isnan(observed), 0, observed - bound.predict(Y, test))
        terms = {"errors": errors**2, "totals": centred, "squares": centred**2}
        return {name: values.sum(axis=1) for name, values in terms.items()}

    def merge(self, state: State, index: int, result: State) -> State:
        number, run = divmod(index, len(self.runs))
        merged = {name: sums.copy() for name, sums in state.items()}
        for name, sums in merged.items():
            sums[self.folds[number][0], self.runs[run]] += result[name]
        return merged

    def statistics(self, sums: State) -> np.ndarray:
        """(1 + B, Q or 2 Q): pooled R² of the model as given, then of each outcome's own."""
        counts = np.tile(np.sum(~np.isnan(self.study.Y), axis=0), 1 + self.separately)
        total = sums["squares"] - sums["totals"] ** 2 / counts
        return np.asarray(np.mean(1 - sums["errors"] / total, axis=0))

    def _task(self, index: int) -> tuple[list[Bound], np.ndarray, slice]:
        """The fold's bound methods and held-out rows, and the numbers of the permutations."""
        number, run = divmod(index, len(self.runs))
        fold, current = self.folds[number][2], self._current
        if current is None or current[0] != number:
            current = self._current = None  # free the last fold's factorisations first
            bounds = [joint := self.study.bind(fold.train, for_many=True)]
            if self.separately:
                apart = (
                    joint.method if joint.method.traits.fits_apart else EachOutcome(joint.method)
                )
                bounds.append(apart.bind(joint.data, joint.work))
            current = self._current = number, bounds
        return current[1], fold.test, self.runs[run]


class _AucPermutationJob(_PermutationJob):
    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1]
        return {name: np.zeros(shape) for name in ("wins", "weights")}

    def run(self, index: int) -> State:
        [bound], test, run = self._task(index)
        permuted = self.study.Y[self.scheme.orders(run, len(self.study.Y))]
        wins, weights = weighted_auc(permuted[:, test], bound.predict(permuted, test))
        return {"wins": wins, "weights": weights}

    def statistics(self, sums: State) -> np.ndarray:
        """(1 + B, 1). A permutation in which no fold mixes the classes is at chance."""
        auc = np.where(sums["weights"] > 0, ratio_or_nan(sums["wins"], sums["weights"]), 0.5)
        return np.asarray(auc.mean(axis=(0, 2))[:, None])
