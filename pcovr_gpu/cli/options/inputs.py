"""The options that say which files to read, and how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer

from pcovr_gpu.cli.options.declare import MOST_NODES, MOST_ROWS, Section
from pcovr_gpu.cli.options.study_file import StudyFile, open_study_file

# Each of these declares an option under its heading of the help.
_data_option = Section("Data")
_format_option = Section("File formats")

ByLabel = Annotated[
    str | None,
    _data_option(
        "Also give the accuracy for each value of this column, such as each site. Subjects who "
        "lack a value are left out. Default: the column of --groups, if its groups average at "
        "least 10 rows.",
        "COLUMN",
    ),
]
PositiveClass = Annotated[
    str | None,
    _data_option(
        "The class of interest, such as patient. Sensitivity is the share of this class that the "
        "model finds, and a positive coefficient or pattern points toward it. Default: the last "
        "class in sorted order.",
        "LABEL",
    ),
]
Categorical = Annotated[
    list[str] | None,
    _data_option("Confounds whose numbers stand for categories, as site codes do.", "COLUMNS"),
]


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The options that name the predictors' files and their format. `pcovr pack` takes these."""

    x: Annotated[
        list[str] | None,
        _data_option(
            "The predictors: a folder with a file for each subject, a wildcard such as "
            "'data/*.txt', one array of all subjects, a table, or a folder from pcovr pack. Repeat "
            "it for each kind of predictor, and write NAME=FILES to name one. Tables with the same "
            "NAME are joined.",
            "[NAME=]FILES",
        ),
    ] = None
    # A shell expands an unquoted pattern after --x. All its files but the first arrive here.
    more_files: Annotated[list[str] | None, typer.Argument(hidden=True)] = None
    average_runs: Annotated[
        bool | None,
        _data_option(
            "If --x has several files or rows for one subject, average them.",
            None,
            "--average-runs/--no-average-runs",
        ),
    ] = None
    timeseries: Annotated[
        bool | None,
        _format_option(
            "Whether --x holds time series or matrices.", None, "--timeseries/--matrices"
        ),
    ] = None
    connectivity: Annotated[
        Literal["correlation", "partial", "shrunk-partial"] | None,
        _format_option(
            "How to compute the edges from time series. They are always transformed to Fisher z. "
            "Default: correlation."
        ),
    ] = None
    nodes: Annotated[
        int | None,
        _format_option(
            "The number of brain regions, if it cannot be told from the files' shapes.",
            "N",
            max=MOST_NODES,
        ),
    ] = None
    node_labels: Annotated[
        Path | None,
        _format_option(
            "The nodes' names, networks and coordinates: a table, a BrainNet .node file or a "
            "colour lookup table.",
            "FILE",
        ),
    ] = None
    network_column: Annotated[
        str | None,
        _format_option("The column of networks in --node-labels, by title or number.", "COLUMN"),
    ] = None
    match_nodes: Annotated[
        Literal["name", "position"] | None,
        _format_option(
            "Match the rows of --node-labels to the data's nodes by name, or by position. "
            "Default: name."
        ),
    ] = None
    asymmetric: Annotated[
        Literal["error", "average", "upper", "lower"] | None,
        _format_option(
            "What to do with a matrix that is not symmetric: stop, average its two triangles, or "
            "use one of them. Default: error."
        ),
    ] = None
    edge_order: Annotated[
        Literal["triu", "nilearn"] | None,
        _format_option(
            "The order in which unnamed edges were taken from each matrix: triu (NumPy's; the "
            "default), or nilearn, which is also that of R's upper.tri and MATLAB's triu."
        ),
    ] = None
    variable: Annotated[
        str | None,
        _format_option(
            "The name of the array to read, if a file such as a .mat file holds several.", "NAME"
        ),
    ] = None
    missing: Annotated[
        list[str] | None,
        _format_option(
            "Codes for missing values, in all columns (--missing=-9999,999) or in some "
            "(--missing 'q_*=8,9'). It can be repeated.",
            "[COLUMNS=]CODES",
        ),
    ] = None
    header: Annotated[
        bool | None,
        _format_option("Whether the first row of --x holds names.", None, "--header/--no-header"),
    ] = None
    decimal: Annotated[
        Literal[".", ","] | None, _format_option("The decimal mark in text files.")
    ] = None
    encoding: Annotated[
        str | None, _format_option("The text encoding, such as cp1250.", "NAME")
    ] = None
    sheet: Annotated[str | None, _format_option("The worksheet to read.", "NAME")] = None


