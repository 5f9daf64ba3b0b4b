"""Write results so that text stays text, and a failed run leaves earlier results whole."""

import csv
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pcovr_gpu.solver import slices

_CHUNK = 1_000_000
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """UTF-8 CSV in which text that a spreadsheet would run gets a leading apostrophe."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")  # faster than pandas
        writer.writerow(map(_as_text, table.columns))
        for rows in slices(len(table), _CHUNK // table.shape[1]):
            writer.writerows(
                zip(*(_cells(column) for _, column in table.iloc[rows].items()), strict=True)
            )


def _cells(column: pd.Series) -> list[Any]:
    if pd.api.types.is_numeric_dtype(column) and not column.hasnans:
        return list(column.tolist())
    return ["" if pd.isna(cell) else _as_text(cell) for cell in column.tolist()]


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Where the list separator is a semicolon, a spreadsheet starts a new cell there.
    parts = re.split(r"(?<=[;\t\n])", cell.replace("\r", "\n"))
    return "".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in parts
    )


@contextmanager
def results_folder(folder: Path, names: Collection[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch folder whose files move to `folder` only if the block succeeds.

    `names` are all the files that such a run may write. Those of an earlier run go, so that none
    is taken for part of this one; other files in `folder` stay.
    """
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file, not a folder. Choose another --out.")
    if not overwrite and (present := sorted(name for name in names if (folder / name).exists())):
        raise FileExistsError(
            f"{folder} already holds results, such as {present[0]}. Pass --overwrite to replace "
            "them, or choose another --out."
        )
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".pcovr-", dir=folder))
    try:
        (scratch / "new").mkdir()
        yield scratch / "new"
        _swap(folder, scratch, names)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def _swap(folder: Path, scratch: Path, names: Collection[str]) -> None:
    moves = [(folder / name, scratch / name) for name in names if (folder / name).is_file()]
    moves += [(path, folder / path.name) for path in (scratch / "new").iterdir()]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
