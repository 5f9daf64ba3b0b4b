"""PcovRnnp with its penalties chosen by cross-validation."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Fitted
from pcovr_gpu.estimators.path import FittedPath
from pcovr_gpu.estimators.pcovrnnp import PenalisedPCovR
from pcovr_gpu.solver.tune import ADAPTIVE_GRID, RIDGE_GRID, PenaltySearch, Tuned


class PcovRnnpCV(PenalisedPCovR):
    """`PcovRnnp` with `lam` chosen by cross-validation, at one factorisation a fold.

    It takes the parameters of `PcovRnnp`, has its attributes, and adds these.

    Parameters
    ----------
    lams : int or array
        How many values to try, log-spaced from the largest singular value down to 1e-4 of it; or
        the values themselves.
    alpha, ridge, adaptive
        Each also takes a list to search, or "cv" for a built-in grid.
    cv : int, a splitter, or a list of (train, test) row numbers
        A number gives shuffled folds, which keep any `groups` whole.
    rule : "1se" or "min"
        The largest lam within one standard error of the least loss, or the lam of the least loss.
    loss : "y" or "yx"
        The RMSE of the standardised outcomes, or its mix with that of X, weighted by alpha.
    se : "mean" or "spread"
        The standard error of the mean fold loss, or the SD of the fold losses.
    lam_per_outcome : bool
        Whether each outcome gets its own lam, on shared components.
    random_state : int
        The seed of the folds.
    progress : bool
        Whether to show a progress bar on standard error.

    Attributes
    ----------
    lam_, lam_min_, lam_1se_, ridge_, adaptive_
    lams_ (L,), descending; cv_losses_ (folds, L); cv_outcome_losses_ (folds, L, Q)
        At the chosen alpha, ridge and adaptive.
    alphas_, ridges_, adaptives_; lam_grids_ (alphas, ridges, L)
    cv_surface_ : (alphas, ridges, adaptives, folds, L)
        Every loss of the search.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> model = PcovRnnpCV(adaptive=2).fit(study.X, study.Y)
    >>> model.n_components_, model.cv_losses_.shape
    (4, (10, 100))
    """

    def __init__(
        self,
        lams: Any = 100,
        alpha: Any = "ml",
        *,
        cv: Any = 10,
        rule: str = "1se",
        loss: str = "y",
        se: str = "mean",
        random_state: Any = 0,
        lam_per_outcome: bool = False,
        ridge: Any = 0.0,
        adaptive: Any = 0.0,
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
        progress: bool = False,
    ) -> None:
        self.lams = lams
        self.alpha = alpha
        self.cv = cv
        self.rule = rule
        self.loss = loss
        self.se = se
        self.random_state = random_state
        self.lam_per_outcome = lam_per_outcome
        self.ridge = ridge
        self.adaptive = adaptive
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
        self.progress = progress

    def path(self, lams: Any = None) -> FittedPath:
        """Coefficients, predictions and component counts at `lams`, by default at `lams_`."""
        check_is_fitted(self)
        return super().path(self.lams_ if lams is None else lams)

    def _search(self, n_outcomes: int) -> PenaltySearch:
        alphas = parameters.searched_alphas(self.alpha)
        loss = parameters.one_of("loss", self.loss, ("y", "yx"))
        if loss == "yx" and alphas != "ml" and (alphas == "cv" or len(alphas) > 1):
            raise ValueError(
                "loss='yx' is itself weighted by alpha, so it cannot compare values of alpha. "
                "Use loss='y', or a single alpha."
            )
        return PenaltySearch(
            self._checked_lams(),
            alphas,
            ridges=parameters.searched("ridge", self.ridge, RIDGE_GRID)[::-1],
            adaptives=parameters.searched("adaptive", self.adaptive, ADAPTIVE_GRID),
            max_components=parameters.optional_count("max_components", self.max_components),
            rule=parameters.one_of("rule", self.rule, ("1se", "min")),
            se=parameters.one_of("se", self.se, ("mean", "spread")),
            loss=loss,
            lam_per_outcome=parameters.flag("lam_per_outcome", self.lam_per_outcome),
        )

    def _checked_lams(self) -> int | np.ndarray:
        if np.isscalar(self.lams):
            return parameters.integer("lams, unless it is a list,", self.lams, least=2)
        return -np.sort(
            -parameters.numbers("lams", self.lams, "a count, or a list of numbers >= 0")
        )

    def _describe_choice(self, tuned: Tuned, search: PenaltySearch) -> Fitted:
        assert tuned.squared_losses is not None
        pick, squared = tuned.pick, tuned.squared_losses
        grids = np.stack([np.ravel(c.paths[0].values) for c in tuned.candidates])
        lams, shape = grids[pick.candidate], (-1, len(search.ridges))
        joint = np.sqrt(squared.mean(axis=-1))  # (folds, candidates, adaptives, L)

        def lam_at(places: np.ndarray) -> Any:
            return lams[places] if search.lam_per_outcome else lams[places].item()

        return {
            "lam_": lam_at(pick.places),
            "lam_min_": lam_at(pick.minimum),
            "lam_1se_": lam_at(pick.one_se),
            "ridge_": tuned.setting.ridge,
            "adaptive_": search.adaptives[pick.path],
            "lams_": lams,
            "cv_losses_": joint[:, pick.candidate, pick.path],
            "cv_outcome_losses_": np.sqrt(squared[:, pick.candidate, pick.path]),
            "alphas_": np.array([c.setting.alpha.item() for c in tuned.candidates[:: shape[1]]]),
            "ridges_": np.array(search.ridges),
            "adaptives_": np.array(search.adaptives),
            "lam_grids_": grids.reshape(*shape, len(lams)),
            "cv_surface_": np.moveaxis(joint.reshape(len(joint), *shape, *joint.shape[2:]), 0, -2),
        }
