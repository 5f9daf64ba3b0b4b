"""Estimate how many components a model has, without finding them.

This follows the "last fit", which is the fit of all rows after tuning, where that fit has iterated
in a Krylov space. The model keeps the components whose singular value is above its penalty lam.
Each eigenvector, or "axis", of K = XX' gives one singular value, and Q outcomes lift at most Q more
of them above lam. So it comes down to counting the eigenvalues of K above a threshold.

Axes that have converged in the space of all rows are counted as they are. The rest are counted by
stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017, SIAM J. Matrix Anal. Appl. 38:1075). A
"probe" is a random vector without any part along the converged axes. It has about an equal share
along each other axis, so its share along the axes above a threshold tells their number. A Krylov
space from the probe gives that share: its approximate eigenvalues, or Ritz values, are the "nodes"
of a quadrature rule.

The probes also show how strong the strongest axis is that the space of all rows has not found.
Only components above that one are sure to be the leading ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pcovr_gpu.backend import take, to_numpy
from pcovr_gpu.solver.data import removed_rank
from pcovr_gpu.solver.factorise import ridge_strength
from pcovr_gpu.solver.iterate import Growth, Kernel, KrylovSpace
from pcovr_gpu.solver.routes.krylov_last_fit import PATIENT_PASSES, LastFitGrowth, SettledModel
from pcovr_gpu.solver.routes.protocol import Approximation, ChosenModel, ComponentCount

N_PROBES = 8  # The standard error of a count of n is then about √n / 2.
_MAX_AXIS_RESIDUAL = 1e-4  # relative to its eigenvalue, for an axis to count as converged
_NOISE_IN_EPS = 64  # A node below this many rounding units of the largest eigenvalue stands for 0.
# The probes grow until no count has changed over the last few checks by more than its standard
# error, or than a share of itself: the first at the chosen lam, and the second on the grid of lam.
_MAX_CHANGE_AT_LAM, _MAX_CHANGE_ON_GRID = 0.01, 0.1
_N_CHECKS_COMPARED = 4
_MAX_PROBE_PASSES = 150  # Any change that is left by then is added to the error.
_BYTES_PER_VALUE = 8


@dataclass(frozen=True, eq=False)
class _Quadrature:
    """Where one probe lies among the eigenvalues of K. All arrays (nodes,) are on the host."""

    nodes: np.ndarray  # descending
    shares: np.ndarray  # of the probe's squared length. They sum to 1.
    residuals: np.ndarray  # An eigenvalue lies at most this far from each node.

    def share_above(self, thresholds: np.ndarray) -> np.ndarray:
        """Estimate the probe's share (L,) along the axes with eigenvalues above `thresholds` (L,).

        A node stands for the eigenvalues around it. So half its share is spread out on each side,
        halfway to the next node but no farther than its residual.
        """
        half_gaps = -np.diff(self.nodes) / 2
        reach_up = np.minimum(self.residuals, np.append(np.inf, half_gaps))
        reach_down = np.minimum(self.residuals, np.append(half_gaps, self.nodes[-1]))
        if len(half_gaps):  # The first node reaches no farther up than down.
            reach_up[0] = min(reach_up[0], half_gaps[0])
        offsets = thresholds[:, None] - self.nodes
        reach = np.where(offsets >= 0, reach_up, reach_down)
        places = np.divide(offsets, reach, out=np.where(offsets >= 0, 1.0, -1.0), where=reach > 0)
        is_axis = self.nodes > 0
        return np.asarray((1 - np.clip(places, -1, 1)) / 2 @ (self.shares * is_axis))

    def most_share_below(self, thresholds: np.ndarray) -> np.ndarray:
        """Bound the probe's share (L,) at or below each threshold. From the least node up, give 0.

        The least eigenvalues are found last, so the nodes say little there. The bound is the weight
        that a Gauss-Radau rule would give to a node at the threshold.
        """
        gaps = self.nodes - thresholds[:, None]
        leaks = np.divide(self.residuals, gaps, out=np.zeros(gaps.shape), where=gaps > 0)
        # From one eigenvector of a tridiagonal matrix to the next, the product of the first and
        # the last entry changes sign.
        signed_roots = np.sqrt(self.shares) * (-1.0) ** np.arange(len(self.nodes))
        bounds = (leaks @ signed_roots) ** 2 / (1 + np.sum(leaks**2, axis=1))
        return np.where(thresholds < self.nodes[-1], bounds, 0.0)


class CountGrowth(Growth):
    """Grows the spaces of a few probes, until the counts of one training set's models settle."""

    max_passes = PATIENT_PASSES

    def __init__(self, last_fit: LastFitGrowth) -> None:
        super().__init__(last_fit.room)
        self._last_fit, self._whole = last_fit, last_fit.whole.space
        problem, (s, vectors) = self._whole.kernel.problem, self._whole.ritz()
        self._eigenvalues = to_numpy(s).astype(np.float64) ** 2  # (d,) within the space of all rows
        residuals = to_numpy(self._whole.residuals(vectors[None, ...]))[0]
        self._is_found = residuals < _MAX_AXIS_RESIDUAL * self._eigenvalues
        # Each probe holds its own copy of those axes, and the copies may take half the room.
        bytes_per_axis = _BYTES_PER_VALUE * len(problem.Y) * (N_PROBES + 1)
        self._is_found &= np.cumsum(self._is_found) * bytes_per_axis <= self.room / 2
        self.room -= int(self._is_found.sum()) * bytes_per_axis
        n_directions = len(problem.Y) - 1 - removed_rank(problem.removal)
        self._highest_rank = min(n_directions, problem.n_varying)
        self._n_surely_null = n_directions - self._highest_rank  # eigenvalues of 0, if X is tall
        self._n_unexplored = n_directions - int(self._is_found.sum())
        self._probes: list[KrylovSpace] = []
        if self._n_unexplored > 0:
            found = take(vectors, np.flatnonzero(self._is_found), axis=1)
            self._probes = _probes_beside(self._whole, to_numpy(self._whole.columns @ found))
        # The probes' quadrature rules at each of the last few checks.
        self._recent: list[list[_Quadrature]] = []

    def all_spaces(self) -> Sequence[KrylovSpace]:
        return [self._whole, *self._probes]

    def unsettled(self) -> Sequence[KrylovSpace]:
        if not self._probes or self._probes[0].size == 0:
            return self._probes
        self._recent = [*self._recent[-_N_CHECKS_COMPARED:], self._quadratures()]
        size = self._probes[0].size
        if size >= self._n_unexplored:  # The rules are exact now.
            self._recent = self._recent[-1:]
            return []
        has_settled = len(self._recent) > _N_CHECKS_COMPARED and all(
            self._has_settled(settled) for settled in self._last_fit.settled
        )
        return [] if has_settled or size >= _MAX_PROBE_PASSES else self._probes

    def approximations(self) -> list[Approximation]:
        """Return the last fit of each model, with its leading components and its count."""
        basis, approximations = self._last_fit.basis_in_rows(), []
        rules = self._recent[-1] if self._recent else []
        strongest_unfound = max((rule.nodes[0] for rule in rules), default=0.0)
        # A Ritz value lies a little below its eigenvalue. To show that no unfound axis gives a
        # component, its residual is added.
        bound = max((rule.nodes[0] + rule.residuals[0] for rule in rules), default=0.0)
        for settled in self._last_fit.settled:
            model, converged = settled.model, settled.sigma[: settled.n_converged]
            n_leading = int(np.sum(self._thresholds(model, converged) > strongest_unfound))
            are_all_found = n_leading >= np.sum(settled.sigma > model.lam) and (
                strongest_unfound == 0 or bound <= self._thresholds(model, np.array([model.lam]))[0]
            )
            by_lam = self._counts(settled, model.grid, rules)[0]
            count = None if are_all_found else self._count_at_lam(settled)
            approximations.append(Approximation(basis, n_leading, count, _rounded(by_lam)))
        return approximations

    def _has_settled(self, settled: SettledModel) -> bool:
        """Say whether a model's counts have stopped moving, at its own lam and along its grid."""
        model = settled.model
        counts, sampling_errors, changes = self._estimates(
            settled, np.append(model.lam, model.grid)
        )
        shares = np.append(_MAX_CHANGE_AT_LAM, np.full(len(model.grid), _MAX_CHANGE_ON_GRID))
        return bool(np.all(changes <= np.maximum(sampling_errors, shares * counts) + 0.5))

    def _count_at_lam(self, settled: SettledModel) -> ComponentCount:
        """Return the estimate at the chosen lam, with a standard error from all its sources."""
        [count], [sampling_error], [change] = self._estimates(
            settled, np.array([settled.model.lam])
        )
        # Each outcome may or may not have raised one more singular value above lam.
        variance_from_outcomes = self._whole.width / 4
        error = np.sqrt(sampling_error**2 + change**2 + variance_from_outcomes)
        return ComponentCount(round(count), float(error))

    def _estimates(
        self, settled: SettledModel, lams: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the counts at `lams` (L,), their sampling errors, and how far they may move."""
        history = [self._counts(settled, lams, rules) for rules in self._recent or [[]]]
        counts, errors = history[-1]
        changes = [np.abs(old - counts) for old, _ in history]
        if self._recent:
            thresholds = self._thresholds(settled.model, lams)
            shares = np.mean([rule.most_share_below(thresholds) for rule in self._recent[-1]], 0)
            changes.append(self._n_unexplored * shares - self._n_surely_null)
        return counts, errors, np.max(changes, axis=0)

    def _counts(
        self, settled: SettledModel, lams: np.ndarray, rules: list[_Quadrature]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the number of components at each of `lams` (L,), and its sampling error."""
        thresholds = self._thresholds(settled.model, lams)
        # The space's own count includes what the outcomes add. The probes replace its unconverged
        # axes, each of which stands for any number of true ones.
        counts = np.sum(settled.sigma > lams[:, None], axis=1).astype(np.float64)
        if not rules:
            return counts, np.zeros(len(lams))
        least = np.sum(settled.sigma[: settled.n_converged] > lams[:, None], axis=1)
        counts -= np.sum(self._eigenvalues[~self._is_found] > thresholds[:, None], axis=1)
        shares = np.clip(np.mean([rule.share_above(thresholds) for rule in rules], axis=0), 0, 1)
        n = self._n_unexplored
        # The share of a random direction that lies in a given subspace has a beta distribution.
        errors = n * np.sqrt(2 * shares * (1 - shares) / ((n + 2) * len(rules)))
        return np.clip(counts + n * shares, least, self._highest_rank), errors

    def _thresholds(self, model: ChosenModel, sigma: np.ndarray) -> np.ndarray:
        """Return the eigenvalues κ of K whose axes, without Y, have the singular values `sigma`.

        They solve sigma² = w2² κ² / (κ + γ), where w2² = alpha / ‖X‖² and γ is the ridge penalty.
        With alpha = 0, no axis gives a component by itself, so the result is infinite.
        """
        summary = self._last_fit.whole.summary
        x_weight = model.setting.alpha.item() / float(summary.x_norm)
        if x_weight == 0:
            return np.full(len(sigma), np.inf)
        half = sigma.astype(np.float64) ** 2 / (2 * x_weight)
        gamma = float(ridge_strength(summary, float(model.setting.ridge)))
        return np.asarray(half + np.sqrt(half**2 + 2 * half * gamma))

    def _quadratures(self) -> list[_Quadrature]:
        """Read the quadrature rule of each probe, in one transfer from the device."""
        backend, by_probe = self._whole.kernel.problem.backend, []
        for probe in self._probes:
            s, vectors = probe.ritz()
            residuals = probe.residuals(vectors[None, ...])[0, :]
            by_probe.append(backend.xp.stack([s**2, vectors[0, :] ** 2, residuals]))
        noise = _NOISE_IN_EPS * backend.eps * self._eigenvalues[0]
        return [
            _Quadrature(np.where(nodes > noise, nodes, 0.0), shares, residuals)
            for nodes, shares, residuals in to_numpy(backend.xp.stack(by_probe)).astype(np.float64)
        ]


def _probes_beside(whole: KrylovSpace, found: np.ndarray) -> list[KrylovSpace]:
    """Start a space from each probe, on K without the orthonormal axes `found` (N, k)."""
    problem = whole.kernel.problem
    kernel = Kernel(problem, whole.kernel.scaling, found)
    # The seed is fixed, and the values are drawn on the host, so every backend gives one count.
    starts = np.random.default_rng(0).standard_normal((len(problem.Y), N_PROBES))
    starts -= found @ (found.T @ starts)
    return [KrylovSpace(kernel, whole.members, starts[:, [k]]) for k in range(N_PROBES)]


def _rounded(counts: np.ndarray) -> list[int]:
    return [round(count) for count in counts.tolist()]
