"""A permutation test of held-out R² or AUC, with all tuning repeated in every permutation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators import IndividualModels
from pcovr_gpu.estimators.checks import warn_if_misaligned
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy.classification_metrics import weighted_auc
from pcovr_gpu.inference.accuracy.evaluation import number_folds
from pcovr_gpu.inference.accuracy.foreign import make_refitter, why_outcomes_cannot_be_separated
from pcovr_gpu.inference.accuracy.regression_metrics import ratio_or_nan
from pcovr_gpu.inference.design import TIE, Scheme, Study, make_scheme, make_study
from pcovr_gpu.inference.running import Job, State, call_once, run_job
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Fold

# Checkpoints count tasks, so these sizes are part of their format.
_PER_TASK, _PER_SLOW_TASK = 64, 8  # permutations, for our models and for others
_SINGLE = "held-out R² of the model"
_AUC = "held-out AUC of the model"
_SEPARATE = "held-out R² of a model fitted and tuned to that outcome alone"
_JOINT = "held-out R² of that outcome in the joint model"


@dataclass(frozen=True, eq=False)
class PermutationTest:
    """`statistic` says what was tested for each outcome."""

    targets: list[str]
    observed: np.ndarray  # (Q,)
    null: np.ndarray = field(repr=False)  # (permutations, Q)
    p_values: np.ndarray  # (Q,)
    corrected_p_values: np.ndarray  # (Q,) against each permutation's largest statistic
    statistic: str = _JOINT
    # Whether X predicts any outcome: the mean over the outcomes of the R² that `evaluate` gives.
    omnibus_observed: float = np.nan
    omnibus_null: np.ndarray | None = field(default=None, repr=False)  # (permutations,)
    omnibus_p_value: float = np.nan
    strata: tuple[str, ...] = ()  # within which rows were permuted, besides the blocks

    @property
    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "outcome": self.targets,
                self.metric: self.observed,
                "p_value": self.p_values,
                "corrected_p_value": self.corrected_p_values,
            }
        )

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

    Parameters not listed here are those of `evaluate`. With `confounds`, only what they leave of
    y is permuted, and their effect is added back (Freedman and Lane). Rows trade places only
    within the levels of categorical confounds. A classifier's labels are permuted as they are, and
    its statistic is the AUC.

    Parameters
    ----------
    blocks : a label for each row, optional
        Exchangeability blocks. By default the `groups`.
    exchange : "within", "whole" or "both"
        Shuffle rows within blocks, swap whole blocks of equal size, or do both. By default
        "within" for `blocks`, and "both" for `groups`.
    permutations : (B, N) row numbers, optional
        Your own permutations, in place of the three parameters above.
    """
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, blocks=blocks)
    splits = study.outer_splits(cv, repeats)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    job = (_PermutationJob if study.classes is None else _AucPermutationJob)(study, splits, scheme)
    statistic = _choose_statistic(job, client)
    job.separately = statistic == _SEPARATE and not isinstance(model, IndividualModels)
    values = job.statistics(run_job(job, client=client, checkpoint=checkpoint, progress=progress))
    if not np.isfinite(values).all():
        raise ValueError("The model predicted NaN or infinity, so there is no p-value.")
    each, omnibus = values[:, -len(study.targets) :], values[:, : len(study.targets)].mean(axis=1)
    return PermutationTest(
        study.targets,
        observed=each[0],
        null=each[1:],
        p_values=p_value(each[0], each[1:]),
        corrected_p_values=p_value(each[0], each[1:].max(axis=1, keepdims=True)),
        statistic=statistic,
        omnibus_observed=float(omnibus[0]),
        omnibus_null=omnibus[1:],
        omnibus_p_value=float(p_value(omnibus[0], omnibus[1:])),
        strata=scheme.within,
    )


def p_value(observed: np.ndarray, null: np.ndarray) -> np.ndarray:
    return np.asarray((1 + np.sum(null >= observed - TIE, axis=0)) / (1 + len(null)))


