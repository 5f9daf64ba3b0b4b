"""Principal Covariate Regression with a nuclear norm penalty, at a given lam."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.base import BasePCovR
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Fitted
from pcovr_gpu.estimators.path import FittedPath, fitted_path
from pcovr_gpu.solver.tune import Alphas, PenaltySearch, Tuned


class PenalisedPCovR(BasePCovR):
    def _untuned(self) -> "PcovRnnp":
        return PcovRnnp(
            to_numpy(self.lam_), self.alpha_, ridge=self.ridge_, adaptive=self.adaptive_
        )

    def path(self, lams: Any) -> FittedPath:
        """Coefficients, predictions and component counts at `lams`, without refitting."""
        self._require_components()
        return fitted_path(self, parameters.numbers("lams", lams, "one or more numbers >= 0"))


class PcovRnnp(PenalisedPCovR):
    """A few components that summarise X and predict y; the penalty `lam` decides how many.

    The method is from "Principal Covariate Regression with Nuclear Norm Penalty" by Liu, Verbeij,
    Weeda and de Rooij. `PcovRnnpCV` chooses `lam` by cross-validation.

    Parameters
    ----------
    lam : float, or one for each outcome
        Components with a singular value above `lam` are kept, and shrunk. All lie in [0, 1].
    alpha : "ml" or float in [0, 1]
        The weight of summarising X: 0 is reduced-rank regression and 1 is PCA.
    ridge : float
        A ridge term, relative to the mean non-zero eigenvalue of X'X. Needed when N is near P.
    adaptive : float
        Shrinks strong components less. 2 selects their number well.
    max_components : int, optional
    scale : bool
        Whether to divide X's columns by their SD. X is always centred, and y standardised.
    impute : bool
        Whether to fill NaN in X with the mean of the training rows.
    blocks : a label for each column, or a dict of names to columns, optional
        Blocks of predictors that count equally, or in proportion to `block_weights`.
    rotation : "varimax", "quartimin", "promax" or a target (P, R), optional
    keep : "auto", "path", "components" or "coefficients"
        How much to store. "auto" keeps the components if they fit, and the path if it is small.
    solver : "auto", "gram", "svd" or "truncated"
    backend : None, "auto", "numpy", "cupy" or "torch"
        Where to fit. None fits where X lives; only "auto" falls back to the CPU.
    device : such as "cuda:1", optional
    dtype : None, "float64" or "float32"
    max_memory : bytes, or a size such as "2GB", optional

    Attributes
    ----------
    coef_ : (Q, P), or (P,) for a 1-D y; with `intercept_`, in the original units
    n_components_, alpha_, singular_values_
    x_weights_ (P, R), x_scores_ (N, R), x_loadings_ (P, R), y_loadings_ (Q, R)
        In standardised units.
    x_explained_ (R,), y_explained_ (Q, R)
        Each component's share of the training variance.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> PcovRnnp(lam=0.15).fit(study.X, study.Y).n_components_
    4
    """

    def __init__(
        self,
        lam: Any = 0.01,
        alpha: float | str = "ml",
        *,
        ridge: float = 0.0,
        adaptive: float = 0.0,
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
        self.lam = lam
        self.alpha = alpha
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

    def _search(self, n_outcomes: int) -> PenaltySearch:
        allowed = f"a number >= 0, or one for each of the {n_outcomes} outcomes"
        lams = parameters.numbers("lam", self.lam, allowed)
        if len(lams) not in (1, n_outcomes):
            parameters.refuse("lam", allowed, self.lam)
        searching = " (PcovRnnpCV searches over several)"
        alphas: Alphas = "ml"
        if not (isinstance(self.alpha, str) and self.alpha == "ml"):
            alphas = (
                parameters.number("alpha", self.alpha, f"'ml' or a number in [0, 1]{searching}", 1),
            )
        return PenaltySearch(
            lams,
            alphas,
            ridges=(parameters.number("ridge", self.ridge, f"a number >= 0{searching}"),),
            adaptives=(parameters.number("adaptive", self.adaptive, f"a number >= 0{searching}"),),
            max_components=parameters.optional_count("max_components", self.max_components),
            lam_per_outcome=len(lams) > 1,
        )

    def _for_outcome(self, q: int) -> Self:
        lams = np.ravel(to_numpy(self.lam))
        return clone(self).set_params(lam=float(lams[q if len(lams) > 1 else 0]))

    def _describe_choice(self, tuned: Tuned, search: PenaltySearch) -> Fitted:
        lams = np.asarray(search.lams)
        return {
            "lam_": lams if search.lam_per_outcome else lams.item(),
            "ridge_": search.ridges[0],
            "adaptive_": search.adaptives[0],
        }
