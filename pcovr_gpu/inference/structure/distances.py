"""How far each row lies from the others: along a model's components, and away from them."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import check_matrix, confounds_of_new_rows
from pcovr_gpu.estimators.engine import NewRows, as_in_training, backend_for

MOST_COMPONENTS = 10  # with nearly N of them, every row would lie equally far along, and none away


def row_distances(model: Any, X: Any, confounds: Any = None) -> pd.DataFrame:
    """For each training row, in standardised units.

    `score_distance` is the Mahalanobis distance of its leading scores from their mean.
    `residual_distance` is its distance from the space that their loadings span.
    """
    confounds = confounds_of_new_rows(model, confounds, len(X))
    new = NewRows(check_matrix(X, "X"), confounds)
    backend, count = backend_for(model, new), min(model.n_components_, MOST_COMPONENTS)
    scores = to_numpy(model.x_scores_)[:, :count].astype(np.float64)
    leverage = np.sum(scipy.linalg.orth(scores - scores.mean(axis=0)) ** 2, axis=1) if count else 0
    with backend.scope():
        rows = as_in_training(model, new, backend, scaled=True)
        span = np.linalg.qr(to_numpy(model.x_loadings_)[:, :count].astype(np.float64))[0]
        inside = np.sum(to_numpy(rows.times(backend.asarray(span))) ** 2, axis=1)
        lengths = np.zeros(len(scores))
        for part, columns, block in rows.matrix.blocks():
            squares = rows.standardise(block, columns, part) ** 2
            lengths[part] += to_numpy(backend.xp.sum(squares, axis=1))
    return pd.DataFrame(
        {
            "score_distance": np.sqrt((len(scores) - 1) * leverage + np.zeros(len(scores))),
            "residual_distance": np.sqrt(np.maximum(lengths - inside, 0)),
        }
    )
