"""Recognise results by their content, in a folder that has no record of what pcovr wrote.

The record is a hidden file, so a copy of a folder may lack it, as do folders of the first releases.
A file that is not recognised counts as the user's, and is never replaced.
"""

import csv
import itertools
import json
import re
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import tomli_w

from pcovr_gpu.cli.options import MARK
from pcovr_gpu.io import load_metadata

PREDICTIONS = "predictions.csv"
# The name of a component's column, such as "component 1" or "age: component 1".
_COMPONENT_COLUMN = r'"?(.*: )?component \d'
# How the first line of each table starts, as a regular expression.
_HEADER_PATTERNS = {
    "accuracy": "outcome,(r2,r,rmse|auc,balanced_accuracy),",
    "accuracy_by_block": "outcome,block,weight,alone,",
    "accuracy_by_label": "label,outcome,n,",
    "accuracy_intervals": "outcome,measure,estimate,lower,upper",
    "accuracy_within": "within,outcome,",
    "baseline": "outcome,baseline_(r2|auc),difference,",
    "block_weights": "outcome,block,n_features,weight",
    "bootstrap": "outcome,feature,coef_estimate,",
    "bootstrap_loadings": "feature,component,estimate,standard_error,",
    "classes": "class,n,auc,",
    "component_correlations": f"feature,{_COMPONENT_COLUMN}",
    "confound_coefficients": "outcome,confound,mean,coefficient",
    "confusion": 'observed,"?predicted: ',
    "cv_curve": ".*mean_loss,standard_error",
    "distances": "id,.*score_distance",
    "dropped": "id,reason$",
    "folds": "repeat,fold,outcome,n_test,",
    "held_out_components": "component,outcome,r,lower,upper,verdict",
    "loadings": f"feature(,{_COMPONENT_COLUMN}|$)",
    "network_patterns": "outcome,set,n_features,pattern",
    "outcome_loadings": f"outcome(,{_COMPONENT_COLUMN}|$)",
    "patterns": "outcome,feature,pattern",
    "permutation": "outcome,.*p_value,corrected_p_value",
    "predictions": "(repeat,fold,)?id,outcome,observed,predicted",
    "reliability": "kind,name,reliability,",
    "replication": "outcome,calibration_r2,",
    "resemblance": "source,correlation_of_means,",
    "scores": f"id(,{_COMPONENT_COLUMN}|$)",
    "settings": "repeat,fold,outcome,",
    "subject_signatures": "id,signature 1,",
    "weights": f"feature(,{_COMPONENT_COLUMN}|$)",
}
_MAX_HEADER_CHARACTERS = 1_000_000  # A huge file without line breaks is not read to its end.
_ROWS_TO_READ = 20  # This many rows of a table show whether its numbers were computed.
_MIN_COMPUTED_DIGITS = 12  # A computed number has about 17 digits, and a typed one far fewer.
# A study file is written straight after the report. One that is younger may have been edited.
_MAX_SECONDS_AFTER_REPORT = 0.25


def recognise_results(folder: Path) -> list[str]:
    """List the names of the files in `folder` that `fit`, `evaluate` or `demo` wrote."""
    outcomes = _outcomes_in_summary(folder / "summary.json")
    if outcomes is None:
        return []
    names = ["summary.json"]
    for table, header in _HEADER_PATTERNS.items():
        if re.match(header, _first_line(folder / f"{table}.csv")):
            names.append(f"{table}.csv")
    # These two tables have no fixed header: their columns are named after the outcomes.
    for name, n_label_columns in (("coefficients.csv", 1), ("null.csv", 0)):
        rows = _first_rows(folder / name)
        if rows and _are_named_after(rows[0][n_label_columns:], outcomes) and _look_computed(rows):
            names.append(name)
    if _is_table_of_new_subjects(folder / PREDICTIONS, outcomes):
        names.append(PREDICTIONS)
    with suppress(OSError):
        if re.search(rb"pcovr_gpu \d", (folder / "report.html").read_bytes()):
            names.append("report.html")
    with suppress(OSError, ValueError):
        load_metadata(folder / "model.npz")
        names.append("model.npz")
    study_names = ("study.toml", "study-as-run.toml")
    return names + [name for name in study_names if _is_unedited_study(folder / name)]


