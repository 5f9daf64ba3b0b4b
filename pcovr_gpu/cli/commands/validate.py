"""`pcovr validate`: score a stored model on a new cohort, and write tables and a report."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import typer
from sklearn.base import is_classifier

from pcovr_gpu.cli.applying import (
    SIGNATURES,
    StoredModel,
    columns_by_source,
    read_new_subjects,
    read_result,
    refuse_training_subjects,
)
from pcovr_gpu.cli.commands.results import (
    add_figures,
    open_results,
    print_accuracy,
    write_tables_and_report,
)
from pcovr_gpu.cli.options import CohortOptions, IntervalOptions, OutputOptions, ValidationOptions
from pcovr_gpu.cli.terminal import collected_warnings, tell
from pcovr_gpu.cli.translate import (
    check_permutations,
    entries_of,
    input_files,
    labels_for_accuracy,
    tell_of_dropped,
    warn_of_idle,
)
from pcovr_gpu.comma_lists import split_list
from pcovr_gpu.estimators.checks import check_positive, label_of, level_key
from pcovr_gpu.inference.cohorts import Cohort, validate_cohort
from pcovr_gpu.io import Dataset, NewSubjects, Roles, TableOfNewSubjects, read_cohort
from pcovr_gpu.io.tables import Table, name_key
from pcovr_gpu.report import Analysis


def run(
    model: Path,
    files: CohortOptions,
    output: OutputOptions,
    wanted: ValidationOptions,
    intervals: IntervalOptions,
) -> None:
    """Read the new cohort, score the stored `model` on it, and write the results."""
    stored = StoredModel.open(model)
    if (output.out / "model.npz").exists():
        raise ValueError(f"{output.out} holds a fit's results. Give the validation another --out.")
    if not entries_of(files):
        files = replace(files, x=[str(files.y[0])])
    folder = _results_folder(stored.path)
    with (
        open_results(output, lambda: [stored.path, *input_files(files)]) as destination,
        collected_warnings() as warned,
    ):
        check_permutations(wanted, files.groups)
        if files.confounds and not wanted.n_permutations:
            warn_of_idle("confounds", "they are for the p-values, and there are no --permutations")
        errors, rule = stored.intervals(intervals, by_default=True)
        new, data = _read_cohort(stored, files, wanted)
        warned.data = data
        note = "Only the model was given, so the subjects were not compared with the training ones."
        if folder is not None:
            note = refuse_training_subjects(folder, stored, data)
        tell(note)
        classes = getattr(stored.fitted, "classes_", None)
        cohort = Cohort(
            X=data.X,
            y=data.Y,
            groups=data.labels.get(files.groups),
            persons=data.persons,
            sessions=data.sessions,
            confounds=data.confounds,
            blocks=data.labels.get(wanted.exchange_blocks),
            exchange=wanted.exchange,
            n_permutations=wanted.n_permutations,
            seed=wanted.random_state,
            sources=columns_by_source(new),
            features=stored.features,
        )
        positive = check_positive(
            files.positive or stored.metadata.get("positive"), classes, "--positive"
        )
        result = validate_cohort(stored.fitted, cohort, errors, rule, wanted.confidence, positive)
        analysis = Analysis(
            replace(data, notes=[*data.notes, note]),
            stored.fitted,
            result,
            embedding=stored.embeddings,
            groups=cohort.groups,
            labels=labels_for_accuracy(data, files.by, files.groups),
            cross_validated=_cross_validated(folder, stored, result.targets),
            warnings=warned.messages,
        )
        write_tables_and_report(analysis, destination.scratch)
        add_figures(analysis, destination, output.figures)
        destination.commit()
    typer.echo(f"{analysis.sample}, {len(data.features):,} predictors")
    print_accuracy(analysis)
    typer.echo(f"Report: {output.out / 'report.html'}")


def _results_folder(model_path: Path) -> Path | None:
    """Return the folder of the fit that wrote this model, or None if the file stands alone."""
    folder = model_path.parent
    has_results = any((folder / name).is_file() for name in (SIGNATURES, "summary.json"))
    return folder if model_path.name == "model.npz" and has_results else None


def _read_cohort(
    stored: StoredModel, files: CohortOptions, wanted: ValidationOptions
) -> tuple[NewSubjects, Dataset]:
    """Read the subjects who can be scored. The data set has X as the estimator takes it."""
    labels = [name for name in (files.groups, files.by, wanted.exchange_blocks) if name]
    targets, confounds = split_list(files.targets), split_list(files.confounds)

    def read(new: NewSubjects, table: TableOfNewSubjects | None) -> tuple[NewSubjects, Dataset]:
        assert table is not None
        roles = Roles(
            targets=targets or _outcomes_in(table.table, stored.outcomes),
            classify=is_classifier(stored.fitted),
            labels=labels,
            model_confounds=stored.is_categorical,
            confounds=confounds,
            categorical=split_list(files.categorical),
            drops_incomplete=files.missing_predictors == "drop-subjects",
        )
        return read_cohort(new, table, roles)

    measures = [*(targets or stored.outcomes), *stored.is_categorical, *confounds]
    _, (new, data) = read_new_subjects(
        stored.metadata, files, files.y, stored.features, measures, read
    )
    for note in data.notes[len(new.notes) :]:
        tell(note)
    tell_of_dropped(data)
    X = stored.prepare(new, "Leave them out (--missing-predictors drop-subjects)")
    features = stored.features or [f"column {j + 1}" for j in range(X.shape[1])]
    Y = _in_terms_of_model(data.Y, stored)
    if not targets and (absent := [name for name in stored.outcomes if name not in Y]):
        tell(f"The table has no values of {', '.join(absent)}, so only the rest are scored.")
    return new, replace(data, X=X, Y=Y, features=features)


def _outcomes_in(table: Table, outcomes: list[str]) -> list[str]:
    """Return those of the model's `outcomes` that the table has, or refuse a table with none."""
    present = [name for name in outcomes if table.has(name) and any(table.labels(table.find(name)))]
    if not present:
        raise ValueError(
            f"{table.path} has none of the model's outcomes ({', '.join(outcomes)}). If they have "
            "other names there, give those in the model's order (--targets)."
        )
    return present


