"""From regional time series to Fisher-z connectivity.

A node is a brain region, and a volume is one time point. A volume is censored if it was blanked
out, as for head motion: it is then empty, or flat, with the same value in every region.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from sklearn.covariance import ledoit_wolf

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes.absent_nodes import series_with_absent_nodes
from pcovr_gpu.io.connectomes.one_subject import SubjectFile
from pcovr_gpu.io.connectomes.triangles import asymmetry
from pcovr_gpu.io.options import ReadOptions

_MIN_VOLUMES = 4  # The variance of Fisher's z is 1 / (volumes - 3).
_MAX_CONDITION_NUMBER = 1e10  # A covariance with a larger condition number is not inverted.
_MIN_REGIONS_TO_DETECT_CENSORING = 3  # Two regions can have the same value in a volume by chance.
# Measured signals hardly ever tie, with the same value in two regions at once, but counts of events
# often do. If ties are commoner than this, flat volumes are kept as real data.
_MAX_SHARE_OF_TIES = 0.1
# Flat volumes are also kept if more than this many are expected by chance, as they are among a few
# regions with coarsely rounded values.
_MAX_FLAT_BY_CHANCE = 1e-3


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
    """Work out the number of nodes from time series, whose nodes may be on either axis.

    It is the length of the labelled axis, or else of the only axis that is the same for everyone.
    """
    files_by_shape: dict[tuple[int, ...], list[str]] = defaultdict(list)
    # These record whether all files have labels that only count the columns or the rows. Such
    # labels settle little, since pandas writes them whichever axis holds the nodes.
    has_header = has_index = True
    for subject in subjects:
        rows, columns = _series_values(subject).shape
        if subject.row_labels and not subject.row_labels[0].replace(".", "").isdigit():
            return rows
        if subject.column_labels and subject.column_labels[:2] != ["0", "1"]:
            return columns
        files_by_shape[rows, columns].append(subject.name)
        has_header &= subject.column_labels is not None
        has_index &= subject.row_labels is not None
    usual_shape, *other_shapes = sorted(
        files_by_shape, key=lambda shape: -len(files_by_shape[shape])
    )
    if has_header and len({shape[1] for shape in files_by_shape}) == 1:
        return _counted_columns(*usual_shape, is_doubtful=has_index and not other_shapes)
    shared_lengths = set(usual_shape).intersection(*other_shapes)
    if not other_shapes or len(shared_lengths) == 2:
        raise ValueError(
            f"The time series are all {usual_shape[0]} x {usual_shape[1]} or the reverse, so "
            "either axis could be the nodes. Give their number (--nodes)."
        )
    if shared_lengths:
        n_nodes = shared_lengths.pop()
        if _varies_as_time(n_nodes, [sum(shape) - n_nodes for shape in files_by_shape]):
            return n_nodes
    odd_shape = other_shapes[0]
    raise ValueError(
        f"{files_by_shape[odd_shape][0]} is {odd_shape[0]} x {odd_shape[1]}, but "
        f"{files_by_shape[usual_shape][0]} is {usual_shape[0]} x {usual_shape[1]}. If it has other "
        "regions, it must have the same as the rest: keep an absent one as a column of NaN. If "
        "only the volumes differ, give the nodes (--nodes)."
    )


def _counted_columns(rows: int, columns: int, *, is_doubtful: bool) -> int:
    """Take the numbered columns for the nodes, and warn if the rows could be the nodes too."""
    if is_doubtful or columns > rows:
        warn_user(
            f"The {columns} counted columns were taken for regions, and the {rows} rows for "
            "volumes. To be sure, or if it is the reverse, give the nodes (--nodes)."
        )
    return columns


def _varies_as_time(n_nodes: int, lengths: list[int]) -> bool:
    """Whether the lengths of the axis that differs between files look like lengths of scans.

    A few missing regions, or a second atlas, would also make one axis vary.
    """
    differs_much = max(lengths) - min(lengths) > max(3, max(lengths) / 10)
    return differs_much and (n_nodes < min(lengths) or len(lengths) > 3)


def _require_alike(
    subject: SubjectFile, first: SubjectFile, n_nodes: int, options: ReadOptions
) -> None:
    """Compare a subject's time series with the first subject's, and refuse two likely mistakes.

    One is a file that lacks a few regions, so that it only seems to be transposed. The other is a
    header of numbers that was read as a volume.
    """
    series, first_series = _series_values(subject), first.values
    is_transposed = (series.shape[1] == n_nodes) != (first_series.shape[1] == n_nodes)
    if (
        is_transposed
        and n_nodes in series.shape
        and 0 < 2 * n_nodes - sum(series.shape) <= max(3, n_nodes / 10)
    ):
        raise ValueError(
            f"{subject.name} is {series.shape[0]} x {series.shape[1]}, so it lacks some of the "
            f"{n_nodes} regions. Keep an absent one as a column of NaN."
        )
    has_same_first_row = np.array_equal(series[0], first_series[0]) and not np.array_equal(
        series[1:2], first_series[1:2]
    )
    if (
        has_same_first_row
        and options.header is None
        and len(np.unique(series[0])) == series.shape[1] > 2
    ):
        raise ValueError(
            f"{first.name} and {subject.name} start with the same row of numbers. Say whether it "
            "names the regions (--header) or is a volume (--no-header)."
        )


def _connectivity_matrix(
    subject: SubjectFile, n_nodes: int, kind: str
) -> tuple[SubjectFile, list[int]]:
    """Compute one subject's matrix of Fisher z, of shape (nodes, nodes), from its time series.

    The numbers of uncensored volumes and of all volumes are returned with it. Edges of a region
    whose series is constant or absent are NaN.
    """
    series, labels = _series_values(subject).astype(np.float64), subject.column_labels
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
    z_scores = series[:, covered] - series[:, covered].mean(axis=0)
    z_scores /= z_scores.std(axis=0)
    correlations = z_scores.T @ z_scores / len(z_scores)
    if kind != "correlation" and covered.any():
        covariance = ledoit_wolf(z_scores)[0] if kind == "shrunk-partial" else correlations
        correlations = _partial_correlations(covariance, subject.name)
    matrix = np.full((n_nodes, n_nodes), np.nan)
    # Identical regions have no finite z; rounding must not give them an arbitrary one.
    matrix[np.ix_(covered, covered)] = np.arctanh(
        np.where(np.abs(correlations) < 1 - 1e-13, correlations, np.nan)
    )
    return SubjectFile(subject.name, matrix, labels), [len(series), n_volumes]


def _series_values(subject: SubjectFile) -> np.ndarray:
    """Return a subject's values, after checking that they have two axes and are no edge list."""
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
    """Drop the censored volumes of a series (volumes, regions), and set absent regions to 0."""
    present = np.isfinite(series)
    is_usable, has_region = present.any(axis=1), present.any(axis=0)
    if not present[np.ix_(is_usable, has_region)].all():
        raise ValueError(
            f"{name} has missing values in part of a region's series. Fill or remove those volumes."
        )
    is_usable[is_usable] = ~_are_marked_as_censored(series[np.ix_(is_usable, has_region)])
    if is_usable.sum() < _MIN_VOLUMES:
        censored = "" if is_usable.all() else f" {np.sum(~is_usable)} more are censored."
        raise ValueError(
            f"{name} has {is_usable.sum()} volumes, too few for a correlation.{censored}"
        )
    return np.where(has_region, series[is_usable], 0.0)


