"""The Gram and SVD routes, which factorise X = U S V' once for any outcomes, alpha and ridge.

With C = U'Y, the components are the eigenvectors E of M = w1² CC' + w2² S², where w1² and w2²
weigh Y against X, as alpha decides. The eigenvalues of M are sigma², and the "leading" components
are those with the largest sigma. A ridge γ multiplies the rows of C and S by h = s / √(s² + γ). In
shapes, r is the rank of X, Q counts the outcomes, and a fold trains on n rows and holds out m.
"""

import math
from dataclasses import dataclass, replace

from pcovr_gpu.backend import Array, device_of, namespace, svd
from pcovr_gpu.solver.data import FoldSummary, HeldOutOutcomes, Problem, ScaledFold, summarise
from pcovr_gpu.solver.eigen import (
    Wanted,
    leading_eigenpairs,
    leading_of_update,
    low_rank_update,
    secular_pays,
)
from pcovr_gpu.solver.factorise.gram import Gram
from pcovr_gpu.solver.factorise.interface import (
    Components,
    Projection,
    Setting,
    joint_weights,
    ridge_strength,
)
from pcovr_gpu.solver.primitives import (
    constant,
    eps_of,
    keep_where,
    positions,
    reciprocal_or_zero,
    slices,
)
from pcovr_gpu.solver.steps import Spectrum, gram_factors, joint_svd, roots_above_noise

# Squaring singular values that are at least this share of the largest costs at most four digits.
_MIN_SHARE_TO_SQUARE = 1e-2
# `_leading_in_pieces` decomposes only so many r x r matrices at a time that their rows total about
# this many for each member of the batch. With their workspace, they then take as much memory as
# tuning needs for the batch at other times.
_MATRIX_ROWS_PER_MEMBER = 12


