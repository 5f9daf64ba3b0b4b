"""Warn of idle options: those that were given, but can have no effect on this run.

They are no errors, since a script may pass the same options to many analyses. An option that
contradicts another, or that would change the result if it were obeyed, is refused where it is
used.

A source is one set of predictors, as one `--x` gives it. A study file (`--config`) can give each
source options of its own.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from pcovr_gpu.cli.options import (
    FileOptions,
    InferenceOptions,
    ModelOptions,
    StudyOptions,
    ValidationOptions,
)
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate.dataset import options_of_source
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
# Every other flag is spelt like the name of its option, with hyphens.
_IRREGULAR_FLAGS = {"id_column": "id", "x_id_column": "x-id"}
_NO_CONNECTOMES = "it is for connectomes, and none were read"
# The reason that the warning gives when a reading option applies to none of the files.
_WHY_IDLE = {
    "encoding": "it is for text files, and those of statistical packages",
    "decimal": "it is for text files and workbooks",
    "header": "it is for predictors in text files and workbooks",
    "sheet": "it is for workbooks",
    "variable": "it is for files that hold several arrays or data frames",
    "skip_rows": "it is for a table of subjects that has a header",
    "timeseries": "it is for the subjects' own files",
    "connectivity": "it is for time series (--timeseries)",
    "nodes": _NO_CONNECTOMES,
    "node_labels": _NO_CONNECTOMES,
    "network_column": _NO_CONNECTOMES,
    "match_nodes": "it is for a node table (--node-labels), or columns that are named as edges",
    "asymmetric": "it is for matrices",
    "edge_order": "it is for matrices, and for edges without names",
    "average_runs": "it is for predictors that stand apart from the outcomes",
    "where": "it picks the rows of tables",
    "id_column": "no file has such a column",
    "session": "no file has such a column, or sessions in its names",
    "x_id_column": "it is for an --x that is a table, or an array with IDs beside it",
    "x_ids": "it is for an --x apart from the table of subjects",
}


def flag_of(option: str) -> str:
    """Spell the name of an option as its flag, so that "skip_rows" becomes "--skip-rows"."""
    return "--" + _IRREGULAR_FLAGS.get(option, option.replace("_", "-"))


def warn_of_idle(option: str, reason: str, source: str | None = None) -> None:
    """Warn that an option was ignored, and give the `reason`.

    `option` is its name in Python, such as "skip_rows". `source` names the study file's table
    [source.NAME] that holds it, if one does.
    """
    flag = flag_of(option)
    as_given = flag if source is None else f"{flag.removeprefix('--')} in [source.{source}]"
    warn_user(f"{as_given} does not apply, and was ignored: {reason}.")


def check_reading(
    given: Mapping[str, Any], usable: Collection[str], source: str | None = None
) -> None:
    """Warn of each reading option among those `given` that is not `usable`."""
    for option in _READING_OPTIONS:
        value = given.get(option)
        # A switch that is off asks for nothing, except for --no-header.
        is_given = value is not None and (value is not False or option == "header")
        if is_given and option not in usable:
            warn_of_idle(option, _WHY_IDLE.get(option, "each source has its own"), source)


def check_sources(
    files: FileOptions, records: Sequence[SourceRecord], usable_elsewhere: Collection[str]
) -> None:
    """Warn of idle reading options, of each source and of the whole run.

    An option of the whole run is in use if it serves a source that has no value of its own, or if
    it is in `usable_elsewhere`, the options that apply to the table of subjects.
    """
    usable = set(usable_elsewhere)
    options_by_source = [options_of_source(files, record.name) for record in records]
    for record, source_options in zip(records, options_by_source, strict=True):
        check_reading(source_options, record.usable_options, record.name)
        # A source's own value overrides the run's, except that conditions (--where) add up.
        overridden = source_options.keys() - {"where"}
        usable |= record.usable_options - overridden
    check_reading(vars(files), usable)
    for option in ("predictors", "exclude"):
        is_overridden = all(option in source_options for source_options in options_by_source)
        if getattr(files, option, None) and is_overridden:
            warn_of_idle(option, "each source has its own")


def options_for_subjects(tables: Sequence[Path]) -> set[str]:
    """Name the reading options that apply to these tables of subjects (`--y`)."""
    usable = {"where", "id_column", "session"} if tables else set()
    for table in tables:
        usable.update(options_for_table(table))
    return usable - {"header"}  # --header is for --x alone.


def check_design(files: StudyOptions, inference: InferenceOptions, *, is_evaluated: bool) -> None:
    """Warn of idle options for confounds, permutations and resamples. This needs no file.

    `is_evaluated` says whether the run measures held-out accuracy.
    """
    confounds = (files.confounds or []) + (files.curved or [])
    if files.deconfound != "both" and not split_list(confounds):
        warn_of_idle("deconfound", "there are no --confounds")
    if files.by and not is_evaluated:
        warn_of_idle("by", "no held-out accuracy is measured")
    check_permutations(inference, files.groups)
    if inference.resampling != "auto" and not inference.n_resamples:
        warn_of_idle("resampling", "there is no --bootstrap")


def check_permutations(wanted: InferenceOptions | ValidationOptions, groups: str | None) -> None:
    """Warn of idle options for permutations, and of too few permutations to decide anything."""
    count, level = wanted.n_permutations, round(1 - wanted.confidence, 10)
    if not count:
        for option in ("exchange", "exchange_blocks"):
            if getattr(wanted, option):
                warn_of_idle(option, "there are no --permutations")
    elif wanted.exchange and not (wanted.exchange_blocks or groups):
        warn_of_idle("exchange", "there are no --exchange-blocks or --groups")
    if count and 1 / (1 + count) > level:
        tell(
            f"With {count} permutations, no p-value can be below {1 / (1 + count):.2g}, so every "
            f"test at {level:g} stays undecided. Use at least {math.ceil(1 / level) - 1}."
        )


def check_model(
    files: StudyOptions, options: ModelOptions, data: Dataset, model: Any, *, is_evaluated: bool
) -> None:
    """Warn of model options that are idle with these outcomes, or with nothing left to tune."""
    for option, reason in _idle_model_options(files, options, data, model, is_evaluated):
        warn_of_idle(option, reason)


def _idle_model_options(
    files: StudyOptions, options: ModelOptions, data: Dataset, model: Any, is_evaluated: bool
) -> Iterator[tuple[str, str]]:
    """Yield the name of each model option that has no effect, with the reason."""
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
    component_counts = [int(text) for text in split_list(options.n_components) if text.isdecimal()]
    if (
        component_counts
        and options.max_components
        and min(component_counts) > options.max_components
    ):
        yield "n_components", "--max-components is smaller"
    if options.se and options.rule == "min":
        yield "se", "--rule min uses no standard error"
    core = method_of(model).core
    may_be_tuned = options.stack or data.has_classes or core is None or core.holds_out
    if may_be_tuned:
        return
    for option in ("cv", "rule", "loss", "se"):
        if getattr(options, option) is not None:
            yield option, "the model has nothing left to tune"
    if not is_evaluated:
        if files.groups:
            yield "groups", "the model is neither tuned nor evaluated, so it has no folds"
        if options.random_state:
            yield "random_state", "the model is neither tuned nor evaluated, so it has no folds"
