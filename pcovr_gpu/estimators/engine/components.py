"""What a kind of component model must say of itself, and what follows from that."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from pcovr_gpu.estimators.checks import (
    TrainingData,
)
from pcovr_gpu.estimators.engine.bound import ComponentBound
from pcovr_gpu.estimators.engine.contract import Bound, Method, Traits
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import (
    Workspace,
)
from pcovr_gpu.estimators.engine.results import Choice, Part
from pcovr_gpu.solver.data import Fold, extended_ridges
from pcovr_gpu.solver.tune import (
    CompactSearch,
    CountSearch,
    PathTuner,
    PenaltySearch,
    Splits,
    Tuned,
    Tuner,
)

S = TypeVar("S", PenaltySearch, CountSearch, CompactSearch)


@dataclass(frozen=True, eq=False)
class ComponentMethod(Method, Generic[S]):
    """A kind of model says what to search, how to record the choice, and how to describe it."""

    options: Options
    search: S
    takes_gaps: bool = False
    has_built_in_ridges: bool = field(default=False, kw_only=True)  # as ridge="cv" asks for

    tuner: ClassVar[type[Tuner[Any]]] = PathTuner
    title: ClassVar[str] = "Principal Covariate Regression"
    citation: ClassVar[str] = title  # how a methods paragraph names it

    @abstractmethod
    def record(self, tuned: Tuned, search: S) -> Choice:
        """What was tried and chosen."""

    @abstractmethod
    def search_at(self, part: Part) -> S:
        """The search that has the settings of `part` as its only candidate."""

    def search_for(self, n_outcomes: int) -> S:
        return self.search

    def _with_ridges_for(self, data: TrainingData, search: S) -> S:
        """`search`, with a built-in grid of ridges extended as far as the weights of `data` need.

        Ridges that the user has listed are tried as they are.
        """
        if not self.has_built_in_ridges:
            return search
        ridges = extended_ridges(search.ridges, data.weights, data.X.shape[1])
        return replace(search, ridges=ridges)

    @property
    def holds_out(self) -> bool:
        """Whether it tunes on held-out rows, so that `cv` and `groups` matter."""
        return self.search.needs_folds

    def can_iterate(self, search: S) -> bool:
        """Whether the iterative route can serve this search."""
        return False

    def splits(self, data: TrainingData, search: S) -> Splits:
        return Splits(self.options.folds(data) if self.holds_out else ())

    @property
    def core(self) -> Self:
        return self

    @property
    def traits(self) -> Traits:
        return Traits(self.takes_gaps)

    def bind(self, data: TrainingData, work: Workspace) -> "ComponentBound":
        search = self._with_ridges_for(data, self.search_for(data.y.values.shape[1]))
        return ComponentBound(self, data, work, [(slice(None), search)])

    def bind_each(self, data: TrainingData, work: Workspace) -> list[tuple[np.ndarray, Bound]]:
        """Outcomes that the same rows have share one bound method, and so every factorisation."""
        found: list[tuple[np.ndarray, Bound]] = []
        for columns, part in data.complete_parts():
            searches = [self.for_outcome(q).search_for(1) for q in part.y.numbers]
            searches = [self._with_ridges_for(part, search) for search in searches]
            each = [(slice(k, k + 1), search) for k, search in enumerate(searches)]
            found.append((columns, ComponentBound(self, part, work, each)))
        return found

    def for_outcome(self, q: int) -> "ComponentMethod[S]":
        return self

    def inner_folds(self, data: TrainingData) -> list[Sequence[Fold]]:
        folds = self.splits(data, self.search_for(data.y.values.shape[1])).folds
        return [[Fold(data.rows[f.train], data.rows[f.test]) for f in folds]] if folds else []

    def fixed_at(self, part: Part, *, rotates: bool = False) -> Self:
        keep = "coefficients" if part.structure is None else "components"
        rotation = self.options.rotation if rotates else None
        options = replace(self.options, keep=keep, rotation=rotation, progress=False)
        search = self.search_at(part)
        return replace(self, options=options, search=search, has_built_in_ridges=False)