@dataclass(frozen=True, eq=False)
class Basis:
    """A `Factorisation` that holds a stack (batch) of folds in the coordinates of their V.

    Beyond a fold's rank, `s` and `C` are 0.
    """

    route: str
    dual: bool  # whether `expand` gives combinations of training rows, since V is not held
    truncates: bool  # whether only the wanted components are computed, where that is cheaper
    s: Array  # (..., r) the singular values of X, largest first
    C: Array  # (..., r, Q) U'Y
    held_out: Array  # (..., m, r) X_test V
    u: Array | None  # (..., n, r) U, which the tall Gram route forms only on request
    v: Array | None  # (..., P, r) V, which the wide Gram route never forms
    summary: FoldSummary
    iterates: bool = True  # whether truncating may fall back on Krylov iteration

    def components(self, setting: Setting, wanted: Wanted) -> Components:
        """Compute the components at `setting`: the `wanted` ones, and possibly more."""
        inverse_root, h = self._ridge_factors(setting)
        C = self._shrunk_outcomes(setting, inverse_root, h)
        spectrum = self._spectrum(setting, wanted, C, h)
        E, y_cross = spectrum.vectors, None
        if setting.outcome_ridges is not None:
            y_cross = E.mT @ (self.C[..., setting.outcomes] * h[..., None])
        return Components(
            sigma=spectrum.sigma,
            weights=inverse_root[..., None] * E,
            x_loadings=(self.s * h)[..., None] * E,
            y_loadings=E.mT @ C,
            y_cross=y_cross,
        )

    def project(self, setting: Setting, wanted: Wanted) -> Projection:
        """Compute the scores of the held-out rows at `setting`."""
        xp = namespace(self.s)
        inverse_root, h = self._ridge_factors(setting)
        C = self._shrunk_outcomes(setting, inverse_root, h)
        if self.route == "svd" or self.truncates or not secular_pays(C):
            spectrum = self._spectrum(setting, wanted, C, h)
            scores = self.held_out @ (inverse_root[..., None] * spectrum.vectors)
            return Projection(spectrum.sigma, scores, spectrum.vectors.mT @ C)
        # The secular equation gives any rows times E without forming E. Here those rows are the
        # held-out ones, which become their scores, and C', which becomes the Y loadings.
        rows = self.held_out * inverse_root[..., None, :]
        m = rows.shape[-2]
        carried = xp.concat(
            [xp.broadcast_to(rows, (*C.shape[:-2], *rows.shape[-2:])), C.mT], axis=-2
        )
        values, carried = low_rank_update(*self._diagonal_and_update(setting, C, h), carried)
        return Projection(roots_above_noise(values), carried[..., :m, :], carried[..., m:, :].mT)

    def largest_sigma(self, setting: Setting) -> Array:
        """Compute the first component's sigma (..., 1), if possible without all the others."""
        truncating = replace(self, truncates=True, iterates=self.truncates and self.iterates)
        inverse_root, h = self._ridge_factors(setting)
        C = self._shrunk_outcomes(setting, inverse_root, h)
        return truncating._spectrum(setting, Wanted(count=1), C, h).sigma[..., :1]

    def expand(self, coordinates: Array) -> Array:
        """Return V times `coordinates` (..., r, k), or U S⁻¹ times them if `dual`.

        X' times the dual result equals V times `coordinates`.
        """
        if self.dual:
            return self.u @ (coordinates * reciprocal_or_zero(self.s)[..., None])
        return self.v @ coordinates

    def loading_products(self, components: Components, count: int | None = None) -> Array:
        """Return the inner products of the X loadings of the first `count` components, or all."""
        loadings = components.x_loadings[..., :count]
        return loadings.mT @ loadings

    def with_outcomes(self, y_train: Array, held_out: HeldOutOutcomes) -> "Basis":
        """Return the same factors for other outcomes (..., n, Q), which may add batch axes."""
        assert self.u is not None
        C = keep_where(self.s[..., None] > 0, self.u.mT @ y_train)
        return replace(self, C=C, summary=replace(self.summary, outcomes=held_out))

    def _ridge_factors(self, setting: Setting) -> tuple[Array, Array]:
        """Return 1 / √(s² + γ) and h = s / √(s² + γ). Both are (..., r), and 0 beyond the rank."""
        gamma = ridge_strength(self.summary, setting.ridge)[..., None]
        root = namespace(self.s).sqrt(self.s**2 + gamma)
        inverse_root = reciprocal_or_zero(keep_where(self.s > 0, root))
        return inverse_root, self.s * inverse_root

    def _shrunk_outcomes(self, setting: Setting, inverse_root: Array, h: Array) -> Array:
        """Return C (..., r, Q) as the ridge shrinks it, with each row multiplied by its h.

        An outcome q with a larger ridge of its own is also multiplied by h_q² / h², where h_q is
        the h of that ridge.
        """
        C = self.C[..., setting.outcomes] * h[..., None]
        if setting.outcome_ridges is None:
            return C
        extra_ridge = constant(setting.outcome_ridges - setting.ridge[..., None], C)
        extra_gamma = extra_ridge * ridge_strength(self.summary, 1.0)[..., None]
        return C / (1 + inverse_root[..., None] ** 2 * extra_gamma[..., None, :])

    def _diagonal_and_update(self, setting: Setting, C: Array, h: Array) -> tuple[Array, Array]:
        """Return M as a diagonal (..., r) and an update A (..., r, Q): M = diag(diagonal) + AA'."""
        y_weight, x_weight = joint_weights(self.summary, setting)
        update = C * namespace(C).sqrt(y_weight)[..., None, None]
        return x_weight[..., None] * (self.s * h) ** 2, update

    def _spectrum(self, setting: Setting, wanted: Wanted, C: Array, h: Array) -> Spectrum:
        """Compute sigma and the eigenvectors E of M, given the `C` that the ridge has shrunk."""
        if self.truncates:
            spectrum = self._leading_spectrum(setting, wanted, C, h)
            if spectrum is not None:
                return spectrum
        y_weight, x_weight = joint_weights(self.summary, setting)
        careful = self.route == "svd"
        if self.truncates and not self.iterates and wanted.count and math.prod(C.shape[:-2]) > 1:
            return _leading_in_pieces(self.s * h, C, y_weight, x_weight, wanted.count, careful)
        return joint_svd(self.s * h, C, y_weight=y_weight, x_weight=x_weight, careful=careful)

    def _leading_spectrum(
        self, setting: Setting, wanted: Wanted, C: Array, h: Array
    ) -> Spectrum | None:
        """Compute only the `wanted` eigenpairs of M, or return None if that does not succeed."""
        diagonal, update = self._diagonal_and_update(setting, C, h)
        if wanted.count:
            spectrum = leading_of_update(diagonal, update, wanted.count)
            # `leading_of_update` works on squared singular values, which the SVD route is there to
            # avoid. So that route accepts the result only if squaring loses few digits.
            if spectrum is not None and (self.route != "svd" or _can_be_squared(spectrum.sigma)):
                return spectrum
        if not self.iterates:
            return None

        def multiply_by_m(vectors: Array) -> Array:
            return diagonal[..., None] * vectors + update @ (update.mT @ vectors)

        return leading_eigenpairs(multiply_by_m, C, wanted)


