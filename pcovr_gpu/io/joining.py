"""Read the sources' values for the subjects who are kept, and join them into one data set.

A source is one set of predictors, such as the connectomes. A `Side` describes the rows of a source
or of the table of subjects, and a `Pairing` matches the rows of the two. In a pairing, `ours` is
where the source has its IDs, and `theirs` is where the table has them.
"""

import itertools
from dataclasses import replace

import numpy as np

from pcovr_gpu.io.codes import warn_of_codes
from pcovr_gpu.io.dataset import Dataset, dropped_table
from pcovr_gpu.io.matching import Matched, describe_scans
from pcovr_gpu.io.predictors import (
    OpenSource,
    Predictors,
)
from pcovr_gpu.io.reading import choose_in_sources, records_of
from pcovr_gpu.io.sources import (
    SourceEntry,
    group_by_name,
    side_by_side,
)
from pcovr_gpu.io.subjects import (
    ONE_TABLE_ADVICE,
    Pairing,
    Phenotypes,
    Side,
    named_columns,
    not_in_table,
    without_predictors,
)
from pcovr_gpu.solver.data import is_float16

_MAX_NAMED_REASONS = 3  # If no subject is left, the error counts only the commonest reasons.


def join_sources(
    entries: list[SourceEntry],
    matched: Matched,
    phenotypes: Phenotypes,
    reasons: dict[int, str],
    selection: str,
) -> Dataset:
    """The data set of the subjects who are in every source and have no reason to be dropped.

    Each source has an item in `entries`. `reasons` says why some of the `matched` rows are dropped.
    `selection` is the condition, in words, by which the rows of the table were picked.
    """
    side, opened, pairings = matched.side, matched.opened, matched.pairings
    ids = _subject_names(pairings[0], opened[0].side, side)
    titles = [entry.record.title for entry in entries]
    reasons |= without_predictors(titles, pairings)
    dropped = not_in_table(titles, [source.side for source in opened], pairings, selection)
    dropped += [(ids[i], reason) for i, reason in sorted(reasons.items())]
    kept_rows = [i for i in range(side.n_rows) if i not in reasons]
    if not kept_rows:
        _refuse_sources_of_other_subjects(opened, pairings)
        counts = dropped_table(dropped)["reason"].value_counts().head(_MAX_NAMED_REASONS).to_dict()
        raise ValueError(
            f"No subject is left: {counts}. Choose fewer outcomes (--targets), or check the IDs."
        )
    sources = []
    for source, pairing in zip(opened, pairings, strict=True):
        taken_columns = source.key_columns(pairing.ours) | _columns_with_roles(
            source, side, phenotypes
        )
        rows_by_subject = [pairing.members[i] for i in kept_rows]
        sources.append(source.read_subjects(rows_by_subject, taken_columns))
        _refuse_outcomes_as_predictors(sources[-1], phenotypes)
    sources = choose_in_sources(entries, opened, sources)
    sources = [
        predictors.with_flaws_reported(
            [ids[i] for i in kept_rows], title if len(opened) > 1 else ""
        )
        for predictors, title in zip(sources, titles, strict=True)
    ]
    notes = []
    is_one_unnamed = len(entries) == 1 and bool(entries[0].record.file)
    for entry, predictors, pairing in zip(entries, sources, pairings, strict=True):
        heading = "Predictors" if is_one_unnamed else f"Predictors of {entry.record.name}"
        notes += [f"{heading}: {predictors.description}. {pairing.note}".strip(), *predictors.notes]
    predictors_by_name = group_by_name(entries, sources)
    notes += _notes_on_widening(predictors_by_name)
    persons = sessions = None
    if side.sessions is not None:
        persons, sessions, note = describe_scans(side, kept_rows)
        notes.append(note)
    return replace(
        _dataset(predictors_by_name, phenotypes, kept_rows, [ids[i] for i in kept_rows]),
        dropped=dropped_table(dropped),
        notes=notes,
        persons=persons,
        sessions=sessions,
        selection=selection,
        diagonals=sources[0].diagonals,
        sources=records_of(entries, opened, sources),
    )


