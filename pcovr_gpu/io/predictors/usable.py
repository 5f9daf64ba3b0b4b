"""Which reading options can have an effect on a source, so that none is ignored in silence.

A source is one set of predictors. The command compares these sets of options with those that the
user gave.
"""

from pathlib import Path

from pcovr_gpu.estimators.checks import edges_in_names
from pcovr_gpu.io.files import ARRAY_SUFFIXES
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors.kinds import Predictors
from pcovr_gpu.io.tables import PACKAGE_SUFFIXES, WORKBOOK_SUFFIXES

# These hold several data frames, of which the option `variable` picks one.
_R_WORKSPACE_SUFFIXES = (".rdata", ".rda")
# Parquet's text is always UTF-8, so the option `encoding` does not apply.
_PARQUET_SUFFIXES = (".parquet", ".pq")
_AFNI_SUFFIXES = (".netcc", ".grid")  # These formats of AFNI hold several matrices in one file.
_SINGLE_ARRAY_SUFFIXES = (".npy", ".nii", ".mtx")


def options_for_table(path: Path) -> frozenset[str]:
    """The options that say how to read the cells of this table."""
    suffix = path.suffix.lower()
    if suffix in WORKBOOK_SUFFIXES:
        names = ["sheet", "header", "decimal", "skip_rows"]
    elif suffix in _PARQUET_SUFFIXES:
        names = ["skip_rows"]
    elif suffix in _R_WORKSPACE_SUFFIXES:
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
    if suffix in _SINGLE_ARRAY_SUFFIXES:
        return frozenset({"missing", "timeseries"})
    if suffix in (*ARRAY_SUFFIXES, *_AFNI_SUFFIXES):
        return frozenset({"missing", "timeseries", "variable"})
    return options_for_table(path) | {"timeseries"}


def options_for_result(predictors: Predictors, options: ReadOptions) -> frozenset[str]:
    """The options that apply because of what the source turned out to hold."""
    names = set()
    if options.timeseries or (
        predictors.pack is not None and predictors.pack.reading.get("timeseries")
    ):
        names.add("connectivity")
    if predictors.layout is not None:
        names |= {"nodes", "node_labels", "network_column"}
        # Columns with names of their own take their order from those names.
        if predictors.names == predictors.layout.names:
            names.add("edge_order")
        if predictors.diagonals is not None and not options.timeseries:
            names.add("asymmetric")
        if not predictors.has_node_order or options.node_labels is not None:
            names.add("match_nodes")
        if isinstance(options.node_labels, str | Path):
            names |= options_for_table(Path(options.node_labels)) & {"sheet", "encoding"}
        if not predictors.has_node_order and predictors.layout.file_labels:
            names.add("variable")  # In lists of edges, it picks the column of weights.
    if options.match_nodes == "position" and _are_named_as_edges(predictors):
        names.add("match_nodes")  # This option is why the columns were not taken for edges.
    return frozenset(names)


def _are_named_as_edges(predictors: Predictors) -> bool:
    return predictors.names is not None and edges_in_names(predictors.names) is not None
