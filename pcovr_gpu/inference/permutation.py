"""A permutation test of held-out R², with all tuning repeated in every permutation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.inference.evaluation import number_folds
from pcovr_gpu.inference.exchange import Scheme, make_scheme
from pcovr_gpu.inference.refitting import Refitter
from pcovr_gpu.inference.runner import Job, State, run_job
from pcovr_gpu.inference.splits import outer_splits
from pcovr_gpu.inference.study import Study, make_study
from pcovr_gpu.solver.data import Fold
from pcovr_gpu.solver.primitives import slices

_TIE = 1e-10  # a null value this close to the observed one is the same value, rounded otherwise
# Checkpoints count tasks, so these sizes are part of their format.
_PER_TASK, _PER_SLOW_TASK = 64, 8  # permutations, for our models and for others


@dataclass(frozen=True, eq=False)
class PermutationTest:
    targets: list[str]
    observed: np.ndarray  # (Q,) the R² that `evaluate` gives
    null: np.ndarray = field(repr=False)  # (permutations, Q)
    p_values: np.ndarray  # (Q,)
    corrected_p_values: np.ndarray  # (Q,) against each permutation's largest R²

    @property
    def summary(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "outcome": self.targets,
                "r2": self.observed,
                "p_value": self.p_values,
                "corrected_p_value": self.corrected_p_values,
            }
        )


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

    Parameters not listed here are those of `evaluate`. With `confounds`, only what they leave of
    y is permuted, and their effect is added back (Freedman and Lane).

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
    splits = outer_splits(cv, repeats, study.Y, study.groups, study.seed)
    job = _PermutationJob(
        study, splits, make_scheme(study, n_permutations, blocks, exchange, permutations)
    )
    sums = run_job(job, client=client, checkpoint=checkpoint, progress=progress)
    r2 = np.mean(
        1 - sums["errors"] / (sums["squares"] - sums["totals"] ** 2 / len(study.Y)), axis=0
    )
    observed, null = r2[0], r2[1:]
    if not np.isfinite(r2).all():
        raise ValueError("The model predicted NaN or infinity, so there is no p-value.")

    def p_against(values: np.ndarray) -> np.ndarray:
        return np.asarray((1 + np.sum(values >= observed - _TIE, axis=0)) / (1 + len(values)))

    return PermutationTest(
        study.targets, observed, null, p_against(null), p_against(null.max(axis=1, keepdims=True))
    )


class _PermutationJob(Job):
    """A task for each outer fold and run of permutations. Number 0 is the data itself."""

    title = "Permutations"

    def __init__(self, study: Study, splits: list[list[Fold]], scheme: Scheme) -> None:
        self.study, self.scheme = study, scheme
        self.n_repeats, self.folds = len(splits), number_folds(study, splits)
        self.runs = list(slices(scheme.count + 1, _PER_TASK if study.core else _PER_SLOW_TASK))
        self.n_tasks = len(self.folds) * len(self.runs)
        self.explained = np.zeros_like(study.Y)
        if study.confounds is not None:
            self.explained = study.confounds.regression(np.arange(len(study.Y))).effect(study.Y)
        self._current: tuple[int, Refitter] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_current": None}  # each worker factorises for itself

    def identity(self) -> tuple[Any, ...]:
        scheme = self.scheme
        folds = [(repeat, fold.train, fold.test) for repeat, _, fold in self.folds]
        return folds, scheme.count, scheme.exchange, scheme.tables, scheme.given

    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1]
        return {name: np.zeros(shape) for name in ("errors", "totals", "squares")}

    def run(self, index: int) -> State:
        number, run = divmod(index, len(self.runs))
        refitter, Y = self._refitter(number), self.study.Y
        orders = [
            self.scheme.order(b - 1) if b else np.arange(len(Y))
            for b in range(self.runs[run].start, self.runs[run].stop)
        ]
        outcomes = refitter.data.outcomes(self.explained + (Y - self.explained)[np.array(orders)])
        observed = outcomes[:, refitter.fold.test]
        centred = observed - Y.mean(axis=0)
        return {
            "errors": np.sum((observed - refitter.predict(outcomes)) ** 2, axis=1),
            "totals": np.sum(centred, axis=1),
            "squares": np.sum(centred**2, axis=1),
        }

    def merge(self, state: State, index: int, result: State) -> State:
        number, run = divmod(index, len(self.runs))
        merged = {name: sums.copy() for name, sums in state.items()}
        for name, sums in merged.items():
            sums[self.folds[number][0], self.runs[run]] += result[name]
        return merged

    def _refitter(self, number: int) -> Refitter:
        current = self._current  # read once: a worker's threads share this object
        if current is None or current[0] != number:
            current = self._current = None  # free the last fold's factorisations first
            current = self._current = number, Refitter(self.study, self.folds[number][2])
        return current[1]
