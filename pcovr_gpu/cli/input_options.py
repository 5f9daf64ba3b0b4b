"""The options that say which files to read, and how."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from pcovr_gpu.cli.shell import split, tell
from pcovr_gpu.io import Dataset, ReadOptions, load_dataset
from pcovr_gpu.io.files import Source


def _data(text: str, *names: str, **options: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Data", show_default=False, **options)


def _format(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="File formats", show_default=False)


@dataclass(frozen=True, kw_only=True)
class PredictorOptions:
    x: Annotated[
        list[str] | None,
        _data(
            "Predictors: a folder or pattern of subjects' files, a stack, a matrix or a table. "
            "Repeat it for a second kind of predictors, which becomes a block.",
            metavar="FILES",
        ),
    ] = None
    more_files: Annotated[list[str] | None, typer.Argument(hidden=True, metavar=" ")] = None
    id_column: Annotated[
        str | None, _data("The column of subject IDs.", "--id", metavar="COLUMN")
    ] = None
    x_ids: Annotated[Path | None, _data("A file with the ID of each row or matrix of --x.")] = None
    timeseries: Annotated[
        bool | None, _format("The files hold regional time series.", "--timeseries/--matrices")
    ] = None
    connectivity: Annotated[
        str | None, _format("correlation (default), partial or shrunk-partial.")
    ] = None
    nodes: Annotated[int | None, _format("The number of nodes, where shapes leave it open.")] = None
    node_labels: Annotated[Path | None, _format("A file of node names, and perhaps networks.")] = (
        None
    )
    asymmetric: Annotated[
        str | None, _format("Use a matrix's average, upper or lower triangle.")
    ] = None
    edge_order: Annotated[str | None, _format("Of edge vectors: triu (default) or nilearn.")] = None
    variable: Annotated[str | None, _format("The array to read from a .mat or .npz file.")] = None
    missing: Annotated[
        list[str] | None, _format("Codes for missing values: --missing=-9999,99.")
    ] = None
    header: Annotated[
        bool | None, _format("Whether the first row of --x holds names.", "--header/--no-header")
    ] = None
    decimal: Annotated[str | None, _format("The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, _format("Of text files, such as cp1250.")] = None
    sheet: Annotated[str | None, _format("The worksheet to read.")] = None

    def sources(self) -> list[Source]:
        """The sources of predictors. A shell expands an unquoted pattern into loose arguments."""
        if not self.more_files:
            return list(self.x or [])
        if len(self.x or []) != 1 or not all(Path(name).is_file() for name in self.more_files):
            raise ValueError(
                f"Unexpected argument {self.more_files[0]!r}. Separate names by commas, and put "
                "patterns and names with spaces in quotes."
            )
        return [[*(self.x or []), *self.more_files]]

    def reading(self) -> dict[str, Any]:
        """The `ReadOptions` that were given."""
        given = {field.name: getattr(self, field.name) for field in fields(ReadOptions)}
        given["missing"] = split(self.missing) or None
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class StudyOptions(PredictorOptions):
    y: Annotated[
        Path, _data("The table of subjects: CSV, TSV, xlsx, SPSS or Parquet.", metavar="TABLE")
    ]
    targets: Annotated[
        list[str] | None,
        _data("Outcomes, as A,B or a pattern. Default: all numeric columns.", metavar="COLUMNS"),
    ] = None
    predictors: Annotated[
        list[str] | None,
        _data(
            "Predictors among the columns of --x, or of --y if there is no --x.", metavar="COLUMNS"
        ),
    ] = None
    groups: Annotated[
        str | None, _data("Families or sites that stay whole in every fold.", metavar="COLUMN")
    ] = None
    missing_predictors: Annotated[
        str,
        _data(
            "On missing edges or items: error (default), drop-subjects, drop-predictors or impute."
        ),
    ] = "error"

    def load(self, labels: list[str | None], **roles: Any) -> Dataset:
        """Read and match the files, and say who was left out."""
        sources = self.sources()
        if not sources and not self.predictors:
            raise ValueError(
                "Give the predictors: files (--x), or columns of the table (--predictors)."
            )
        data = load_dataset(
            sources[0] if sources else None,
            self.y,
            more_x=sources[1:],
            targets=split(self.targets) or None,
            predictors=split(self.predictors) or None,
            id_column=self.id_column,
            x_ids=self.x_ids,
            labels=[name for name in (self.groups, *labels) if name],
            missing_predictors=self.missing_predictors,
            **roles,
            **self.reading(),
        )
        for note in data.notes:
            tell(note)
        for reason, ids in data.dropped.groupby("reason", sort=False)["id"]:
            tell(f"Left out {len(ids)} ({reason}): {', '.join(ids[:5])}{', ...' * (len(ids) > 5)}")
        return data