def _in_terms_of_model(Y: pd.DataFrame, stored: StoredModel) -> pd.DataFrame:
    """Spell the names of the outcomes, and of any classes, as the model does."""
    spellings = {name_key(name): name for name in stored.outcomes}
    Y = Y.rename(columns=lambda name: spellings.get(name_key(name), name))
    if not is_classifier(stored.fitted):
        return Y

    def key_of(label: object) -> str:
        return name_key(level_key(label_of(label)))

    classes = {key_of(label): label for label in stored.fitted.classes_.tolist()}
    if unknown := [label for label in Y.iloc[:, 0] if key_of(label) not in classes]:
        raise ValueError(
            f"The new cohort has the class {unknown[0]!r}, but the model knows only "
            f"{list(classes.values())}. Spell the classes alike, or leave those subjects out."
        )
    return Y.map(lambda label: classes[key_of(label)])


def _cross_validated(
    folder: Path | None, stored: StoredModel, targets: list[str]
) -> pd.DataFrame | None:
    """Read the fit's held-out accuracy with its limits, under the new cohort's names `targets`."""
    if folder is None or not (folder / "accuracy.csv").is_file():
        return None
    table, metric = (
        read_result(folder / "accuracy.csv"),
        "auc" if is_classifier(stored.fitted) else "r2",
    )
    table = table.rename(columns={f"{metric}_lower": "lower", f"{metric}_upper": "upper"})
    table = table.reindex(columns=["outcome", metric, "lower", "upper"])
    if len(table) == len(targets) and set(table["outcome"]) != set(targets):
        return table.assign(outcome=targets)  # Outcomes of other names were paired in order.
    return table
