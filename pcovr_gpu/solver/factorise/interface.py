"""What is asked of a factorised stack of folds, and what it answers."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.data import FoldSummary
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.primitives import constant, positive_part, reciprocal_or_zero


@dataclass(frozen=True, eq=False)
class Setting:
    """Everything that changes the matrix M. Arrays broadcast against the batch axes."""

    alpha: np.ndarray
    ridge: Any = 0.0
    outcomes: slice = field(default_factory=lambda: slice(None))
    outcome_ridges: np.ndarray | None = None  # (..., Q), none below `ridge`


@dataclass(frozen=True, eq=False)
class Components:
    """Unshrunk components, in the d coordinates of the factorisation's `held_out` rows."""

    sigma: Array  # (..., R)
    weights: Array  # (..., d, R) W
    x_loadings: Array  # (..., d, R) X'T
    y_loadings: Array  # (..., R, Q) T'Y, but for what `outcome_ridges` take off
    y_cross: Array | None = None  # (..., R, Q) T'Y itself, if that differs
    # (..., d, Q) and (..., R), if W = (x_loadings + the first @ y_loadings') times the second
    weight_terms: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Projection:
    """As much of the components as predicting the held-out rows takes."""

    sigma: Array  # (..., R)
    scores: Array  # (..., m, R) X_test W
    y_loadings: Array  # (..., R, Q)


class Factorisation(Protocol):
    """A stack of folds on which the work that does not depend on the setting is done."""

    @property
    def route(self) -> str: ...

    @property
    def dual(self) -> bool:
        """Whether `expand` gives combinations of training rows, which X' has yet to multiply."""

    @property
    def truncates(self) -> bool: ...

    @property
    def held_out(self) -> Array: ...

    @property
    def summary(self) -> FoldSummary: ...

    def components(self, setting: Setting, wanted: Wanted) -> Components: ...

    def project(self, setting: Setting, wanted: Wanted) -> Projection: ...

    def expand(self, coordinates: Array) -> Array: ...

    def loading_products(self, components: Components, count: int | None = None) -> Array:
        """(..., R, R): T'XX'T of the first `count` of these components, or of all."""


def projection_of(components: Components, held_out: Array) -> Projection:
    return Projection(components.sigma, held_out @ components.weights, components.y_loadings)


def weights_from(x_loadings: Array, y_loadings: Array, y_term: Array, scales: Array) -> Array:
    """W by `Components.weight_terms`; or any rows times W, given those times the terms in d."""
    weights = y_term @ y_loadings.mT
    weights += x_loadings
    weights *= scales[..., None, :]
    return weights


def joint_weights(summary: FoldSummary, setting: Setting) -> tuple[Array, Array]:
    """w1² and w2², with the batch shape."""
    y_norms = summary.outcomes.y_norms[..., setting.outcomes]
    y_norm = namespace(y_norms).sum(y_norms, axis=-1)
    alpha = constant(setting.alpha, y_norms)
    return (1 - alpha) * reciprocal_or_zero(y_norm), alpha * reciprocal_or_zero(summary.x_norm)


def ridge_strength(summary: FoldSummary, ridge: Any) -> Array:
    """γ = ridge ‖X‖² / min(N - 1, P), with the batch shape."""
    rank = namespace(summary.x_norm).minimum(summary.train_weight - 1, summary.n_varying)
    ridge = constant(ridge, rank) if isinstance(ridge, np.ndarray) else ridge
    return ridge * summary.x_norm * reciprocal_or_zero(positive_part(rank))
