"""The table of each predictor's correlation with each component, as a manuscript shows it.

A set of components is those of one fit: of a whole model, of one outcome, or of one source.
"""

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import structure_matrix
from pcovr_gpu.report.component_sets import ComponentSet
from pcovr_gpu.report.section import labelled

MOST_TABULATED = 30  # The table has at most this many components of a set.


def sorted_correlations(component_set: ComponentSet, features: list[str]) -> pd.DataFrame:
    """Tabulate the correlations, with a column for each component and the predictors as the index.

    The rows are grouped by the component that each predictor correlates with most. Within a group,
    the strongest correlation comes first.
    """
    correlations = structure_matrix(component_set.part, MOST_TABULATED)
    strengths = np.nan_to_num(np.abs(correlations))
    own_component = np.where(strengths.any(axis=1), strengths.argmax(axis=1), MOST_TABULATED)
    order = np.lexsort([-strengths.max(axis=1), own_component])
    names = [features[j] for j in component_set.columns[order]]
    return pd.DataFrame(correlations[order], names, component_set.names[:MOST_TABULATED])


def with_explained_variances(
    correlations: pd.DataFrame, component_set: ComponentSet
) -> pd.DataFrame:
    """Name the rows in a first column, and add rows with the variances that components explain."""
    structure = component_set.part.structure
    assert structure is not None
    shares = np.vstack([to_numpy(structure.x_explained), to_numpy(structure.y_explained)])
    titles = [
        f"Variance explained in {name}" for name in ("the predictors", *component_set.targets)
    ]
    values = np.vstack([correlations.to_numpy(), shares[:, :MOST_TABULATED]])
    return labelled("feature", [*correlations.index, *titles], values, list(correlations))