@dataclass(frozen=True, kw_only=True)
class PredictorOptions(FileOptions):
    """Adds a study file, and how to identify and pick subjects. `pcovr predict` takes these."""

    config: Annotated[
        StudyFile | None,
        typer.Option(
            help="Take options from this TOML file, whose keys are the names of the options. The "
            "command line overrides it.",
            metavar="FILE",
            parser=lambda text: StudyFile(Path(text)),
            callback=open_study_file,
            is_eager=True,
        ),
    ] = None
    id_column: Annotated[
        str | None, _data_option("The column of subject IDs.", "COLUMN", "--id")
    ] = None
    x_id_column: Annotated[
        str | None,
        _data_option("The ID column of --x, if its name differs there.", "COLUMN", "--x-id"),
    ] = None
    where: Annotated[
        list[str] | None,
        _data_option(
            "Keep only the rows with exactly this value, such as visit=1. Comparisons such as "
            "age>18 are not possible. With nothing after the equals sign, keep the rows where the "
            "cell is empty.",
            "COLUMN=VALUE",
        ),
    ] = None
    session: Annotated[
        str | None,
        _data_option(
            "The column that tells a person's visits apart. Each scan is then a row, and a "
            "person's scans are held out together. Sessions in BIDS file names (ses-1) are found "
            "without this option.",
            "COLUMN",
        ),
    ] = None
    x_ids: Annotated[
        Path | None,
        _data_option("A text file with the ID of each row of --x, one on each line.", "FILE"),
    ] = None
    skip_rows: Annotated[
        int | None,
        _format_option("Skip this many rows under the header of --y.", "N", min=0, max=MOST_ROWS),
    ] = None


@dataclass(frozen=True, kw_only=True)
class StudyOptions(PredictorOptions):
    """Adds the table of subjects and the roles of its columns. `fit` and `evaluate` take these."""

    y: Annotated[
        list[Path],
        _data_option(
            "The table of subjects: text, xlsx, SPSS, Stata, SAS, R or Parquet. Repeat it to "
            "join tables by ID.",
            "TABLE",
        ),
    ]
    targets: Annotated[
        list[str] | None,
        _data_option(
            "The columns of --y to predict. Any COLUMNS can be names (a,b), wildcards (q_*), "
            "ranges (q1:q9) or exclusions (!q7). Default: all numeric columns.",
            "COLUMNS",
        ),
    ] = None
    predictors: Annotated[
        list[str] | None,
        _data_option(
            "The columns to predict from: of --x, or of --y if there is no --x.", "COLUMNS"
        ),
    ] = None
    exclude: Annotated[
        list[str] | None,
        _data_option("Columns or edges that are not predictors, in any source.", "COLUMNS"),
    ] = None
    groups: Annotated[
        str | None,
        _data_option(
            "The column of families or sites. A group's subjects are always held out together.",
            "COLUMN",
        ),
    ] = None
    by: ByLabel = None
    classify: Annotated[
        bool,
        _data_option(
            "Treat the outcome's numbers as classes. An outcome of text always counts as classes.",
            None,
            "--classify/--no-classify",
        ),
    ] = False
    positive: PositiveClass = None
    confounds: Annotated[
        list[str] | None,
        _data_option(
            "Columns of --y, such as head motion, whose effects are removed from the predictors "
            "and the outcomes before the fit. With classes, only the predictors are adjusted.",
            "COLUMNS",
        ),
    ] = None
    curved: Annotated[
        list[str] | None,
        _data_option(
            "Confounds whose effect is removed as a smooth curve, and not as a straight line.",
            "COLUMNS",
        ),
    ] = None
    categorical: Categorical = None
    deconfound: Annotated[
        Literal["both", "x", "y"],
        _data_option(
            "Remove the confounds from the predictors (x), the outcomes (y) or both. Default: both."
        ),
    ] = "both"
    missing_predictors: Annotated[
        Literal["error", "drop-subjects", "drop-predictors", "impute"],
        _data_option(
            "What to do about missing predictors. impute fills in the mean of the training "
            "subjects. Default: error."
        ),
    ] = "error"
    missing_outcomes: Annotated[
        Literal["drop", "keep"] | None,
        _data_option(
            "Drop or keep subjects who lack some outcomes. Default: drop, but keep with "
            "--individual."
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class CohortOptions(PredictorOptions):
    """Adds a new cohort's table and the roles of its columns. `pcovr validate` takes these."""

    y: Annotated[
        list[Path],
        _data_option(
            "The new subjects' table, with their outcomes and any confounds. Repeat it to join "
            "tables by ID. Without --x, it holds the predictors too.",
            "TABLE",
        ),
    ]
    targets: Annotated[
        list[str] | None,
        _data_option(
            "The outcomes to score. Default: each of the model's outcomes that is a column of --y.",
            "COLUMNS",
        ),
    ] = None
    groups: Annotated[
        str | None,
        _data_option(
            "The column of families or sites, so that intervals and p-values allow for related "
            "subjects.",
            "COLUMN",
        ),
    ] = None
    by: ByLabel = None
    positive: PositiveClass = None
    confounds: Annotated[
        list[str] | None,
        _data_option(
            "Further confounds, besides those that the model removes. Only the p-values are "
            "adjusted for them.",
            "COLUMNS",
        ),
    ] = None
    categorical: Categorical = None
    missing_predictors: Annotated[
        Literal["error", "drop-subjects"],
        _data_option(
            "What to do about missing predictors, unless the model was fitted to impute them. "
            "Default: error."
        ),
    ] = "error"


SampleWeight = Annotated[
    str | None,
    _data_option("The column of sample weights, which say how much each subject counts.", "COLUMN"),
]


ConfoundTable = Annotated[
    list[Path] | None,
    _data_option("The new subjects' table, if the model has confounds.", "TABLE", "--y"),
]
