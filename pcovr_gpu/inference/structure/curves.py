"""What each further component of a compact model adds."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import CompactPCovR, IndividualModels
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.inference.design import Study, core_of
from pcovr_gpu.solver.tune import EXTRA_COMPONENTS, FoldWeights

_LEAST_SHOWN = 12


def curves_of_study(study: Study) -> list[pd.DataFrame]:
    return component_curves(study.model, study.placed, study.groups)


def component_curves(model: Any, data: TrainingData, groups: Any) -> list[pd.DataFrame]:
    """For each fitted model, by the number of components.

    `mean_loss` and `standard_error` are of the held-out RMSE of the standardised outcomes, and
    `x_share` is the share of X that the scores span.
    """
    if data.y.classes is not None:  # the curves are of its indicators, and need no calibration
        shared = {k: v for k, v in model.get_params().items() if k != "class_weight"}
        model, data = CompactPCovR(**shared), model._reweighted(data)
    n_outcomes = 1 if isinstance(model, IndividualModels) else data.y.values.shape[1]
    most = max(_LEAST_SHOWN, core_of(model)._search(n_outcomes).counts[-1] + EXTRA_COMPONENTS)

    def fitted(counts: Any, keep: str) -> list[Any]:
        other = clone(model)
        core_of(other).set_params(
            n_components=counts, keep=keep, rotation=None, max_components=None
        )
        other._fit_checked(data, groups)
        return list(getattr(other, "estimators_", [other]))

    searches = fitted(list(range(1, most + 1)), "coefficients")
    return list(map(_curve, searches, fitted(most, "auto")))


def _curve(search: Any, largest: Any) -> pd.DataFrame:
    losses, count = to_numpy(search.cv_losses_), largest.n_components_
    folds = FoldWeights(to_numpy(search.cv_fold_weights_), search.cv_repeats_)
    return pd.DataFrame(
        {
            "n_components": np.arange(1, count + 1),
            "mean_loss": folds.mean(losses)[:count],
            "standard_error": folds.error(losses)[:count],
            "x_share": _spanned_shares(largest),
        }
    )


def _spanned_shares(model: Any) -> np.ndarray:
    """The loadings are X'T, so X'Q follows from T = QR without a pass over X."""
    if not hasattr(model, "x_scores_"):
        return np.full(model.n_components_, np.nan)
    loadings, weights = (to_numpy(a).astype(float) for a in (model.x_loadings_, model.x_weights_))
    products = weights.T @ loadings  # T'T, over the training rows and under their weights
    spanned = np.linalg.solve(np.linalg.cholesky(products), loadings.T)
    variance = np.sum((to_numpy(model.x_deviation_) / to_numpy(model.x_scale_)) ** 2)
    return np.asarray(np.cumsum(np.sum(spanned**2, axis=1)) / (variance * (model.n_weighted_ - 1)))
