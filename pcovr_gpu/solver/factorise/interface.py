"""The interface that the factorisations of all routes share, with its arguments and results.

With X = U S V' and C = U'Y, the components are the eigenvectors of M = w1² CC' + w2² S², and
sigma² are its eigenvalues. w1² and w2² weigh Y against X. The scores are T = XW. A "route" is one
way to factorise X, and a "stack" is a batch of equally sized folds. In shapes, "..." stands for the
batch axes, R for the components, Q for the outcomes and m for the held-out rows. Each factorisation
gives vectors over X in d coordinates of its own choice.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.data import FoldSummary
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.primitives import constant, positive_part, reciprocal_or_zero


@dataclass(frozen=True, eq=False)
class Setting:
    """The hyperparameters that change the matrix M, and so change the components.

    The penalty lam is not among them, since it only shrinks or removes components that are already
    known. Arrays broadcast against the batch axes.
    """

    alpha: np.ndarray  # the weight of summarising X against predicting Y, in 0..1
    ridge: Any = 0.0  # a number or an array, in the relative units of `ridge_strength`
    outcomes: slice = field(default_factory=lambda: slice(None))  # the columns of Y to fit
    outcome_ridges: np.ndarray | None = None  # (..., Q) a ridge for each outcome, >= `ridge`


@dataclass(frozen=True, eq=False)
class Components:
    """The components of a stack of folds, before the penalty lam shrinks them.

    Weights and loadings are in the d coordinates of the factorisation's `held_out` rows.
    """

    sigma: Array  # (..., R) the singular values, largest first
    weights: Array  # (..., d, R) W
    x_loadings: Array  # (..., d, R) X'T
    y_loadings: Array  # (..., R, Q) T'Y, shrunk further by any `Setting.outcome_ridges`
    y_cross: Array | None = None  # (..., R, Q) T'Y itself, if `y_loadings` was shrunk further
    # If W follows from the loadings, these are the `y_term` and the `scales` of `weights_from`.
    weight_terms: tuple[Array, Array] | None = None

    def positive_sigma(self) -> Array:
        """Return the singular values above 0, as a vector, if the stack holds a single fold."""
        return self.sigma[0, : int(namespace(self.sigma).count_nonzero(self.sigma))]


@dataclass(frozen=True, eq=False)
class Projection:
    """The scores of the held-out rows, with all else that is needed to predict their outcomes."""

    sigma: Array  # (..., R)
    scores: Array  # (..., m, R) X_test W
    y_loadings: Array  # (..., R, Q)


class Factorisation(Protocol):
    """A stack of factorised folds, from which the components at a `Setting` follow cheaply."""

    @property
    def route(self) -> str:
        """The name of the route that made this factorisation, such as "direct" or "gram"."""

    @property
    def dual(self) -> bool:
        """Whether `expand` gives combinations of training rows, which X' has yet to multiply."""

    @property
    def truncates(self) -> bool:
        """Whether only the wanted leading components are computed, where that is cheaper."""

    @property
    def held_out(self) -> Array:
        """The held-out rows of X (..., m, d), such that ``held_out @ W`` gives their scores."""

    @property
    def summary(self) -> FoldSummary:
        """The norms, total weights and held-out outcomes of the folds."""

    def components(self, setting: Setting, wanted: Wanted) -> Components:
        """Compute the components at `setting`: the `wanted` ones, and possibly more."""

    def project(self, setting: Setting, wanted: Wanted) -> Projection:
        """Compute the scores of the held-out rows, which can be cheaper than `components`."""

    def expand(self, coordinates: Array) -> Array:
        """Convert `coordinates` (..., d, k) to vectors over the columns of X.

        If `dual`, the vectors are over the training rows instead.
        """

    def loading_products(self, components: Components, count: int | None = None) -> Array:
        """Return T'XX'T (..., R, R), the inner products of the components' X loadings.

        With a `count`, only that many leading components are used.
        """


def projection_of(components: Components, held_out: Array) -> Projection:
    """Project the `held_out` rows (..., m, d) on components that are already computed."""
    return Projection(components.sigma, held_out @ components.weights, components.y_loadings)


def weights_from(x_loadings: Array, y_loadings: Array, y_term: Array, scales: Array) -> Array:
    """Compute the weights W = (x_loadings + y_term y_loadings') diag(scales), (..., d, R).

    `y_term` (..., d, Q) and `scales` (..., R) are the `Components.weight_terms`. The formula is
    linear, so passing ``A @ x_loadings`` and ``A @ y_term`` gives AW, for any matrix A such as the
    held-out rows.
    """
    weights = y_term @ y_loadings.mT
    weights += x_loadings
    weights *= scales[..., None, :]
    return weights


def joint_weights(summary: FoldSummary, setting: Setting) -> tuple[Array, Array]:
    """Return the weights of Y and X in M: w1² = (1 - alpha) / ‖Y‖² and w2² = alpha / ‖X‖².

    Both have the batch shape.
    """
    y_norms = summary.outcomes.y_norms[..., setting.outcomes]
    y_norm = namespace(y_norms).sum(y_norms, axis=-1)
    alpha = constant(setting.alpha, y_norms)
    return (1 - alpha) * reciprocal_or_zero(y_norm), alpha * reciprocal_or_zero(summary.x_norm)


def ridge_strength(summary: FoldSummary, ridge: Any) -> Array:
    """Convert a relative `ridge` to the γ that is added to the diagonal of X'X in each fold.

    γ = ridge ‖X‖² / min(N - 1, P), so a ridge of 1 is the mean nonzero eigenvalue of X'X if X has
    full rank. The result has the batch shape.
    """
    rank = namespace(summary.x_norm).minimum(summary.train_weight - 1, summary.n_varying)
    if isinstance(ridge, np.ndarray):
        ridge = constant(ridge, rank)
    return ridge * summary.x_norm * reciprocal_or_zero(positive_part(rank))
