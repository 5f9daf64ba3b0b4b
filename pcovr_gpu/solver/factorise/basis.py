"""The general route: X = U S V' once, after which any Y, alpha or ridge changes only M."""

from dataclasses import dataclass, replace

from pcovr_gpu.backend import Array, namespace, svd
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
from pcovr_gpu.solver.primitives import constant, eps_of, keep_where, positions, reciprocal_or_zero
from pcovr_gpu.solver.steps import Spectrum, gram_factors, joint_svd, roots_above_noise


@dataclass(frozen=True, eq=False)
class Basis:
    """A stack of folds in the coordinates of V. Beyond a fold's rank, `s` and `C` are 0."""

    route: str
    dual: bool
    truncates: bool
    s: Array  # (..., r)
    C: Array  # (..., r, Q) U'Y
    held_out: Array  # (..., m, r) X_test V
    u: Array | None  # (..., n, r), which the tall Gram route forms only on request
    v: Array | None  # (..., P, r), which the wide Gram route never forms
    summary: FoldSummary
    iterates: bool = True  # whether a truncation may take many steps

    def components(self, setting: Setting, wanted: Wanted) -> Components:
        metric, h = self._ridge_factors(setting)
        C = self._shrunk_outcomes(setting, metric, h)
        spectrum = self._spectrum(setting, wanted, C, h)
        E, cross = spectrum.vectors, None
        if setting.outcome_ridges is not None:
            cross = E.mT @ (self.C[..., setting.outcomes] * h[..., None])
        return Components(
            spectrum.sigma, metric[..., None] * E, (self.s * h)[..., None] * E, E.mT @ C, cross
        )

    def project(self, setting: Setting, wanted: Wanted) -> Projection:
        xp = namespace(self.s)
        metric, h = self._ridge_factors(setting)
        C = self._shrunk_outcomes(setting, metric, h)
        if self.route == "svd" or self.truncates or not secular_pays(C):
            spectrum = self._spectrum(setting, wanted, C, h)
            scores = self.held_out @ (metric[..., None] * spectrum.vectors)
            return Projection(spectrum.sigma, scores, spectrum.vectors.mT @ C)
        rows = self.held_out * metric[..., None, :]
        m = rows.shape[-2]
        carried = xp.concat(
            [xp.broadcast_to(rows, (*C.shape[:-2], *rows.shape[-2:])), C.mT], axis=-2
        )
        values, carried = low_rank_update(*self._diagonal_and_update(setting, C, h), carried)
        return Projection(roots_above_noise(values), carried[..., :m, :], carried[..., m:, :].mT)

    def largest_sigma(self, setting: Setting) -> Array:
        """(..., 1), without decomposing all of M where that can be helped."""
        quick = replace(self, truncates=True, iterates=self.truncates and self.iterates)
        metric, h = self._ridge_factors(setting)
        C = self._shrunk_outcomes(setting, metric, h)
        return quick._spectrum(setting, Wanted(count=1), C, h).sigma[..., :1]

    def expand(self, coordinates: Array) -> Array:
        if self.dual:
            return self.u @ (coordinates * reciprocal_or_zero(self.s)[..., None])
        return self.v @ coordinates

    def loading_products(self, components: Components, count: int | None = None) -> Array:
        loadings = components.x_loadings[..., :count]
        return loadings.mT @ loadings

    def with_outcomes(self, y_train: Array, held_out: HeldOutOutcomes) -> "Basis":
        """The same X with other outcomes (..., n, Q), which may have more batch axes."""
        assert self.u is not None
        C = keep_where(self.s[..., None] > 0, self.u.mT @ y_train)
        return replace(self, C=C, summary=replace(self.summary, outcomes=held_out))

    def _ridge_factors(self, setting: Setting) -> tuple[Array, Array]:
        """1 / √(s² + γ) and h = s / √(s² + γ), both 0 beyond the rank."""
        gamma = ridge_strength(self.summary, setting.ridge)[..., None]
        lengths = namespace(self.s).sqrt(self.s**2 + gamma)
        metric = reciprocal_or_zero(keep_where(self.s > 0, lengths))
        return metric, self.s * metric

    def _shrunk_outcomes(self, setting: Setting, metric: Array, h: Array) -> Array:
        """C times h; and for an outcome with a larger ridge of its own, times its h² over h²."""
        C = self.C[..., setting.outcomes] * h[..., None]
        if setting.outcome_ridges is None:
            return C
        further = constant(setting.outcome_ridges - setting.ridge[..., None], C)
        further = further * ridge_strength(self.summary, 1.0)[..., None]
        return C / (1 + metric[..., None] ** 2 * further[..., None, :])

    def _diagonal_and_update(self, setting: Setting, C: Array, h: Array) -> tuple[Array, Array]:
        y_weight, x_weight = joint_weights(self.summary, setting)
        update = C * namespace(C).sqrt(y_weight)[..., None, None]
        return x_weight[..., None] * (self.s * h) ** 2, update

    def _spectrum(self, setting: Setting, wanted: Wanted, C: Array, h: Array) -> Spectrum:
        if self.truncates:
            diagonal, update = self._diagonal_and_update(setting, C, h)
            found = leading_of_update(diagonal, update, wanted.count) if wanted.count else None
            if found is not None and self.route == "svd" and not _are_alike_in_size(found.sigma):
                found = None
            if found is None and self.iterates:
                found = leading_eigenpairs(
                    lambda block: diagonal[..., None] * block + update @ (update.mT @ block),
                    C,
                    wanted,
                )
            if found is not None:
                return found
        y_weight, x_weight = joint_weights(self.summary, setting)
        careful = self.route == "svd"
        return joint_svd(self.s * h, C, y_weight=y_weight, x_weight=x_weight, careful=careful)


