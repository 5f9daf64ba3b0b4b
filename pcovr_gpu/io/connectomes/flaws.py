"""Find subjects with a region of zeros, a missing region or few volumes, and tell the user.

A region is a node of the connectome. A volume is one time point of a scan, and it is censored if it
was blanked out, as for head motion. Finding and telling are two steps. `find_flaws` scans some
subjects' edges, and its result is plain JSON, so that it can be stored in a pack (a folder with all
subjects' edges in one array). `join_flaws` and `flaws_of_subjects` combine and pick rows.
`report_flaws` judges a whole study from that result alone.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypedDict

import numpy as np
import scipy.sparse
import scipy.stats

from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io.connectomes.stacking import Connectomes, SeriesConnectomes
from pcovr_gpu.io.edges import EdgeLayout
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import listed

MISSING_REGIONS_NOTE = "Whole regions are missing"  # The note about them starts with these words.

_CHUNK_VALUES = 2_000_000  # So many edges are scanned at a time, which takes a few megabytes.
# A message lists at most so many regions and subjects.
_SHOWN_REGIONS = 5
_SHOWN_SUBJECTS = 10
# In a sparse network, a region with few streamlines can have none by chance. Its zeros are pointed
# out only if two probabilities are below this limit: that the region has no edges in a given
# subject, and that chance gives as many such subjects as the study has.
_RARE_PROBABILITY = 0.01
# A network is dense if this share of its edges is not 0. Correlations are hardly ever exactly 0,
# whereas streamline counts often are.
_DENSE_SHARE = 0.95
_MIN_DENSE_NODES = 5  # Among fewer nodes, counts too may all be above 0 by chance.
_MIN_USUAL_EDGES = 10  # Where subjects usually have fewer edges, one may have none by chance.
# A subject with less than this share of the volumes is pointed out, since halving the volumes
# doubles the variance of each correlation.
_MIN_SHARE_OF_VOLUMES = 0.5
# A subject who is left with fewer than 100 volumes is pointed out after a smaller loss, of a
# quarter. At a usual repetition time of 2 s, 100 volumes are little more than three minutes.
_SHORT_SCAN, _MIN_SHARE_OF_SHORT_SCAN = 100, 0.75


class Flaws(TypedDict):
    """What `find_flaws` found, as lists that JSON can hold. Nodes are positions in the layout."""

    # These three have an item for each subject.
    zero_nodes: list[list[int]]  # The nodes whose edges are all 0, or 0 and missing.
    missing_nodes: list[list[int]]  # The nodes whose edges are all missing.
    volumes: list[list[int]] | None  # The uncensored volumes and all volumes, for time series.
    # These four have an item for each node. Its degree is its number of edges that are not 0.
    n_edges: list[int]
    n_connected: list[int]  # The number of subjects in whom the degree is above 0.
    degree_sums: list[int]
    degree_square_sums: list[int]


def find_flaws(connectomes: Connectomes) -> Flaws:
    """Scan the subjects' edges once for empty regions, a few subjects at a time.

    The edges must be as they were read, before any transformation such as a logarithm.
    """
    layout, n_nodes = connectomes.layout, len(connectomes.layout.nodes)
    n_edges = np.bincount(np.concatenate([layout.first, layout.second]), minlength=n_nodes)
    edges_at_nodes = _incidence_matrix(layout)
    zero_nodes: list[list[int]] = []
    missing_nodes: list[list[int]] = []
    totals = np.zeros((3, n_nodes), dtype=np.int64)
    for rows in slices(len(connectomes.edges), _CHUNK_VALUES // max(1, len(layout.first))):
        chunk = connectomes.edges[rows]
        n_zeros = _count_at_nodes(chunk == 0, edges_at_nodes)
        degrees = n_edges - n_zeros - _count_at_nodes(np.isnan(chunk), edges_at_nodes)
        is_empty = (degrees == 0) & (n_edges > 0)
        zero_nodes += [np.flatnonzero(row).tolist() for row in is_empty & (n_zeros > 0)]
        missing_nodes += [np.flatnonzero(row).tolist() for row in is_empty & (n_zeros == 0)]
        totals += np.sum([degrees > 0, degrees, degrees**2], axis=1)
    return Flaws(
        zero_nodes=zero_nodes,
        missing_nodes=missing_nodes,
        volumes=connectomes.volumes if isinstance(connectomes, SeriesConnectomes) else None,
        n_edges=n_edges.tolist(),
        n_connected=totals[0].tolist(),
        degree_sums=totals[1].tolist(),
        degree_square_sums=totals[2].tolist(),
    )


def _incidence_matrix(layout: EdgeLayout) -> scipy.sparse.csr_array:
    """Return a matrix of shape (nodes, edges) with 1 where an edge ends at a node."""
    nodes = np.concatenate([layout.first, layout.second])
    edges = np.tile(np.arange(len(layout.first)), 2)
    shape = len(layout.nodes), len(layout.first)
    return scipy.sparse.csr_array((np.ones(len(nodes), np.int32), (nodes, edges)), shape=shape)


def _count_at_nodes(is_marked: np.ndarray, edges_at_nodes: scipy.sparse.csr_array) -> np.ndarray:
    """Count the marked edges (subjects, edges) at each node, giving (subjects, nodes)."""
    counts = np.zeros((len(is_marked), edges_at_nodes.shape[0]), dtype=np.int64)
    has_marks = is_marked.any(axis=1)
    if has_marks.any():  # With correlations, most subjects have no marked edge and are skipped.
        counts[has_marks] = (edges_at_nodes @ is_marked[has_marks].T).T
    return counts


def join_flaws(batches: Sequence[Flaws]) -> Flaws:
    """Return what `find_flaws` would give for the rows of all `batches`, one after another."""
    volumes = [row for batch in batches for row in batch["volumes"] or ()]
    return Flaws(
        zero_nodes=[row for batch in batches for row in batch["zero_nodes"]],
        missing_nodes=[row for batch in batches for row in batch["missing_nodes"]],
        volumes=volumes or None,
        n_edges=batches[0]["n_edges"],
        n_connected=_elementwise_sum(batch["n_connected"] for batch in batches),
        degree_sums=_elementwise_sum(batch["degree_sums"] for batch in batches),
        degree_square_sums=_elementwise_sum(batch["degree_square_sums"] for batch in batches),
    )


def _elementwise_sum(vectors: Iterable[list[int]]) -> list[int]:
    return list(np.sum(list(vectors), axis=0).tolist())


def flaws_of_subjects(flaws: Flaws, members: Sequence[list[int]]) -> Flaws:
    """Combine the flaws of each subject's runs, whose rows are listed in `members`.

    The runs' edges are averaged. So one run's zeros or noise spoil the mean, whereas a region is
    missing only if every run lacks it. The totals for each node are left as they are, and so still
    cover all rows.
    """
    zeros, missing, volumes = flaws["zero_nodes"], flaws["missing_nodes"], flaws["volumes"]
    picked = flaws.copy()
    picked["zero_nodes"] = [sorted({node for i in runs for node in zeros[i]}) for runs in members]
    picked["missing_nodes"] = [
        [node for node in missing[runs[0]] if all(node in missing[i] for i in runs)]
        for runs in members
    ]
    if volumes is not None:
        picked["volumes"] = [min(volumes[i] for i in runs) for runs in members]
    return picked


def flaws_of_nodes(flaws: Flaws, nodes: Collection[int]) -> Flaws:
    """Return the flaws of these `nodes` alone, since the user has left the others' edges out."""
    picked = flaws.copy()
    picked["zero_nodes"] = [[n for n in row if n in nodes] for row in flaws["zero_nodes"]]
    picked["missing_nodes"] = [[n for n in row if n in nodes] for row in flaws["missing_nodes"]]
    return picked


