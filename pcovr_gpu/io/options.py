"""How to read files, where they do not say it themselves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pcovr_gpu.comma_lists import split_list
from pcovr_gpu.estimators.checks import EDGE_ORDERS, parameters

CONNECTIVITIES = ("correlation", "partial", "shrunk-partial")
ASYMMETRIES = ("error", "average", "upper", "lower")


class Preferred(str):
    """A decimal mark or an encoding that a model remembers. It yields to what a file shows."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword options of `read_table`, `read_connectomes` and `load_dataset`.

    Pass the options to those functions as keywords. Making a `ReadOptions` checks the options
    without reading a file.

    Parameters
    ----------
    $io_table_options $io_connectome_options $io_row_options $io_average_runs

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
        tables = [item for item in self.missing_items if isinstance(item, Mapping)]
        return [
            (split_list(columns), _as_codes(codes))
            for table in tables
            for columns, codes in table.items()
        ]


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set) else [given]


def _as_codes(given: Any) -> tuple[str, ...]:
    return tuple(str(code).strip() for code in _as_list(given))
