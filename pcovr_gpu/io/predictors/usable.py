"""Which reading options can have an effect on a source, so that none is ignored in silence."""

from pathlib import Path

from pcovr_gpu.estimators.checks import edges_in_names
from pcovr_gpu.io.files import ARRAY_SUFFIXES
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors.kinds import Predictors
from pcovr_gpu.io.tables import PACKAGE_SUFFIXES, WORKBOOK_SUFFIXES

_WITH_SEVERAL_FRAMES = (".rdata", ".rda")
_WITH_FIXED_ENCODING = (".parquet", ".pq")
_OF_AFNI = (".netcc", ".grid")  # These hold several matrices.
_WITH_ONE_ARRAY = (".npy", ".nii", ".mtx")


def options_for_table(path: Path) -> frozenset[str]:
    """The options that say how to read the cells of this table."""
    suffix = path.suffix.lower()
    if suffix in WORKBOOK_SUFFIXES:
        names = ["sheet", "header", "decimal", "skip_rows"]
    elif suffix in _WITH_FIXED_ENCODING:
        names = ["skip_rows"]
    elif suffix in _WITH_SEVERAL_FRAMES:
        names = ["variable", "encoding", "skip_rows"]
    elif suffix in PACKAGE_SUFFIXES:
        names = ["encoding", "skip_rows"]
    elif suffix == ".mat":  # A cell array is read as a worksheet is.
        names = ["header", "decimal", "skip_rows"]
    elif suffix in ARRAY_SUFFIXES:
        names = []
    else:
        names = ["encoding", "header", "decimal", "skip_rows"]
    return frozenset({"missing", *names})


def options_for_array(path: Path) -> frozenset[str]:
    """The options that say how to read this matrix, time series, list of edges or stack."""
    suffix = path.suffix.lower()
    if suffix in _WITH_ONE_ARRAY:
        return frozenset({"missing", "timeseries"})
    if suffix in (*ARRAY_SUFFIXES, *_OF_AFNI):
        return frozenset({"missing", "timeseries", "variable"})
    return options_for_table(path) | {"timeseries"}


def options_for_result(found: Predictors, options: ReadOptions) -> frozenset[str]:
    """The options that apply because of what the source turned out to hold."""
    names = set()
    if options.timeseries or (found.pack is not None and found.pack.reading.get("timeseries")):
        names.add("connectivity")
    if found.layout is not None:
        names |= {"nodes", "node_labels", "network_column"}
        if found.names == found.layout.names:  # Otherwise the columns' own names set the order.
            names.add("edge_order")
        if found.diagonals is not None and not options.timeseries:
            names.add("asymmetric")
        if not found.has_node_order or options.node_labels is not None:
            names.add("match_nodes")
        if isinstance(options.node_labels, str | Path):
            names |= options_for_table(Path(options.node_labels)) & {"sheet", "encoding"}
        if not found.has_node_order and found.layout.file_labels:
            names.add("variable")  # In lists of edges, it picks the column of weights.
    if options.match_nodes == "position" and _are_named_as_edges(found):
        names.add("match_nodes")  # It is the reason why they were not taken for edges.
    return frozenset(names)


def _are_named_as_edges(found: Predictors) -> bool:
    return found.names is not None and edges_in_names(found.names) is not None
