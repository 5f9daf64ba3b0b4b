"""The published method: Principal Covariate Regression with a nuclear norm penalty (PcovRnnp).

It is Algorithm 1 of "Principal Covariate Regression with Nuclear Norm Penalty" by Liu, Verbeij,
Weeda and de Rooij, with lam chosen by their Algorithm 2. For standardised predictors X (N, P) and
outcomes Y (N, Q), it finds the coefficients B that minimise

    ½ ‖Z - XB‖² + lam ‖(X'X)^½ B‖_*

where Z = [w1 Y, w2 X], w1² = (1 - alpha) / ‖Y‖² and w2² = alpha / ‖X‖². The second term sums
singular values, so a larger penalty lam leaves fewer components. A "path" is the list of models at
all values of lam that are tried. The "last fit" is the fit of all rows at the chosen lam.

The paper works with P x P matrices. We write X = U S V' and work in the r <= min(N, P) coordinates
of that factorisation, where each matrix is small. Our U, V, M and E are not the paper's.

    in the paper                     here
    (X'X)^½                          V S V', so only the singular values s of X are needed
    B_ols, least squares of Z on X   V S⁻¹ [w1 C, w2 S V'], where C = U'Y
    (X'X)^½ B_ols                    V [w1 C, w2 S V']
    its singular values σ            `sigma`: their squares are the eigenvalues of
                                     M = w1² CC' + w2² S², whose eigenvectors are E
    σ⁺ = max(0, σ - lam)             `sigma * factors`
    R⁺, the number of σ⁺ above 0     `n_components`
    W and T                          V S⁻¹ E and UE, with the first R⁺ columns of E
    Px and Py                        X'T diag(factors) and Y'T diag(factors)

Where X'X is singular, S holds only the values above 0, which gives the least-squares solution of
least norm.

This file calls the seven steps of Algorithm 1 in order, of which the last only returns the results.
The "four steps" of `solver/steps.py` are not numbered alike: together they make steps 2 to 4. The
arithmetic of steps 1 to 3 is in `solver/factorise/`, in one of two forms:

- In general (`basis.py`): `basis_from_gram` finds s and C, or `basis_from_svd` if X is badly
  conditioned, and `Basis.components` decomposes M.
- For one known alpha and no ridge (`direct.py`), s is not needed. For wide X, where that is the
  default, a single `eigh` of w1² YY' + w2² XX' takes steps 1 to 3 at once. For tall X, least
  squares is a linear solve, and step 3 decomposes the inner products of its fitted values.

Where X cannot be factorised, U is approximated within the Krylov space of Y, XX'Y, (XX')²Y, ...,
and the steps stay the same (`solver/routes/krylov_last_fit.py`). They then give the coefficients
and the leading (strongest) components, and R⁺ is estimated.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pcovr_gpu.backend import Array, to_numpy
from pcovr_gpu.solver.eigen import Wanted
from pcovr_gpu.solver.factorise import Setting
from pcovr_gpu.solver.primitives import keep_where, positions
from pcovr_gpu.solver.routes import Approximation, ChosenModel, LastFitRequest, Route
from pcovr_gpu.solver.solution import count_components, solution_of
from pcovr_gpu.solver.steps import soft_threshold
from pcovr_gpu.solver.tune import (
    Alphas,
    Candidate,
    Estimate,
    FoldWeights,
    GridInputs,
    Pick,
    PreparedSet,
    Tuned,
    cross_validate,
    first_minimum,
    first_within_paired_error,
    minimum_and_one_se,
    whole_request,
)

# These grids are searched for ridge="cv" and adaptive="cv". Neither option is in the paper.
RIDGE_GRID = tuple(np.geomspace(3.0, 1e-5, 12).tolist())
ADAPTIVE_GRID = (0.0, 1.0, 2.0, 4.0)
_LAM_RANGE = 1e-4  # The least lam of the default grid, as a share of the largest singular value.
_GAIN_OF_LARGEST_SIGMA = (
    1e-4  # The most, as a share, that iterating adds once the grid is laid out.
)


def fit_published(
    route: Route, sets: "Sequence[PreparedSet[PenaltySearch]]"
) -> list[list[Estimate[Tuned]]]:
    """Tune and fit the published method to each training set.

    A plain fit has one set, and a nested evaluation one for each outer fold. The `route` either
    factorises X or iterates. Each set gets a list of estimates: one of all its outcomes, or one for
    each if they are to have separate models.
    """
    # Step 1, the weights w1 and w2 and the joint response Z. Z is never built: its part w2 X is
    # known once X is factorised. The weights, from `joint_weights`, only scale the two terms of M.
    # So in general they wait until step 3, and one factorisation serves every alpha.

    # Step 2, the Gram square root (X'X)^½ and least squares. One `eigh` of XX' or X'X gives s, and
    # U or V. Least squares is then the product C = U'Y. The request says whether the shortcut of
    # `direct.py` can be taken. For wide X, that shortcut computes the `eigh` of step 3 in this very
    # call and caches it, unless only the leading components are to be computed.
    factorisations = route.factorise_sets([whole_request(training_set) for training_set in sets])

    # Algorithm 2. Each of a set's folds takes steps 1 to 3 once, and step 4 at every lam of the
    # path. `PenaltySearch`, below, lays out that path and chooses lam from the held-out errors.
    # With a fixed lam there are no folds, and this only estimates alpha, if that was asked for.
    tunings = cross_validate(route, sets, factorisations)

    # An exact factorisation serves any lam. The iterative route's approximation can only now be
    # made accurate, for the lam that was chosen.
    approximations = route.refine(list(map(_last_fit_request, sets, tunings)))

    return [
        [_fit_at_chosen_lam(training_set, tuned) for tuned in map(Tuned.refined, of_set, refined)]
        for training_set, of_set, refined in zip(sets, tunings, approximations, strict=True)
    ]


def _fit_at_chosen_lam(training_set: "PreparedSet[PenaltySearch]", tuned: Tuned) -> Estimate[Tuned]:
    """Take steps 3 to 6 of Algorithm 1 on all rows of a training set."""
    [pick] = tuned.picks  # Only a batch of permutations would have several.
    setting, path = tuned.chosen(pick)  # alpha and any ridge, and the path on which lam lies
    lam, storage = tuned.chosen_values(pick), training_set.storage

    # Step 3, the truncated SVD of (X'X)^½ B_ols, as the leading eigenpairs of M. A component whose
    # sigma is below every lam of the path is never used. Leaving those out pays for a large X; for
    # a smaller one all are computed. Often this call only reads a cache, which was filled in step 2
    # (for wide X), or when the grid of lam was laid out.
    wanted = replace(path.wanted, min_sigma=0.0) if storage.keep == "path" else path.wanted
    components = tuned.all_rows.components(setting, wanted)

    # Step 4, the soft threshold σ⁺ = max(0, σ - lam), as the factors σ⁺ / σ.
    factors = path.at(lam).factors(components.sigma)
    factors = factors[0, ...]  # All rows are held as a stack of one fold. This drops that axis.
    sigma, n_used = components.positive_sigma(), count_components(factors)
    n_components = n_used  # R⁺
    if tuned.approximation is not None:
        sigma = sigma[: tuned.approximation.n_leading]
        n_used, n_components = _approximate_counts(tuned.approximation, factors)

    # Steps 5 and 6, B⁺ and its W, T, Px and Py. Of B⁺, only the coefficients of Y are formed:
    # B_y = W Py'. `solution_of` takes both steps; the lines around it decide how many components
    # it forms. Those beyond R⁺ are stored too if there is room, for use at a smaller lam.
    n_on_path = min(sigma.shape[0], _most_to_form(training_set, tuned, wanted))
    n_formed = min(n_used, n_on_path)
    n_stored = storage.n_components_to_store(n_formed, n_on_path)
    solve = partial(solution_of, training_set.X.problem, tuned.all_rows.factorisation, components)
    if n_stored is None or n_formed == n_used:
        solution = solve(factors[:n_used, :], n_stored, storage.rotation)
    else:  # Only the leading components are formed, but the coefficients take all that are used.
        leading = solve(factors[:n_formed, :], n_stored, storage.rotation)
        solution = replace(
            leading, coefficients=solve(factors[:n_used, :], None, None).coefficients
        )

    estimate = replace(tuned.estimate(solution, n_components, components), sigma=sigma)
    if n_stored is None:  # The model has kept only its coefficients.
        return estimate
    return replace(estimate, least_lam=_least_lam_without_refit(estimate, wanted, n_stored))


def _last_fit_request(
    training_set: "PreparedSet[PenaltySearch]", tunings: list[Tuned]
) -> LastFitRequest:
    """Tell the route which model each search of a training set has chosen."""
    models = []
    for tuned in tunings:
        [pick] = tuned.picks
        (setting, path), lam = tuned.chosen(pick), tuned.chosen_values(pick)
        grid = np.ravel(path.values) * (1 + _GAIN_OF_LARGEST_SIGMA)
        n_leading = training_set.search.n_leading or 0
        models.append(ChosenModel(setting, path.at(lam).factors, float(lam.min()), grid, n_leading))
    return LastFitRequest(training_set.X, models)


def _approximate_counts(approximation: Approximation, factors: Array) -> tuple[int, int]:
    """Count the components of an `approximation` that the model uses, and return R⁺ beside that.

    `factors` (R, 1 or Q) are the factors σ⁺ / σ of those components.
    """
    n_used = count_components(factors)
    if approximation.count is not None:
        return n_used, approximation.count.value
    # The grid of lam starts at an early estimate of the largest singular value. Further iterating
    # raises that value a little above the first lam, which must not count as a component.
    if n_used == 1 and float(to_numpy(factors).max()) < _GAIN_OF_LARGEST_SIGMA:
        return 0, 0
    return n_used, n_used


def _most_to_form(training_set: "PreparedSet[PenaltySearch]", tuned: Tuned, wanted: Wanted) -> int:
    """Return the most components that may be formed, however many are known."""
    if training_set.search.n_leading is not None:
        return training_set.search.n_leading
    if tuned.approximation is not None and tuned.approximation.count is not None:
        # Iterating has found only some of the model's components. The list is incomplete anyway,
        # so a lack of memory only shortens it.
        return training_set.storage.most_beside_a_space
    return wanted.count or training_set.storage.job.short


def _least_lam_without_refit(estimate: Estimate[Tuned], wanted: Wanted, n_stored: int) -> float:
    """Return the least lam at which the model needs only its first `n_stored` components."""
    if n_stored == wanted.count:  # The user allows no more components at any lam.
        return 0.0
    if n_stored < estimate.sigma.shape[0]:
        return float(estimate.sigma[n_stored])  # Below this, the next component would enter.
    if (approximation := estimate.tuning.approximation) is not None:
        if approximation.count is None:  # Every component that is used at the chosen lam is stored.
            return float(estimate.tuning.chosen_values(estimate.tuning.picks[0]).min())
        # The next singular value is unknown, but it is below the last one, and none is above 1.
        return float(estimate.sigma[-1]) if n_stored else 1.0
    # All that were computed are stored. A truncated SVD has not looked below `min_sigma`.
    return wanted.min_sigma if estimate.is_truncated else 0.0


@dataclass(frozen=True, eq=False)
class PenaltyPath:
    """The soft-threshold path: the models at each penalty lam in `values` (..., L).

    All of them have the same components, and differ only in how much they shrink each.
    """

    values: np.ndarray
    adaptive: float = 0.0  # 0 is the paper's threshold; more shrinks strong components less
    max_components: int | None = None

    @property
    def wanted(self) -> Wanted:
        """The components that some model on this path keeps."""
        return Wanted(float(self.values.min()), self.max_components)

    def factors(self, sigma: Array) -> Array:
        """Return each model's factors σ⁺ / σ (..., R, L), for the values `sigma` (..., R)."""
        if self.max_components is not None:
            sigma = keep_where(positions(sigma.shape[-1], sigma) < self.max_components, sigma)
        return soft_threshold(sigma, self.values, self.adaptive)

    def at(self, values: np.ndarray) -> "PenaltyPath":
        """Return the same path at other penalties."""
        return replace(self, values=values)