def _choose_statistic(job: "_PermutationJob", client: Any) -> str:
    """In a joint model, real outcomes set the tuning and the components of the others.

    A permutation has no real outcome, so it is no null for one outcome of that model.
    """
    study, fold = job.study, job.folds[0][2]
    if len(study.targets) == 1:
        return _SINGLE if study.classes is None else _AUC
    if study.core or not (why := call_once(client, why_outcomes_cannot_be_separated, study, fold)):
        return _SEPARATE
    warn_user(
        f"This model cannot be fitted to one outcome at a time ({why}). Its p-values for single "
        "outcomes are therefore valid only if no outcome is predictable, and may be far too small "
        "otherwise. Report omnibus_p_value, or test each outcome with a model of its own."
    )
    return _JOINT


class _PermutationJob(Job):
    """A task for each outer fold and run of permutations. Number 0 is the data itself."""

    title = "Permutations"

    def __init__(self, study: Study, splits: list[list[Fold]], scheme: Scheme) -> None:
        self.study, self.scheme = study, scheme
        self.separately = False  # whether each outcome's own model follows the model as given
        self.n_repeats, self.folds = len(splits), number_folds(study, splits)
        self.runs = list(slices(scheme.count + 1, _PER_TASK if study.core else _PER_SLOW_TASK))
        self.n_tasks = len(self.folds) * len(self.runs)
        self.explained = study.effect(study.Y, np.arange(len(study.Y)))
        self._current: tuple[int, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_current": None}  # each worker factorises for itself

    def identity(self) -> tuple[Any, ...]:
        scheme = self.scheme
        folds = [(repeat, fold.train, fold.test) for repeat, _, fold in self.folds]
        strata = () if scheme.strata is None else (scheme.strata,)
        return folds, scheme.count, scheme.exchange, scheme.tables, scheme.given, *strata

    def is_as_in_format_1(self) -> bool:
        is_same_test = not self.separately and self.scheme.strata is None
        return is_same_test and self.study.tunes_as_in_format_1(f.train for _, _, f in self.folds)

    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1] * (1 + self.separately)
        return {name: np.zeros(shape) for name in ("errors", "totals", "squares")}

    def run(self, index: int) -> State:
        number, run = divmod(index, len(self.runs))
        refitter, Y = self._refitter(number), self.study.Y
        orders = self.scheme.orders(self.runs[run], len(Y))
        permuted, fold = self.explained + (Y - self.explained)[orders], refitter.fold
        predicted = [refitter.predict(permuted)]
        if self.separately:
            predicted.append(refitter.predict_each(permuted))
        observed = self.study.outcomes(permuted, fold.train)[:, fold.test]
        centred = np.nan_to_num(observed - np.nanmean(Y, axis=0))
        errors = [np.where(np.isnan(observed), 0, observed - each) for each in predicted]
        return {
            "errors": np.sum(np.concatenate(errors, axis=-1) ** 2, axis=1),
            "totals": np.tile(np.sum(centred, axis=1), len(errors)),
            "squares": np.tile(np.sum(centred**2, axis=1), len(errors)),
        }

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

    def _refitter(self, number: int) -> Any:
        current = self._current  # read once: a worker's threads share this object
        if current is None or current[0] != number:
            current = self._current = None  # free the last fold's factorisations first
            current = self._current = number, make_refitter(self.study, self.folds[number][2])
        return current[1]


class _AucPermutationJob(_PermutationJob):
    def is_as_in_format_1(self) -> bool:
        return False

    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1]
        return {name: np.zeros(shape) for name in ("wins", "weights")}

    def run(self, index: int) -> State:
        number, run = divmod(index, len(self.runs))
        refitter, Y = self._refitter(number), self.study.Y
        permuted = Y[self.scheme.orders(self.runs[run], len(Y))]
        wins, weights = weighted_auc(permuted[:, refitter.fold.test], refitter.predict(permuted))
        return {"wins": wins, "weights": weights}

    def statistics(self, sums: State) -> np.ndarray:
        """(1 + B, 1). A permutation in which no fold mixes the classes is at chance."""
        auc = np.where(sums["weights"] > 0, ratio_or_nan(sums["wins"], sums["weights"]), 0.5)
        return np.asarray(auc.mean(axis=(0, 2))[:, None])
