"""A training set, which is the unit that every method fits, and what is kept between its fits.

The "work on X" is its standardisation and its factorisation, or what iterating has built in their
place. A "study" is the user's whole data set, with N rows and Q outcomes.
"""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.solver.routes import Plan, Planner, PreparedX, Splits

# Factorisations that are kept for a later step may together take this share of the spare memory.
_SHARE_FOR_LATER = 1 / 3


@dataclass(eq=False)
class Workspace:
    """A cache of the work on X for one training set, with an account of its memory."""

    # How often these rows are fitted: "once"; "again", for a second search of the same outcomes;
    # or for "many" outcomes, such as permutations.
    use: Literal["once", "again", "many"] = "once"
    only_predicts: bool = False  # If so, no weights or loadings need be formed.
    is_resample: bool = False  # whether it is fitted at fixed settings, as one of many
    progress: bool = False  # whether to show a progress bar
    others: Collection["Workspace"] = ()  # the workspaces that share this one's memory budget
    # A method may fit several subsets of the rows or columns, so these have a key for each.
    prepared: dict[bytes, PreparedX] = field(default_factory=dict)
    plans: dict[bytes, tuple[Splits, Planner, Plan]] = field(default_factory=dict)
    held: int = 0  # the bytes that `prepared` takes
    spare: int = 0  # the bytes that the last plan left free
    # X without its confounds, for another library's model, by the bytes of the training rows.
    deconfounded: dict[bytes, Any] = field(default_factory=dict)

    @classmethod
    def of_resample(cls, n_bytes: int, *, progress: bool = False) -> "Workspace":
        """Return a workspace for a resample, while other arrays take `n_bytes` of the budget."""
        return cls(is_resample=True, progress=progress, others=[cls(held=n_bytes)])

    @property
    def elsewhere(self) -> int:
        """The bytes that other workspaces hold of the same budget."""
        return sum(other.held for other in self.others)

    @property
    def may_wait(self) -> bool:
        """Whether this cache is small enough to stay in memory while other folds are fitted."""
        return 0 < self.held <= _SHARE_FOR_LATER * (self.spare + self.elsewhere) - self.elsewhere

    def for_one_fit(self, *, only_predicts: bool = False) -> "Workspace":
        """Return a workspace that caches nothing, for a resample that is fitted only once."""
        only_predicts = only_predicts or self.only_predicts
        return Workspace(only_predicts=only_predicts, others=[*self.others, self])

    def make_room(self) -> None:
        """Drop what the other workspaces have cached, and the plans that allowed for that."""
        self.plans = {}
        for other in self.others:
            other.drop_prepared()

    def drop_prepared(self) -> None:
        """Free the work on X that this workspace has cached."""
        self.prepared, self.held = {}, 0


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Some rows of a study to fit a model to, the outcomes to fit, and any rows to predict.

    A plain fit has one training set. A nested evaluation has one for each outer fold, and a
    bootstrap one for each resample. They all refer to the same X, which is never copied.
    """

    data: TrainingData  # It says which of the N rows are used, and with what weights.
    # (N, Q) the outcomes to fit, with no confounds removed. They may be a permutation of `data.y`,
    # which still decides the folds. Both have missing values in the same places.
    Y: np.ndarray
    held_out: np.ndarray | None = None  # (m,) the numbers of other rows, which the fit predicts
    workspace: Workspace = field(default_factory=Workspace)

    @classmethod
    def of(
        cls,
        data: TrainingData,
        workspace: Workspace | None = None,
        held_out: np.ndarray | None = None,
    ) -> "TrainingSet":
        """Return the set of the rows that `data` uses, with their own outcomes."""
        return cls(data, data.y.values, held_out, workspace or Workspace())

    def with_outcomes(self, Y: np.ndarray) -> "TrainingSet":
        """Return the same rows with other outcomes (N, Q), which are missing in the same places."""
        return replace(self, Y=Y)

    def for_one_fit(self) -> "TrainingSet":
        """Return the same set with a workspace of its own, which caches nothing."""
        return replace(self, workspace=self.workspace.for_one_fit())

    @property
    def rows_to_predict(self) -> np.ndarray:
        """The numbers of the held-out rows, for code that runs only if there are any."""
        assert self.held_out is not None
        return self.held_out