def recognise_predictions(folder: Path, outcomes: Sequence[str]) -> list[str]:
    """Return ['predictions.csv'] if pcovr wrote that file in `folder`, and otherwise nothing.

    It may come from a fit, or from `pcovr predict` with a model of these `outcomes`.
    """
    is_from_predict = _is_table_of_new_subjects(folder / PREDICTIONS, outcomes)
    return [PREDICTIONS] if is_from_predict or PREDICTIONS in recognise_results(folder) else []


def _outcomes_in_summary(path: Path) -> list[str] | None:
    """Read the outcomes' names from a summary.json, or return None if pcovr did not write it."""
    try:
        summary = json.loads(path.read_bytes())
        if "pcovr_gpu" in summary["versions"] and "n_samples" in summary:
            return [str(name) for name in summary["targets"]]
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        pass
    return None


def _is_table_of_new_subjects(path: Path, outcomes: Sequence[str]) -> bool:
    """Whether the file looks like what `pcovr predict` writes for a model of these `outcomes`."""
    rows = _first_rows(path)
    if not rows or rows[0][:1] != ["id"]:
        return False
    has_classes = rows[0][-1].startswith("probability: ")
    return (has_classes or _are_named_after(rows[0][1:], outcomes)) and _look_computed(rows)


def _are_named_after(columns: Sequence[str], outcomes: Sequence[str]) -> bool:
    """Whether each column's name starts with an outcome's, as in age, age_lower or group: a."""
    # An apostrophe may have been added, to keep a spreadsheet from running a name as a formula.
    outcome_stems = tuple(name.replace("'", "").partition(": ")[0] for name in outcomes)
    return bool(columns) and all(
        name.replace("'", "").startswith(outcome_stems) for name in columns
    )


def _look_computed(rows: list[list[str]]) -> bool:
    """Whether at least half of the numbers in the last column have full precision.

    Empty cells, zeros and ones do not count, since they are short even when they are computed.
    """
    cells = [row[-1] for row in rows[1:] if row and row[-1] not in ("", "0.0", "-0.0", "1.0")]
    n_full_precision = sum(len(re.sub(r"\D", "", cell)) >= _MIN_COMPUTED_DIGITS for cell in cells)
    return len(rows) > 1 and 2 * n_full_precision >= len(cells)


def _is_unedited_study(path: Path) -> bool:
    """Whether pcovr wrote this study file, and neither its text nor its time shows an edit."""
    try:
        first_line, _, rest = path.read_text(encoding="utf-8").partition("\n")
        delay = path.stat().st_mtime - (path.parent / "report.html").stat().st_mtime
        # Comments, and a layout of the user's own, do not survive reading and writing.
        is_as_written = first_line.startswith(MARK) and tomli_w.dumps(tomllib.loads(rest)) == rest
    except (OSError, ValueError, RecursionError):
        return False
    return is_as_written and delay <= _MAX_SECONDS_AFTER_REPORT


def _first_line(path: Path) -> str:
    """Read a file's first line, or return "" if it is unreadable or another program saved it.

    pcovr ends lines with a line feed alone, so a carriage return shows that another program did.
    """
    try:
        with path.open(encoding="utf-8", newline="") as file:
            line = file.readline(_MAX_HEADER_CHARACTERS)
    except (OSError, ValueError):
        return ""
    return "" if line.endswith("\r\n") else line


def _first_rows(path: Path) -> list[list[str]]:
    """Read the header and the first rows of a CSV file, or none if pcovr cannot have written it."""
    if not _first_line(path):
        return []
    try:
        with path.open(encoding="utf-8", newline="") as file:
            return list(itertools.islice(csv.reader(file), _ROWS_TO_READ))
    except (ValueError, csv.Error):
        return []
