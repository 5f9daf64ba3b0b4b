"""The compact model: ridge regression's accuracy from a handful of components."""

from typing import Literal

from pcovr_gpu.estimators.base import with_defaults_on_class
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.component_model import BasePCovR, ComponentModel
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
from pcovr_gpu.estimators.methods import Compact
from pcovr_gpu.solver.models import COMPACT_RIDGES, CompactSearch


class CompactBase(ComponentModel):
    """What the compact regressor and the classifier share."""

    # These are parameters, which each subclass's `__init__` sets.
    n_components: int | Literal["auto", "cv"] | Counts
    alpha: float
    ridge: float | Literal["cv"] | Numbers
    ridge_per_outcome: bool
    cv: Folds | None
    random_state: Seed

    ridge_: float | FittedArray
    ridges_: FittedArray
    ridge_losses_: FittedArray
    cv_residuals_: FittedArray
    counts_: list[int]
    cv_losses_: FittedArray

    def _compact(self, *, takes_gaps: bool = False) -> Compact:
        ridges = parameters.searched("ridge", self.ridge, COMPACT_RIDGES)[::-1]
        if ridges[-1] == 0:
            parameters.refuse("ridge", "'cv', or one or more numbers above 0", self.ridge)
        is_open = parameters.is_word(self.n_components, "auto", "cv")
        search = CompactSearch(
            () if is_open else parameters.counts(self.n_components, "'auto', 'cv'"),
            parameters.number("alpha", self.alpha, "a number in [0, 1]", most=1),
            ridges,
            parameters.flag("ridge_per_outcome", self.ridge_per_outcome),
            prefers_fewer=parameters.is_word(self.n_components, "auto"),
        )
        return Compact(
            Options.of(self),
            search,
            takes_gaps,
            self._most_components,
            has_built_in_ridges=parameters.is_word(self.ridge, "cv"),
        )


@with_defaults_on_class
class CompactPCovR(CompactBase, BasePCovR):
    """Principal Covariate Regression with a ridge penalty and only a few components.

    This model is pcovr_gpu's own, not the published method. A ridge penalty does all the shrinking,
    so its predictions are close to those of ridge regression by construction. It equals
    ``PcovRnnp(0, alpha, ridge=ridge_, max_components=n_components_)``.

    Parameters
    ----------
    n_components : "auto", int, list of int or "cv", default "auto"
        "auto" keeps four more components than there are outcomes. With more than 16 outcomes it
        keeps 20, unless more predict clearly better. With a list or "cv", the number is chosen by
        cross-validation, in the folds of `cv` or else in up to five folds.
    alpha : float in [0, 1], default 0.5
        What the components aim at: at 1 they only summarise X, and at 0 they only predict y.
    partial_outcomes : bool, default False
        Whether y may hold NaN. Each outcome is then fitted to the rows that have it.
    ridge : "cv", float above 0 or list, default "cv"
        The strength of the ridge penalty, which shrinks the coefficients. With a list, or "cv" for
        a built-in one, the value with the least held-out error is chosen. It is given as a multiple
        of the mean non-zero eigenvalue of X'X, so it does not depend on X's units.
    ridge_per_outcome : bool, default False
        Whether each outcome chooses its own ridge.
    cv : None, int, splitter or list of (train, test) row numbers, default None
        What is held out for tuning. None leaves out each row in turn, or each group.
    random_state : int, default 0
        The seed of the folds.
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
    ridge_ : float, or array (Q,) with `ridge_per_outcome`
        The chosen ridge penalty.
    ridges_, ridge_losses_ : array (G,), (G, Q)
        The ridge penalties that were tried, and each standardised outcome's held-out RMSE at each.
    cv_residuals_ : array (N, Q)
        The held-out residuals of ridge regression at `ridge_`, in y's units.
    counts_, cv_losses_ : list, array (folds, counts)
        The numbers of components that were tried and their losses, if there were several.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 300, 2, vaf=0.5)
    >>> CompactPCovR().fit(study.X, study.Y).n_components_
    6
    """

    def __init__(
        self,
        n_components: int | Literal["auto", "cv"] | Counts = "auto",
        alpha: float = 0.5,
        *,
        partial_outcomes: bool = False,
        ridge: float | Literal["cv"] | Numbers = "cv",
        ridge_per_outcome: bool = False,
        cv: Folds | None = None,
        random_state: Seed = 0,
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
        # Keep this order. A checkpoint identifies a user's subclass by a hash of these attributes,
        # and another order would change that hash.
        self.partial_outcomes = partial_outcomes
        self.n_components = n_components
        self.alpha = alpha
        self.ridge = ridge
        self.ridge_per_outcome = ridge_per_outcome
        self.cv = cv
        self.random_state = random_state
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
        return self._compact(takes_gaps=parameters.flag("partial_outcomes", self.partial_outcomes))
