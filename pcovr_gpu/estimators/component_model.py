"""What the estimators with one set of components share: parameters, attributes and `transform`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import (
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)

from pcovr_gpu.backend import (
    Array,
    as_like,
    in_kind,
    is_dask_array,
    resolve_backend,
    to_numpy,
)
from pcovr_gpu.estimators.base import Estimator
from pcovr_gpu.estimators.checks import (
    check_matrix,
    loaded_frame,
    parameters,
)
from pcovr_gpu.estimators.engine import (
    Part,
    centred_product,
    check_new_rows,
    predict_parts,
)
from pcovr_gpu.estimators.hints import (
    BackendName,
    BlockChoice,
    BlockWeights,
    Deconfound,
    Device,
    FittedArray,
    Keep,
    Precision,
    Rotation,
    Solver,
)
from pcovr_gpu.estimators.regressor import Regressor
from pcovr_gpu.estimators.structure_matrix import structure_matrix
from pcovr_gpu.solver.solution import Structure


class ComponentModel(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """An estimator with one set of components.

    The docstring of each subclass explains the parameters and attributes below.
    """

    # These are parameters, which each subclass's `__init__` sets.
    max_components: int | None
    scale: bool
    impute: bool
    blocks: BlockChoice | None
    block_weights: BlockWeights | None
    rotation: Rotation | None
    keep: Keep
    solver: Solver
    backend: BackendName | None
    device: Device | None
    dtype: Precision | None
    max_memory: int | str | None

    # Every fit sets these attributes.
    coef_: FittedArray
    intercept_: float | FittedArray
    n_components_: int
    alpha_: float
    singular_values_: FittedArray
    x_mean_: FittedArray
    x_scale_: FittedArray
    x_deviation_: FittedArray
    y_mean_: FittedArray
    y_scale_: FittedArray
    n_samples_: int
    n_features_in_: int
    n_weighted_: float
    n_varying_: int
    backend_: str
    device_: str
    dtype_: str
    routes_: list[str]

    # These exist unless only the coefficients were kept.
    x_weights_: FittedArray
    x_loadings_: FittedArray
    x_scores_: FittedArray
    y_loadings_: FittedArray
    rotation_: FittedArray
    x_explained_: FittedArray
    y_explained_: FittedArray

    # These exist if the data had names, blocks or confounds, or if the fit iterated.
    feature_names_in_: NDArray[np.object_]
    target_names_: NDArray[np.object_]
    block_names_: list[str]
    block_shares_: FittedArray
    confound_names_: list[str]
    confound_levels_: list[list[str] | None]
    confound_mean_: FittedArray
    deconfound_: Deconfound
    x_confound_coef_: FittedArray
    y_confound_coef_: FittedArray
    n_passes_: int

    @property
    def x_correlations_(self) -> FittedArray:
        """Each predictor's correlation with each component (P, R), in the training rows."""
        if not hasattr(self, "x_weights_"):
            raise AttributeError("x_correlations_ needs a fitted model that kept its components.")
        return as_like(structure_matrix(Part.of(self)), self.x_weights_, self.x_weights_.dtype)

    def transform(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute the scores of the components.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N, R)
            In the array type and on the device of `X`.
        """
        weights = structure_of(Part.of(self)).x_weights
        return in_kind(
            centred_product(*check_new_rows(self, X, confounds), weights, scaled=True), X
        )

    def fit_transform(self, X: Any, y: Any = None, **options: Any) -> Array:
        """Fit the model, and compute the scores of the same rows.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes. They may hold NaN if the model has ``partial_outcomes=True``.
        **options
            Further arguments of `fit`, such as `groups` and `confounds`.

        Returns
        -------
        array (N, R)
            In the array type and on the device of `X`.
        """
        X = loaded_frame(X)
        if "confounds" in options:
            options["confounds"] = loaded_frame(options["confounds"])
        return self.fit(X, y, **options).transform(X, confounds=options.get("confounds"))

    def inverse_transform(self, X: Any) -> Array:
        """Rebuild the predictors that scores stand for.

        Parameters
        ----------
        X : array (N, R)
            Scores, as `transform` gives them.

        Returns
        -------
        array (N, P)
            The predictors in their own units, for a subject with the average value of any
            confounds.
        """
        part = Part.of(self)
        loadings, scores = structure_of(part).x_loadings, check_matrix(X, "scores")
        scores = to_numpy(X) if is_dask_array(X) else scores
        if scores.shape[1] != part.n_formed:
            is_partial = part.n_formed < part.n_components
            raise ValueError(
                f"The scores have {scores.shape[1]} columns, but the model has "
                f"{part.n_formed} components{' with loadings' if is_partial else ''}."
            )
        backend = resolve_backend(scores)
        with backend.scope():
            rebuilt = backend.asarray(scores) @ backend.asarray(loadings).mT
            rebuilt *= backend.asarray(part.x_scale)
            rebuilt += backend.asarray(part.x_mean)
            return in_kind(rebuilt, X)

    @property
    def _n_features_out(self) -> int:
        # An iterative fit may have weights for only the first of its `n_components_` components.
        if hasattr(self, "x_weights_"):
            return int(self.x_weights_.shape[1])
        return int(self.n_components_)

    @property
    def _most_components(self) -> int | None:
        return parameters.optional_count("max_components", self.max_components)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.impute is True
        return tags


def structure_of(part: Part) -> Structure:
    """The components of a fit, or an error that says how to keep them."""
    if part.structure is None:
        raise ValueError(
            "This model kept only its coefficients. Fit it with keep='components' to have its "
            "weights, loadings and scores."
        )
    return part.structure


class BasePCovR(ComponentModel, Regressor):
    """A regressor with one set of components."""

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Predict the outcomes.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N, Q), or (N,) if y was 1-D
            In y's own units, with the effect of any confounds added back, and in the array type and
            on the device of `X`.
        """
        part, new = check_new_rows(self, X, confounds)
        predicted = predict_parts([part], new)
        return in_kind(predicted[:, 0] if part.coef.ndim == 1 else predicted, X)
