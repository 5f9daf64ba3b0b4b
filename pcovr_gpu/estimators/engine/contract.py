"""What every kind of model is to the library: a `Method`, which fits a list of training sets.

A training set is some rows of a "study", which is the user's whole data set. A `Part` is one fitted
linear model. A "search" is a grid of settings that tuning tries. In shapes, B counts permutations
of Y, N all rows, m the held-out rows and Q the outcomes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pcovr_gpu.backend import is_dask_array, parse_bytes
from pcovr_gpu.estimators.checks import TrainingData, check_matrix
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.results import Fit, Part
from pcovr_gpu.estimators.engine.training_set import TrainingSet, Workspace
from pcovr_gpu.solver.data import Fold
from pcovr_gpu.solver.routes import Plan, Planner


@dataclass(frozen=True)
class Traits:
    """What a caller must know of a method before any work."""

    takes_gaps: bool = False  # whether y may have missing values
    classifies: bool = False
    fits_apart: bool = False  # whether it fits a model for each outcome
    # Whether it calls code from outside this library, which gets a copy of the rows for every y.
    runs_other_code: bool = False
    # Which of "groups", "confounds", "deconfound" and "sample_weight" a user's subclass refuses.
    cannot_take: frozenset[str] = frozenset()
    why_no_coefficients: str = ""  # a message for the user; empty if it has coefficients of X


class Core(Protocol):
    """The component model inside a method, as far as the code around it needs to know it."""

    @property
    def options(self) -> Options: ...

    @property
    def title(self) -> str:
        """The model's name, for a heading."""

    @property
    def citation(self) -> str:
        """The model's name and source, for a methods paragraph."""

    @property
    def holds_out(self) -> bool:
        """Whether it tunes on held-out rows, so that `cv` and `groups` matter."""

    @property
    def takes_chunks(self) -> bool:
        """Whether it can be fitted to a Dask array."""

    @property
    def uses_one_basis(self) -> bool:
        """Whether one factorisation of all rows serves its whole search, with none for a fold."""

    @property
    def iterates_to_the_end(self) -> bool:
        """Whether solver="iterative" makes even the fit of all rows, after tuning, iterate."""

    def search_for(self, n_outcomes: int) -> Any:
        """Return the settings to try for `n_outcomes`, or raise if they do not suit that number."""

    def preview(self, training_set: TrainingSet) -> tuple[Planner, Plan]:
        """Plan a fit without running it, or raise `MemoryBudgetError` if memory is too short."""


class OutcomeModels(NamedTuple):
    """Some `columns` of Y, and a `method` that fits a model to each of them in `data`."""

    columns: np.ndarray
    method: "Method"
    data: TrainingData  # with only those outcomes, and only the rows that have them


class Method(ABC):
    """A way to fit, parsed once from an estimator's parameters. It holds no data."""

    @abstractmethod
    def fit(self, sets: Sequence[TrainingSet]) -> list[Fit]:
        """Tune and fit a model to each training set, and predict any rows that the set holds out.

        The sets come from one study. They are passed together so that they can share their passes
        over X, and each gets the fit that it would get alone.
        """

    def predict_permuted(self, training_set: TrainingSet, Y: np.ndarray) -> np.ndarray:
        """Fit the set to each of the outcomes `Y` (B, N, Q), and predict its held-out rows.

        Accuracy is measured on the result (B, m, Q). For classes, only the order of the rows within
        each column matters, so the values need not be probabilities.
        """
        fits = (self.fit([training_set.with_outcomes(y)])[0] for y in Y)
        return np.stack([fit.scored_predictions for fit in fits])

    @property
    @abstractmethod
    def core(self) -> Core | None:
        """The component model that does the work, or None if another library's model does."""

    @property
    @abstractmethod
    def traits(self) -> Traits: ...

    @abstractmethod
    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        """List the folds of each search in a fit of `data`, with row numbers among all N rows."""

    @property
    def takes_chunks(self) -> bool:
        """Whether it can be fitted to a Dask array."""
        core = self.core
        return core is not None and core.takes_chunks and not self.traits.runs_other_code

    def as_chunks(self, X: Any, client: Any = None) -> Any:
        """Wrap a Dask array for fits to read, or refuse it. Any other X is returned as it is."""
        if not is_dask_array(X):
            return X
        if not self.takes_chunks or self.core is None:
            raise ValueError(
                "A Dask array takes the iterative route, which serves CompactPCovR, "
                "PCovRClassifier, PcovRnnp and PcovRnnpCV with solver='auto' or 'iterative', also "
                "stacked or after MatrixLog. This model needs X in one process: pass a memory map, "
                "or X.compute()."
            )
        chunks, budget = check_matrix(X, "X", client), self.core.options.max_memory
        chunks.will_be_read_often(None if budget is None else parse_bytes(budget))
        return chunks

    def for_outcome(self, q: int) -> "Method":
        """Return the method for outcome `q` alone, which differs if a setting is per outcome."""
        return self

    def outcome_models(self, data: TrainingData) -> list[OutcomeModels]:
        """Say how to fit a separate model to each outcome of `data`."""
        return [
            OutcomeModels(np.array([q]), self.for_outcome(number), data.of_outcome(q))
            for q, number in enumerate(data.y.numbers)
        ]

    def fixed_at(self, part: Part, *, rotates: bool = False) -> "Method":
        """Return the method for resamples, which takes the settings of `part` and tunes nothing."""
        raise ValueError(self.traits.why_no_coefficients)

    def seen_by_parts(self, data: TrainingData) -> list[TrainingData]:
        """List the rows and weights that each linear model in a fit of `data` is fitted to."""
        return [data]

    def component_curves(self, data: TrainingData, workspace: Workspace) -> list[pd.DataFrame]:
        """Tabulate the held-out loss against the number of components, for a report to plot.

        The list is empty unless the model needs further fits to know those losses.
        """
        return []

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        """Yield sentences for a methods paragraph, on how the fitted `parts` came about."""
        return iter(())


@dataclass(frozen=True, eq=False)
class Wrapper(Method):
    """A method around another one. It needs its own `fit`, and passes on most other questions."""

    inner: Method

    @property
    def core(self) -> Core | None:
        return self.inner.core

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def changed(self, change: Callable[[Method], Method]) -> Method:
        """Return a copy of this wrapper around `change(inner)`."""
        return replace(self, inner=change(self.inner))

    def seen_by_inner(self, data: TrainingData) -> list[TrainingData]:
        """List the data that the inner method is fitted to, in a fit of `data`."""
        return [data]

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        return self.inner.inner_folds(data)

    def for_outcome(self, q: int) -> Method:
        return self.changed(lambda inner: inner.for_outcome(q))

    def fixed_at(self, part: Part, *, rotates: bool = False) -> Method:
        return self.changed(lambda inner: inner.fixed_at(part, rotates=rotates))

    def seen_by_parts(self, data: TrainingData) -> list[TrainingData]:
        return [
            seen
            for inner_data in self.seen_by_inner(data)
            for seen in self.inner.seen_by_parts(inner_data)
        ]

    def component_curves(self, data: TrainingData, workspace: Workspace) -> list[pd.DataFrame]:
        return [
            curve
            for inner_data in self.seen_by_inner(data)
            for curve in self.inner.component_curves(inner_data, workspace)
        ]

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        return self.inner.describe(parts, has_groups=has_groups)
