"""Choose among predictors that have been read, by the names that the results give them."""

from collections.abc import Sequence

import numpy as np

from pcovr_gpu.io.predictors.kinds import Predictors
from pcovr_gpu.io.tables import Columns, name_key


def header_of(predictors: Predictors) -> Columns:
    """Return the predictors' names as a header, in which patterns can be looked up."""
    return Columns(predictors.column_names, predictors.description)


def edges_of_nodes(predictors: Predictors, names: Sequence[str]) -> list[int]:
    """The columns of the edges that end at a node with one of these names."""
    if predictors.layout is None:
        return []
    keys = set(map(name_key, names))
    is_named = np.array([name_key(node) in keys for node in predictors.layout.nodes])
    ends_at_named_node = is_named[predictors.layout.first] | is_named[predictors.layout.second]
    return list(np.flatnonzero(ends_at_named_node).tolist())


def choose_predictors(
    predictors: Predictors, patterns: Sequence[str] | None, exclude: Sequence[str]
) -> Predictors:
    """Keep the predictors that match `patterns` but not `exclude`, in the source's own order.

    `exclude` may name nodes too. An item that matches nothing here may be meant for another source.
    """
    if not patterns and not exclude:
        return predictors
    header = header_of(predictors)
    kept = set(header.select_known(patterns) if patterns else range(len(header.names)))
    if exclude:
        nodes = [item for item in exclude if not header.knows(item)]
        kept -= {*header.select_known(exclude), *edges_of_nodes(predictors, nodes)}
    if not kept:
        raise ValueError(
            f"--predictors and --exclude leave none of the predictors of {predictors.description}, "
            f"which have names such as {header.names[0]!r}."
        )
    return predictors.with_columns(sorted(kept))
