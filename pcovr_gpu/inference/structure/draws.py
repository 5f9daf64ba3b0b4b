"""Which rows a resample holds, and what its spread says of new studies."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.stats

from pcovr_gpu.inference.design import Study
from pcovr_gpu.solver.data import observed_patterns

_LEFT_OUT = 0.1
# The plain bootstrap is calibrated with this many rows for each predictor, and this many groups.
_ROWS_PER_PREDICTOR, _ENOUGH_GROUPS = 4, 50
_ENOUGH_FOR_SIGNS = 15  # from here a subsample leaves out two units, in over a hundred ways


@dataclass(frozen=True, eq=False)
class Draws:
    """How the `units`, rows or groups, are resampled."""

    method: str
    units: np.ndarray  # (N,)
    noun: str

    @classmethod
    def of(cls, study: Study, method: str) -> "Draws":
        units = np.arange(len(study.Y)) if study.data.groups is None else study.data.groups
        if method == "auto":
            count = min(len(np.unique(units[rows])) for _, rows in observed_patterns(study.Y))
            is_tall = count >= _ROWS_PER_PREDICTOR * study.data.X.shape[1]
            is_enough = study.data.groups is None or count >= _ENOUGH_GROUPS
            method = "bootstrap" if is_tall and is_enough else "subsample"
        return cls(method, units, "subjects" if study.data.groups is None else "groups")

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def n_left_out(self) -> int:
        return max(1, round(_LEFT_OUT * self.n_units))

    @property
    def widening(self) -> float:
        """What takes the spread of the resamples to that of new studies."""
        return 1.0 if self.method == "bootstrap" else math.sqrt(self.n_units / self.n_left_out - 1)

    @property
    def are_few(self) -> bool:
        return self.n_units < _ENOUGH_FOR_SIGNS

    @property
    def in_words(self) -> str:
        whole = f"the {self.n_units:,} {self.noun}"
        if self.method == "bootstrap":
            return f"drawn with replacement from {whole}"
        few = f", so only {self.n_units} of them differ" if self.are_few else ""
        return f"subsamples that each leave out {self.n_left_out:,} of {whole}{few}"

    def counts(self, rng: np.random.Generator) -> np.ndarray:
        """(N,): how often each row is drawn."""
        n = self.n_units
        if self.method == "bootstrap":
            return np.bincount(rng.integers(n, size=n), minlength=n)[self.units]
        return np.asarray(rng.permutation(n) >= self.n_left_out, dtype=int)[self.units]

    def quantile(self, confidence: float, n_resamples: int) -> float:
        """A subsample's spread is as uncertain as its few groups or few resamples make it."""
        if self.method == "bootstrap":
            return float(scipy.stats.norm.ppf((1 + confidence) / 2))
        freedom = 1 / (1 / (self.n_units - 1) + 1 / (n_resamples - 1))
        return float(scipy.stats.t.ppf((1 + confidence) / 2, max(1, freedom)))