def _notes_on_widening(predictors_by_name: dict[str, Predictors]) -> list[str]:
    """Return a note if float16 sources must take a wider type to share an array with others."""
    wider = [name for name, source in predictors_by_name.items() if not is_float16(source.values)]
    if len(wider) in (0, len(predictors_by_name)):
        return []
    return [
        f"The predictors of float16 were copied into a wider type, to stand beside those of "
        f"{', '.join(wider)}. To save that room, pack every source with --dtype float16."
    ]


def _columns_with_roles(source: OpenSource, subjects: Side, phenotypes: Phenotypes) -> set[int]:
    """The columns of `source` that are outcomes, confounds, labels or IDs of the subjects."""
    table = source.side.table
    if source.is_subjects_table:
        return phenotypes.columns
    if table is None or subjects.table is None or table.path != subjects.table.path:
        return set()
    # The source is the file of the table of subjects, but was read with other options. Its columns
    # may be in other positions, so they are found by name.
    return named_columns(table, [subjects.table.names[j] for j in phenotypes.columns])


def _refuse_sources_of_other_subjects(opened: list[OpenSource], pairings: list[Pairing]) -> None:
    """Raise if two sources share no subject, as when each holds the rows of one site."""
    subjects = [{i for i, rows in enumerate(pairing.members) if rows} for pairing in pairings]
    for first, second in itertools.combinations(range(len(opened)), 2):
        if not subjects[first] & subjects[second]:
            raise ValueError(
                f"{opened[first].side.title} and {opened[second].side.title} have no subject in "
                f"common, but a subject must be in every source. {ONE_TABLE_ADVICE}"
            )


def _dataset(
    predictors_by_name: dict[str, Predictors],
    phenotypes: Phenotypes,
    kept_rows: list[int],
    ids: list[str],
) -> Dataset:
    """The sources side by side, with the outcomes and covariates of the table's `kept_rows`."""
    X, features, source_of = side_by_side(predictors_by_name)
    sources = list(predictors_by_name.values())
    outcomes, labels, confounds = (
        frame.iloc[kept_rows].reset_index(drop=True)
        for frame in (phenotypes.outcomes, phenotypes.labels, phenotypes.confounds)
    )
    for frame in (outcomes.select_dtypes("number"), confounds.select_dtypes("number")):
        warn_of_codes(frame.to_numpy(dtype=np.float64), list(frame.columns))
    warn_of_codes(X, features)
    return Dataset(
        X,
        outcomes,
        ids,
        features,
        features_are_named=all(source.names for source in sources),
        labels=labels,
        confounds=confounds if confounds.shape[1] else None,
        weights=phenotypes.weights.to_numpy()[kept_rows, 0]
        if phenotypes.weights.shape[1]
        else None,
        source_of=source_of if len(sources) > 1 else None,
        layouts={k: source.layout for k, source in enumerate(sources) if source.layout is not None},
        packs={k: source.pack for k, source in enumerate(sources) if source.pack is not None},
    )


def _subject_names(pairing: Pairing, predictors: Side, table: Side) -> list[str]:
    """A name for each row of the `table`: its own ID, or else the name of its `predictors`."""
    names = table.row_names(pairing.theirs)
    if pairing.theirs is not None:
        return names
    labels = [None] * predictors.n_rows if pairing.ours is None else pairing.ours.labels
    numbers = predictors.row_numbers
    return [
        (labels[rows[0]] or f"row {numbers[rows[0]]}") if rows else name
        for rows, name in zip(pairing.members, names, strict=True)
    ]


def _refuse_outcomes_as_predictors(source: Predictors, phenotypes: Phenotypes) -> None:
    """Raise if a predictor has the name of an outcome, which would then predict itself."""
    shared = sorted(set(source.names or ()) & set(phenotypes.outcomes.columns))
    if shared:
        raise ValueError(
            f"The outcome {shared[0]!r} is also a predictor. Choose the predictors (--predictors)."
        )
