"""Load a study's files into a data set: open them, match the subjects, and drop the incomplete."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.io.codes import warn_of_erased_values
from pcovr_gpu.io.dataset import Dataset
from pcovr_gpu.io.files import Source, as_paths
from pcovr_gpu.io.joining import join_sources
from pcovr_gpu.io.matching import Matched, match_sources, warn_of_unused_sessions
from pcovr_gpu.io.missing import MISSING_POLICIES, resolve_missing
from pcovr_gpu.io.options import ReadOptions
from pcovr_gpu.io.predictors import (
    OpenSource,
    SourceRequest,
)
from pcovr_gpu.io.reading import is_among, open_sources
from pcovr_gpu.io.sources import (
    NamedSource,
    SourceEntry,
    list_sources,
)
from pcovr_gpu.io.subjects import (
    by_session_if_needed,
    named_columns,
    open_tables,
    own_subjects,
    read_phenotypes,
    selection_in_words,
    side_of_table,
    warn_of_repeats,
)
from pcovr_gpu.io.tables import Table, name_key


def load_dataset(
    x: Source | NamedSource | None,
    y: StrPath | Sequence[StrPath],
    *,
    more_x: Sequence[Source | NamedSource] = (),
    targets: Sequence[str] | None = None,
    predictors: Sequence[str] | None = None,
    exclude: Sequence[str] = (),
    id_column: str | None = None,
    x_id_column: str | None = None,
    x_ids: StrPath | None = None,
    labels: Sequence[str] = (),
    confounds: Sequence[str] = (),
    categorical: Sequence[str] = (),
    weights: str | None = None,
    missing_predictors: str = "error",
    missing_outcomes: str = "drop",
    classify: bool = False,
    **options: Any,
) -> Dataset:
    r"""Read predictors and the subjects' table, match them by ID, and drop incomplete subjects.

    If the predictors or the table have no IDs and you named none, rows are matched in order, with a
    warning. If subjects have several sessions, each scan becomes a row, and `Dataset.persons` says
    whose it is. Subjects who lack a confound, a label or a weight are always dropped.

    Parameters
    ----------
    x : path-like, list of path-like, NamedSource or None
        The predictors: a folder, pattern or list of files with one subject's connectome each, or
        one file with a stack of connectomes, a matrix or a table. None, or `y` itself, if the
        predictors are columns of `y`.
    y : path-like or list of path-like
        The table of subjects: delimited text, or with the extra "formats" also xlsx, SPSS, Stata,
        SAS, RDS, RData or Parquet. Several tables are joined by ID.
    more_x : list, default ()
        Further sources of predictors, such as a second modality, each in any form that `x` takes.
        With several sources, the predictors' names start with that of their `NamedSource`, or else
        with ``x1:``, ``x2:`` and so on.
    targets : list of str, optional
        The outcomes, as names of columns of `y`, patterns (``q_*``), ranges (``q1:q20``) and
        exclusions (``!q7``). By default all numeric columns that have no other role. Required if
        `y` also holds the predictors.
    predictors : list of str, optional
        The columns to take from a table of predictors, listed as `targets` are. By default all
        numeric columns that have no other role. If no source is a table, they are chosen among
        the edges.
    exclude : list of str, default ()
        Columns and edges that are not predictors, in any source, listed likewise.
    id_column : str, optional
        The column of subject IDs. By default the column whose values match the IDs of `x`.
    x_id_column : str, optional
        The column or variable of IDs in `x`. By default `id_column` if `x` has that name, and
        otherwise whichever matches the IDs of `y`.
    x_ids : path-like, optional
        A file with an ID for each row or matrix of `x`, one a line. By default the IDs come from
        `x` itself. If `x` has IDs of its own, the file is used for the one source in `more_x` that
        has none.
    labels : list of str, default ()
        Columns of `y` to carry along as text, such as the family or the site.
    confounds : list of str, default ()
        The confounds among the columns of `y`, listed likewise. The confounds are only read
        here, and a model removes them.
    categorical : list of str, default ()
        The confounds whose numbers stand for categories. A confound of text is always categorical.
    weights : str, optional
        The column of `y` that holds sample weights. By default there are no weights.
    missing_predictors : {"error", "drop-subjects", "drop-predictors", "impute"}, default "error"
        Whether to refuse missing predictors, drop the subjects or the predictors that have gaps,
        or leave NaN in X for a model with ``impute=True``.
    missing_outcomes : {"drop", "keep"}, default "drop"
        "drop" leaves out subjects who lack any outcome. "keep" leaves NaN in Y for subjects who
        have some outcome, for a model with ``partial_outcomes=True``.
    classify : bool, default False
        Whether a numeric outcome stands for classes, as a named outcome of text always does.
        Classes must be the only outcome.
    **options : dict
        How to read the files: the keywords under Notes, which are fields of `ReadOptions`.

    Returns
    -------
    Dataset
        The predictors `X` (N, P), the outcomes `Y` (N, Q) and the covariates of the subjects who
        were kept, in the order of the table. `dropped` lists the other subjects, with the reason.

    Notes
    -----
    These options say how the files are read.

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
    skip_rows : int, optional
        How many rows below a table's header describe the columns, and are skipped. By default such
        rows are recognised in text and worksheets, with a warning. In `load_dataset`, the option
        applies to the table of subjects.
    where : dict, optional
        The value that a row must have in each named column, such as ``{"visit": "baseline"}``.
        Letter case is ignored, and ``""`` picks empty cells. By default all rows of a table are
        kept.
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
    average_runs : bool, default False
        Whether to average several files of one subject, or in `load_dataset` also several rows of
        predictors. Otherwise a repeated subject is an error.
    session : str, optional
        The column that tells a subject's visits apart, for `load_dataset`. Rows and files are then
        joined by subject and session. BIDS names, such as ``sub-01_ses-2``, need no such column.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     x, y = Path(folder, "brain.csv"), Path(folder, "subjects.csv")
    ...     _ = x.write_text("id,volume,area\ncat,1.3,0.7\nbob,1.2,0.9\nann,1.1,0.8\n")
    ...     _ = y.write_text("id,age\nann,31\nbob,NA\ncat,45\n")
    ...     data = load_dataset(x, y, targets=["age"])
    >>> data.ids, data.features, data.X.tolist()
    (['ann', 'cat'], ['volume', 'area'], [[1.1, 0.8], [1.3, 0.7]])
    >>> data.dropped.to_numpy().tolist()
    [['bob', 'lacks the outcome age']]
    """
    parameters.one_of("missing_predictors", missing_predictors, MISSING_POLICIES)
    parameters.one_of("missing_outcomes", missing_outcomes, ("drop", "keep"))
    settings, paths = ReadOptions(**options), as_paths(y)
    sources = [x, *more_x]
    x_files = x.files if isinstance(x, NamedSource) else x
    is_x_in_y = x_files is None or is_among(x_files, paths)
    if is_x_in_y and targets is None:
        raise ValueError(f"Name the outcomes among the columns of {paths[0]} (--targets).")
    # `header` describes the predictors' file, so it applies to `y` only if `y` holds them.
    table_settings = settings if is_x_in_y else replace(settings, header=None)
    measure_names = [
        name for role in (targets, confounds, predictors) for name in parameters.names(role) or ()
    ]

    def open_and_match(by_session: bool) -> tuple[Table, list[SourceEntry], Matched]:
        table, notes = open_tables(
            paths, table_settings, id_column, measure_names, by_session=by_session
        )
        request = SourceRequest(
            parameters.names(predictors),
            id_column,
            x_id_column,
            table.names,
            stated_options=frozenset(options),
            exclude=parameters.names(exclude) or (),
        )
        entries = list_sources(sources, settings, request)
        table, opened = open_sources(entries, table, paths, settings, x_ids)
        measure_columns = named_columns(table, targets, confounds)
        side = side_of_table(table, id_column, measure_columns, _names_in_own_tables(opened))
        matched = match_sources(side, entries, opened, settings, by_session=by_session)
        return table, entries, replace(matched, notes=[*notes, *matched.notes])

    own_options = [source.options for source in sources if isinstance(source, NamedSource)]
    asks_for_sessions = any(each.get("session") for each in (options, *own_options))
    table, entries, matched = by_session_if_needed(open_and_match, is_asked=asks_for_sessions)
    _check_repeats(matched, labels, settings)
    # A column that joins tables or picks rows is neither an outcome nor a predictor.
    key_columns = matched.key_columns | table.key_columns
    key_columns |= named_columns(table, list(settings.where or ()))
    phenotypes = read_phenotypes(
        table, targets, key_columns, labels, confounds, categorical, weights, classify
    ).take(matched.table_rows)
    warn_of_erased_values(table, sorted(phenotypes.columns))
    reasons = phenotypes.reasons_to_drop(partial_outcomes=missing_outcomes == "keep")
    phenotypes = replace(phenotypes, columns=phenotypes.columns | key_columns)
    data = join_sources(entries, matched, phenotypes, reasons, selection_in_words(settings.where))
    data = replace(data, notes=[*matched.notes, *data.notes], table_columns=table.names)
    return resolve_missing(data, missing_predictors)


def _names_in_own_tables(opened: list[OpenSource]) -> list[str]:
    """List the column names of every source that is a table, except the table of subjects."""
    tables = [source.side.table for source in opened if not source.is_subjects_table]
    return [name for table in tables if table for name in table.names]


def _check_repeats(matched: Matched, labels: Sequence[str], settings: ReadOptions) -> None:
    """Point out rows that seem to be one person's, unless they are declared as scans or groups."""
    side, label_keys = matched.side, list(map(name_key, parameters.names(labels) or ()))
    if side.sessions is None and not label_keys:
        warn_of_unused_sessions(side)
    if not all(source.is_subjects_table for source in matched.opened):
        return  # Matching a separate source to the table has already refused repeated IDs.
    # Here each row holds both predictors and outcomes, and outcomes are never averaged. So
    # `own_subjects` is called only to refuse a subject or a scan that has several rows.
    if settings.average_runs or side.sessions is not None:
        own_subjects(side, side.usual, average_runs=False)
    elif side.usual and name_key(side.usual.name) not in label_keys:
        warn_of_repeats(side, side.usual)
