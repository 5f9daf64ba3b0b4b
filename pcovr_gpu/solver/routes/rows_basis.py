"""Bases of some or all rows of a training set, in which components follow for a batch of outcomes.

A `Span` holds the singular vectors U of X in those rows. A `Basis` holds the singular values s and
the outcomes C = U'Y. In shapes, B counts the versions of Y (such as permutations), N all rows and
Q the outcomes.
"""

from dataclasses import dataclass, replace

import numpy as np

from pcovr_gpu.backend import Array
from pcovr_gpu.solver.data import Problem, invert_deviation
from pcovr_gpu.solver.factorise import Basis, Components, Span, ridge_strength
from pcovr_gpu.solver.ridge import Standard, as_columns


class AllRows:
    """The span and the basis of all rows of a training set, from which those of subsets derive."""

    def __init__(self, problem: Problem, span: Span, basis: Basis) -> None:
        self.problem, self.span = problem, span
        # Only the few strongest components will be wanted, so the others need not be computed.
        self.basis = replace(basis, truncates=True, iterates=False)
        # What a ridge of 1 adds to the diagonal of X'X. All subsets of the rows use the same.
        self.gamma_per_ridge = float(ridge_strength(basis.summary, 1.0)[0])

    def gammas(self, ridges: tuple[float, ...]) -> Array:
        """Return what each of `ridges` adds to the diagonal of X'X, on the device."""
        return self.span.backend.asarray(np.array(ridges) * self.gamma_per_ridge)

    def basis_for(self, span: Span, Y: np.ndarray, deviation: np.ndarray) -> Basis:
        """Return the basis of `span`, with a leading axis B, for the outcomes `Y` (B, N, Q).

        `Y` must be complete in the span's rows. It is divided by `deviation` (B, Q), the SDs of
        all rows, so that an outcome has the same weight in every subset.
        """
        backend, xp = span.backend, span.backend.xp
        n_versions, _, n_outcomes = Y.shape
        standard = Standard.of(Y, self.problem, span.members)
        rescale = standard.deviation * invert_deviation(deviation)
        projected = span.project(backend.asarray(as_columns(standard.values * rescale[:, None])))
        C = projected[span.fixed.shape[1] :, :]  # The first rows are those of mean and confounds.
        C = xp.permute_dims(xp.reshape(C, (span.s.shape[0], n_versions, n_outcomes)), (1, 0, 2))
        y_norms = backend.asarray((deviation > 0) * (self.span.weights.sum() - 1))
        basis = _with_y_norms(self.basis, y_norms)
        if span is not self.span:
            return replace(basis, s=span.s[None, :], C=C)
        # The factorisation may hold singular values of 0, which the span leaves out.
        padding = backend.zeros((n_versions, basis.s.shape[-1] - span.s.shape[0], n_outcomes))
        return replace(basis, C=xp.concat([C, padding], axis=1))


@dataclass(frozen=True, eq=False)
class RowsBasis:
    """The exact basis of some or all rows of a training set, with a batch of outcomes in it."""

    span: Span
    basis: Basis  # with a leading axis B
    Y: np.ndarray  # (B, N, Q), with any outcomes filled in that the span's rows lack
    deviation: np.ndarray  # (B, Q) the SDs that the outcomes in `basis` were divided by

    def of_versions(self, versions: int | slice) -> Basis:
        """Return the basis for one or several `versions` of Y, as a stack of a single fold."""
        xp, basis = self.span.backend.xp, self.basis
        fold_axis = 1 if isinstance(versions, slice) else 0
        C = xp.expand_dims(basis.C[versions, ...], axis=fold_axis)
        y_norms = xp.expand_dims(basis.summary.outcomes.y_norms[versions, ...], axis=fold_axis)
        return _with_y_norms(replace(basis, C=C), y_norms)

    def is_truncated(self, components: Components) -> bool:
        """Say whether `components` are only the leading ones of an exact decomposition."""
        return bool(components.sigma.shape[1] < self.basis.held_out.shape[-1])

    def reliable_sigma(self, components: Components, n_used: int) -> Array:
        """Return the singular values of `components` that can be reported: here, all of them."""
        return components.positive_sigma()

    def warn_of_rounding(self, ridge: float, n_components: int) -> None:
        """Warn if rounding may spoil this many components. An exact basis was checked when made."""


def _with_y_norms(basis: Basis, y_norms: Array) -> Basis:
    """Return `basis` with other sums of squares (..., Q) of the outcomes."""
    outcomes = replace(basis.summary.outcomes, y_norms=y_norms)
    return replace(basis, summary=replace(basis.summary, outcomes=outcomes))