def report_flaws(
    flaws: Flaws, ids: Sequence[str] | None, nodes: Sequence[str], source: str = ""
) -> list[str]:
    """Warn of regions of zeros and of few volumes, and return notes on what else was found.

    `ids` name the rows, or are None to count them. `source` names one of several sources.
    """
    ids = ids or [str(i + 1) for i in range(len(flaws["zero_nodes"]))]
    where = f" in {source}" if source else ""
    notes = []
    # Regions of zeros are not looked for in time series. There a region without signal has missing
    # edges, and an edge is 0 only if it was shrunk to 0.
    if flaws["volumes"] is None:
        _warn_of_zero_regions(flaws, ids, nodes, where)
    if missing := _rows_by_node(flaws["missing_nodes"]):
        cause = "have no values" if flaws["volumes"] is None else "are all zeros, constant or empty"
        notes.append(
            f"{MISSING_REGIONS_NOTE}{where}, as they {cause} in "
            f"{_count_subjects(missing.values(), ids)}: {_describe_regions(missing, ids, nodes)}."
        )
    if flaws["volumes"] is not None:
        uncensored, total = np.array(flaws["volumes"]).T
        _warn_of_few_volumes(uncensored, total, ids, where)
        if n_censored := np.count_nonzero(uncensored < total):
            notes.append(
                f"Censored volumes (empty, or the same in every region) were left out{where} for "
                f"{n_censored} of {len(ids)} subjects. Each subject has {uncensored.min()} to "
                f"{uncensored.max()} uncensored volumes."
            )
    return notes


