"""From regional time series to Fisher-z connectivity."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from sklearn.covariance import ledoit_wolf

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes.absent_nodes import series_with_absent_nodes
from pcovr_gpu.io.connectomes.one_subject import SubjectFile
from pcovr_gpu.io.connectomes.triangles import asymmetry
from pcovr_gpu.io.options import ReadOptions

_LEAST_VOLUMES = 4
_WORST_CONDITION = 1e10
_LEAST_REGIONS_FOR_MARKS = 3  # Two regions can have the same value in a volume by chance.
# Measured signals hardly ever have the same value in two regions at once. Counts of events do,
# so a volume of zeros is real among them.
_MOST_TIES = 0.1
_MOST_FLAT_BY_CHANCE = 1e-3  # A few regions with coarsely rounded values can all tie, too.


def connectivity_matrices(
    subjects: Callable[[], Iterator[SubjectFile]], options: ReadOptions
) -> Iterator[tuple[SubjectFile, list[int]]]:
    """Yield each subject's matrix, with its numbers of uncensored volumes and of all volumes."""
    n_nodes, first = options.nodes or count_nodes(subjects()), None
    for subject in subjects():
        subject = series_with_absent_nodes(subject, options)
        if first is not None:
            _require_alike(subject, first, n_nodes, options)
        first = first or subject
        yield _connectivity_matrix(subject, n_nodes, options.connectivity)


def count_nodes(subjects: Iterable[SubjectFile]) -> int:
    """The length of the labelled axis, or of the axis that alone is the same for everyone."""
    names: dict[tuple[int, ...], list[str]] = defaultdict(list)
    has_header = has_index = True  # of counts, which pandas writes along whichever axis
    for subject in subjects:
        rows, columns = _two_axes(subject).shape
        if subject.row_labels and not subject.row_labels[0].replace(".", "").isdigit():
            return rows
        if subject.column_labels and subject.column_labels[:2] != ["0", "1"]:
            return columns
        names[rows, columns].append(subject.name)
        has_header &= subject.column_labels is not None
        has_index &= subject.row_labels is not None
    usual, *others = sorted(names, key=lambda shape: -len(names[shape]))
    if has_header and len({shape[1] for shape in names}) == 1:
        return _counted_columns(*usual, is_doubtful=has_index and not others)
    shared = set(usual).intersection(*others)
    if not others or len(shared) == 2:
        raise ValueError(
            f"The time series are all {usual[0]} x {usual[1]} or the reverse, so either axis could "
            "be the nodes. Give their number (--nodes)."
        )
    if shared and _varies_as_time(
        n_nodes := shared.pop(), [sum(shape) - n_nodes for shape in names]
    ):
        return n_nodes
    raise ValueError(
        f"{names[others[0]][0]} is {others[0][0]} x {others[0][1]}, but {names[usual][0]} is "
        f"{usual[0]} x {usual[1]}. If it has other regions, it must have the same as the rest: "
        "keep an absent one as a column of NaN. If only the volumes differ, give the nodes "
        "(--nodes)."
    )


def _counted_columns(rows: int, columns: int, *, is_doubtful: bool) -> int:
    if is_doubtful or columns > rows:
        warn_user(
            f"The {columns} counted columns were taken for regions, and the {rows} rows for "
            "volumes. To be sure, or if it is the reverse, give the nodes (--nodes)."
        )
    return columns


def _varies_as_time(shared: int, lengths: list[int]) -> bool:
    """A few regions too few, or a second atlas, also make one axis vary."""
    differs_much = max(lengths) - min(lengths) > max(3, max(lengths) / 10)
    return differs_much and (shared < min(lengths) or len(lengths) > 3)


def _require_alike(
    subject: SubjectFile, first: SubjectFile, n_nodes: int, options: ReadOptions
) -> None:
    own, usual = _two_axes(subject), first.values
    is_turned = (own.shape[1] == n_nodes) != (usual.shape[1] == n_nodes)
    if (
        is_turned
        and n_nodes in own.shape
        and 0 < 2 * n_nodes - sum(own.shape) <= max(3, n_nodes / 10)
    ):
        raise ValueError(
            f"{subject.name} is {own.shape[0]} x {own.shape[1]}, so it lacks some of the {n_nodes} "
            "regions. Keep an absent one as a column of NaN."
        )
    is_shared = np.array_equal(own[0], usual[0]) and not np.array_equal(own[1:2], usual[1:2])
    if is_shared and options.header is None and len(np.unique(own[0])) == own.shape[1] > 2:
        raise ValueError(
            f"{first.name} and {subject.name} start with the same row of numbers. Say whether it "
            "names the regions (--header) or is a volume (--no-header)."
        )


def _connectivity_matrix(
    subject: SubjectFile, n_nodes: int, kind: str
) -> tuple[SubjectFile, list[int]]:
    """Return the matrix, and the numbers of uncensored volumes and of all volumes.

    Edges of a region whose series is constant or absent are NaN.
    """
    series, labels = _two_axes(subject).astype(np.float64), subject.column_labels
    if series.shape[0] == series.shape[1] and asymmetry(series) is None:
        raise ValueError(f"{subject.name} is a symmetric matrix. Leave out --timeseries.")
    if series.shape[1] != n_nodes:
        series, labels = series.T, subject.row_labels
    if series.shape[1] != n_nodes:
        raise ValueError(
            f"{subject.name} has shape {subject.values.shape}, but there are {n_nodes} nodes."
        )
    n_volumes = len(series)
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
    return SubjectFile(subject.name, matrix, labels), [len(series), n_volumes]


def _two_axes(subject: SubjectFile) -> np.ndarray:
    if subject.edge_list is not None:
        raise ValueError(
            f"{subject.name} is an edge list, not a time series. Leave out --timeseries; or if it "
            "does hold three regions' series, say so (--nodes 3)."
        )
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
    volumes[volumes] = ~_are_marked_as_censored(series[np.ix_(volumes, regions)])
    if volumes.sum() < _LEAST_VOLUMES:
        censored = "" if volumes.all() else f" {np.sum(~volumes)} more are censored."
        raise ValueError(
            f"{name} has {volumes.sum()} volumes, too few for a correlation.{censored}"
        )
    return np.where(regions, series[volumes], 0.0)


def _are_marked_as_censored(series: np.ndarray) -> np.ndarray:
    """Find the volumes in which every region has the same value, in a series without NaN.

    AFNI writes zeros for a censored volume, stacks are padded with zeros, and some people write a
    code such as -999. Taken as data, such volumes pull every correlation towards 1.
    """
    no_volume = np.zeros(len(series), dtype=bool)
    if len(series) == 0:
        return no_volume
    varying = series[:, np.ptp(series, axis=0) > 0]
    if varying.shape[1] < _LEAST_REGIONS_FOR_MARKS:
        return no_volume
    is_flat = np.ptp(varying, axis=1) == 0
    if not is_flat.any() or is_flat.all():
        return no_volume
    others = varying[~is_flat]
    # A region that is 0 wherever it is not censored says nothing about ties.
    others = others[:, np.ptp(others, axis=0) > 0] if len(others) > 1 else others
    ties = np.mean(others[:, 1:] == others[:, :-1]) if others.shape[1] > 1 else 0.0
    n_flat_by_chance = len(series) * ties ** (varying.shape[1] - 1)
    if ties > _MOST_TIES or n_flat_by_chance > _MOST_FLAT_BY_CHANCE:
        return no_volume
    return np.asarray(is_flat)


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