def _are_alike_in_size(sigma: Array) -> bool:
    """Whether squaring them, which the SVD route is there to avoid, costs at most four digits."""
    return bool(namespace(sigma).all(sigma[..., -1] >= 1e-2 * sigma[..., 0]))


def basis_from_gram(gram: Gram, product_eps: float, *, truncates: bool) -> tuple[Basis, Array]:
    """The basis, and all eigenvectors (..., d, d) of the Gram matrix for checking what was cut."""
    xp = namespace(gram.matrix)
    s, all_vectors = gram_factors(gram.matrix, product_eps)
    s = keep_where(positions(s.shape[-1], s) < gram.highest_rank[..., None], s)
    rank = max(1, int(xp.count_nonzero(xp.max(s, axis=0))))
    s, vectors = s[..., :rank], all_vectors[..., :rank]
    inverse = reciprocal_or_zero(s)
    C, held_out = vectors.mT @ gram.cross, gram.held_out @ vectors
    if gram.dual:
        C, held_out = keep_where(s[..., None] > 0, C), held_out * inverse[..., None, :]
    else:
        C = C * inverse[..., None]
    u, v = (vectors, None) if gram.dual else (None, vectors)
    return Basis("gram", gram.dual, truncates, s, C, held_out, u, v, gram.summary), all_vectors


def basis_from_svd(problem: Problem, scaled: ScaledFold) -> Basis:
    """One fold from the SVD of its training rows, which does not square their condition number."""
    problem = replace(problem, X=problem.X.widened())
    backend, fold = problem.backend, scaled.fold
    xp = backend.xp
    train = problem.standardised(scaled.scaling, fold.train).dense()
    train *= problem.root_weights(fold.train)
    # What rounding left of a large mean, or of the confounds, would pass for a direction of X.
    removed = backend.asarray(problem.removed_directions(scaled))
    leftover = removed.mT @ train
    train -= removed @ leftover
    offset = leftover[0, :] / float(problem.weights[fold.train].sum()) ** 0.5
    u, s, vt = svd(train)
    s = keep_where(s > svd_cutoff(s, max(train.shape)) * s[0], s)
    test = problem.standardised(scaled.scaling, fold.test).dense() - offset
    test *= problem.root_weights(fold.test)
    C = keep_where(s[:, None] > 0, u.mT @ backend.asarray(scaled.y_train))
    v = keep_where(scaled.scaling.multiplier[:, None] > 0, vt.mT)
    summary = summarise(problem, scaled, xp.sum(test * test))
    return Basis("svd", False, False, s, C, test @ v, u, v, summary)


def svd_cutoff(like: Array, long_side: int) -> float:
    """Singular values below this share of the largest are rounding, the data's own included."""
    return max(eps_of(like) ** 0.75, long_side**0.5 * eps_of(like))