def _rows_by_node(nodes_of_rows: list[list[int]]) -> dict[int, list[int]]:
    """Invert a list of each subject's nodes into a list of subjects for each node."""
    rows_by_node = defaultdict(list)
    for row, nodes in enumerate(nodes_of_rows):
        for node in nodes:
            rows_by_node[node].append(row)
    return rows_by_node


def _count_subjects(lists_of_rows: Iterable[list[int]], ids: Sequence[str]) -> str:
    """Say how many subjects are in any of the lists, as in "3 of 40 subjects"."""
    n_affected = len({row for rows in lists_of_rows for row in rows})
    return f"{n_affected} of {len(ids)} subjects"


def _describe_regions(
    rows_by_node: Mapping[int, list[int]], ids: Sequence[str], nodes: Sequence[str]
) -> str:
    """List the regions with their subjects, starting with the region that has most."""
    ranked = sorted(rows_by_node, key=lambda node: (-len(rows_by_node[node]), node))
    parts = [
        f"region {nodes[node]!r} in {listed('subject', [ids[row] for row in rows_by_node[node]])}"
        for node in ranked[:_SHOWN_REGIONS]
    ]
    if len(ranked) > _SHOWN_REGIONS:
        parts.append(f"and {len(ranked) - _SHOWN_REGIONS} more regions")
    return "; ".join(parts)


def _warn_of_zero_regions(
    flaws: Flaws, ids: Sequence[str], nodes: Sequence[str], where: str
) -> None:
    """Warn of subjects in whom all of a region's edges are 0, unless chance explains that."""
    if not any(flaws["n_connected"]):
        return
    n_nodes, is_dense = np.count_nonzero(flaws["n_edges"]), _is_dense(flaws)
    zero_nodes = flaws["zero_nodes"]
    empty_rows = []
    if sum(flaws["degree_sums"]) / 2 >= _MIN_USUAL_EDGES * max(flaws["n_connected"]):
        empty_rows = [row for row, row_nodes in enumerate(zero_nodes) if len(row_nodes) == n_nodes]
        zero_nodes = [row_nodes if len(row_nodes) < n_nodes else [] for row_nodes in zero_nodes]
    suspects = {
        node: rows
        for node, rows in _rows_by_node(zero_nodes).items()
        if is_dense or _is_more_than_chance(flaws, node, len(rows))
    }
    findings = []
    if empty_rows:
        findings.append(f"every region in {listed('subject', [ids[row] for row in empty_rows])}")
    if suspects:
        findings.append(_describe_regions(suspects, ids, nodes))
    if not findings:
        return
    warn_user(
        f"A whole region's edges are all zeros{where} in "
        f"{_count_subjects([empty_rows, *suspects.values()], ids)}: {'; '.join(findings)}. "
        "The zeros were used as measurements, so a model can learn from who has them. If they "
        "mean that the region was not covered, write NaN for its edges and choose "
        "--missing-predictors, or leave out the region (--exclude NAME) or those subjects."
    )