@dataclass(frozen=True, eq=False)
class PenaltySearch:
    """The grid of Algorithm 2, and its rule for choosing from the held-out errors.

    The paper searches lam alone. Here alpha, a ridge and the adaptive exponent can be searched too.
    A "candidate" is one pair of alpha and ridge, and has a path of L lams for each exponent. A
    `Pick` names a candidate, one of its paths, and a place on that.
    """

    lams: int | np.ndarray  # how many to try, or the values themselves
    alphas: Alphas
    ridges: tuple[float, ...]  # descending
    adaptives: tuple[float, ...]
    max_components: int | None
    rule: str | None = None  # "min" or "1se". With None nothing is searched, and `lams` are final.
    # What "1se" adds to the least loss: the standard error of the folds' "mean", as is usual, or
    # their "spread", the SD, as Algorithm 2 is written.
    se: str = "mean"
    loss: str = "y"  # whether the held-out error is that of "y", or of both: "yx"
    lam_per_outcome: bool = False
    # If set, at most this many leading components get weights and loadings. It is set for resamples
    # of a model whose last fit iterated, and so may have formed fewer components than it uses.
    # Each resample then forms at most as many as that fit did.
    n_leading: int | None = None

    @property
    def needs_folds(self) -> bool:
        """Whether it compares models on held-out rows."""
        return self.rule is not None

    @property
    def path_length(self) -> int:
        """How many values of lam a path has."""
        return self.lams if isinstance(self.lams, int) else len(self.lams)

    @property
    def most_components(self) -> float:
        """An upper bound on the number of components that is known before any fit.

        The squares of all singular values sum to at most 1, so at most 1 / lam² of them exceed lam.
        """
        least_lam = 0.0 if isinstance(self.lams, int) else float(self.lams.min())
        return min(self.max_components or np.inf, max(least_lam, 1e-9) ** -2)

    def candidates(self, inputs: GridInputs) -> list[Candidate]:
        """List a candidate for each alpha and ridge, with a path for each adaptive exponent.

        A path starts at the largest singular value, since no component survives that lam.
        """
        candidates = []
        for alpha in inputs.alphas(self.alphas):
            for ridge in self.ridges:
                setting = Setting(alpha, ridge, inputs.outcomes)
                lams = self.lams
                if isinstance(lams, int):
                    largest = inputs.all_rows.leading_sigma(setting, 1).astype(np.float64)
                    lams = largest * np.geomspace(1, _LAM_RANGE, lams)
                paths = (PenaltyPath(lams, power, self.max_components) for power in self.adaptives)
                candidates.append(Candidate(setting, tuple(paths)))
        return candidates

    def choose(self, squared: np.ndarray | None, folds: FoldWeights) -> Pick:
        """Choose lam_min or lam_1se, from the squared losses (folds, candidates, paths, L, Q).

        Without losses nothing was searched, and `lams` are chosen: one, or one for each outcome.
        """
        if squared is None:
            places = np.arange(self.path_length)
            return Pick(candidate=0, path=0, places=places, minimum=places, one_se=places)
        joint_losses = np.sqrt(squared.mean(axis=-1))
        candidate, path = self._best_path(joint_losses, folds)
        if self.lam_per_outcome:
            curves = np.sqrt(squared[:, candidate, path])
        else:
            curves = joint_losses[:, candidate, path, :, None]
        minimum, one_se = np.transpose(
            [minimum_and_one_se(curve, self.se, folds) for curve in curves.transpose(2, 0, 1)]
        )
        return Pick(candidate, path, minimum if self.rule == "min" else one_se, minimum, one_se)

    def _best_path(self, losses: np.ndarray, folds: FoldWeights) -> tuple[int, int]:
        """Find the candidate and the path with the least of `losses` (folds, candidates, paths, L).

        With the paper's settings there is only one of each. Otherwise the strongest ridge wins
        whose best loss is within one paired standard error of the best of all.
        """
        n_folds, n_ridges = len(losses), len(self.ridges)
        best_of_ridge, fold_losses_of_best = [], []
        for ridge in range(n_ridges):
            of_ridge = losses[:, ridge::n_ridges]  # Candidates run over ridges within each alpha.
            best = first_minimum(folds.mean(of_ridge))
            alpha, path, _ = np.unravel_index(best, of_ridge.shape[1:])
            best_of_ridge.append((int(alpha) * n_ridges + ridge, int(path)))
            fold_losses_of_best.append(of_ridge.reshape(n_folds, -1)[:, best])
        return best_of_ridge[first_within_paired_error(np.transpose(fold_losses_of_best), folds)]
