"""Read the files that the options name. A source is one set of predictors, as `--x` gives it."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from pcovr_gpu.cli.options import (
    Entry,
    FileOptions,
    ModelOptions,
    PredictorOptions,
    StudyOptions,
    split_name,
)
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.comma_lists import split_list, split_pair
from pcovr_gpu.io import Dataset, NamedSource, ReadOptions, load_dataset
from pcovr_gpu.io.files import Source

_MAX_IDS_SHOWN = 5  # This many are enough as examples of the subjects who were left out.


def entries_of(files: FileOptions) -> list[Entry]:
    """List the name and the files of each `--x`, or else of each source in the study file."""
    entries: list[Any] = [split_name(text) for text in files.x or ()]
    if not files.more_files:
        study_file = getattr(files, "config", None)  # `pcovr pack` takes none.
        if entries or study_file is None:
            return entries
        return list(study_file.entries)
    # A shell has expanded an unquoted pattern, and only its first file stands after --x.
    if len(entries) != 1 or not all(Path(name).is_file() for name in files.more_files):
        raise ValueError(
            f"Unexpected argument {files.more_files[0]!r}. Separate names by commas, and put "
            "patterns and names with spaces in quotes."
        )
    source_name, first_file = entries[0]
    return [(source_name, [first_file, *files.more_files])]


def options_of_source(files: FileOptions, name: str | None) -> dict[str, Any]:
    """Return the options in the study file's table [source.NAME], for the source of this `name`."""
    study_file = getattr(files, "config", None)
    return {} if study_file is None else dict(study_file.options_of_source(name))


def sources_of(files: PredictorOptions) -> list[Source | NamedSource]:
    """List the sources as the readers take them. A named one carries its own options."""
    entries = entries_of(files)
    with_tables = set(files.config.source_tables if files.config else ())
    without_files = with_tables - {name for name, _ in entries}
    if without_files and not files.x:
        raise ValueError(f"[source.{min(without_files)}] names no files. Give it x = 'PATH'.")
    sources: list[Source | NamedSource] = []
    for name, paths in entries:
        if name is None:
            sources.append(paths)
        else:
            keywords = _source_keywords(options_of_source(files, name))
            sources.append(NamedSource(name, paths, keywords))
    return sources


def _source_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Convert the options in one source's table to the keywords that a `NamedSource` takes."""
    keywords = _read_option_keywords(options)
    for name in ("x_id_column", "x_ids"):
        if name in options:
            keywords[name] = options[name]
    for name in ("predictors", "exclude"):
        if name in options:
            keywords[name] = split_list(options[name])
    return keywords


def reading_options(files: FileOptions, name: str | None = None) -> dict[str, Any]:
    """Return the `ReadOptions` that were given for all sources, as keywords.

    With a `name`, the options of that source take precedence.
    """
    return _read_option_keywords(vars(files) | options_of_source(files, name))


def _read_option_keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Pick out the `options` that are set and are fields of `ReadOptions`, and parse them."""
    given = {field.name: options.get(field.name) for field in fields(ReadOptions)}
    given["missing"] = _parse_codes(given["missing"] or ()) or None
    given["where"] = parse_conditions(given["where"] or ()) or None
    return {name: value for name, value in given.items() if value is not None}


def _parse_codes(texts: Sequence[str]) -> list[Any]:
    """Parse the values of `--missing` into a list of codes.

    A plain code holds for all columns. "q_*=8,9" becomes the item {"q_*": ["8", "9"]}.
    """
    items: list[Any] = []
    for text in texts:
        columns, equals_sign, codes = text.rpartition("=")
        is_inside_quotes = codes.count('"') % 2 == 1  # Then the = is a part of a quoted code.
        if not equals_sign or is_inside_quotes:
            items += split_list(text)
        elif split_list(columns) and split_list(codes):
            items.append({columns: split_list(codes)})
        else:
            raise ValueError(
                f"--missing takes CODES or COLUMNS=CODES, but a side of {text!r} is empty."
            )
    return items


def parse_conditions(texts: Sequence[str]) -> dict[str, str]:
    """Parse the COLUMN=VALUE texts of `--where` into the value that each column must have."""
    conditions: dict[str, str] = {}
    for text in texts:
        if (pair := split_pair(text)) is None:
            raise ValueError(f"--where takes COLUMN=VALUE; got {text!r}.")
        column, value = pair
        if conditions.setdefault(column, value) != value:
            raise ValueError(
                f"--where asks for {column}={conditions[column]} and for {text}, but a row must "
                "meet every condition. Give one value for each column."
            )
    return conditions


def _confound_names(study: StudyOptions) -> list[str]:
    """List the confounds: those of `--confounds`, and any further ones that `--curved` names.

    An exclusion in `--curved`, such as !age, is not passed on, so that column stays a confound.
    """
    named = split_list(study.confounds)
    return named + [
        name for name in split_list(study.curved) if name not in named and name[0] not in "!-"
    ]


def load_study(
    study: StudyOptions, model: ModelOptions, labels: Sequence[str | None] = (), **roles: Any
) -> Dataset:
    """Read and match the files, and say who was left out.

    `labels` names further columns to keep for each subject, such as blocks for permutations.
    `roles` are further keywords of `load_dataset`, such as the column of `weights`.
    """
    sources = sources_of(study)
    if not sources and not (study.predictors or study.exclude):
        raise ValueError(
            "Give the predictors: files (--x), or columns of the table (--predictors)."
        )
    data = load_dataset(
        sources[0] if sources else None,
        study.y,
        more_x=sources[1:],
        targets=split_list(study.targets) or None,
        predictors=split_list(study.predictors) or None,
        exclude=split_list(study.exclude),
        id_column=study.id_column,
        x_id_column=study.x_id_column,
        x_ids=study.x_ids,
        labels=[name for name in (study.groups, study.by, *labels) if name],
        missing_predictors=study.missing_predictors,
        missing_outcomes=study.missing_outcomes or ("keep" if model.individual else "drop"),
        classify=study.classify,
        confounds=_confound_names(study),
        categorical=split_list(study.categorical),
        **roles,
        **reading_options(study),
    )
    _print_notes(data, model)
    return data


def tell_of_dropped(data: Dataset) -> None:
    """Say how many subjects were left out for each reason, with some of their IDs."""
    for reason, ids in data.dropped.groupby("reason", sort=False)["id"]:
        examples = ", ".join(ids[:_MAX_IDS_SHOWN])
        if len(ids) > _MAX_IDS_SHOWN:
            examples += ", ..."
        tell(f"Left out {len(ids)} ({reason}): {examples}")


def _print_notes(data: Dataset, model: ModelOptions) -> None:
    """Say how the files were read and who was left out, and point to options that may help."""
    for note in data.notes:
        tell(note)
    tell_of_dropped(data)
    if not data.has_classes:
        for name in data.Y.columns[data.Y.nunique() == 2]:
            tell(f"{name} has two values, and is regressed. To classify it, add --classify.")
    has_several_sources = data.source_of is not None
    if has_several_sources and not (model.stack or model.block or model.block_weights):
        tell(
            "Each source counts equally, whether it predicts or not. --stack weighs them by their "
            "held-out predictions, and reports what each adds."
        )
