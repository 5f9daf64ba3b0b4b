"""Principal Covariate Regression with a nuclear norm penalty, at a given lam."""

from typing import Any, Literal

from pcovr_gpu.estimators.base import with_defaults_on_class
from pcovr_gpu.estimators.checks import labelled_as_pandas, parameters
from pcovr_gpu.estimators.component_model import BasePCovR
from pcovr_gpu.estimators.engine import Method, Options
from pcovr_gpu.estimators.hints import (
    BackendName,
    BlockChoice,
    BlockWeights,
    Device,
    FittedArray,
    Keep,
    Numbers,
    Precision,
    Rotation,
    Solver,
)
from pcovr_gpu.estimators.methods import Published
from pcovr_gpu.estimators.path import FittedPath, fitted_path
from pcovr_gpu.solver.models import PenaltySearch
from pcovr_gpu.solver.tune import Alphas


@with_defaults_on_class
class PcovRnnp(BasePCovR):
    """A few components that summarise X and predict y; the penalty `lam` decides how many.

    The method is from "Principal Covariate Regression with Nuclear Norm Penalty" by Liu, Verbeij,
    Weeda and de Rooij. `PcovRnnpCV` chooses `lam` by cross-validation.

    Parameters
    ----------
    lam : float, or one for each outcome, default 0.01
        The penalty. Components whose singular value exceeds it are kept, and shrunk. The singular
        values lie between 0 and 1, so a lam of 1 keeps none.
    alpha : "ml" or float in [0, 1], default "ml"
        What the components aim at: at 1 they only summarise X (PCA), and at 0 they only predict y
        (reduced-rank regression). "ml" estimates it.
    ridge : float, default 0
        The strength of a ridge penalty, which is needed if there are about as many subjects as
        predictors. It is given as a multiple of the mean non-zero eigenvalue of X'X, so it does not
        depend on X's units.
    adaptive : float, default 0
        A larger value makes the penalty shrink strong components less. With 2, the model finds the
        true number of components far more often.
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

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> PcovRnnp(lam=0.15).fit(study.X, study.Y).n_components_
    4
    """

    lam_: float | FittedArray
    n_components_error_: float
    ridge_: float
    adaptive_: float

    def __init__(
        self,
        lam: float | Numbers = 0.01,
        alpha: float | Literal["ml"] = "ml",
        *,
        ridge: float = 0.0,
        adaptive: float = 0.0,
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

    def path(self, lams: Any) -> FittedPath:
        """Give the model at other penalties, without refitting.

        Parameters
        ----------
        lams : float or array (L,)
            The penalties.

        Returns
        -------
        FittedPath
            The coefficients, intercepts and numbers of components at each penalty, with `predict`.
        """
        return fitted_path(self, lams)

    def _method(self) -> Method:
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        given = labelled_as_pandas(self.lam)
        lams = parameters.numbers("lam", given, "a number >= 0, or one for each outcome")
        searching = " (PcovRnnpCV searches over several)"
        alphas: Alphas = "ml"
        if not parameters.is_word(self.alpha, "ml"):
            allowed = f"'ml' or a number in [0, 1]{searching}"
            alphas = (parameters.number("alpha", self.alpha, allowed, 1),)
        search = PenaltySearch(
            lams,
            alphas,
            ridges=(parameters.number("ridge", self.ridge, f"a number >= 0{searching}"),),
            adaptives=(parameters.number("adaptive", self.adaptive, f"a number >= 0{searching}"),),
            max_components=self._most_components,
            lam_per_outcome=len(lams) > 1,
        )
        names = tuple(given.index) if hasattr(given, "iloc") and len(lams) > 1 else None
        return Published(Options.of(self), search, lam_names=names)
