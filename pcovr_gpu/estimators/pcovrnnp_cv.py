"""PcovRnnp with its penalties chosen by cross-validation."""

from typing import Any, Literal

import numpy as np

from pcovr_gpu.estimators.base import with_defaults_on_class
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.component_model import BasePCovR
from pcovr_gpu.estimators.engine import Method, Options, Part
from pcovr_gpu.estimators.hints import (
    BackendName,
    BlockChoice,
    BlockWeights,
    Device,
    FittedArray,
    Folds,
    Keep,
    Numbers,
    Precision,
    Rotation,
    Seed,
    Solver,
)
from pcovr_gpu.estimators.methods import Published
from pcovr_gpu.estimators.path import FittedPath, fitted_path
from pcovr_gpu.solver.models import ADAPTIVE_GRID, RIDGE_GRID, PenaltySearch


@with_defaults_on_class
class PcovRnnpCV(BasePCovR):
    """The published method, with its penalty `lam` chosen by cross-validation.

    It finds a few components that summarise X and predict y, and `lam` decides how many. One
    factorisation of each fold serves all values of `lam`. The method is from "Principal Covariate
    Regression with Nuclear Norm Penalty" by Liu, Verbeij, Weeda and de Rooij.

    Parameters
    ----------
    lams : int or array, default 100
        How many values to try, log-spaced from the largest singular value down to 1e-4 of it; or
        the values themselves.
    alpha : "ml", float in [0, 1], list or "cv", default "ml"
        What the components aim at: at 1 they only summarise X (PCA), and at 0 they only predict y
        (reduced-rank regression). "ml" estimates it by maximum likelihood. With a list, or "cv" for
        a built-in one, cross-validation chooses.
    cv : int, splitter or list of (train, test) row numbers, default 10
        The folds for tuning. A number gives shuffled folds, which keep any groups whole.
    rule : "1se" or "min", default "1se"
        How to choose lam. "min" takes the one with the least error. "1se" takes the largest whose
        error is within one standard error of that.
    loss : "y" or "yx", default "y"
        The error to tune on. "y" is the RMSE of the standardised outcomes. "yx" mixes that with the
        error in rebuilding X, in the proportion that alpha sets.
    se : "mean" or "spread", default "mean"
        What the rule "1se" takes as the standard error: that of the folds' mean error ("mean"), or
        the SD between the folds ("spread").
    random_state : int, default 0
        The seed of the folds.
    lam_per_outcome : bool, default False
        Whether each outcome gets its own lam, on shared components.
    ridge : float, list or "cv", default 0
        The strength of a ridge penalty, which is needed if there are about as many subjects as
        predictors. It is given as a multiple of the mean non-zero eigenvalue of X'X, so it does not
        depend on X's units. With a list, or "cv" for a built-in one, cross-validation chooses.
    adaptive : float, list or "cv", default 0
        A larger value makes the penalty shrink strong components less. With 2, the model finds the
        true number of components far more often. A list or "cv" works as it does for `ridge`.
    progress : bool, default False
        Whether to show a progress bar on standard error.
    max_components : int, optional
        The most components to keep.
    scale : bool, default True
        Whether to divide X's columns by their SD. X is always centred, and y standardised.
    impute : bool, default False
        Whether to fill NaN in X with the mean of the training rows.
    blocks : array (P,) of labels, or dict of names to columns, optional
        Divides the predictors into sources, such as edges and thickness. Each source then counts
        equally, however many predictors it has.
    block_weights : list or dict, optional
        How much each block counts, if not equally.
    rotation : "varimax", "quartimin", "promax" or array (P, R), optional
        How to rotate the loadings: by a named method, or toward a matrix of target loadings. It
        changes no prediction.
    keep : "auto", "path", "components" or "coefficients", default "auto"
        How much of the model to store. The path is the models at all other values of lam. "auto"
        keeps the components if they fit in memory, and the path if it is small.
    solver : "auto", "gram", "svd", "truncated" or "iterative", default "auto"
        How X is factorised. "auto" takes the fastest exact route that is accurate, and iterates
        only if that does not fit in memory. "iterative" suits thousands of rows. It factorises a
        fold only if that is cheaper, or if the iteration does not converge. With "iterative", the
        published method still factorises X for its last fit, if memory allows. The compact model
        never needs to, and tunes in five folds in place of leaving out one row at a time.
    backend : None, "auto", "numpy", "cupy", "torch" or "dpnp", default None
        The array library that computes. None takes the one that X belongs to, on X's device. Only
        "auto" looks for a GPU and falls back to the CPU.
    device : str, optional
        The device to compute on, such as "cuda:1".
    dtype : None, "float64" or "float32", default None
        The precision in which X is multiplied. None means float64, if the device supports that.
    max_memory : int or str, optional
        The memory budget, in bytes or as a size such as "2GB". By default most of what is free.

    Attributes
    ----------
    coef_, intercept_ : array (Q, P), (Q,)
        The coefficients and intercepts, in the data's own units. If y is 1-D, they are an array
        (P,) and one number.
    n_components_, alpha_ : int, float
        What was used.
    n_components_error_ : float
        The standard error of `n_components_`. It exists only if X was too large to factorise, which
        makes that number an estimate. The weights and loadings then cover only the leading
        components, but `coef_` includes them all.
    singular_values_ : array
        The strength of every component that was computed, whether or not the model kept it.
    x_weights_, x_loadings_, x_scores_, y_loadings_ : array (P, R), (P, R), (N, R), (Q, R)
        The components, in standardised units.
    x_correlations_ : array (P, R)
        Each predictor's correlation with each component in the training rows, after the removal of
        any confounds. Unlike loadings, these are not shrunk, so name the components by them.
    x_explained_, y_explained_ : array (R,), (Q, R)
        Each component's share of the training variance.
    x_mean_, x_scale_, y_mean_, y_scale_ : array (P,), (P,), (Q,), (Q,)
        How the data were standardised.
    backend_, device_, dtype_, routes_ : str, str, str, list
        Where and how the fit ran.
    n_passes_ : int
        On the iterative route, the passes over X.
    lam_, ridge_, adaptive_ : float
        The penalties that were used. `lam_` is an array (Q,) if each outcome has its own.
    lam_min_, lam_1se_ : float, or array (Q,)
        The values of lam that the rules "min" and "1se" would choose.
    lams_, cv_losses_, cv_outcome_losses_ : array (L,), (folds, L), (folds, L, Q)
        The values of lam from the largest down, and each fold's error at them. The other settings
        are at their chosen values.
    n_components_by_lam_ : list of int
        Only if X could not be factorised: the estimated number of components at each of `lams_`.
    alphas_, ridges_, adaptives_, lam_grids_ : array
        What was tried. The grids of lam are (alphas, ridges, L).
    cv_surface_ : array (alphas, ridges, adaptives, folds, L)
        Every loss of the search.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> model = PcovRnnpCV(adaptive=2).fit(study.X, study.Y)
    >>> model.n_components_, model.cv_losses_.shape
    (4, (10, 100))
    """

    lam_: float | FittedArray
    n_components_error_: float
    ridge_: float
    adaptive_: float
    lam_min_: float | FittedArray
    lam_1se_: float | FittedArray
    lams_: FittedArray
    n_components_by_lam_: list[int]
    lam_grids_: FittedArray
    alphas_: FittedArray
    ridges_: FittedArray
    adaptives_: FittedArray
    cv_losses_: FittedArray
    cv_outcome_losses_: FittedArray
    cv_surface_: FittedArray

    def __init__(
        self,
        lams: int | Numbers = 100,
        alpha: float | Literal["ml", "cv"] | Numbers = "ml",
        *,
        cv: Folds = 10,
        rule: Literal["1se", "min"] = "1se",
        loss: Literal["y", "yx"] = "y",
        se: Literal["mean", "spread"] = "mean",
        random_state: Seed = 0,
        lam_per_outcome: bool = False,
        ridge: float | Literal["cv"] | Numbers = 0.0,
        adaptive: float | Literal["cv"] | Numbers = 0.0,
        progress: bool = False,
        max_components: int | None = None,
        scale: bool = True,
        impute: bool = False,
        blocks: BlockChoice | None = None,
        block_weights: BlockWeights | None = None,
        rotation: Rotation | None = None,
        keep: Keep = "auto",
        solver: Solver = "auto",
        backend: BackendName | None = None,
        device: Device | None = None,
        dtype: Precision | None = None,
        max_memory: int | str | None = None,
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
        self.progress = progress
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

    def path(self, lams: Any = None) -> FittedPath:
        """Give the model at other penalties, without refitting.

        Parameters
        ----------
        lams : float or array (L,), optional
            The penalties. By default all that were tried, `lams_`.

        Returns
        -------
        FittedPath
            The coefficients, intercepts and numbers of components at each penalty, with `predict`.
        """
        return fitted_path(self, Part.of(self).choice.lams if lams is None else lams)

    def _method(self) -> Method:
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        alphas = parameters.searched_alphas(self.alpha)
        loss = parameters.one_of("loss", self.loss, ("y", "yx"))
        if loss == "yx" and alphas != "ml" and (alphas == "cv" or len(alphas) > 1):
            raise ValueError(
                "loss='yx' is itself weighted by alpha, so it cannot compare values of alpha. "
                "Use loss='y', or a single alpha."
            )
        search = PenaltySearch(
            self._checked_lams(),
            alphas,
            ridges=parameters.searched("ridge", self.ridge, RIDGE_GRID)[::-1],
            adaptives=parameters.searched("adaptive", self.adaptive, ADAPTIVE_GRID),
            max_components=self._most_components,
            rule=parameters.one_of("rule", self.rule, ("1se", "min")),
            se=parameters.one_of("se", self.se, ("mean", "spread")),
            loss=loss,
            lam_per_outcome=parameters.flag("lam_per_outcome", self.lam_per_outcome),
        )
        is_built_in = parameters.is_word(self.ridge, "cv")
        return Published(Options.of(self), search, has_built_in_ridges=is_built_in)

    def _checked_lams(self) -> int | np.ndarray:
        if np.isscalar(self.lams):
            return parameters.integer("lams, unless it is a list,", self.lams, least=2)
        return -np.sort(
            -parameters.numbers("lams", self.lams, "a count, or a list of numbers >= 0")
        )
