"""Held-out predictions of one outer fold for many sets of outcomes."""

import numpy as np

from pcovr_gpu.estimators import IndividualModels
from pcovr_gpu.estimators.inputs import check_training_data
from pcovr_gpu.estimators.preparation import Setup, set_up
from pcovr_gpu.inference.study import Study
from pcovr_gpu.solver.data import Fold, Matrix, make_problem
from pcovr_gpu.solver.factorise import Factoriser, MemoryPlan, retry_when_out_of_memory
from pcovr_gpu.solver.primitives import slices
from pcovr_gpu.solver.tune import ReusableSearch, bytes_to_reuse


class Refitter:
    """Reuses the factorisations of X if the model is ours and they fit in memory; else refits."""

    def __init__(self, study: Study, fold: Fold) -> None:
        self.fold, self.data = fold, study.adjusted(fold.train)
        self.search: ReusableSearch | None = None
        self.outcome_sets = [slice(None)]
        if study.core is None:
            return
        model = self.data.new_model()
        if isinstance(model, IndividualModels):
            model, self.outcome_sets = (
                model.estimator,
                [slice(q, q + 1) for q in range(len(study.targets))],
            )
        setup = set_up(model, check_training_data(self.data.rows(fold.train), study.Y[fold.train]))
        if bytes_to_reuse(setup.plan.job) <= setup.plan.spare:
            self.search = retry_when_out_of_memory(
                lambda plan: self._factorise(setup, plan), setup.plan, setup.backend
            )

    def predict(self, Y: np.ndarray) -> np.ndarray:
        """(B, m, Q) for the adjusted outcomes `Y` (B, N, Q)."""
        search = self.search
        if search is None:
            return np.stack([self.data.predict(self.data.fit(y), self.fold.test) for y in Y])
        while True:
            try:
                with search.backend.scope():
                    parts = slices(len(Y), search.batch_size)
                    return np.concatenate(
                        [search.predict(Y[part], self.outcome_sets) for part in parts]
                    )
            except Exception as error:
                if search.batch_size == 1 or not search.backend.library.is_out_of_memory(error):
                    raise
                search.batch_size = max(1, min(search.batch_size, len(Y)) // 4)

    def _factorise(self, setup: Setup, plan: MemoryPlan) -> ReusableSearch:
        Y = self.data.study.Y
        with setup.backend.scope():
            X = Matrix(self.data.X, setup.backend, plan.block_size)
            problem = make_problem(X, Y, np.ones(len(Y)), setup.rule, setup.data.y.rounding)
            everything = Factoriser(problem, plan, setup.solver, reusable=True)
            training = Factoriser(setup.problem(plan), plan, setup.solver, reusable=True)
            return ReusableSearch(everything, self.fold, training, setup.folds, setup.search)
