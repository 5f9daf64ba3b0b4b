"""Choose among predictors that have been read, by the names that the results give them."""

from collections.abc import Sequence

import numpy as np

from pcovr_gpu.io.predictors.kinds import Predictors
from pcovr_gpu.io.tables import Columns, name_key


def header_of(found: Predictors) -> Columns:
    return Columns(found.column_names, found.description)


def edges_of_nodes(found: Predictors, names: Sequence[str]) -> list[int]:
    """The columns of the edges that end at a node with one of these names."""
    if found.layout is None:
        return []
    keys = set(map(name_key, names))
    is_named = np.array([name_key(node) in keys for node in found.layout.nodes])
    touches = is_named[found.layout.first] | is_named[found.layout.second]
    return list(np.flatnonzero(touches).tolist())


def choose_predictors(
    found: Predictors, patterns: Sequence[str] | None, exclude: Sequence[str]
) -> Predictors:
    """Those that match `patterns`, less those that match `exclude`, in the source's own order.

    `exclude` may name nodes too. An item that matches nothing here may be meant for another source.
    """
    if not patterns and not exclude:
        return found
    header = header_of(found)
    kept = set(header.select_known(patterns) if patterns else range(len(header.names)))
    if exclude:
        nodes = [item for item in exclude if not header.knows(item)]
        kept -= {*header.select_known(exclude), *edges_of_nodes(found, nodes)}
    if not kept:
        raise ValueError(
            f"--predictors and --exclude leave none of the predictors of {found.description}, "
            f"which have names such as {header.names[0]!r}."
        )
    return found.with_columns(sorted(kept))
