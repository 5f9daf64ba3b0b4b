"""Repeated scans: whose scan each row is, and how whole persons trade outcomes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import TrainingData, as_dense, check_labels, parameters


def with_persons(data: TrainingData, persons: Any) -> TrainingData:
    """Add a user's `persons` (N,) to the data. Without other groups, each person is a group."""
    codes = check_labels(persons, len(data.y.values), "persons")
    if codes is None:
        return data
    if data.groups is None:
        return replace(data, persons=codes, groups=codes)
    is_in_other_group = data.groups != data.groups[first_rows(codes)][codes]
    if is_in_other_group.any():
        labels = np.asarray(parameters.on_host(as_dense(persons))).ravel().tolist()
        raise ValueError(
            f"The person {labels[np.argmax(is_in_other_group)]!r} has scans in several groups, so "
            "no fold can keep both the persons and the groups whole. If that is one person, give "
            "all their scans one group, or leave out the groups. If they are several, give each "
            "an ID of their own."
        )
    return replace(data, persons=codes)


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return the first row of each person or group, from `codes` (N,) that count from 0."""
    return np.unique(codes, return_index=True)[1]


def places_within(codes: np.ndarray, sessions: np.ndarray | None = None) -> np.ndarray:
    """Return each row's place (N,) among the rows of its person or group, counted from 0.

    The rows are ranked by any `sessions`, and then by their order in the data.
    """
    table = pd.DataFrame({"code": codes, "session": 0 if sessions is None else sessions})
    ranks = table.groupby("code")["session"].rank(method="first")
    return np.asarray(ranks, dtype=int) - 1


@dataclass(frozen=True, eq=False)
class Scans:
    """The layout of each person's rows, by which an exchange of persons becomes one of rows.

    Every scan has a slot within its person, and takes its outcomes from the same slot of the other
    person. If that person has fewer scans, their last one fills the slots that are left.
    """

    person_of: np.ndarray  # (N,)
    slot_of: np.ndarray  # (N,)
    rows: np.ndarray  # (persons, slots): the row that fills each slot

    @classmethod
    def of(cls, persons: np.ndarray, places: np.ndarray, strata: np.ndarray) -> "Scans":
        """Lay out the rows, from each one's person, place within that person, and stratum (N,).

        A stratum is a set of scans, such as one session, that may trade only with each other. Two
        persons who have the same set of strata get each stratum in the same slots.
        """
        table = pd.DataFrame({"person": persons, "place": places, "stratum": strata})
        own_stratum = np.asarray(table.groupby("person")["stratum"].rank("dense"), int) - 1
        rank = np.asarray(table.groupby(["person", "stratum"])["place"].rank("first"), int) - 1
        rows = np.full((persons.max() + 1, own_stratum.max() + 1, rank.max() + 1), -1)
        rows[persons, own_stratum, rank] = np.arange(len(persons))
        slot_of = own_stratum * rows.shape[2] + rank
        rows = rows.reshape(len(rows), -1)
        for slot in range(1, rows.shape[1]):
            rows[:, slot] = np.where(rows[:, slot] < 0, rows[:, slot - 1], rows[:, slot])
        return cls(persons, slot_of, rows)

    def order(self, person_order: np.ndarray) -> np.ndarray:
        """Return the row (N,) whose outcomes each row takes, if persons trade in this order."""
        return np.asarray(self.rows[person_order[self.person_of], self.slot_of])


def sets_by_person(codes: np.ndarray, persons: np.ndarray) -> np.ndarray:
    """Return a number for each person, equal for those whose rows have the same set of `codes`."""
    pairs = np.unique(np.column_stack([persons, codes]), axis=0)
    sets = np.split(pairs[:, 1], first_rows(pairs[:, 0])[1:])
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(own.tobytes(), len(numbers)) for own in sets])
