"""A model for each block of predictors, weighted by what it adds."""

import copy
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import MetaEstimatorMixin
from sklearn.utils import get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from pcovr_gpu.backend import Array, to_numpy
from pcovr_gpu.estimators.base import Estimator, with_defaults_on_class
from pcovr_gpu.estimators.checks import Outcomes, check_class_labels, column_names, parameters
from pcovr_gpu.estimators.classifier import PCovRClassifier
from pcovr_gpu.estimators.compact import CompactBase, CompactPCovR
from pcovr_gpu.estimators.engine import Fit, Method, Part, Stacking, Wrapper
from pcovr_gpu.estimators.hints import (
    BlockChoice,
    Deconfound,
    FittedArray,
    Folds,
)
from pcovr_gpu.estimators.kinds import method_of
from pcovr_gpu.estimators.methods import Stacked

CompactT = TypeVar("CompactT", bound=CompactPCovR | PCovRClassifier)


def _classifies(model: "StackedBlocks[Any]") -> bool:
    return isinstance(model.estimator, PCovRClassifier)


@with_defaults_on_class
class StackedBlocks(MetaEstimatorMixin, Estimator, Generic[CompactT]):
    """Fit `estimator` to each block of columns, and weigh the blocks by their held-out predictions.

    A block is one source of predictors, such as the connectomes or the cortical thickness. The
    weights cannot be negative, and each outcome has its own. A block with few predictors is not
    outweighed by one with many, and a useless block adds next to nothing. The whole stack still has
    one coefficient for each predictor, like any linear model. `evaluate` also says how well each
    block predicts alone, and what it adds to the others.

    Parameters
    ----------
    estimator : CompactPCovR or PCovRClassifier
        The model of each block, which is tuned on that block alone.
    blocks : array (P,) or dict
        A label for each column, or a dict of names to columns: a slice, positions or names.
    cv : int, splitter or list of (train, test), optional
        The folds that tune each block and give the held-out predictions. By default those of
        `estimator`, whose own default is to hold out each row or group in turn.

    Attributes
    ----------
    block_names_ : list of str
        The K blocks, in the order of their first label, or of the dict.
    block_of_column_ : array (P,)
        Each column's position in `block_names_`.
    estimators_ : list of CompactPCovR
        The model of each block's columns, with its own ridge and components. For a classifier,
        these are models of the classes' indicators.
    weights_ : array (Q, K)
        What each block's predictions, less their mean, are multiplied by. They need not sum to 1.
    combined_ : CompactPCovR or PCovRClassifier
        The weighted sum as one model of all columns. Its `transform` gives all blocks' scores.
    coef_, intercept_ : array (Q, P), (Q,)
        The coefficients and intercepts of `combined_`, in the data's own units.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 1, vaf=0.9)
    >>> X = np.hstack([study.X, np.random.default_rng(0).normal(size=(100, 500))])
    >>> model = StackedBlocks(CompactPCovR(), {"items": slice(25), "noise": slice(25, None)})
    >>> model.fit(X, study.Y).weights_.round(1)
    array([[1., 0.]])
    """

    block_names_: list[str]
    block_of_column_: NDArray[np.intp]
    estimators_: list[CompactPCovR]
    weights_: FittedArray
    combined_: CompactT

    def __init__(
        self,
        estimator: CompactT,
        blocks: BlockChoice,
        *,
        cv: Folds | None = None,
    ) -> None:
        self.estimator = estimator
        self.blocks = blocks
        self.cv = cv

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        confounds: Any = None,
        deconfound: Deconfound = "both",
    ) -> Self:
        """Fit each block's model, and choose the weights.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
            ``partial_outcomes=True``.
        sample_weight : array (N,), optional
            A weight for each subject. One of weight k counts as k subjects. If the weights average
            more than 10, as in surveys, ``ridge="cv"`` also tries stronger penalties.
        groups : array (N,), optional
            A label for each row, such as its family or site. Rows of one group stay together in
            every fold and resample.
        confounds : array or data frame (N, C), optional
            The variables whose effects are removed. The effects are estimated from each fold's
            training rows alone. Text is taken as categories, and a category that those rows lack
            gets the average effect. A sparse matrix is taken as its dense form.
        deconfound : "both", "x" or "y", default "both"
            Whether the confounds are removed from the predictors, the outcomes, or both.

        Returns
        -------
        self
            The fitted model. If it has confounds, it needs them for new rows too.
        """
        if _classifies(self):
            if parameters.one_of("deconfound", deconfound, ("both", "x", "y")) == "y":
                raise ValueError("Confounds cannot be removed from classes. Leave out deconfound.")
            if column_names(y) is None:  # scikit-learn warns of a column where it expects a vector
                check_class_labels(y, warn=True)
            deconfound = "x"
        method, training_set = self._prepare_fit(X, y, sample_weight, groups, confounds, deconfound)
        [fit] = method.fit([training_set])
        return self._adopt(fit, training_set.data.y)

    def predict(self, X: Any, *, confounds: Any = None) -> Array:
        """Predict the outcomes, or the most probable class.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N,) or (N, Q)
            As `estimator` gives them.
        """
        return self._combined().predict(X, confounds=confounds)

    @available_if(_classifies)
    def predict_proba(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute a classifier's probability of each class.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N, K)
            In the order of `classes_`.
        """
        return self._combined().predict_proba(X, confounds=confounds)

    @available_if(_classifies)
    def decision_function(self, X: Any, *, confounds: Any = None) -> Array:
        """Compute a classifier's log-odds.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        array (N,) or (N, K)
            The log-odds of the second of two classes, or the logits of more classes.
        """
        return self._combined().decision_function(X, confounds=confounds)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, confounds: Any = None) -> float:
        """Measure the R² of `predict`, or a classifier's accuracy.

        Parameters
        ----------
        X : array or data frame (N, P)
            The predictors, of any supported array library. They are never written to.
        y : array or data frame (N,) or (N, Q)
            The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
            ``partial_outcomes=True``.
        sample_weight : array (N,), optional
            A weight for each subject. One of weight k counts as k subjects. If the weights average
            more than 10, as in surveys, ``ridge="cv"`` also tries stronger penalties.
        confounds : array or data frame (N, C), optional
            These rows' confounds, if the model was fitted with some.

        Returns
        -------
        float
            As `estimator` scores it.
        """
        return float(self._combined().score(X, y, sample_weight, confounds=confounds))

    @property
    def coef_(self) -> FittedArray:
        return self.combined_.coef_

    @property
    def intercept_(self) -> float | FittedArray:
        return self.combined_.intercept_

    @property
    def classes_(self) -> NDArray[Any]:
        return self.combined_.classes_

    @property
    def n_features_in_(self) -> int:
        return self.combined_.n_features_in_

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        return self.combined_.feature_names_in_

    def _combined(self) -> Any:
        """The fitted model of all columns, or an error if there is none yet."""
        check_is_fitted(self)
        return self.combined_

    def _outcome_models(self) -> list[Any]:
        return [self._combined()]

    def _method(self) -> Method:
        """Check the parameters, and return the object that `fit` hands the fitting to."""
        if not isinstance(self.estimator, CompactBase):
            parameters.refuse("estimator", "a CompactPCovR or a PCovRClassifier", self.estimator)
        if self.blocks is None:
            parameters.refuse("blocks", "a label for each column, or a dict", None)
        method: Any = method_of(self.estimator)
        if method.traits.runs_other_code:
            raise ValueError(
                f"StackedBlocks cannot call the own fit or predict of {self.estimator!r}, since it "
                "needs held-out predictions. Subclass StackedBlocks instead."
            )
        options = method.core.options
        if options.blocks is not None or options.block_weights is not None:
            raise ValueError("StackedBlocks weighs the blocks itself. Give the estimator none.")
        if isinstance(options.rotation, np.ndarray):
            raise ValueError("Each block has its own components, so a stack takes no target.")
        options = options if self.cv is None else replace(options, cv=self.cv)
        stacked = Stacked(replace(method.core, options=options), self.blocks)
        return method.changed(lambda _: stacked) if isinstance(method, Wrapper) else stacked

    def _parts(self) -> tuple[Part, ...]:
        """Read the joined model back from the attributes, with its blocks' models and weights."""
        part, members = Part.of(self._combined()), tuple(map(Part.of, self.estimators_))
        stacking = Stacking(self.block_names_, self.block_of_column_, self.weights_, members)
        return (replace(part, stacking=stacking),)

    def _adopt(self, fit: Fit, y: Outcomes | None = None) -> Self:
        stacking, settings = fit.parts[0].stacking, vars(self.estimator)
        assert stacking is not None
        shared = {k: settings[k] for k in CompactPCovR().get_params().keys() & settings.keys()}
        shared |= {} if self.cv is None else {"cv": self.cv}
        self.estimators_ = [CompactPCovR(**shared)._adopt(Fit((m,))) for m in stacking.members]
        self.combined_ = copy.copy(self.estimator)._adopt(fit)
        self.block_names_, self.block_of_column_ = stacking.names, to_numpy(stacking.of_column)
        self.weights_ = stacking.weights
        return self

    def __sklearn_tags__(self) -> Any:
        if not isinstance(self.estimator, CompactBase):
            return super().__sklearn_tags__()
        return replace(get_tags(self.estimator), transformer_tags=None)
