"""The job that refits a model to resamples of the rows, for `bootstrap`.

A `Part` is one fitted linear model. Its leaves are the models inside a `StackedBlocks`, or else the
part itself. A pattern is each predictor's covariance with a prediction.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData, constant_outcomes
from pcovr_gpu.estimators.engine import Part, TrainingSet, Workspace
from pcovr_gpu.inference.design import Study, StudyJob, generator_for
from pcovr_gpu.inference.running import State
from pcovr_gpu.inference.structure.alignment import Alignment
from pcovr_gpu.inference.structure.draws import Draws
from pcovr_gpu.inference.structure.haufe import haufe_patterns
from pcovr_gpu.solver import slices

_RESAMPLES_PER_TASK = 10  # Checkpoints count tasks, so this is part of their format.
_MAX_REDRAWS = 1000  # of one resample, before giving up on finding one in which y varies
# This many arrays of the estimates' size are held: in the model of all rows, in the sums of the
# whole run, and in the sums of one task.
_ESTIMATE_COPIES = 12
_COPIES_FOR_A_RESAMPLE = 6  # arrays of that size for each resample that is fitted beside others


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
        [self.estimates] = self._quantities([part], [study.data])
        self.n_bytes = _ESTIMATE_COPIES * sum(array.nbytes for array in self.estimates.values())
        # An alignment matches a resample's components to those of all rows. There is one for each
        # leaf, and none if no loadings are kept.
        self.alignments: list[Alignment] = []
        if part.structure is not None:
            is_rotated = study.options.rotation is not None
            self.alignments = [Alignment.to(leaf, is_rotated=is_rotated) for leaf in part.leaves]
        if study.runs_on_device and study.sets_per_pass(self.method) == 1:
            # The resamples share no passes over X, but a GPU can fit those of several tasks as one
            # batch, which saves kernel launches and waits.
            self.n_together = max(1, self._resamples_together()[0] // _RESAMPLES_PER_TASK)

    @property
    def ends_at_once(self) -> bool:
        return False  # Tasks that run together here have no passes over X for a bar to count.

    def identity(self) -> tuple[Any, ...]:
        # This method is left out of the hash, to match checkpoints that record no method.
        if self.draws.method == "bootstrap":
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
        return self.run_together(range(index, index + 1))[0]

    def run_together(self, indices: range) -> list[State]:
        batches = [self.batches[index] for index in indices]
        resamples = self._fit_resamples(range(batches[0].start, batches[-1].stop))
        return [self._sums(islice(resamples, batch.stop - batch.start)) for batch in batches]

    def _sums(self, resamples: Iterable[dict[str, np.ndarray]]) -> State:
        """Add up the counterparts of `estimates` in the `resamples` of one task."""
        sums = self.start()
        for quantities in resamples:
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

    def _resamples_together(self) -> tuple[int, int]:
        """Return how many resamples to fit together, and the bytes they need beyond one fit."""
        bytes_each = _COPIES_FOR_A_RESAMPLE * self.n_bytes // _ESTIMATE_COPIES
        return self.study.resamples_together(self.method, bytes_each, self.n_bytes)

    def _fit_resamples(self, numbers: range) -> Iterator[dict[str, np.ndarray]]:
        """Fit these resamples, and yield each one's counterparts of `estimates`.

        As many as can share their work on X are fitted together, and only those are in memory.
        """
        count, n_bytes = self._resamples_together()
        for together in slices(len(numbers), count):
            yield from self._aligned_quantities(
                [self._resample(number, self.n_bytes + n_bytes) for number in numbers[together]]
            )

    def _resample(self, number: int, taken: int) -> TrainingSet:
        """Draw the training set of one resample, beside which `taken` bytes are in use."""
        rows = np.repeat(np.arange(len(self.study.Y)), self._draw_counts(number))
        return TrainingSet.of(self.study.placed.within(rows), Workspace.of_resample(taken))

    def _aligned_quantities(self, resamples: list[TrainingSet]) -> Iterator[dict[str, np.ndarray]]:
        """Fit a list of `resamples`, and yield the counterparts of `estimates` in each."""
        parts = [fit.parts[0] for fit in self.method.fit(resamples)]
        found = self._quantities(parts, [each.data for each in resamples])
        for part, quantities in zip(parts, found, strict=True):
            aligned = self._aligned_loadings(quantities, part) if self.alignments else {}
            yield quantities | aligned

    def _quantities(
        self, parts: list[Part], data: list[TrainingData]
    ) -> Iterator[dict[str, np.ndarray]]:
        """Yield each model's coefficients, patterns and any loadings, in NumPy's float64."""
        seen = [self.method.seen_by_parts(each)[0] for each in data]
        for part, patterns in zip(parts, haufe_patterns(parts, seen), strict=True):
            arrays = {"coef": part.coef, "patterns": patterns.reshape(part.coef.shape)}
            if (structure := part.structure) is not None:
                arrays |= {"x_loadings": structure.x_loadings, "y_loadings": structure.y_loadings}
            yield {name: to_numpy(a).astype(np.float64, copy=False) for name, a in arrays.items()}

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
