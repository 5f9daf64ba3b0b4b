"""How to read files, where they do not say it themselves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import parameters

CONNECTIVITIES = ("correlation", "partial", "shrunk-partial")
ASYMMETRIES = ("error", "average", "upper", "lower")
EDGE_ORDERS = ("triu", "nilearn")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword options of `read_table`, `read_connectomes` and `load_dataset`.

    Parameters
    ----------
    missing : codes, such as -9999, that stand for a missing value
    encoding, decimal, header, sheet
        A text file's encoding and decimal mark, whether the first row holds names, and a
        workbook's sheet. By default each is worked out, or asked for.
    variable : the array to read from a file that holds several
    skip_rows : how many rows below a table's header describe its columns. By default worked out
    where : {column: value}, to keep only some rows of a long table, such as one visit
    average_runs : whether several files or rows of one subject's predictors are averaged
    timeseries : whether the files hold regional time series, not matrices
    connectivity : "correlation", "partial" or "shrunk-partial", for time series
    nodes : the number of nodes, where the shapes leave it open
    node_labels : the nodes' names, or a file with each one's name and optionally its network
    asymmetric : "error", or how to make a matrix symmetric: "average", "upper" or "lower"
    edge_order : "triu", as ``numpy.triu_indices(nodes, 1)``, or "nilearn"
    """

    missing: tuple[str | float, ...] = ()
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    variable: str | None = None
    timeseries: bool = False
    connectivity: str = "correlation"
    nodes: int | None = None
    node_labels: StrPath | list[str] | None = None
    asymmetric: str = "error"
    edge_order: str = "triu"
    skip_rows: int | None = None
    where: Mapping[str, Any] | None = None
    average_runs: bool = False

    def __post_init__(self) -> None:
        parameters.one_of("connectivity", self.connectivity, CONNECTIVITIES)
        parameters.one_of("asymmetric", self.asymmetric, ASYMMETRIES)
        parameters.one_of("edge_order", self.edge_order, EDGE_ORDERS)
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
    def codes(self) -> tuple[str, ...]:
        listed = self.missing if isinstance(self.missing, list | tuple | set) else [self.missing]
        return tuple(str(code).strip() for code in listed)
