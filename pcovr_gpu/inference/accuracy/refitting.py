"""Held-out predictions of one outer fold by this library's models, for many sets of outcomes."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import clone

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import BasePCovR, IndividualModels
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import NewRows, Setup, problem_of, set_up
from pcovr_gpu.inference.design import Study, core_of
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Fold, Matrix, observed_patterns
from pcovr_gpu.solver.factorise import Factoriser, MemoryPlan, retry_when_out_of_memory
from pcovr_gpu.solver.model import with_first_class
from pcovr_gpu.solver.tune import CompactSearch, ReusableCompact, ReusableSearch, bytes_to_reuse


class Refitter:
    """It reads the rows of X where they are, and factorises them once if memory allows.

    Outcomes come as they were measured; predictions are of what the confounds leave of them.
    """

    def __init__(self, study: Study, fold: Fold) -> None:
        self.study, self.fold = study, fold
        self.model = study.model_for(fold.train)
        self.core = core_of(self.model).set_params(keep="coefficients", rotation=None)

    def fit_and_predict(self, Y: np.ndarray) -> tuple[Any, np.ndarray]:
        """The model of `Y` (N, Q), and its predictions (m, Q)."""
        return self._refit(clone(self.model), self.study.training(self.fold.train, Y))

    def classify(self) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
        """The classifier; its decision values (m, Q), probabilities (m, K) and classes (m,)."""
        model, values = self.fit_and_predict(self.study.Y)
        logits = with_first_class(values)
        return model, values, softmax(logits, axis=1), logits.argmax(axis=1)

    def predict(self, Y: np.ndarray) -> np.ndarray:
        """(B, m, Q) from the model of each of `Y` (B, N, Q), without any calibration."""
        if isinstance(self.model, IndividualModels):
            return self.predict_each(Y)
        # Class weights follow the labels, so each permutation has a factorisation of its own.
        is_weighted = getattr(self.core, "class_weight", None) is not None
        if is_weighted or (reuse := self._joint_reuse) is None:
            return np.stack([self.fit_and_predict(y)[1] for y in Y])
        return reuse.predict(Y, self.core._search(Y.shape[-1]))

    def predict_each(self, Y: np.ndarray) -> np.ndarray:
        """(B, m, Q) from a model of each outcome alone, tuned on nothing else."""
        predicted = np.empty((len(Y), len(self.fold.test), Y.shape[-1]))
        for reuse, (columns, _) in zip(self._reuses, observed_patterns(self.study.Y), strict=True):
            for q in columns:
                model, one = self.core._for_outcome(q), slice(q, q + 1)
                if reuse is None:
                    predicted[..., one] = [self._refit_one(model, y, q) for y in Y]
                else:
                    predicted[..., one] = reuse.predict(Y[..., one], model._search(1))
        return predicted

    def _refit_one(self, model: Any, Y: np.ndarray, q: int) -> np.ndarray:
        return self._refit(model, self.study.training(self.fold.train, Y).of_outcome(q))[1]

    def _refit(self, model: Any, data: TrainingData) -> tuple[Any, np.ndarray]:
        model._fit_checked(data, self.study.groups)
        held_out = NewRows(data.X, data.confounds, self.fold.test)
        # The confounds' effect on a filled outcome is not the one on its observed values.
        was_filled = isinstance(model, BasePCovR) and np.isnan(data.y.values[data.rows]).any()
        predicted = to_numpy(model._predict_checked(held_out, with_confounds=was_filled))
        if was_filled and data.confounds is not None and data.confounds.in_y:
            predicted = predicted - data.confounds.effect(data.y.values, data.rows)[self.fold.test]
        return model, predicted.astype(np.float64)

    @cached_property
    def _joint_reuse(self) -> "_Reuse | None":
        if len(self._reuses) == 1 or self._reuses[0] is None:
            return self._reuses[0]
        setup = set_up(self.core, self.study.training(self.fold.train), self.study.groups)
        return _Reuse(setup, self.fold.test)

    @cached_property
    def _reuses(self) -> list["_Reuse | None"]:
        """For each set of outcomes that are observed in the same rows."""
        parts = self.study.training(self.fold.train).complete_parts()
        setups = [set_up(self.core._for_outcome(0), part, self.study.groups) for _, part in parts]
        sizes = [bytes_to_reuse(setup.plan.job, setup.splits) for setup in setups]
        if sum(sizes) * min(len(sizes), 2) > setups[0].plan.spare:  # a joint model has them again
            return [None] * len(setups)
        return [_Reuse(setup, self.fold.test) for setup in setups]


class _Reuse:
    """The factorisations of the training rows of `setup`, with the rows `test` held out."""

    def __init__(self, setup: Setup, test: np.ndarray) -> None:
        self.n_test, self.known = len(test), ~np.isnan(setup.data.y.values[test]).all(axis=1)
        self.rows = np.union1d(setup.data.rows, test[self.known])
        fold = Fold(*(np.searchsorted(self.rows, r) for r in (setup.data.rows, test[self.known])))
        self.search = retry_when_out_of_memory(
            partial(self._factorise, setup, fold), setup.plan, setup.backend
        )

    def predict(self, Y: np.ndarray, search: Any) -> np.ndarray:
        """(B, m, Q), with NaN for rows that lack the outcomes."""
        reused, backend = self.search, self.search.backend
        predicted = np.full((len(Y), self.n_test, Y.shape[-1]), np.nan)
        while True:
            try:
                with backend.scope():
                    for part in slices(len(Y), reused.batch_size):
                        predicted[part, self.known] = reused.predict(Y[part, self.rows], search)
                return predicted
            except Exception as error:
                if reused.batch_size == 1 or not backend.library.is_out_of_memory(error):
                    raise
                reused.batch_size = max(1, min(reused.batch_size, len(Y)) // 4)

    def _factorise(
        self, setup: Setup, fold: Fold, plan: MemoryPlan
    ) -> ReusableSearch | ReusableCompact:
        data = replace(setup.data, rows=self.rows, weights=np.ones(len(self.rows)))
        factoriser = partial(Factoriser, plan=plan, solver=setup.solver, reusable=True)
        with setup.backend.scope():
            X = Matrix(data.source, setup.backend, plan.block_size).take(self.rows)
            everything = factoriser(problem_of(data, X, setup.rule))
            if isinstance(setup.search, CompactSearch):
                assert setup.splits is not None
                return ReusableCompact(everything, fold, setup.splits, setup.search.ridges[-1])
            training = factoriser(setup.problem(plan))
            return ReusableSearch(everything, fold, training, setup.folds, setup.search)
