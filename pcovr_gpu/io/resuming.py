"""The array of a pack while it is filled, from which an interrupted run can go on.

A pack is a folder that holds all subjects' predictors as one array, which is written in batches of
rows. If the values are rounded to a narrower type, sums over each column are kept as well, from
which the rounding error is later computed.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.io.batches import Batch
from pcovr_gpu.io.connectomes import Flaws
from pcovr_gpu.io.pack import EDGES, ColumnSums, checksum_of_rows

_PROGRESS = "done.json"  # It lists the batches that are in the array.
_SUMS = "sums"  # Under this key, the progress says where the sums of rounding errors are.


class UnfinishedArray:
    """An array in `folder`, with a record of the batches that have been written into it.

    It goes on from what an interrupted run left there, if that run had the same `settings`.
    """

    def __init__(self, folder: Path, settings: str, about_array: Mapping[str, Any]) -> None:
        self.folder, self.path = folder, folder / EDGES
        # `self.progress` holds the settings, and an entry for each written batch by its first row.
        shape, dtype = about_array["shape"], about_array["dtype"]
        try:
            self.progress = dict(json.loads((folder / _PROGRESS).read_text(encoding="utf-8")))
            can_go_on = self.progress["settings"] == settings and self._mapped().shape == shape
        except Exception:  # A kill or a full disk can leave any kind of damage, so start anew.
            can_go_on = False
        if not can_go_on:
            folder.mkdir(exist_ok=True)
            self.progress = {"settings": settings}
            self._save_progress()
            np.lib.format.open_memmap(self.path, "w+", dtype, shape).flush()

    def has(self, batch: Batch) -> bool:
        """Whether the batch is there whole, and its files have not changed since."""
        entry = self.progress.get(str(batch.rows.start))
        if not isinstance(entry, dict) or entry.get("files") != digest_of_files(batch.files):
            return False
        try:
            self.flaws_of(batch)
        except (OSError, ValueError):
            return False
        return entry.get("checksum") == checksum_of_rows(self._mapped()[batch.rows])

    def remaining(self, batches: Sequence[Batch]) -> list[Batch]:
        """List the `batches` that are still to be written.

        The sums of rounding errors are kept for all batches together, since separate sums for each
        batch would take much room. So if a batch that went into the sums is outdated, all batches
        are written again.
        """
        remaining = [batch for batch in batches if not self.has(batch)]
        is_outdated = any(str(batch.rows.start) in self.progress for batch in remaining)
        if _SUMS in self.progress and (is_outdated or self.sums() is None):
            self.progress = {"settings": self.progress["settings"]}
            self._save_progress()
            return list(batches)
        return remaining

    def add(
        self,
        batch: Batch,
        files_digest: str,
        checksum: str,
        flaws: Flaws | None,
        sums: ColumnSums | None,
    ) -> None:
        """Record that a worker has written this batch. It has `sums` if its values were rounded."""
        if sums is not None:
            self._add_sums(sums)
        self._path_of_flaws(batch).write_text(json.dumps(flaws), encoding="utf-8")
        self.progress[str(batch.rows.start)] = {"files": files_digest, "checksum": checksum}
        self._save_progress()

    def checksum_of(self, batch: Batch) -> str:
        """Look up the checksum that was recorded when this batch was written."""
        return str(self.progress[str(batch.rows.start)]["checksum"])

    def flaws_of(self, batch: Batch) -> Flaws:
        """Read the flaws, such as regions of zeros, that were found in this batch's files."""
        flaws: Flaws = json.loads(self._path_of_flaws(batch).read_text(encoding="utf-8"))
        return flaws

    def sums(self) -> ColumnSums | None:
        """Read the sums of rounding errors over all written batches. None if they are not whole."""
        try:
            turn, checksum = self.progress[_SUMS]
            stored = np.load(self._path_of_sums(turn))
        except Exception:  # There are none yet, or they were damaged in any way.
            return None
        return ColumnSums(*stored) if checksum_of_rows(stored) == checksum else None

    def _add_sums(self, sums: ColumnSums) -> None:
        """Add one batch's `sums` to the totals. The new totals count once the progress is saved.

        The totals are written to two files in turn. If the run is killed while it writes one of
        them, the saved progress still names the other, which is whole.
        """
        turn = 0
        if _SUMS in self.progress:
            earlier = self.sums()
            if earlier is None:
                raise OSError(f"{self.folder} was altered during the run. Run it again.")
            sums, turn = earlier.joined(sums), 1 - self.progress[_SUMS][0]
        stored = np.array(sums)
        np.save(self._path_of_sums(turn), stored)
        self.progress[_SUMS] = [turn, checksum_of_rows(stored)]

    def _path_of_sums(self, turn: int) -> Path:
        return self.folder / f"rounding-{turn}.npy"

    def _path_of_flaws(self, batch: Batch) -> Path:
        """Name the file that holds a batch's flaws.

        They are kept out of the record of progress, since that is rewritten after every batch.
        """
        return self.folder / f"flaws-{batch.rows.start}.json"

    def _mapped(self) -> np.ndarray:
        return np.asarray(np.load(self.path, mmap_mode="r"))

    def _save_progress(self) -> None:
        """Replace the record of progress in one step, so that a kill cannot leave half of it."""
        (self.folder / "next").write_text(json.dumps(self.progress), encoding="utf-8")
        (self.folder / "next").replace(self.folder / _PROGRESS)


def digest_of_files(files: Sequence[Path]) -> str:
    """A text that changes when one of these files is replaced or written to."""
    states = [(file.resolve(), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return digest_of(states)


def digest_of(values: Sequence[Any]) -> str:
    """Hash these values into a short text that changes when any of them does."""
    return hashlib.blake2b(json.dumps(values, default=str).encode(), digest_size=12).hexdigest()
