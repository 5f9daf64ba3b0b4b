"""From regional time series to Fisher-z connectivity."""

from collections.abc import Iterable

import numpy as np
from sklearn.covariance import ledoit_wolf

from pcovr_gpu.io.connectomes.one_subject import SubjectFile

_LEAST_VOLUMES = 4
_WORST_CONDITION = 1e10


def count_nodes(subjects: Iterable[SubjectFile]) -> int:
    """The length of the labelled axis, or of the axis that all subjects share."""
    shared: set[int] | None = None
    for subject in subjects:
        rows, columns = _two_axes(subject).shape
        if subject.row_labels and not subject.row_labels[0].replace(".", "").isdigit():
            return rows
        if subject.column_labels and subject.column_labels[:2] != ["0", "1"]:
            return columns
        shared = {rows, columns} & (shared or {rows, columns})
        if not shared:
            raise ValueError(
                f"{subject.name} is {rows} x {columns}, which shares no axis with the others."
            )
        if len(shared) == 1:
            return shared.pop()
    raise ValueError(
        f"The time series are all {' x '.join(map(str, sorted(shared or ())))} or the reverse, so "
        "either axis could be the nodes. Give their number (--nodes)."
    )


def connectivity_matrix(subject: SubjectFile, n_nodes: int, kind: str) -> SubjectFile:
    """Edges of a region whose series is constant or absent are NaN."""
    series, labels = _two_axes(subject).astype(np.float64), subject.column_labels
    if series.shape[1] != n_nodes:
        series, labels = series.T, subject.row_labels
    if series.shape[1] != n_nodes:
        raise ValueError(
            f"{subject.name} has shape {subject.values.shape}, but there are {n_nodes} nodes."
        )
    series = _usable_volumes(series, subject.name)
    covered = np.ptp(series, axis=0) > 0
    scores = series[:, covered] - series[:, covered].mean(axis=0)
    scores /= scores.std(axis=0)
    correlations = scores.T @ scores / len(scores)
    if kind != "correlation" and covered.any():
        correlations = _partial(
            ledoit_wolf(scores)[0] if kind == "shrunk-partial" else correlations, subject.name
        )
    matrix = np.full((n_nodes, n_nodes), np.nan)
    # Identical regions have no finite z; rounding must not give them an arbitrary one.
    matrix[np.ix_(covered, covered)] = np.arctanh(
        np.where(np.abs(correlations) < 1 - 1e-13, correlations, np.nan)
    )
    return SubjectFile(subject.name, matrix, labels)


def _two_axes(subject: SubjectFile) -> np.ndarray:
    if subject.values.ndim != 2:
        raise ValueError(
            f"{subject.name} has shape {subject.values.shape}; time series have two axes."
        )
    return subject.values


def _usable_volumes(series: np.ndarray, name: str) -> np.ndarray:
    """Without censored volumes, and with absent regions made constant."""
    present = np.isfinite(series)
    volumes, regions = present.any(axis=1), present.any(axis=0)
    if not present[np.ix_(volumes, regions)].all():
        raise ValueError(
            f"{name} has missing values in part of a region's series. Fill or remove those volumes."
        )
    if volumes.sum() < _LEAST_VOLUMES:
        raise ValueError(f"{name} has {volumes.sum()} volumes, too few for a correlation.")
    return np.where(regions, series[volumes], 0.0)


def _partial(covariance: np.ndarray, name: str) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    if values[0] * _WORST_CONDITION < values[-1]:
        raise ValueError(
            f"{name} has too few independent volumes for partial correlations of {len(values)} "
            "regions. Use connectivity 'shrunk-partial' (--connectivity)."
        )
    precision = vectors / values @ vectors.T
    scale = np.sqrt(np.diag(precision))
    return np.asarray(-precision / scale / scale[:, None])
