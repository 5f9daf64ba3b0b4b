"""Warn of options that were given, but can have no effect on this run.

They are no errors, since a script may pass the same options to many analyses. An option that
contradicts another, or that would change the result if it were obeyed, is refused where it is used.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from pcovr_gpu.cli.options import FileOptions, InferenceOptions, ModelOptions, StudyOptions
from pcovr_gpu.cli.translate.dataset import own_options
from pcovr_gpu.comma_lists import split_list
from pcovr_gpu.estimators import method_of
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io import Dataset, ReadOptions, SourceRecord
from pcovr_gpu.io.predictors import options_for_table

_READING_OPTIONS = (
    *(field.name for field in fields(ReadOptions)),
    "id_column",
    "x_id_column",
    "x_ids",
)
_FLAGS = {"id_column": "id", "x_id_column": "x-id"}  # The others are spelt like their fields.
_CONNECTOMES = "it is for connectomes, and none were read"
# What each reading option is for, where that may not be the case.
_PURPOSES = {
    "encoding": "it is for text files, and those of statistical packages",
    "decimal": "it is for text files and workbooks",
    "header": "it is for predictors in text files and workbooks",
    "sheet": "it is for workbooks",
    "variable": "it is for files that hold several arrays or data frames",
    "skip_rows": "it is for a table of subjects that has a header",
    "timeseries": "it is for the subjects' own files",
    "connectivity": "it is for time series (--timeseries)",
    "nodes": _CONNECTOMES,
    "node_labels": _CONNECTOMES,
    "network_column": _CONNECTOMES,
    "match_nodes": "it is for a node table (--node-labels), or columns that are named as edges",
    "asymmetric": "it is for matrices",
    "edge_order": "it is for matrices, and for edges without names",
    "average_runs": "it is for predictors that stand apart from the outcomes",
    "where": "it picks the rows of tables",
    "id_column": "no file has such a column",
    "x_id_column": "it is for an --x that is a table, or an array with IDs beside it",
    "x_ids": "it is for an --x apart from the table of subjects",
}


def flag_of(option: str) -> str:
    """The flag of the field with this name."""
    return "--" + _FLAGS.get(option, option.replace("_", "-"))


def warn_of_idle(option: str, reason: str, source: str | None = None) -> None:
    """`option` is the name of a field. With `source`, it stands in that table of the study file."""
    flag = flag_of(option)
    where = flag if source is None else f"{flag[2:]} in [source.{source}]"
    warn_user(f"{where} does not apply, and was ignored: {reason}.")


def check_reading(
    given: Mapping[str, Any], usable: Collection[str], source: str | None = None
) -> None:
    """Warn of each reading option among those `given` that is not `usable`."""
    for option in _READING_OPTIONS:
        value = given.get(option)
        is_given = value is not None and (value is not False or option == "header")
        if is_given and option not in usable:
            warn_of_idle(option, _PURPOSES.get(option, "each source has its own"), source)


def check_sources(
    files: FileOptions, records: Sequence[SourceRecord], usable_elsewhere: Collection[str]
) -> None:
    """Check the options of each source, and those of the whole run.

    The latter may serve any source that has no value of its own, or the table of subjects, which
    takes those that are `usable_elsewhere`.
    """
    usable = set(usable_elsewhere)
    tables = [own_options(files, record.name) for record in records]
    for record, own in zip(records, tables, strict=True):
        check_reading(own, record.usable_options, record.name)
        usable |= record.usable_options - (own.keys() - {"where"})
    check_reading(vars(files), usable)
    for option in ("predictors", "exclude"):
        if getattr(files, option, None) and all(option in own for own in tables):
            warn_of_idle(option, "each source has its own")


def options_for_subjects(tables: Sequence[Path]) -> set[str]:
    """The reading options that apply to these tables of subjects."""
    usable = {"where", "id_column"} if tables else set()
    return usable.union(*map(options_for_table, tables)) - {"header"}


def check_design(files: StudyOptions, wanted: InferenceOptions, *, is_evaluated: bool) -> None:
    """Check the options that can be judged before any file is read."""
    if files.deconfound != "both" and not split_list(
        (files.confounds or []) + (files.curved or [])
    ):
        warn_of_idle("deconfound", "there are no --confounds")
    if files.by and not is_evaluated:
        warn_of_idle("by", "no held-out accuracy is measured")
    if not wanted.n_permutations:
        for option in ("exchange", "exchange_blocks"):
            if getattr(wanted, option):
                warn_of_idle(option, "there are no --permutations")
    elif wanted.exchange and not (wanted.exchange_blocks or files.groups):
        warn_of_idle("exchange", "there are no --exchange-blocks or --groups")
    if wanted.resampling != "auto" and not wanted.n_resamples:
        warn_of_idle("resampling", "there is no --bootstrap")


def check_model(
    files: StudyOptions, options: ModelOptions, data: Dataset, model: Any, *, is_evaluated: bool
) -> None:
    """Check the options whose effect depends on the outcomes, or on what is left to tune."""
    for option, reason in _idle_in_model(files, options, data, model, is_evaluated):
        warn_of_idle(option, reason)


def _idle_in_model(
    files: StudyOptions, options: ModelOptions, data: Dataset, model: Any, is_evaluated: bool
) -> Iterator[tuple[str, str]]:
    if data.Y.shape[1] == 1:
        for option in ("individual", "lam_per_outcome", "ridge_per_outcome"):
            if getattr(options, option):
                yield option, "there is only one outcome"
        if files.missing_outcomes == "keep":
            yield "missing_outcomes", "there is only one outcome"
    elif (
        options.ridge_per_outcome and options.ridge != "cv" and len(split_list(options.ridge)) == 1
    ):
        yield "ridge_per_outcome", "--ridge is fixed"
    counts = [int(text) for text in split_list(options.n_components) if text.isdecimal()]
    if counts and options.max_components and min(counts) > options.max_components:
        yield "n_components", "--max-components is smaller"
    if options.se and options.rule == "min":
        yield "se", "--rule min uses no standard error"
    core = method_of(model).core
    if options.stack or data.has_classes or core is None or core.holds_out:
        return
    for option in ("cv", "rule", "loss", "se"):
        if getattr(options, option) is not None:
            yield option, "the model has nothing left to tune"
    if not is_evaluated:
        if files.groups:
            yield "groups", "the model is neither tuned nor evaluated, so it has no folds"
        if options.random_state:
            yield "random_state", "the model is neither tuned nor evaluated, so it has no folds"
