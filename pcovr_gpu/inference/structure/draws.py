"""Which rows a resample holds, and how the spread of resamples relates to that of new studies.

Resamples are made of units: whole groups if there are any, and otherwise single rows.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.stats

from pcovr_gpu.inference.design import Study
from pcovr_gpu.solver.data import observed_patterns

_SHARE_LEFT_OUT = 0.1  # of the units, in each subsample
# Drawing with replacement gives intervals of the right width only with this many units for each
# predictor, and, if the units are groups, with this many of them.
_MIN_UNITS_PER_PREDICTOR = 4
_MIN_GROUPS = 50
# From this many units on, a subsample leaves out two, which it can do in over a hundred ways.
_MIN_UNITS_FOR_SIGN_AGREEMENT = 15


@dataclass(frozen=True, eq=False)
class Draws:
    """The rule by which resamples are drawn. It draws units: groups if there are any, else rows."""

    method: str  # "bootstrap" draws with replacement, and "subsample" leaves some units out
    units: np.ndarray  # (N,): the number of each row's unit
    noun: str  # what messages call the units

    @classmethod
    def of(cls, study: Study, method: str) -> "Draws":
        """Make the rule for a study, and choose the method if that is "auto"."""
        groups = study.data.groups
        units = np.arange(len(study.Y)) if groups is None else groups
        if method == "auto":
            # Outcomes may be missing, so the one that is observed in the fewest units decides.
            n_units = min(len(np.unique(units[rows])) for _, rows in observed_patterns(study.Y))
            has_enough_units = n_units >= _MIN_UNITS_PER_PREDICTOR * study.data.X.shape[1]
            has_enough_groups = groups is None or n_units >= _MIN_GROUPS
            method = "bootstrap" if has_enough_units and has_enough_groups else "subsample"
        if groups is None:
            return cls(method, units, "subjects")
        persons = study.data.persons
        are_persons = persons is not None and persons.max() == groups.max()
        return cls(method, units, "persons" if are_persons else "groups")

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def n_left_out(self) -> int:
        """How many units a subsample leaves out."""
        return max(1, round(_SHARE_LEFT_OUT * self.n_units))

    @property
    def widening(self) -> float:
        """The factor from the SD of the resamples to that of new studies.

        Subsamples overlap, and so vary less than new studies do. For them it is about 3.
        """
        if self.method == "bootstrap":
            return 1.0
        return math.sqrt(self.n_units / self.n_left_out - 1)

    @property
    def has_few_units(self) -> bool:
        """Whether too few different resamples exist to say how often a sign recurs."""
        return self.n_units < _MIN_UNITS_FOR_SIGN_AGREEMENT

    @property
    def description(self) -> str:
        """The rule in words, to follow "The resamples are"."""
        all_units = f"the {self.n_units:,} {self.noun}"
        if self.method == "bootstrap":
            return f"drawn with replacement from {all_units}"
        text = f"subsamples that each leave out {self.n_left_out:,} of {all_units}"
        if self.has_few_units:
            text += f", so only {self.n_units} of them differ"
        return text

    def counts(self, rng: np.random.Generator) -> np.ndarray:
        """Draw one resample, and return how often it holds each row (N,)."""
        n = self.n_units
        if self.method == "bootstrap":
            return np.bincount(rng.integers(n, size=n), minlength=n)[self.units]
        return np.asarray(rng.permutation(n) >= self.n_left_out, dtype=int)[self.units]

    def quantile(self, confidence: float, n_resamples: int) -> float:
        """Return the half-width of an interval, in standard errors.

        Subsamples get a t quantile, since few units or few resamples make their SD uncertain.
        """
        if self.method == "bootstrap":
            return float(scipy.stats.norm.ppf((1 + confidence) / 2))
        degrees_of_freedom = 1 / (1 / (self.n_units - 1) + 1 / (n_resamples - 1))
        return float(scipy.stats.t.ppf((1 + confidence) / 2, max(1, degrees_of_freedom)))