def _leading_in_pieces(
    s: Array, C: Array, y_weight: Array, x_weight: Array, count: int, careful: bool
) -> Spectrum:
    """Do as `joint_svd` for a batch of outcomes, but keep only the first `count` components.

    The memory plan counts vectors of length r for each member of the batch, and no r x r matrix.
    So only a few members are decomposed at a time.
    """
    xp, batch, rank = namespace(C), C.shape[:-2], C.shape[-2]
    n_members = math.prod(batch)

    def flattened(values: Array, *shape: int) -> Array:
        return xp.reshape(xp.broadcast_to(values, (*batch, *shape)), (n_members, *shape))

    s, C = flattened(s, rank), flattened(C, *C.shape[-2:])
    y_weight, x_weight = flattened(y_weight), flattened(x_weight)
    count = min(count, rank)
    sigma = xp.zeros((n_members, count), dtype=C.dtype, device=device_of(C))
    vectors = xp.zeros((n_members, rank, count), dtype=C.dtype, device=device_of(C))
    for part in slices(n_members, n_members * _MATRIX_ROWS_PER_MEMBER // rank):
        weights = {"y_weight": y_weight[part], "x_weight": x_weight[part]}
        spectrum = joint_svd(s[part, :], C[part, ...], **weights, careful=careful)
        sigma[part, :] = spectrum.sigma[:, :count]
        vectors[part, ...] = spectrum.vectors[..., :count]
    return Spectrum(xp.reshape(sigma, (*batch, count)), xp.reshape(vectors, (*batch, rank, count)))


def _can_be_squared(sigma: Array) -> bool:
    """Whether the descending `sigma` (..., R) are so alike that their squares lose few digits."""
    return bool(namespace(sigma).all(sigma[..., -1] >= _MIN_SHARE_TO_SQUARE * sigma[..., 0]))


def basis_from_gram(gram: Gram, product_eps: float, *, truncates: bool) -> tuple[Basis, Array]:
    """Factorise a stack of folds from their Gram matrices, which are rounded to `product_eps`.

    Also return all eigenvectors (..., d, d) of the Gram matrices, so that the caller can check the
    ones that were cut as rounding noise.
    """
    xp = namespace(gram.matrix)
    s, all_vectors = gram_factors(gram.matrix, product_eps)
    s = keep_where(positions(s.shape[-1], s) < gram.highest_rank[..., None], s)
    rank = max(1, int(xp.count_nonzero(xp.max(s, axis=0))))  # the highest in the stack
    s, vectors = s[..., :rank], all_vectors[..., :rank]
    inverse_s = reciprocal_or_zero(s)
    C, held_out = vectors.mT @ gram.cross, gram.held_out @ vectors
    if gram.dual:
        u, v = vectors, None
        C = keep_where(s[..., None] > 0, C)
        held_out = held_out * inverse_s[..., None, :]  # X_test V = X_test X' U S⁻¹
    else:
        u, v = None, vectors
        C = C * inverse_s[..., None]  # U'Y = S⁻¹ V' X'Y
    return Basis("gram", gram.dual, truncates, s, C, held_out, u, v, gram.summary), all_vectors


def basis_from_svd(problem: Problem, scaled: ScaledFold) -> Basis:
    """Factorise one fold by the SVD of its training rows, which avoids squaring their condition.

    The result has no batch axis.
    """
    problem = replace(problem, X=problem.X.widened())
    backend, fold = problem.backend, scaled.fold
    xp = backend.xp
    train = problem.standardised(scaled.scaling, fold.train).dense()
    train *= problem.root_weights(fold.train)
    # What rounding left of a large mean, or of the confounds, would pass for a direction of X. So
    # the mean and the confounds are removed a second time, and the held-out rows lose the same
    # leftover mean.
    removed = backend.asarray(problem.removed_directions(scaled))
    leftover = removed.mT @ train
    train -= removed @ leftover
    leftover_mean = leftover[0, :] / float(problem.weights[fold.train].sum()) ** 0.5
    u, s, vt = svd(train)
    s = keep_where(s > svd_cutoff(s, max(train.shape)) * s[0], s)
    test = problem.standardised(scaled.scaling, fold.test).dense() - leftover_mean
    test *= problem.root_weights(fold.test)
    C = keep_where(s[:, None] > 0, u.mT @ backend.asarray(scaled.y_train))
    v = keep_where(scaled.scaling.multiplier[:, None] > 0, vt.mT)
    summary = summarise(problem, scaled, xp.sum(test * test))
    return Basis(
        "svd", dual=False, truncates=False, s=s, C=C, held_out=test @ v, u=u, v=v, summary=summary
    )


def svd_cutoff(like: Array, long_side: int) -> float:
    """Return the share of the largest singular value below which one counts as rounding noise.

    It allows for rounding in the data themselves, as well as in an SVD at the precision of `like`.
    """
    return max(eps_of(like) ** 0.75, long_side**0.5 * eps_of(like))
