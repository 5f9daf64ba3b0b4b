"""How far each row lies from the others: along a model's components, and away from them."""

import numpy as np
import pandas as pd
import scipy.linalg

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import NewRows, Part, as_in_training, backend_for

# At most this many components are used. With nearly N of them, every row would have the same score
# distance, and no residual distance.
MOST_COMPONENTS = 10


def row_distances(part: Part, data: TrainingData) -> pd.DataFrame:
    """Tabulate two measures of how unusual each training row is, in standardised units.

    Both use the first few components of the fitted model `part`. `score_distance` is the
    Mahalanobis distance of the row's scores from the mean scores. `residual_distance` is the row's
    distance from the space that the loadings of those components span.
    """
    assert part.structure is not None
    all_rows = NewRows.of(data, np.arange(data.X.shape[0]), part)
    backend = backend_for(part, all_rows)
    n_leading = min(part.n_formed, MOST_COMPONENTS)
    # In a stack of models, take each model's first component, then each one's second, and so on.
    ranks = np.concatenate([np.arange(leaf.n_formed) for leaf in part.leaves])
    leading = np.argsort(ranks, kind="stable")[:n_leading]
    scores = to_numpy(part.structure.x_scores)[:, leading].astype(np.float64)
    leverage = np.zeros(len(scores))
    if n_leading > 0:
        leverage = np.sum(scipy.linalg.orth(scores - scores.mean(axis=0)) ** 2, axis=1)
    with backend.scope():
        X = as_in_training(part, all_rows, backend, scaled=True)
        basis = np.linalg.qr(to_numpy(part.structure.x_loadings)[:, leading].astype(np.float64))[0]
        squared_projections = np.sum(to_numpy(X.times(backend.asarray(basis))) ** 2, axis=1)
        squared_lengths = to_numpy(X.squared_lengths())
    return pd.DataFrame(
        {
            "score_distance": np.sqrt((len(scores) - 1) * leverage),
            "residual_distance": np.sqrt(np.maximum(squared_lengths - squared_projections, 0)),
        }
    )
