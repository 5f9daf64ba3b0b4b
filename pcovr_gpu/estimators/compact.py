"""The compact model: ridge regression's accuracy from a handful of components."""

from dataclasses import replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.base import BasePCovR, ComponentModel
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Fitted
from pcovr_gpu.exceptions import TuningWarning, warn_user
from pcovr_gpu.solver.tune import (
    COMPACT_RIDGES,
    EXTRA_COMPONENTS,
    USUAL_MOST_COMPONENTS,
    CompactSearch,
    Tuned,
)

_STILL_FALLING = 1e-3  # of the loss, over the last step of the grid


class CompactBase(ComponentModel):
    """What the compact regressor and the classifier share."""

    def _search(self, n_outcomes: int) -> CompactSearch:
        ridges = parameters.searched("ridge", self.ridge, COMPACT_RIDGES)[::-1]
        if ridges[-1] == 0:
            parameters.refuse("ridge", "'cv', or one or more numbers above 0", self.ridge)
        return CompactSearch(
            self._checked_counts(n_outcomes),
            parameters.number("alpha", self.alpha, "a number in [0, 1]", most=1),
            ridges,
            parameters.flag("ridge_per_outcome", self.ridge_per_outcome),
            is_frugal=isinstance(self.n_components, str) and self.n_components == "auto",
        )

    def _checked_counts(self, n_outcomes: int) -> tuple[int, ...]:
        value, usual = self.n_components, n_outcomes + EXTRA_COMPONENTS
        most = parameters.optional_count("max_components", self.max_components)
        if not isinstance(value, str):
            counts = list(value) if np.iterable(value) else [value]
        elif value == "auto":
            counts = list(range(min(usual, USUAL_MOST_COMPONENTS), usual + 1))
        else:
            counts = list(range(1, (most or max(usual, USUAL_MOST_COMPONENTS)) + 1)) * (
                value == "cv"
            )
        if not counts or not all(parameters.is_integer(count) and count >= 1 for count in counts):
            parameters.refuse("n_components", "'auto', 'cv', or one or more integers >= 1", value)
        return tuple(sorted({int(min(count, most or count)) for count in counts}))

    def _untuned(self) -> BasePCovR:
        ridges = np.atleast_1d(to_numpy(self.ridge_)).astype(np.float64)
        return _AtChosenRidges(self.n_components_, self.alpha, ridge=ridges)

    def _describe_choice(self, tuned: Tuned, search: CompactSearch) -> Fitted:
        choice = tuned.compact
        assert choice is not None
        assert choice.residuals is not None
        assert choice.ridge_losses is not None
        ridges, losses = choice.ridges[0], choice.ridge_losses[0]
        _warn_if_still_falling(search, ridges, losses)
        fitted = {
            "ridge_": ridges if search.ridge_per_outcome else float(ridges[0]),
            "ridges_": np.array(search.ridges),
            "ridge_losses_": np.sqrt(losses),
            "cv_residuals_": choice.residuals[0],
        }
        if choice.count_losses is None:
            return fitted
        return fitted | {
            "counts_": list(search.counts),
            "cv_losses_": np.sqrt(choice.count_losses[0]),
        }


class CompactPCovR(CompactBase, BasePCovR):
    """Principal Covariate Regression with a ridge term and few components, from one factorisation.

    This model is pcovr_gpu's own, not the published method. A ridge term does all the shrinking,
    so its predictions are close to those of ridge regression by construction. It equals
    ``PcovRnnp(0, alpha, ridge=ridge_, max_components=n_components_)``.

    Parameters not listed here, and most attributes, are those of `PcovRnnp`.

    Parameters
    ----------
    n_components : "auto", int, a list, or "cv"
        "auto" keeps Q + 4; with more than 16 outcomes, 20 unless that clearly loses accuracy.
        A list or "cv" is searched in the folds of `cv`, or else in five.
    alpha : float in [0, 1]
    ridge : "cv", a number above 0, or a list
        Chosen by the exact held-out error of ridge regression, at the scaling of all rows.
    ridge_per_outcome : bool
    cv : None, int, a splitter, or a list of (train, test) row numbers
        None leaves out each row in turn, or each of the `groups`.
    partial_outcomes : bool
        Whether y may hold NaN. Each outcome is then fitted to the rows that have it.

    Attributes
    ----------
    ridge_ : a number, or (Q,) with `ridge_per_outcome`
    ridges_ (G,), ridge_losses_ (G, Q)
        The held-out RMSE of each standardised outcome at each ridge.
    cv_residuals_ : (N, Q)
        The held-out residuals of ridge regression at `ridge_`, in y's units.
    counts_, cv_losses_ (folds, counts)
        Only if the number of components was searched.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 300, 2, vaf=0.5)
    >>> CompactPCovR().fit(study.X, study.Y).n_components_
    6
    """

    def __init__(
        self,
        n_components: Any = "auto",
        alpha: float = 0.5,
        *,
        ridge: Any = "cv",
        ridge_per_outcome: bool = False,
        cv: Any = None,
        random_state: Any = 0,
        partial_outcomes: bool = False,
        max_components: int | None = None,
        scale: bool = True,
        impute: bool = False,
        blocks: Any = None,
        block_weights: Any = None,
        rotation: Any = None,
        keep: str = "auto",
        solver: str = "auto",
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
        max_memory: int | str | None = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.ridge = ridge
        self.ridge_per_outcome = ridge_per_outcome
        self.cv = cv
        self.random_state = random_state
        self.partial_outcomes = partial_outcomes
        self.max_components = max_components
        self.scale = scale
        self.impute = impute
        self.blocks = blocks
        self.block_weights = block_weights
        self.rotation = rotation
        self.keep = keep
        self.solver = solver
        self.backend = backend
        self.device = device
        self.dtype = dtype
        self.max_memory = max_memory


class _AtChosenRidges(CompactPCovR):
    """For resamples: `ridge` is final, one or one for each outcome, so no row is held out."""

    def _search(self, n_outcomes: int) -> CompactSearch:
        search = super()._search(n_outcomes)
        return replace(search, ridge_per_outcome=len(self.ridge) > 1, final_ridges=self.ridge)

    def _describe_choice(self, tuned: Tuned, search: CompactSearch) -> Fitted:
        return {}


def _warn_if_still_falling(search: CompactSearch, ridges: np.ndarray, losses: np.ndarray) -> None:
    if len(search.ridges) < 2:
        return
    judged = losses if search.ridge_per_outcome else losses.mean(axis=1, keepdims=True)
    if np.any((ridges == search.ridges[-1]) & (judged[-1] < (1 - _STILL_FALLING) * judged[-2])):
        warn_user(
            f"The weakest ridge, {search.ridges[-1]:.3g}, was the best, and the held-out error is "
            "still falling there. Pass a list with smaller values as ridge; and if y is predicted "
            "almost exactly, check that it is not among the predictors.",
            TuningWarning,
        )
