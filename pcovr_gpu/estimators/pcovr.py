"""Classical Principal Covariate Regression, with no penalty."""

from typing import Literal

from pcovr_gpu.estimators.base import with_defaults_on_class
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.component_model import BasePCovR
from pcovr_gpu.estimators.engine import Method, Options
from pcovr_gpu.estimators.hints import (
    BackendName,
    BlockChoice,
    BlockWeights,
    Counts,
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
from pcovr_gpu.estimators.methods import Classical
from pcovr_gpu.solver.models import CountSearch


@with_defaults_on_class
class PCovR(BasePCovR):
    """Principal Covariate Regression as de Jong and Kiers defined it, and as R's PCovR fits it.

    Parameters
    ----------
    n_components : None, int, list of int or "cv", default None
        None applies the scree test; a list or "cv" is searched by cross-validation. A number
        above the rank of the data gives as many components as there are. The scree test and "cv"
        go up to `max_components`, or else to a third of the predictors, and "cv" to 100 at most.
    alpha : "ml", float in [0, 1], list or "cv", default "ml"
        What the components aim at: at 1 they only summarise X (PCA), and at 0 they only predict y
        (reduced-rank regression). "ml" estimates it by maximum likelihood. With a list, or "cv" for
        a built-in one, cross-validation chooses.
    cv : int, splitter or list of (train, test) row numbers, default 10
        The folds for tuning. A number gives shuffled folds, which keep any groups whole.
    random_state : int, default 0
        The seed of the folds.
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
    alphas_, counts_ : array (alphas,), list
        What was tried. These and the losses exist only after cross-validation.
    cv_surface_, cv_losses_ : array (alphas, folds, counts), (folds, counts)
        The held-out RMSE of the standardised outcomes: at every setting that was tried, and at the
        chosen alpha alone.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> PCovR(rotation="varimax").fit(study.X, study.Y).x_loadings_.shape
    (25, 4)
    """

    alphas_: FittedArray
    counts_: list[int]
    cv_surface_: FittedArray
    cv_losses_: FittedArray

    def __init__(
        self,
        n_components: int | Literal["cv"] | Counts | None = None,
        alpha: float | Literal["ml", "cv"] | Numbers = "ml",
        *,
        cv: Folds = 10,
        random_state: Seed = 0,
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
        self.n_components = n_components
        self.alpha = alpha
        self.cv = cv
        self.random_state = random_state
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

    def _method(self) -> Method:
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        counts = "scree" if self.n_components is None else self.n_components
        if not (self.n_components is None or parameters.is_word(counts, "cv")):
            counts = parameters.counts(counts, "None, 'cv'")
        alphas = parameters.searched_alphas(self.alpha)
        return Classical(Options.of(self), CountSearch(counts, alphas, self._most_components))  # type: ignore[arg-type]
