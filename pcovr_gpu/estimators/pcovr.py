"""Classical Principal Covariate Regression, with no penalty."""

from typing import Any, Literal

import numpy as np

from pcovr_gpu.estimators.base import BasePCovR
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Fitted
from pcovr_gpu.solver.tune import CountSearch, Tuned


class PCovR(BasePCovR):
    """Principal Covariate Regression as de Jong and Kiers defined it, and as R's PCovR fits it.

    Parameters not listed here are those of `PcovRnnpCV`, and the attributes those of `PcovRnnp`.

    Parameters
    ----------
    n_components : None, int, a list, or "cv"
        None applies the scree test; a list or "cv" is searched by cross-validation. A number
        above the rank of the data gives as many components as there are.
    alpha : "ml", float in [0, 1], a list, or "cv"
    max_components : int, optional
        The most that the scree test or "cv" considers. By default a third of the predictors,
        and for "cv" no more than 100.

    Attributes
    ----------
    alphas_, counts_; cv_surface_ (alphas, folds, counts); cv_losses_ (folds, counts)
        Only after cross-validation; `cv_losses_` is at the chosen alpha.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> PCovR(rotation="varimax").fit(study.X, study.Y).x_loadings_.shape
    (25, 4)
    """

    def __init__(
        self,
        n_components: Any = None,
        alpha: Any = "ml",
        *,
        rotation: Any = None,
        cv: Any = 10,
        random_state: Any = 0,
        max_components: int | None = None,
        scale: bool = True,
        impute: bool = False,
        blocks: Any = None,
        block_weights: Any = None,
        keep: str = "auto",
        solver: str = "auto",
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
        max_memory: int | str | None = None,
        progress: bool = False,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.rotation = rotation
        self.cv = cv
        self.random_state = random_state
        self.max_components = max_components
        self.scale = scale
        self.impute = impute
        self.blocks = blocks
        self.block_weights = block_weights
        self.keep = keep
        self.solver = solver
        self.backend = backend
        self.device = device
        self.dtype = dtype
        self.max_memory = max_memory
        self.progress = progress

    def _untuned(self) -> "PCovR":
        return PCovR(self.n_components_, self.alpha_)

    def _search(self, n_outcomes: int) -> CountSearch:
        return CountSearch(
            self._checked_counts(),
            parameters.searched_alphas(self.alpha),
            parameters.optional_count("max_components", self.max_components),
        )

    def _checked_counts(self) -> Literal["scree", "cv"] | tuple[int, ...]:
        value = self.n_components
        if value is None:
            return "scree"
        if isinstance(value, str) and value == "cv":
            return "cv"
        counts = list(value) if np.iterable(value) else [value]
        if not counts or not all(parameters.is_integer(count) and count >= 1 for count in counts):
            parameters.refuse("n_components", "None, 'cv', or one or more integers >= 1", value)
        return tuple(sorted(set(map(int, counts))))

    def _describe_choice(self, tuned: Tuned, search: CountSearch) -> Fitted:
        if tuned.squared_losses is None:
            return {}
        surface = np.sqrt(tuned.squared_losses.mean(axis=-1))[:, :, 0].transpose(1, 0, 2)
        return {
            "alphas_": np.array([c.setting.alpha.item() for c in tuned.candidates]),
            "counts_": np.ravel(tuned.path.values).tolist(),
            "cv_surface_": surface,
            "cv_losses_": surface[tuned.pick.candidate],
        }
