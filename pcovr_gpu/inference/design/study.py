"""A model with its checked data, and the fits and factorisations that several analyses share.

A fit either factorises X, or iterates by making passes over X, which several fits can share.
Component curves are tables of the held-out loss and the share of X that is explained, for models
with 1, 2, ... components. A `Workspace` caches the work on X for one set of training rows.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import format_bytes, is_foreign_array, parse_bytes, to_numpy
from pcovr_gpu.estimators import as_estimator, method_of
from pcovr_gpu.estimators.checks import TrainingData, warn_of_constant_folds
from pcovr_gpu.estimators.engine import (
    Fit,
    Method,
    Options,
    TrainingSet,
    Workspace,
    uploaded_once,
)
from pcovr_gpu.exceptions import MemoryBudgetError, MemoryBudgetWarning, warn_user
from pcovr_gpu.inference.design.splits import OuterFolds, checked_folds, outer_splits
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.solver.data import Fold
from pcovr_gpu.solver.routes import Plan, Planner

# The results of the resamples that are fitted together take at most this share of the memory that
# one fit leaves, and at most this many bytes of the host's.
_SHARE_FOR_RESULTS = 1 / 4
_MAX_RESULT_BYTES = 500_000_000
# Fitting more resamples together would save little, and would delay progress and checkpoints.
_MAX_TOGETHER_ON_HOST, _MAX_TOGETHER_ON_DEVICE = 10, 50


@dataclass(eq=False)
class Study:
    """A model and its checked data, from which every analysis starts.

    Attributes
    ----------
    model
        An unfitted copy of the user's estimator, without the `steps`.
    method
        What fits that estimator. Its `core` is None for another library's model.
    data
        All N rows of X, y, the groups, the persons and the confounds.
    targets
        The names of the outcomes. A classifier has one, however many classes there are.
    deconfound
        From what the confounds are removed: "both", "x" or "y".
    seed
        The seed of all folds, resamples and permutations.
    runner
        What runs the tasks, here or on a cluster.
    steps
        The first steps of the user's pipeline, which X has already been through.
    group_name
        What the user calls a group, such as "site".
    copies
        The sets of rows whose predictors are nearly equal, as those of one person's scans are.
    open_x
        A function with which a worker reads X from disk, so that X need not be sent to it.
    """

    model: Any
    method: Method
    data: TrainingData
    targets: list[str]
    deconfound: str
    seed: int
    runner: Runner
    steps: list[tuple[str, Any]]
    group_name: str = "group"
    copies: Sequence[np.ndarray] = ()
    open_x: Callable[[], np.ndarray] | None = None
    _keeps_folds: bool = field(default=False, init=False)  # True inside `keeping_folds`
    _fit: Fit | None = field(default=None, init=False)  # of all rows, once it has been made
    # The fit of all rows with its training set, if `fit_beside_all_rows` has made it ahead of time.
    _early_fit: tuple[TrainingSet, Fit] | None = field(default=None, init=False)
    # The factorisations that `keep` has stored, by the bytes of each fold's training row numbers.
    _fold_workspaces: dict[bytes, Workspace] = field(default_factory=dict, init=False)

    @property
    def Y(self) -> np.ndarray:
        """The outcomes (N, Q), or a classifier's 0/1 indicators of the classes."""
        return self.data.y.values

    @property
    def classes(self) -> np.ndarray | None:
        """A classifier's labels, or None for a regressor."""
        return self.data.y.classes

    @property
    def output_names(self) -> list[str]:
        """The names of the columns of `Y`."""
        return self.targets if self.data.y.names is None else list(self.data.y.names)

    @property
    def options(self) -> Options:
        """The backend, memory budget and other options. Only this library's models have them."""
        assert self.method.core is not None
        return self.method.core.options

    @cached_property
    def placed(self) -> TrainingData:
        """The data as fits read them. X is uploaded to the device once in each process."""
        if self.method.traits.runs_other_code:
            return self.data
        backend = self.options.backend_for(self.data.X)
        return uploaded_once(self.data, backend, self.options.max_memory, self.options.solver)

    @property
    def runs_on_device(self) -> bool:
        """Whether this process fits the model on a GPU, which takes its work in larger batches."""
        if self.runner.client is not None or self.method.traits.runs_other_code:
            return False
        return not self.options.backend_for(self.data.X).is_host

    def with_model(self, model: Any) -> "Study":
        """Return a study of another model on the same data, which are not checked again."""
        return replace(self, model=model, method=method_of(model))

    def outer_folds(self, cv: Any, repeats: int) -> OuterFolds:
        """Make the folds of a nested cross-validation, and check that each can be fitted."""
        return checked_folds(self.method, self.data, outer_splits(self.data, cv, repeats))

    @contextmanager
    def keeping_folds(self) -> Iterator[None]:
        """Keep the outer folds' factorisations, as memory allows, for a later permutation test."""
        # On a cluster nothing is kept, since a worker may never get the same fold again.
        self._keeps_folds = self.runner.client is None
        try:
            yield
        finally:
            self._keeps_folds = False
            self._fold_workspaces = {}

    def training_set(self, fold: Fold, *, for_many: bool = False) -> TrainingSet:
        """Return the training set of an outer fold, with any factorisation that was kept of it.

        `for_many` says that these rows will be fitted to many outcomes, such as permutations.
        """
        workspace = self._fold_workspaces.pop(fold.train.tobytes(), None)
        if workspace is None:
            workspace = Workspace("many" if for_many or self._keeps_folds else "once")
            workspace.only_predicts = True
        workspace.others = self._fold_workspaces.values()  # They share the memory budget.
        workspace.plans = {}  # Earlier memory plans did not count the folds kept since then.
        return TrainingSet.of(self.placed.within(fold.train), workspace, held_out=fold.test)

    def keep(self, fold: Fold, training_set: TrainingSet) -> None:
        """Store a fold's factorisation for later, if folds are being kept and there is room."""
        if self._keeps_folds and training_set.workspace.may_wait:
            self._fold_workspaces[fold.train.tobytes()] = training_set.workspace

    def sets_per_pass(self, method: Method | None = None) -> int:
        """Count how many training sets can share a pass over X, under `method` or the study's."""
        preview = self.preview(method)
        return 1 if preview is None else preview[1].sets_per_pass

    def resamples_together(self, method: Method, bytes_each: int, taken: int) -> tuple[int, int]:
        """Return how many resamples to fit together, and the bytes they need beyond a single fit.

        One resample's results take `bytes_each`, and `taken` bytes of the budget are in other use.
        """
        preview = self.preview(method)
        if preview is None:
            return 1, 0
        planner, plan = preview
        # Only a plan to iterate has room for bases. It already covers all fits that share a pass.
        if plan.memory.room_for_bases:
            return plan.sets_per_pass, 0
        job = plan.memory.job
        # Each resample also holds its weights and loadings, and its scaling of X. The scaling is
        # counted as one fold of a job that does not factorise, and so has no Gram matrix.
        bytes_each += (
            planner.needs.required_results + replace(job, factorises=False).per_passing_fold
        )
        room = min(_SHARE_FOR_RESULTS * (plan.memory.budget - job.least - taken), _MAX_RESULT_BYTES)
        most = _MAX_TOGETHER_ON_HOST if planner.backend.is_host else _MAX_TOGETHER_ON_DEVICE
        count = max(1, min(most, int(room // bytes_each)))
        return count, (count - 1) * bytes_each

    def preview(self, method: Method | None = None) -> tuple[Planner, Plan] | None:
        """Plan a fit of all rows without running it, so that callers can ask how it would run.

        Return None if the model runs other code than ours, or exceeds the memory budget.
        """
        method = method or self.method
        if method.core is None or method.traits.runs_other_code:
            return None
        data = self.placed.within(np.arange(len(self.Y)))
        workspace = Workspace("many" if self._keeps_folds else "once")
        try:
            return method.core.preview(TrainingSet.of(data, workspace))
        except MemoryBudgetError:  # A fold has fewer rows, and may still fit the budget.
            return None

    def fit_beside_all_rows(self, sets: list[TrainingSet]) -> list[Fit]:
        """Fit `sets`, and in the same passes over X make the fit that `fit_with_curves` needs."""
        all_rows = _set_of_all_rows(self, with_curves=True)
        fit, *fits = self.method.fit([all_rows, *sets])
        self._early_fit = all_rows, fit
        return fits

    def warn_if_over_budget(self, n_bytes: int, what: str) -> None:
        """Warn if the loadings that an analysis holds beside its fits exceed `max_memory`."""
        max_memory = self.options.max_memory
        if max_memory is not None and n_bytes > parse_bytes(max_memory):
            warn_user(
                f"The loadings of the {what} take about {format_bytes(n_bytes)}, more than "
                "max_memory. Raise that, or leave them out with keep='coefficients'.",
                MemoryBudgetWarning,
            )

    def fit(self) -> Fit:
        """Return the fit of all rows, which is computed only once."""
        if self._fit is not None:
            return self._fit
        return self.fit_with_curves(wanted=False)[0]

    def fit_with_curves(self, *, wanted: bool = True) -> tuple[Fit, list[pd.DataFrame]]:
        """Fit all rows and, if `wanted`, tabulate the component curves.

        The fit and the curves use the same factorisation.
        """
        searches = self.method.inner_folds(self.data.within(np.arange(len(self.Y))))
        warn_of_constant_folds(self.data.y, [fold.train for folds in searches for fold in folds])
        early_fit, self._early_fit = self._early_fit, None
        self._fit, curves, failure = self.runner.call(_fit_all_rows, self, wanted, early_fit)
        if failure:
            warn_user(f"The curve of component counts is left out. {failure}")
        return self._fit, curves

    def fitted_model(self) -> Any:
        """Return the fit of all rows as an estimator, which takes X after any `steps`."""
        model = as_estimator(self.model, self.fit(), self.data.y)
        if getattr(model, "random_state", 0) is None:
            model.random_state = self.seed  # A refit then makes the same folds.
        return model

    def __getstate__(self) -> dict[str, Any]:
        """Pickle for a worker: with X in host memory, and without any cached results."""
        X, unchecked_x = (
            to_numpy(array) if is_foreign_array(array) else array
            for array in (self.data.X, self.data.given)
        )
        if not self.method.traits.runs_other_code:
            unchecked_x = None
        if self.open_x is not None:
            X = unchecked_x = None
        data = replace(self.data, X=X, given=unchecked_x, uploaded=None, cuts={})
        return vars(replace(self, data=data, runner=Runner()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.open_x is not None:
            X = self.open_x()
            self.data = replace(self.data, X=X, given=X)


def _set_of_all_rows(study: Study, *, with_curves: bool) -> TrainingSet:
    """Return the training set of all rows. `with_curves` makes it keep its work on X for them."""
    y = replace(study.data.y, names=np.array(study.output_names, dtype=object))
    data = replace(study.placed, y=y).within(np.arange(len(study.Y)))
    workspace = Workspace("again" if with_curves else "once", progress=study.runner.progress)
    return TrainingSet.of(data, workspace)


def _fit_all_rows(
    study: Study, with_curves: bool, early_fit: tuple[TrainingSet, Fit] | None
) -> tuple[Fit, list[pd.DataFrame], str]:
    """Return the fit of all rows, its component curves, and the error if the curves failed."""
    if early_fit is None:
        all_rows = _set_of_all_rows(study, with_curves=with_curves)
        [fit] = study.method.fit([all_rows])
    else:
        all_rows, fit = early_fit
    all_rows.workspace.progress = False
    if not with_curves:
        return fit, [], ""
    try:
        return fit, study.method.component_curves(all_rows.data, all_rows.workspace), ""
    except (ValueError, MemoryError) as error:
        # The curves are an extra with folds of their own, so their failure must not lose the fit.
        return fit, [], str(error)