def _are_marked_as_censored(series: np.ndarray) -> np.ndarray:
    """Find the volumes in which every region has the same value, in a series without NaN.

    AFNI writes zeros for a censored volume, stacks are padded with zeros, and some people write a
    code such as -999. Taken as data, such volumes pull every correlation towards 1.
    """
    no_volume = np.zeros(len(series), dtype=bool)
    if len(series) == 0:
        return no_volume
    varying = series[:, np.ptp(series, axis=0) > 0]
    if varying.shape[1] < _MIN_REGIONS_TO_DETECT_CENSORING:
        return no_volume
    is_flat = np.ptp(varying, axis=1) == 0
    if not is_flat.any() or is_flat.all():
        return no_volume
    others = varying[~is_flat]
    # A region that is 0 wherever it is not censored says nothing about ties.
    others = others[:, np.ptp(others, axis=0) > 0] if len(others) > 1 else others
    ties = np.mean(others[:, 1:] == others[:, :-1]) if others.shape[1] > 1 else 0.0
    n_flat_by_chance = len(series) * ties ** (varying.shape[1] - 1)
    if ties > _MAX_SHARE_OF_TIES or n_flat_by_chance > _MAX_FLAT_BY_CHANCE:
        return no_volume
    return np.asarray(is_flat)


def _partial_correlations(covariance: np.ndarray, name: str) -> np.ndarray:
    """Compute partial correlations from the inverse of a covariance matrix (regions, regions)."""
    values, vectors = np.linalg.eigh(covariance)
    if values[0] * _MAX_CONDITION_NUMBER < values[-1]:
        raise ValueError(
            f"{name} has too few independent volumes for partial correlations of {len(values)} "
            "regions. Use connectivity 'shrunk-partial' (--connectivity)."
        )
    precision = vectors / values @ vectors.T
    scale = np.sqrt(np.diag(precision))
    return np.asarray(-precision / scale / scale[:, None])
