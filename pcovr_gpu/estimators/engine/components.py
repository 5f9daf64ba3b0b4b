"""The `Method` of a component model: it plans each training set, and has the solver fit them.

A "route" is the way in which a fit is computed: by factorising X, or by iterating. A "plan" is a
route with its use of memory. "Splits" are the rows that tuning holds out, and a `Part` is one
fitted linear model. A set's "workspace" caches its work on X. In shapes, B counts permutations of
Y, N the rows and Q the outcomes.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine.applying import fills_adjusted_outcomes, held_out_values
from pcovr_gpu.estimators.engine.assembly import Assembly
from pcovr_gpu.estimators.engine.contract import Method, OutcomeModels, Traits
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import standardised_rows
from pcovr_gpu.estimators.engine.planned import PlannedFit, first_plan, rows_key
from pcovr_gpu.estimators.engine.results import Choice, Fit, Part, Predicted
from pcovr_gpu.estimators.engine.solving import refitted_together, solve_on_routes
from pcovr_gpu.estimators.engine.training_set import TrainingSet
from pcovr_gpu.exceptions import SlowRouteWarning, warn_user
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import Fold, extended_ridges
from pcovr_gpu.solver.models import CompactSearch, CountSearch, PenaltySearch
from pcovr_gpu.solver.routes import Needs, Plan, Planner, PreparedX, Route, Splits
from pcovr_gpu.solver.tune import BatchPredictions, Estimate, PreparedSet

SearchT = TypeVar("SearchT", PenaltySearch, CountSearch, CompactSearch)


@dataclass(frozen=True, eq=False)
class ComponentMethod(Method, Generic[SearchT]):
    """A model with one set of components. A subclass names the solver's functions that fit it.

    A "search" is the grid of settings that the model tries, with its rule for choosing among them.
    """

    options: Options
    search: SearchT
    takes_gaps: bool = False  # whether y may have missing values
    # Whether the ridges are the built-in grid of ridge="cv", which sample weights may extend.
    has_built_in_ridges: bool = field(default=False, kw_only=True)
    # Whether each outcome gets a model of its own. Those models share their work on X.
    fits_each_outcome: bool = field(default=False, kw_only=True)

    title: ClassVar[str] = "Principal Covariate Regression"
    citation: ClassVar[str] = title  # how a methods paragraph names it
    # Whether one factorisation of all rows (a "basis") serves the whole search, as in the compact
    # model. Otherwise each fold needs its own.
    uses_one_basis: ClassVar[bool] = False

    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        planned = [self._planned(training_set) for training_set in sets]
        show = bool(self.options.progress) or any(each.workspace.progress for each in sets)
        fits = refitted_together(planned)  # It takes only resamples, and leaves any others.
        places = [k for k in range(len(sets)) if k not in fits]
        others = [planned[k] for k in places]
        solved = solve_on_routes(others, self.solve, self.assemble, show_progress=show)
        fits.update(zip(places, solved, strict=True))
        return [_with_predictions(training_set, fits[k]) for k, training_set in enumerate(sets)]

    @staticmethod
    @abstractmethod
    def solve(route: Route, sets: Sequence[PreparedSet[SearchT]]) -> list[list[Estimate[Any]]]:
        """Tune and fit each set. It is the model's own function in `solver/models/`."""

    @staticmethod
    @abstractmethod
    def solve_permuted(route: Route, training_set: PreparedSet[SearchT]) -> BatchPredictions:
        """Tune a model for each of a batch of permuted Y, and predict the held-out rows by each."""

    @abstractmethod
    def needs(self, data: TrainingData, options: Options, search: SearchT, splits: Splits) -> Needs:
        """Say what a fit of `data` needs, so that the planner can choose how to compute it."""

    @abstractmethod
    def record(self, tuning: Any, search: SearchT) -> Choice:
        """Convert the `tuning` of an `Estimate` to the attributes that show it to the user."""

    @abstractmethod
    def search_at(self, part: Part) -> SearchT:
        """Return the search that has the settings of `part` as its only candidate."""

    def search_for(self, n_outcomes: int) -> SearchT:
        """Return the search for `n_outcomes`, or raise if its settings do not suit that number."""
        return self.search

    def splits(self, data: TrainingData, search: SearchT, *, can_leave_one_out: bool) -> Splits:
        """Decide which rows of `data` are held out to tune the model."""
        return Splits(self.options.folds(data) if self.holds_out else ())

    def fit_at_settings_of(self, parts: Sequence[Part], sets: Sequence[TrainingSet]) -> list[Fit]:
        """Fit each set at the settings of its own fitted model in `parts`, and predict nothing."""
        planned = [self.fixed_at(p)._planned(each) for p, each in zip(parts, sets, strict=True)]
        return solve_on_routes(planned, self.solve, self.assemble)

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        if self.solves_batches(training_set):
            return self.predict_in_batches(training_set, Y)[0].values
        batches = self.refits_of(training_set, Y)
        return np.stack([fit.scored_predictions for sets in batches for fit in self.fit(sets)])

    def solves_batches(self, training_set: TrainingSet) -> bool:
        """Say whether one kept factorisation of the set can serve all its permutations."""
        return training_set.workspace.use == "many" and self._planned(training_set).solves_batches

    def predict_in_batches(
        self, training_set: TrainingSet, Y: np.ndarray
    ) -> tuple[BatchPredictions, Splits]:
        """Do the work of `predict_permuted` in one factorisation, and also return its splits."""
        data, held_out = training_set.data, training_set.rows_to_predict

        def solve(route: Route, sets: list[PreparedSet[SearchT]]) -> list[BatchPredictions]:
            [prepared] = sets
            new_rows = standardised_rows(data, prepared.X.problem, held_out)
            batches = (
                replace(prepared, Y=Y[part][:, data.rows], new_rows=new_rows)
                for part in slices(len(Y), prepared.batch_size)
            )
            return [BatchPredictions.joined([self.solve_permuted(route, b) for b in batches])]

        planned = self._planned(training_set, n_permutations=len(Y))
        [predictions] = solve_on_routes([planned], solve, lambda fit, X, solved: solved)
        if fills_adjusted_outcomes(data):
            filled = Y.copy()
            filled[:, data.rows] = predictions.filled_outcomes
            change_of_effect = (data.effect(filled) - data.effect(Y))[:, held_out]
            predictions = replace(predictions, values=predictions.values + change_of_effect)
        return predictions, planned.splits

    def refits_of(self, training_set: TrainingSet, Y: np.ndarray) -> list[list[TrainingSet]]:
        """Make a training set of each of the outcomes `Y` (B, N, Q), in lists to fit together.

        It warns if those sets cannot share one factorisation of X.
        """
        sets = [training_set.with_outcomes(y) for y in Y]
        if training_set.workspace.use != "many":
            return [[each] for each in sets]
        planned = self._planned(training_set)
        if len(Y) > 1 and not planned.solves_batches:
            warn_user(planned.why_refitted(), SlowRouteWarning)
            # This fit's plan leaves no room for the factorisations that other models, such as those
            # of other blocks of X, have cached in the workspace. Dropping them costs little: each
            # is redone only once for all of `Y`. The cached plans stay, so no route changes.
            training_set.workspace.drop_prepared()
        if not planned.plan.route.serves_other_outcomes:
            sets = [each.for_one_fit() for each in sets]
        return [sets[part] for part in slices(len(sets), planned.plan.sets_per_pass)]

    def preview(self, training_set: TrainingSet) -> tuple[Planner, Plan]:
        """Plan a fit without running it, or raise `MemoryBudgetError` if no route has room."""
        data, options = training_set.data, self._options_for(training_set)
        _, search = self.searches(data)[0]
        # Drawing folds may use up a generator, so they are drawn only if the plan depends on them.
        splits = Splits()
        if not self.uses_one_basis:
            splits = self.splits(data, search, can_leave_one_out=True)
        return first_plan(training_set, options, self.needs(data, options, search, splits))

    @property
    def core(self) -> Self:
        return self

    @property
    def traits(self) -> Traits:
        return Traits(self.takes_gaps)

    @property
    def holds_out(self) -> bool:
        """Whether it tunes on held-out rows, so that `cv` and `groups` matter."""
        return self.search.needs_folds

    @property
    def takes_chunks(self) -> bool:
        """Whether it can be fitted to a Dask array, for which it must never factorise X."""
        return self.uses_one_basis and self.options.solver in ("auto", "iterative")

    @property
    def iterates_to_the_end(self) -> bool:
        """Whether solver="iterative" makes even the fit of all rows, after tuning, iterate."""
        return self.uses_one_basis

    def for_outcome(self, q: int) -> Self:
        return self

    def outcome_models(self, data: TrainingData) -> list[OutcomeModels]:
        """Group the outcomes that are observed in the same rows, as they can share work on X."""
        method = replace(self, fits_each_outcome=True)
        return [OutcomeModels(columns, method, part) for columns, part in data.complete_parts()]

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        search = self.search_for(data.y.values.shape[1])
        folds = self.splits(data, search, can_leave_one_out=True).folds
        return [[Fold(data.rows[f.train], data.rows[f.test]) for f in folds]] if folds else []

    def fixed_at(self, part: Part, *, rotates: bool = False) -> Self:
        keep = "coefficients" if part.structure is None else "components"
        rotation = self.options.rotation if rotates else None
        options = replace(self.options, keep=keep, rotation=rotation, progress=False)
        search = self.search_at(part)
        return replace(self, options=options, search=search, has_built_in_ridges=False)

    def _planned(self, training_set: TrainingSet, n_permutations: int = 1) -> PlannedFit:
        """Draw the splits of one training set, and choose its route."""
        data, workspace = training_set.data, training_set.workspace
        options, searches = self._options_for(training_set), self.searches(data)
        _, search = searches[0]
        # All batches of a set's permutations must be tuned alike, so they reuse the first's plan.
        key = rows_key(data) + data.y.numbers.tobytes() + f"{len(searches)} searches".encode()
        if key in workspace.plans:
            splits, planner, plan = workspace.plans[key]
        else:
            splits = self.splits(data, search, can_leave_one_out=True)
            needs = self.needs(data, options, search, splits)
            planner, plan = first_plan(training_set, options, needs)
        if workspace.use == "many":
            workspace.plans[key] = splits, planner, plan
        make_folds = partial(self.splits, data, search, can_leave_one_out=False)
        return PlannedFit(
            training_set, options, searches, splits, make_folds, self.uses_one_basis,
            planner, plan, n_permutations,
        ).under(plan)  # fmt: skip

    def _options_for(self, training_set: TrainingSet) -> Options:
        """Return the options, which ask for no components if only predictions are wanted."""
        if training_set.workspace.only_predicts:
            return replace(self.options, keep="coefficients", rotation=None)
        return self.options

    def searches(self, data: TrainingData) -> list[tuple[slice, SearchT]]:
        """List the columns of Y that each get a model, with the search for them."""
        if self.fits_each_outcome:
            searches = [
                (slice(k, k + 1), self.for_outcome(number).search_for(1))
                for k, number in enumerate(data.y.numbers)
            ]
        else:
            searches = [(slice(None), self.search_for(data.y.values.shape[1]))]
        if not self.has_built_in_ridges:  # Ridges that the user has listed are tried as they are.
            return searches
        ridges = extended_ridges(self.search.ridges, data.weights, data.X.shape[1])
        return [(columns, replace(search, ridges=ridges)) for columns, search in searches]

    def assemble(self, fit: PlannedFit, X: PreparedX, estimates: list[Estimate[Any]]) -> Fit:
        """Convert the solver's `estimates` for one training set to a `Fit`, in the user's units."""
        assembly = Assembly(fit.options, fit.training_set.data, X)
        parts = (
            assembly.part(estimate, columns, self.record(estimate.tuning, search))
            for estimate, (columns, search) in zip(estimates, fit.searches, strict=True)
        )
        return Fit(tuple(parts), splits=fit.splits)


def _with_predictions(training_set: TrainingSet, fit: Fit) -> Fit:
    """Add to `fit` its predictions for the rows that its training set holds out, if it has any."""
    if training_set.held_out is None:
        return fit
    return replace(fit, predicted=Predicted(held_out_values(training_set, fit.parts)))
