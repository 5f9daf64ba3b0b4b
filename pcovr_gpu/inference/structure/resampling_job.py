"""The job that refits a model to resamples of the rows, for `bootstrap`."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData, constant_outcomes
from pcovr_gpu.estimators.engine import Fit, Part, TrainingSet, Workspace
from pcovr_gpu.inference.design import Study, StudyJob, generator_for
from pcovr_gpu.inference.running import State
from pcovr_gpu.inference.structure.alignment import Alignment
from pcovr_gpu.inference.structure.draws import Draws
from pcovr_gpu.inference.structure.patterns import haufe_patterns
from pcovr_gpu.solver import slices

_RESAMPLES_PER_TASK = 10  # Checkpoints count tasks, so this is part of their format.
_MAX_REDRAWS = 1000  # of one resample, before giving up on finding one in which y varies
# This many arrays of the estimates' size are held: in the model of all rows, in the sums of the
# whole run, and in the sums of one task.
_ESTIMATE_COPIES = 12


class _BootstrapJob(StudyJob):
    """Refits the model to each resample, with the settings that were tuned on all rows.

    `estimates` holds the coefficients, the patterns and any loadings of the model of all rows. For
    each of them, the state holds three sums over the resamples: "offsets" of the differences from
    the estimate, "squares" of their squares, and "signs", which counts those with its sign.
    """

    title = "Resamples"

    def __init__(self, study: Study, n_resamples: int, draws: Draws) -> None:
        self.study = study
        self.draws = draws
        self.batches = list(slices(n_resamples, _RESAMPLES_PER_TASK))
        self.n_resamples = self.batches[-1].stop
        self.n_tasks = len(self.batches)
        [part] = study.fit().parts
        self.method = study.method.fixed_at(part)
        self.estimates = self._quantities(part, study.data)
        self.n_bytes = _ESTIMATE_COPIES * sum(array.nbytes for array in self.estimates.values())
        # There is one alignment for each model in a stack, and none if no loadings are kept.
        self.alignments: list[Alignment] = []
        if part.structure is not None:
            is_rotated = study.options.rotation is not None
            self.alignments = [Alignment.to(leaf, is_rotated=is_rotated) for leaf in part.leaves]

    def identity(self) -> tuple[Any, ...]:
        if self.draws.method == "bootstrap":  # Its digest predates the choice of a method.
            return self.n_resamples, sorted(self.estimates)
        return self.n_resamples, sorted(self.estimates), self.draws.method

    def can_resume_format_1(self) -> bool:
        has_weak_components = any(alignment.is_weak.any() for alignment in self.alignments)
        if self.draws.method != "bootstrap" or has_weak_components:
            return False
        all_rows = np.arange(len(self.study.Y))
        return self.tunes_as_in_format_1([all_rows])

    def can_resume_without_code_digest(self) -> bool:
        return not self.calibrates_many_classes and super().can_resume_without_code_digest()

    def start(self) -> State:
        return {
            f"{name} {kind}": np.zeros(value.shape)
            for name, value in self.estimates.items()
            for kind in ("offsets", "squares", "signs")
        }

    def run(self, index: int) -> State:
        sums = self.start()
        for quantities in self._fit_resamples(range(self.n_resamples)[self.batches[index]]):
            for name, value in quantities.items():
                estimate = self.estimates[name]
                offset = value - estimate
                sums[f"{name} offsets"] += offset
                sums[f"{name} squares"] += offset**2
                # The sign is judged after widening the offset to that of a new study.
                sums[f"{name} signs"] += (estimate + self.draws.widening * offset) * estimate > 0
        return sums

    def merge(self, state: State, index: int, result: State) -> State:
        # Adding into `result` needs no new arrays, and leaves `state` intact if interrupted.
        return {name: np.add(state[name], result[name], out=result[name]) for name in state}

    def _fit_resamples(self, numbers: range) -> Iterator[dict[str, np.ndarray]]:
        """Fit these resamples, and yield each one's counterparts of `estimates`.

        As many as can share their passes over X are fitted together, and only those are in memory.
        """
        for together in slices(len(numbers), self.study.sets_per_pass(self.method)):
            sets = [self._resample(number) for number in numbers[together]]
            yield from map(self._aligned_quantities, sets, self.method.fit(sets))

    def _resample(self, number: int) -> TrainingSet:
        """Draw the training set of one resample."""
        rows = np.repeat(np.arange(len(self.study.Y)), self._draw_counts(number))
        return TrainingSet.of(self.study.placed.within(rows), Workspace.beside(self.n_bytes))

    def _aligned_quantities(self, resample: TrainingSet, fit: Fit) -> dict[str, np.ndarray]:
        """Return the counterparts of `estimates` in the `fit` of one resample."""
        [part] = fit.parts
        quantities = self._quantities(part, resample.data)
        if self.alignments:
            quantities |= self._aligned_loadings(quantities, part)
        return quantities

    def _quantities(self, part: Part, data: TrainingData) -> dict[str, np.ndarray]:
        """Return a fitted model's coefficients, patterns and any loadings, in NumPy's float64."""
        patterns = haufe_patterns(part, self.method.seen_by_parts(data)[0])
        arrays = {"coef": part.coef, "patterns": patterns.reshape(part.coef.shape)}
        structure = part.structure
        if structure is not None:
            arrays |= {"x_loadings": structure.x_loadings, "y_loadings": structure.y_loadings}
        return {
            name: to_numpy(array).astype(np.float64, copy=False) for name, array in arrays.items()
        }

    def _draw_counts(self, number: int) -> np.ndarray:
        """Return how often a resample holds each row (N,). It is redrawn if y is constant in it."""
        rng = generator_for(self.study.seed, number)
        for _ in range(_MAX_REDRAWS):
            counts = self.draws.counts(rng)
            constant = constant_outcomes(self.study.data.y, [np.flatnonzero(counts)])
            if not constant:
                return counts
        raise ValueError(f"Nearly every resample leaves y {constant}: it varies in too few rows.")

    def _aligned_loadings(
        self, quantities: dict[str, np.ndarray], part: Part
    ) -> dict[str, np.ndarray]:
        """Return a resample's loadings, rotated and scaled to match those of all rows."""
        pairs = zip(self.alignments, part.leaves, strict=True)
        matrix = block_diag(*(alignment.matrix_for(leaf) for alignment, leaf in pairs))
        if self.draws.method == "subsample":
            # Scores have length 1, so loadings grow with √(N - 1), and a subsample has fewer rows.
            matrix *= math.sqrt((len(self.study.data.rows) - 1) / ((part.n_weighted or 0) - 1))
        return {name: quantities[name] @ matrix for name in ("x_loadings", "y_loadings")}
