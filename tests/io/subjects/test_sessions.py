"""Files and rows join by subject and session, in each of the layouts that studies have."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu import DataWarning
from pcovr_gpu.io import load_dataset, read_connectomes, write_pack

SCANS = [(person, visit) for person in range(101, 109) for visit in (1, 2, 3)[: 1 + person % 3]]
TABLE = pd.DataFrame(SCANS, columns=["participant_id", "visit"])
TABLE["score"] = (10 * (TABLE["participant_id"] - 100) + TABLE["visit"]) / 100


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_scans(pattern, scans=TABLE, added=0.0):
    """Each scan's first edge is its score."""
    for person, visit, score in scans.itertuples(index=False):
        path = Path("x", pattern.format(person=person, visit=visit))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, np.where(np.eye(3), 1, score + added))


def write_table(table=TABLE, name="y.csv"):
    table.sample(frac=1, random_state=0).to_csv(name, index=False)
    return name


N_SCANS = len(SCANS)


def assert_joined(data, n_scans=N_SCANS):
    np.testing.assert_allclose(data.X[:, 0], data.Y["score"])
    assert len(set(data.ids)) == n_scans
    assert pd.crosstab(data.persons, data.Y["score"] * 100 // 10).gt(0).sum().eq(1).all()
    assert len(set(data.persons)) == 8
    assert len(set(data.sessions)) == 3


@pytest.mark.parametrize("spelling", ["ses-{}", "{}", "ses-0{}", "Session {}"])
@pytest.mark.parametrize(
    "pattern", ["sub-{person}_ses-{visit}_conn.txt", "sub-{person}/ses-0{visit}/func/conn.txt"]
)
def test_bids_names_need_no_option(pattern, spelling):
    write_scans(pattern)
    table = TABLE.assign(session_id=TABLE["visit"].map(spelling.format)).drop(columns="visit")
    data = load_dataset("x", write_table(table))
    assert_joined(data)
    assert list(data.Y) == ["score"]


@pytest.mark.parametrize(
    "pattern",
    [
        "sub-{person}_ses-{visit}.txt",
        "{person}_visit{visit}.txt",
        "T{visit}/{person}/conn_aal3.txt",
    ],
)
def test_a_named_column_is_found_in_any_file_name(pattern):
    write_scans(pattern)
    with pytest.raises(ValueError, match="keep them all with --session visit"):
        load_dataset("x", write_table(), targets=["score"])
    assert_joined(load_dataset("x", "y.csv", session="visit"))


def test_tables_arrays_and_packs_join_alike():
    edges = TABLE.rename(columns={"score": "edge"}).assign(other=np.sin(range(len(TABLE))))
    edges.to_csv("x.csv", index=False)
    np.savez("x.npz", X=edges[["edge", "other"]], id=TABLE["participant_id"], visit=TABLE["visit"])
    np.save("x.npy", edges[["edge", "other"]])
    TABLE[["participant_id", "visit"]].to_csv("ids.csv", index=False)
    Path("ids.txt").write_text("\n".join(f"sub-{person}_ses-{visit}" for person, visit in SCANS))
    write_scans("sub-{person}_ses-{visit}.txt")
    write_pack("x", Path("pack"), {}, lambda _: None, n_processes=1)
    write_pack("x.csv", Path("table_pack"), {}, lambda _: None, n_processes=1)
    sources = [(name, None) for name in ("x.csv", "x.npz", "pack", "table_pack")]
    for x, ids in [*sources, ("x.npy", "ids.csv"), ("x.npy", "ids.txt")]:
        assert_joined(load_dataset(x, write_table(), session="visit", x_ids=ids))
    both = write_table(TABLE.assign(edge=TABLE["score"]))
    assert_joined(load_dataset(None, both, targets=["score"], session="visit"))


@pytest.mark.parametrize("order", [1, -1])
def test_what_is_known_once_a_person_serves_each_scan(order):
    write_scans("sub-{person}_ses-{visit}.txt")
    persons = pd.DataFrame({"participant_id": range(101, 109), "iq": np.arange(8) ** 2 + 0.5})
    tables = [write_table(TABLE), write_table(persons, "participants.csv")][::order]
    anatomy = write_table(persons.rename(columns={"iq": "volume"}), "anatomy.csv")
    data = load_dataset("x", tables, more_x=[anatomy], session="visit")
    assert_joined(data)
    expected = (data.persons.astype(int) - 101) ** 2 + 0.5
    assert list(data.Y["iq"]) == list(data.X[:, -1]) == list(expected)
    alone = load_dataset("x", "participants.csv")
    assert list(alone.Y["iq"]) == list((alone.X[:, 0] * 100 // 10 - 1) ** 2 + 0.5)
    assert len(alone.ids) == len(SCANS)


def test_scans_without_a_partner_are_listed_by_session():
    write_scans("sub-{person}_ses-{visit}.txt", TABLE.drop(index=1))
    data = load_dataset("x", write_table(TABLE.drop(index=2)), session="visit")
    assert_joined(data, len(SCANS) - 2)
    assert dict(data.dropped.to_numpy()) == {
        "sub-101_ses-3": "has predictors, but is not in the table",
        "101_ses-2": "in the table, but has no predictors",
    }


def test_runs_are_averaged_within_a_session_only_if_the_table_has_sessions():
    for run, added in ((1, -0.05), (2, 0.05)):
        write_scans(f"sub-{{person}}_ses-{{visit}}_run-{run}.txt", added=added)
    with pytest.raises(ValueError, match=r"sub-10\d_ses-1 has 2 files"):
        load_dataset("x", write_table(), session="visit")
    assert_joined(load_dataset("x", "y.csv", session="visit", average_runs=True))
    first_visits = write_table(TABLE[TABLE["visit"] == 1].drop(columns="visit"))
    with pytest.warns(DataWarning, match="averaged different sessions"):
        assert load_dataset("x", first_visits, average_runs=True).persons is None
    with pytest.warns(DataWarning, match="averaged different sessions"):
        read_connectomes("x", average_runs=True)


def test_what_is_ambiguous_is_refused():
    write_scans("sub-{person}_ses-{visit}.txt")
    with pytest.raises(ValueError, match="No subject has the same session in both"):
        load_dataset(
            "x",
            write_table(TABLE.assign(visit=TABLE["visit"].map("week {}".format))),
            session="visit",
        )
    with pytest.raises(ValueError, match="'101_ses-1' and '101_ses-1'"):
        load_dataset("x", write_table(pd.concat([TABLE, TABLE[:1]])), session="visit")
    with pytest.raises(ValueError, match="Duplicate ID"):  # One visit's row must not serve all.
        load_dataset("x", write_table(), where={"visit": 1})
    with pytest.raises(ValueError, match="visits"):
        load_dataset("x", "y.csv", session="visits")


def test_ids_that_name_a_session_are_pointed_out():
    table = pd.DataFrame({"id": [f"sub-{person}_ses-{visit}" for person, visit in SCANS]})
    name = write_table(table.assign(score=TABLE["score"], edge=TABLE["score"]))
    with pytest.warns(DataWarning, match="add --session id"):
        assert load_dataset(None, name, targets=["score"]).persons is None
    assert_joined(load_dataset(None, name, targets=["score"], session="id"))


@pytest.mark.parametrize(
    ("scanned", "options", "n_clashes"),
    [
        ("visit == 2", {"where": {"session": 1}}, 5),
        ("visit == 1", {"where": {"session": 1}}, 0),
        ("visit < 3", {"where": {"session": 1}, "average_runs": True}, 5),
    ],
)
def test_a_join_by_subject_alone_warns_if_the_sessions_differ(scanned, options, n_clashes, recwarn):
    write_scans("sub-{person}_ses-0{visit}.txt", TABLE.query(scanned))
    table = write_table(TABLE.rename(columns={"visit": "session"}))
    data = load_dataset("x", table, targets=["score"], **options)
    assert np.sum(~np.isclose(data.X[:, 0], data.Y["score"])) == n_clashes
    said = [str(each.message) for each in recwarn if "sessions were joined" in str(each.message)]
    assert [f"for {n_clashes} of the subjects" in text for text in said] == [True] * bool(n_clashes)
