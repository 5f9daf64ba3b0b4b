"""The options that say how to read files, where the files themselves leave it open."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pcovr_gpu.comma_lists import split_list
from pcovr_gpu.estimators.checks import EDGE_ORDERS, parameters

CONNECTIVITIES = ("correlation", "partial", "shrunk-partial")
ASYMMETRIES = ("error", "average", "upper", "lower")


class Preferred(str):
    """A decimal mark or an encoding that a stored model remembers from its training files.

    A mark or an encoding that the user gives overrides what a file's content suggests. A preferred
    one is used only if the content of the new file leaves the matter open.
    """


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword options of `read_table`, `read_connectomes` and `load_dataset`.

    Pass the options to those functions as keywords. Making a `ReadOptions` checks the options
    without reading a file.

    Parameters
    ----------
    missing : tuple or dict, default ()
        Codes, such as -9999, that stand for a missing value in any column. A dict, alone or in the
        tuple, gives codes for some columns of a table: ``(-9999, {"item_*": (8, 9)})``. Empty
        cells, ``NA``, ``n/a``, ``.`` and the like are always missing.
    encoding : str, optional
        The encoding of text files, such as "cp1250". By default UTF-8 and UTF-16 are recognised,
        and other text is read as Windows-1252, with a warning.
    decimal : {".", ","}, optional
        The decimal mark in text. By default the mark is worked out from the cells, and a number
        such as ``1,234`` is an error if nothing else shows the mark.
    header : bool, optional
        Whether the first row holds names. By default that is worked out from the cells. In
        `load_dataset`, the option applies to the file that holds the predictors.
    sheet : str, optional
        The name of the worksheet to read. By default a workbook must have one visible sheet of
        data.
    variable : str, optional
        The name of the array of predictors, in a file that holds several arrays. By default the
        file must leave no doubt.
    timeseries : bool, default False
        Whether the files hold regional time series, from which the matrices are computed.
    connectivity : {"correlation", "partial", "shrunk-partial"}, default "correlation"
        How time series become edges, which are always Fisher z. "shrunk-partial" takes partial
        correlations from the Ledoit-Wolf covariance. Both partial kinds need ``timeseries=True``.
    nodes : int, optional
        The number of nodes. By default the number follows from the shapes or labels in the files.
    node_labels : path-like, list of str or DataFrame, optional
        The nodes' names, or an atlas's table of names, networks and MNI coordinates: any table, a
        BrainNet ``.node`` file or a colour table. By default the nodes keep the labels in the
        subjects' files, or are numbered from 1.
    network_column : str, optional
        The title or number of the column of networks in `node_labels`. By default the first with a
        usual title, such as network, system or community.
    match_nodes : {"name", "position"}, default "name"
        "name" joins the node table and named edge columns by their names, where there are any.
        "position" takes the table's rows in order, and the columns in `edge_order`.
    asymmetric : {"error", "average", "upper", "lower"}, default "error"
        Whether to refuse a matrix that is not symmetric, average its triangles, or use one
        triangle. A matrix with one empty triangle is recognised without this option.
    edge_order : {"triu", "nilearn"}, default "triu"
        The order of the edges, in vectors without names and in the result. "triu" is that of
        ``numpy.triu_indices(nodes, 1)``, R's ``lower.tri`` and MATLAB's ``tril``. "nilearn" is that
        of nilearn, R's ``upper.tri`` and MATLAB's ``triu``.
    skip_rows : int, optional
        How many rows below a table's header describe the columns, and are skipped. By default such
        rows are recognised in text and worksheets, with a warning. In `load_dataset`, the option
        applies to the table of subjects.
    where : dict, optional
        The value that a row must have in each named column, such as ``{"visit": "baseline"}``.
        Letter case is ignored, and ``""`` picks empty cells. By default all rows of a table are
        kept.
    average_runs : bool, default False
        Whether to average several files of one subject, or in `load_dataset` also several rows of
        predictors. Otherwise a repeated subject is an error.
    session : str, optional
        The column that tells a subject's visits apart, for `load_dataset`. Rows and files are then
        joined by subject and session. BIDS names, such as ``sub-01_ses-2``, need no such column.

    Examples
    --------
    >>> ReadOptions(missing=(-9999, "refused"), where={"visit": "baseline"}).codes
    ('-9999', 'refused')
    >>> ReadOptions(connectivity="partial")
    Traceback (most recent call last):
    ValueError: connectivity applies to time series: set timeseries (--timeseries) too.
    """

    missing: Any = ()
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    variable: str | None = None
    timeseries: bool = False
    connectivity: str = "correlation"
    nodes: int | None = None
    node_labels: Any = None
    network_column: str | None = None
    match_nodes: str = "name"
    asymmetric: str = "error"
    edge_order: str = "triu"
    skip_rows: int | None = None
    where: Mapping[str, Any] | None = None
    average_runs: bool = False
    session: str | None = None

    def __post_init__(self) -> None:
        parameters.one_of("connectivity", self.connectivity, CONNECTIVITIES)
        parameters.one_of("asymmetric", self.asymmetric, ASYMMETRIES)
        parameters.one_of("edge_order", self.edge_order, EDGE_ORDERS)
        parameters.one_of("match_nodes", self.match_nodes, ("name", "position"))
        if self.network_column is not None and self.node_labels is None:
            raise ValueError(
                "network_column is a column of the node table: give that (--node-labels)."
            )
        if self.decimal is not None:
            parameters.one_of("decimal", self.decimal, (".", ","))
        if self.skip_rows is not None:
            parameters.integer("skip_rows", self.skip_rows, least=0)
        if not isinstance(self.where, Mapping | None):
            parameters.refuse("where", "a dict of columns to values", self.where)
        if self.nodes is not None:
            parameters.integer("nodes", self.nodes, least=2)
        if self.connectivity != "correlation" and not self.timeseries:
            raise ValueError(
                "connectivity applies to time series: set timeseries (--timeseries) too."
            )

    @property
    def expects_edges(self) -> bool:
        """Whether `nodes` or `node_labels` say that the predictors are connectomes."""
        return self.nodes is not None or self.node_labels is not None

    @property
    def missing_items(self) -> list[Any]:
        """The codes and the dicts in `missing`, as a list."""
        return _as_list(self.missing)

    @property
    def codes(self) -> tuple[str, ...]:
        """The codes in `missing` that are for all columns, as text without surrounding spaces."""
        return _as_codes([item for item in self.missing_items if not isinstance(item, Mapping)])

    @property
    def column_codes(self) -> list[tuple[list[str], tuple[str, ...]]]:
        """The codes in `missing` that are for some columns alone, as pairs of columns and codes."""
        mappings = [item for item in self.missing_items if isinstance(item, Mapping)]
        return [
            (split_list(columns), _as_codes(codes))
            for codes_by_columns in mappings
            for columns, codes in codes_by_columns.items()
        ]


def _as_list(given: Any) -> list[Any]:
    """Turn a list, tuple or set into a list, and wrap any other value in one."""
    return list(given) if isinstance(given, list | tuple | set) else [given]


def _as_codes(given: Any) -> tuple[str, ...]:
    """Turn one missing-value code, or several, into texts without surrounding spaces."""
    return tuple(str(code).strip() for code in _as_list(given))
