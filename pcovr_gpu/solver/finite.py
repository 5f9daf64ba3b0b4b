"""Say where a matrix holds values that cannot be used."""

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.solver.matrix import Matrix

_SHOWN = 5


def raise_if_not_finite(matrix: Matrix, name: str, *, allow_nan: bool = False) -> None:
    """Raise an error that names the first rows and columns with NaN or infinity, if any."""
    xp = matrix.backend.xp
    bad_rows, bad_columns = (np.zeros(length, dtype=bool) for length in matrix.shape)
    kinds = set()
    for rows, columns, block in matrix.blocks():
        for kind, test in {
            "infinity": xp.isinf,
            **({} if allow_nan else {"NaN": xp.isnan}),
        }.items():
            found = test(block)
            in_rows = to_numpy(xp.any(found, axis=1))
            if in_rows.any():
                kinds.add(kind)
                bad_rows[rows] |= in_rows
                bad_columns[columns] |= to_numpy(xp.any(found, axis=0))
    if not kinds:
        return
    row_numbers = np.flatnonzero(bad_rows) if matrix.rows is None else matrix.rows[bad_rows]
    advice = "Drop or correct those values"
    if name == "X" and "NaN" in kinds:
        advice += ", or pass impute=True to fill NaN with the means of the training rows"
    raise ValueError(
        f"{name} contains {' and '.join(sorted(kinds))} in {_listed('row', row_numbers)} and "
        f"{_listed('column', np.flatnonzero(bad_columns))} (counted from 0). {advice}."
    )


def _listed(noun: str, numbers: np.ndarray) -> str:
    more = f" and {len(numbers) - _SHOWN} more" if len(numbers) > _SHOWN else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_SHOWN]))}{more}"