def _is_dense(flaws: Flaws) -> bool:
    """Whether nearly all edges are other than 0, among the nodes that have any such edge."""
    n_connected = np.array(flaws["n_connected"])
    n_nodes = np.count_nonzero(n_connected)
    if n_nodes < _MIN_DENSE_NODES:
        return False
    # A node that is empty in a subject takes one edge from each of that subject's other nodes.
    usual_nodes = n_connected.sum() / n_connected.max()
    mean_degree = sum(flaws["degree_sums"]) / n_connected.sum()
    return bool(mean_degree >= _DENSE_SHARE * (usual_nodes - 1))


def _is_more_than_chance(flaws: Flaws, node: int, n_zero_subjects: int) -> bool:
    """Whether a node of a sparse network is empty more often than its usual degree explains."""
    n_connected, n_edges = flaws["n_connected"][node], flaws["n_edges"][node]
    if n_connected == 0:
        return False  # Nothing shows that it should have edges.
    # One present and one absent edge are added to the counts, so that a few subjects cannot give a
    # share of exactly 0 or 1.
    share = (flaws["degree_sums"][node] + 1) / (n_connected * n_edges + 2)
    chance = (1 - share) ** n_edges
    mean = flaws["degree_sums"][node] / n_connected
    variance = flaws["degree_square_sums"][node] / n_connected - mean**2
    if variance > mean:
        # The degree varies more between subjects than independent edges would make it. So the
        # chance of a degree of 0 is also taken from a negative binomial distribution.
        chance = max(chance, (mean / variance) ** (mean**2 / (variance - mean)))
    n_subjects, n_nodes = len(flaws["zero_nodes"]), len(flaws["n_edges"])
    p_value = scipy.stats.binom.sf(n_zero_subjects - 1, n_subjects, chance)
    return bool(chance < _RARE_PROBABILITY and p_value * n_nodes < _RARE_PROBABILITY)


def _warn_of_few_volumes(
    uncensored: np.ndarray, total: np.ndarray, ids: Sequence[str], where: str
) -> None:
    """Warn of subjects who have few uncensored volumes. Both counts have shape (subjects,).

    The uncensored volumes are compared with the length of the subject's own scan, and with the
    median of all subjects, since the other subjects' files may be longer.
    """
    median = np.median(uncensored)
    are_few = uncensored < _MIN_SHARE_OF_VOLUMES * np.maximum(total, median)
    are_few |= uncensored < np.minimum(_SHORT_SCAN, _MIN_SHARE_OF_SHORT_SCAN * total)
    rows = sorted(np.flatnonzero(are_few).tolist(), key=lambda row: uncensored[row])
    if not rows:
        return
    shown = []
    for row in rows[:_SHOWN_SUBJECTS]:
        of_total = f" of {total[row]}" if uncensored[row] < total[row] else ""
        shown.append(f"{ids[row]} ({uncensored[row]}{of_total})")
    more = f" and {len(rows) - _SHOWN_SUBJECTS} more" if len(rows) > _SHOWN_SUBJECTS else ""
    warn_user(
        f"{len(rows)} of {len(ids)} subjects have few uncensored volumes{where}: "
        f"{', '.join(shown)}{more}. The median is {median:g}. Their edges are noisier, and were "
        "used like the others. Leave those subjects out, or add the number of volumes to the "
        "table of subjects and remove it as a confound (--confounds)."
    )
