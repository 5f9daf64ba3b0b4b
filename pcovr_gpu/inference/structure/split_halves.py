"""Split-half reliability: whether two separate samples find the same patterns and components.

A pattern is each predictor's covariance with a prediction. A `Part` is one fitted linear model.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import constant_outcomes, parameters
from pcovr_gpu.estimators.engine import Part, TrainingSet, Workspace
from pcovr_gpu.inference.design import Study, StudyJob, make_study, outer_splits
from pcovr_gpu.inference.printing import as_html, headline
from pcovr_gpu.inference.running import Runner, State
from pcovr_gpu.inference.structure.correlations import unit_columns
from pcovr_gpu.inference.structure.haufe import haufe_patterns, in_standard_units
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.solution import nearest_orthogonal

# While a half is fitted, this many arrays of the loadings' size are held, for the model of all rows
# and for the first half.
_LOADINGS_COPIES = 5
# A `StackedBlocks` holds the components of each of its models, as well as all of them joined.
_FURTHER_COPIES_OF_STACK = 3
# Each half that is fitted beside others takes this many arrays of its loadings' and patterns' size.
_COPIES_FOR_A_HALF = 8


@dataclass(frozen=True, eq=False)
class Reliability:
    """The result of `split_half`: how well two halves of the sample agree.

    If one half's model has too few components, or predicts a constant, the agreement on what it
    lacks counts as 0.

    Parameters
    ----------
    targets : list of str
        The outcomes' names, or those of a classifier's indicators.
    patterns : array (splits, Q)
        Pearson's r between the two halves' patterns, over the predictors. Each pattern is first
        divided by its predictor's SD in that half, so that the units do not matter.
    components : array (splits, R)
        Tucker's congruence between the two halves' loadings. A reliable component may describe X
        alone, so this is no sign that it relates to y.
    n_distinct : int, optional
        How many different splits were drawn. With few groups, the same split can come up twice.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> pc.split_half(model, study.X, study.Y, n_splits=3).summary["kind"].tolist()[:3]
    ['pattern', 'pattern', 'component']
    """

    targets: list[str]
    patterns: np.ndarray
    components: np.ndarray
    n_distinct: int | None = None

    def _repr_html_(self) -> str:
        return as_html(self, self.summary, f"in {len(self.patterns):,} splits into halves")

    def __repr__(self) -> str:
        means = {"patterns": self.patterns.mean(axis=0), "components": self.components.mean(axis=0)}
        return headline(self, targets=self.targets, **means, n_splits=len(self.patterns))

    @property
    def summary(self) -> pd.DataFrame:
        """A table of each pattern's and component's reliability: its mean and range over splits."""
        values = np.hstack([self.patterns, self.components])
        n_components = self.components.shape[1]
        kinds = ["pattern"] * len(self.targets) + ["component"] * n_components
        names = [*self.targets, *map(str, range(1, n_components + 1))]
        table = pd.DataFrame({"kind": kinds, "name": names, "reliability": values.mean(axis=0)})
        return table.assign(least=values.min(axis=0), most=values.max(axis=0))


def split_half(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_splits: int = 20,
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Reliability:
    """Fit one of this library's models to random halves of the rows, or of the `groups`.

    Both halves take the settings chosen on all rows. Each half's components are paired with those
    of the whole sample, but are not rotated to fit them. Each fit has only half the subjects, so
    the model of all subjects is more reliable than the result suggests.

    Parameters
    ----------
    model : estimator
        Any of this library's models except `IndividualModels`. It can end a pipeline whose earlier
        steps learn nothing from the data, such as `MatrixLog`. It is copied, and not changed.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
        ``partial_outcomes=True``.
    n_splits : int, default 20
        How many random splits to make.
    groups : array (N,), optional
        A label for each row, such as its family or site. Rows of one group stay together in every
        fold and resample.
    persons : array (N,), optional
        Whose scan each row is, if some persons have several. A person's scans stay together in
        every fold, resample and permutation, and if there are `groups`, they must all be in the
        same one. List each person's scans in the order of their visits.
    confounds : array or data frame (N, C), optional
        The variables whose effects are removed. The effects are estimated from each fold's training
        rows alone. Text is taken as categories, and a category that those rows lack gets the
        average effect. A sparse matrix is taken as its dense form.
    deconfound : "both", "x" or "y", default "both"
        Whether the confounds are removed from the predictors, the outcomes, or both.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. With None, a new seed is drawn each time.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same, unless a fit iterates. Then they
        agree within the limits that the manual gives for the iterative route.
    checkpoint : str or path, optional
        A file from which the same call resumes after an interruption.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    Reliability
        The agreement of the halves' patterns and components, in each split.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> bool(pc.split_half(model, study.X, study.Y, n_splits=3).patterns.min() > 0.8)
    True
    """
    parameters.integer("n_splits", n_splits)
    runner = Runner(client, progress)
    study = make_study(
        model,
        X,
        y,
        groups,
        confounds,
        deconfound,
        random_state,
        runner,
        needs="a joint model",
        persons=persons,
    )
    return halve_study(study, n_splits, checkpoint)


def halve_study(study: Study, n_splits: int, checkpoint: StrPath | None) -> Reliability:
    """Do the work of `split_half`, for a study that is already checked."""
    job = _SplitHalfJob(study, n_splits)
    # Matching the components takes as much memory again as holding them.
    study.warn_if_over_budget(2 * job.n_bytes, "halves")
    state = study.runner.run(job, checkpoint)
    # Two splits are the same if they have the same halves, in either order.
    distinct = {min(split.train.tobytes(), split.test.tobytes()) for split in job.splits}
    return Reliability(study.output_names, state["patterns"], state["components"], len(distinct))


class _SplitHalfJob(StudyJob):
    """Fits both halves of a split and measures their agreement, with one task for each split.

    A split is stored as a fold, whose `train` and `test` rows are the two halves.
    """

    title = "Split halves"

    def __init__(self, study: Study, n_splits: int) -> None:
        self.splits = [folds[0] for folds in outer_splits(study.data, 2, n_splits)]
        halves = [rows for split in self.splits for rows in (split.train, split.test)]
        if constant := constant_outcomes(study.data.y, halves):
            raise ValueError(f"y is {constant} in one half of the rows.")
        [part] = study.fit().parts
        self.study = study
        self.n_tasks = n_splits
        self.loadings = _unit_loadings(part)  # (P, R), of the model of all rows
        # Each half's fit makes a named rotation, such as varimax, itself. A rotation toward a
        # target matrix is made afterwards, since a half may keep another number of components.
        rotation = study.options.rotation
        is_named_rotation = isinstance(rotation, str)
        self.method = study.method.fixed_at(part, rotates=is_named_rotation)
        self.rotation_target = None if is_named_rotation else rotation
        n_copies = _LOADINGS_COPIES + (0 if part.stacking is None else _FURTHER_COPIES_OF_STACK)
        self.n_bytes = n_copies * self.loadings.nbytes
        self.shares_passes = False
        if study.runner.client is None:  # On a cluster, a task is one split.
            self.shares_passes = study.sets_per_pass(self.method) > 1
            self.n_together = max(1, self._halves_together()[0] // 2)

    @property
    def ends_at_once(self) -> bool:
        return self.shares_passes and super().ends_at_once

    def identity(self) -> tuple[Any, ...]:
        return tuple(split.test for split in self.splits)

    def can_resume_format_1(self) -> bool:
        # No checkpoint of format 1 holds split halves. Such a file is another job's, so the later
        # comparison of its settings refuses it.
        return True

    def start(self) -> State:
        widths = {"patterns": self.study.Y.shape[1], "components": self.loadings.shape[1]}
        return {name: np.zeros((self.n_tasks, width)) for name, width in widths.items()}

    def run(self, index: int) -> State:
        return self.run_together(range(index, index + 1))[0]

    def run_together(self, indices: range) -> list[State]:
        splits = [self.splits[index] for index in indices]
        count, n_bytes = self._halves_together()
        halves = [
            self._half(rows, self.n_bytes + n_bytes)
            for split in splits
            for rows in (split.train, split.test)
        ]
        vectors: list[State] = []
        for together in slices(len(halves), count):
            vectors += self._fit_halves(halves[together])
        return [
            {name: np.sum(first[name] * second[name], axis=0) for name in first}
            for first, second in zip(vectors[::2], vectors[1::2], strict=True)
        ]

    def _halves_together(self) -> tuple[int, int]:
        """Return how many halves to fit together, and the bytes they need beyond a single fit."""
        n_values = self.loadings.size + len(self.loadings) * self.study.Y.shape[1]
        bytes_each = _COPIES_FOR_A_HALF * n_values * self.loadings.itemsize
        return self.study.resamples_together(self.method, bytes_each, self.n_bytes)

    def _half(self, rows: np.ndarray, taken: int) -> TrainingSet:
        """Return the training set of one half, beside which `taken` bytes are in use."""
        shows_passes = self.study.runner.progress and self.ends_at_once
        workspace = Workspace.of_resample(taken, progress=shows_passes)
        return TrainingSet.of(self.study.placed.within(rows), workspace)

    def _fit_halves(self, halves: list[TrainingSet]) -> list[State]:
        """Fit `halves`, and return each one's centred "patterns" (P, Q) and "components" (P, R).

        All columns have length 1, so their products with those of the other half are Pearson's r
        and Tucker's congruence.
        """
        parts = [fit.parts[0] for fit in self.method.fit(halves)]
        loadings = list(map(self._matched_loadings, parts))
        # The patterns do not need the components, which are dropped to make room for reading X.
        parts = [replace(part, structure=None, stacking=None) for part in parts]
        seen = [self.method.seen_by_parts(half.data)[0] for half in halves]
        patterns = map(in_standard_units, haufe_patterns(parts, seen), parts)
        return [
            {"patterns": unit_columns(own.T - own.mean(axis=1)), "components": matched}
            for own, matched in zip(patterns, loadings, strict=True)
        ]

    def merge(self, state: State, index: int, result: State) -> State:
        for name, values in result.items():
            state[name][index] = values
        return state

    def _matched_loadings(self, part: Part) -> np.ndarray:
        """Return a half's unit loadings (P, R), in the order and signs of the model of all rows."""
        loadings = _unit_loadings(part, self.rotation_target)
        congruence = loadings.T @ self.loadings
        in_half, in_whole = linear_sum_assignment(np.abs(congruence), maximize=True)
        matched = np.zeros(self.loadings.shape)
        matched[:, in_whole] = loadings[:, in_half] * np.sign(congruence[in_half, in_whole])
        return matched


def _unit_loadings(part: Part, target: Any = None) -> np.ndarray:
    """Return a model's loadings (P, R) with columns of length 1, rotated toward any `target`."""
    if part.structure is None:
        loadings = np.zeros((part.n_features_in, 0))
    else:
        loadings = to_numpy(part.structure.x_loadings)
    if target is not None and loadings.size > 0:
        loadings = loadings @ nearest_orthogonal(loadings.T @ target)
    return unit_columns(loadings.astype(np.float64))
