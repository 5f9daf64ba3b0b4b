"""Choose among predictors that have been read, by the names that the results give them."""

from collections.abc import Sequence

from pcovr_gpu.io.predictors.kinds import Predictors
from pcovr_gpu.io.tables import Columns


def header_of(found: Predictors) -> Columns:
    return Columns(found.column_names, found.description)


def choose_predictors(
    found: Predictors, patterns: Sequence[str] | None, exclude: Sequence[str]
) -> Predictors:
    """Those that match `patterns`, less those that match `exclude`, in the source's own order.

    An item that matches nothing here may be meant for another source.
    """
    if not patterns and not exclude:
        return found
    header = header_of(found)
    kept = set(header.select_known(patterns) if patterns else range(len(header.names)))
    if exclude:
        kept -= set(header.select_known(exclude))
    if not kept:
        raise ValueError(
            f"--predictors and --exclude leave none of the predictors of {found.description}, "
            f"which have names such as {header.names[0]!r}."
        )
    return found.with_columns(sorted(kept))
