"""Read the files that the options name."""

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


def entries_of(files: FileOptions) -> list[Entry]:
    """Those of --x, or else of the study file. A shell expands a pattern into loose arguments."""
    entries: list[Any] = [split_name(text) for text in files.x or ()]
    if not files.more_files:
        return entries or getattr(getattr(files, "config", None), "entries", [])
    if len(entries) != 1 or not all(Path(name).is_file() for name in files.more_files):
        raise ValueError(
            f"Unexpected argument {files.more_files[0]!r}. Separate names by commas, and put "
            "patterns and names with spaces in quotes."
        )
    return [(entries[0][0], [entries[0][1], *files.more_files])]


def own_options(files: FileOptions, name: str | None) -> dict[str, Any]:
    """What the study file says of one source alone."""
    config = getattr(files, "config", None)
    return {} if config is None else dict(config.of_source(name))


def sources_of(files: PredictorOptions) -> list[Source | NamedSource]:
    entries = entries_of(files)
    unused = set(files.config.tables if files.config else ()) - {name for name, _ in entries}
    if unused and not files.x:
        raise ValueError(f"[source.{min(unused)}] names no files. Give it x = 'PATH'.")
    return [
        paths if name is None else NamedSource(name, paths, _of_source(own_options(files, name)))
        for name, paths in entries
    ]


def _of_source(own: dict[str, Any]) -> dict[str, Any]:
    ids = {name: own[name] for name in ("x_id_column", "x_ids") if name in own}
    columns = {name: split_list(own[name]) for name in ("predictors", "exclude") if name in own}
    return _reading(own) | ids | columns


def reading_options(files: FileOptions, name: str | None = None) -> dict[str, Any]:
    """The `ReadOptions` that were given: for all sources, or for the one of this `name`."""
    return _reading(vars(files) | own_options(files, name))


def _reading(options: dict[str, Any]) -> dict[str, Any]:
    given = {field.name: options.get(field.name) for field in fields(ReadOptions)}
    given["missing"] = _parse_codes(given["missing"] or ()) or None
    given["where"] = parse_conditions(given["where"] or ()) or None
    return {name: value for name, value in given.items() if value is not None}


def _parse_codes(texts: Sequence[str]) -> list[Any]:
    """The values of `--missing`, as codes for all columns and dicts of codes for some."""
    items: list[Any] = []
    for text in texts:
        columns, sign, codes = text.rpartition("=")
        if not sign or codes.count('"') % 2:  # Any such sign stands inside a quoted code.
            items += split_list(text)
        elif split_list(columns) and split_list(codes):
            items.append({columns: split_list(codes)})
        else:
            raise ValueError(
                f"--missing takes CODES or COLUMNS=CODES, but a side of {text!r} is empty."
            )
    return items


def parse_conditions(texts: Sequence[str]) -> dict[str, str]:
    """The values of `--where`, as the value that each column must have."""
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


def _confounds(study: StudyOptions) -> list[str]:
    """A curved confound need not be named twice. One that is not to be curved stays a confound."""
    named = split_list(study.confounds)
    return named + [
        name for name in split_list(study.curved) if name not in named and name[0] not in "!-"
    ]


def load_study(
    study: StudyOptions, model: ModelOptions, labels: Sequence[str | None] = (), **roles: Any
) -> Dataset:
    """Read and match the files, and say who was left out."""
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
        confounds=_confounds(study),
        categorical=split_list(study.categorical),
        **roles,
        **reading_options(study),
    )
    for note in data.notes:
        tell(note)
    for reason, ids in data.dropped.groupby("reason", sort=False)["id"]:
        tell(f"Left out {len(ids)} ({reason}): {', '.join(ids[:5])}{', ...' * (len(ids) > 5)}")
    for name in () if data.has_classes else data.Y.columns[data.Y.nunique() == 2]:
        tell(f"{name} has two values, and is regressed. To classify it, add --classify.")
    if data.source_of is not None and not (model.stack or model.block or model.block_weights):
        tell(
            "Each source counts equally, whether it predicts or not. --stack weighs them by their "
            "held-out predictions, and reports what each adds."
        )
    return data
