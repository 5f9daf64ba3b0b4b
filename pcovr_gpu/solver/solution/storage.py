"""Decide how many components a fitted model keeps, beside its coefficients."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import format_bytes
from pcovr_gpu.exceptions import MemoryBudgetWarning, warn_user
from pcovr_gpu.solver.factorise import Job

# The "path" is all components that the model would use at its smallest penalty. With keep="auto",
# they are stored if their weights are at most this many numbers (16 MB).
_SMALL_PATH = 2_000_000


@dataclass(frozen=True, eq=False)
class Storage:
    """What a fitted model is to keep of its components, and the memory that it has for them."""

    keep: str  # "auto", "path", "components" or "coefficients", as the user gave it
    rotation: str | np.ndarray | None
    job: Job
    spare: int  # bytes

    @property
    def most_beside_a_space(self) -> int:
        """How many components fit in half the memory. An iterating fit may hold the other half."""
        return max(0, self.spare // (2 * self.job.components(1)))

    def n_components_to_store(self, n_components: int, n_on_path: int) -> int | None:
        """Return how many components to form and keep, or None if the model only predicts.

        The model uses `n_components`, and would use `n_on_path` at its smallest penalty.
        """
        job = self.job
        if self.keep != "auto":
            return {"path": n_on_path, "components": n_components, "coefficients": None}[self.keep]
        if job.n_columns * n_on_path <= _SMALL_PATH and job.components(n_on_path) <= self.spare:
            return n_on_path
        needed = job.components(n_components, rotated=self.rotation is not None)
        if needed <= self.spare:
            return n_components
        warn_user(
            f"The weights and loadings of {n_components} components would take "
            f"{format_bytes(needed)}, more than the memory budget leaves, so this model only "
            "predicts. Raise max_memory or set max_components to keep them; keep='coefficients' "
            "silences this.",
            MemoryBudgetWarning,
        )
        return None
