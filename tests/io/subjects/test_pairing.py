import warnings
from collections import Counter
from functools import partial

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

from pcovr_gpu import DataWarning
from pcovr_gpu.io import load_dataset
from pcovr_gpu.io.subjects.pairing import pair_rows
from pcovr_gpu.io.subjects.places import Place, Side
from tests.support import assert_close


def paired(ours, theirs):
    sides = (Side("a side", len(ids), [Place("IDs", ids, True)]) for ids in (ours, theirs))
    return {i: j for j, rows in enumerate(pair_rows(*sides).members) for i in rows}


@pytest.mark.parametrize(
    ("ours", "theirs", "pairs"),
    [
        (["sub-01", "sub-10"], ["10", "1.0"], {0: 1, 1: 0}),
        (["Pitt_0050003_rois", "UM_1_0050297_rois"], ["50297", "50003"], {0: 1, 1: 0}),
        (["Pitt_0050003_rois", "Pitt_0050004_rois"], ["PITT_0050004", "none", "none"], {1: 0}),
        (["50003", "50297"], ["UM_1_0050297", "Pitt_0050003"], {0: 1, 1: 0}),
        (["ab/conn", "cd/conn"], ["CD", "AB"], {0: 1, 1: 0}),
        (["s5_run1", "s6_run1"], ["1", "6"], {1: 1}),
        (["sub-NDARINV0A", "sub-NDARINV00A"], ["NDAR_INV00A", "NDAR_INV0A"], {0: 1, 1: 0}),
        (["sub-10001", "sub-10002"], ["10-002", "10-001"], {0: 1, 1: 0}),
        (["1.10", "1.1"], ["1.1", "1.10"], {0: 1, 1: 0}),
        (["a_x_mat", "b_y_mat", "c_mat", "Average"], ["c", "b_y", "a_x"], {0: 2, 1: 1, 2: 0}),
    ],
)
def test_spellings_of_an_id(ours, theirs, pairs):
    assert paired(ours, theirs) == pairs


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (["patient_01", "patient_02"], ["control_01", "control_02"], "No ID"),
        (["sub-1", "sub-2"], ["11", "12", None], "No ID"),
        (["1_scan_2", "2_scan_3", "3_scan_1"], ["1", "2", "3"], "ambiguous"),
    ],
)
def test_doubtful_ids_are_refused(ours, theirs, message):
    with pytest.raises(ValueError, match=message):
        paired(ours, theirs)


SPELLINGS = ["{}", "sub-{:04}", "{:06}", "Sub_{}", "{}.0"]
NAMES = ["RID", "f.eid", "participant_id", "SEQN", "pp", "Subject", "bids_id", "lh.aparc.thickness"]


def side_with_decoys(rng, numbers, values):
    """A shuffled table whose IDs have any name and spelling, among columns that look like IDs."""
    order, n, name = rng.permutation(len(numbers)), len(numbers), rng.choice(NAMES)
    spelling = rng.choice(SPELLINGS)
    decoys = {
        "record_id": np.arange(1, n + 1),
        "": np.arange(n),
        "rank": rng.permutation(n) + 1,
        "scan_no": rng.permutation(n) + 1,
        "zip": rng.choice(90_000, n, replace=False) + 10_000,
        "note": [f"seen {k}" for k in rng.permutation(n)],
    }
    table = {key: column for key, column in decoys.items() if rng.random() < 0.3}
    table |= {name: [spelling.format(k) for k in numbers[order]], values: numbers[order] + 0.5}
    return pd.DataFrame(table).iloc[:, rng.permutation(len(table))]


def test_the_pairing_is_right_or_the_user_is_told(tmp_path):
    outcomes = Counter()
    for seed in range(300):
        rng = np.random.default_rng(seed)
        numbers = rng.choice(rng.choice([20, 9000]), 20, replace=False) + 1
        side_with_decoys(rng, numbers, "item").to_csv(tmp_path / "x.csv", index=False)
        side_with_decoys(rng, numbers, "score").to_csv(tmp_path / "y.csv", index=False)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                data = load_dataset(
                    tmp_path / "x.csv", tmp_path / "y.csv", targets="score", predictors="item"
                )
            except ValueError:
                outcomes[numbers.max() > 20, "refused"] += 1
                continue
        is_right = len(data.ids) == 20 and np.array_equal(data.X, data.Y)
        assert is_right or seen, seed
        outcomes[numbers.max() > 20, "right" if is_right else "warned"] += 1
    # Refusing everything would pass too. Some decoys claim to be IDs, so some refusals are right.
    assert outcomes[True, "right"] > 4 * outcomes[True, "refused"]


@pytest.fixture
def files(tmp_path):
    def write(table, names=("sub-01", "sub-02", "sub-03", "sub-04", "sub-05")):
        (tmp_path / "x").mkdir()
        for k, name in enumerate(names, start=1):
            np.savetxt(tmp_path / "x" / f"{name}.txt", np.full((3, 3), k + 0.5))
        pd.DataFrame(table).to_csv(tmp_path / "y.csv", index=False)
        return partial(load_dataset, tmp_path / "x", tmp_path / "y.csv")

    return write


def test_exact_names_beat_a_counter_which_is_then_named(files):
    order = [3, 5, 1, 2, 4]
    load = files(
        {"record_id": range(1, 6), "mri": [f"sub-0{k}" for k in order], "y": np.add(order, 0.5)}
    )
    with pytest.warns(DataWarning, match="'record_id' left out of the outcomes"):
        data = load()
    assert_close(data.X[:, :1], data.Y)


def test_a_stray_file_is_not_even_read(files, tmp_path):
    load = files({"id": ["a_1", "b_x_2", "c_3"], "y": [1, 2, 3]}, ["a_1_fc", "b_x_2_fc", "c_3_fc"])
    (tmp_path / "x" / "Regions.txt").write_text("left\nright\n")
    assert list(load(targets="y").dropped["id"]) == ["Regions"]


def test_mixed_files_are_pointed_out(files):
    load = files({"id": [1, 2], "y": [1.5, 2]}, ["sub-1_task-rest", "sub-2_task-nback"])
    with pytest.warns(DataWarning, match=r"differ in task \(rest: 1, nback: 1\)"):
        load()


@pytest.mark.parametrize("stem", ["sub-{}_run-{}", "10{}07_REST{}"])
def test_runs_are_averaged_on_request(files, stem):
    ids = [1, 2] if "sub" in stem else [10107, 10207]
    load = files({"id": ids, "y": [1.5, 2]}, [stem.format(*each) for each in ("11", "12", "21")])
    with pytest.raises(ValueError, match="--average-runs"):
        load()
    assert load(average_runs=True).X[:, 0].tolist() == [2, 3.5]


def test_a_long_table_needs_a_visit(files):
    load = files({"id": [1, 1, 2, 2], "y": [1.5, 7, 2.5, 9], "visit": ["Base", "end"] * 2})
    with pytest.raises(ValueError, match="--where visit=Base"):
        load(targets="y")
    assert load(where={"visit": "base"}).Y["y"].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="holds values Base, end"):
        load(where={"visit": "middle"})


def test_row_order_is_never_used_once_an_id_was_named(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(3, 2))
    (tmp_path / "y.csv").write_text("id,y\nb,1\na,2\nc,4\n")
    with pytest.raises(ValueError, match="IDs were named"):
        load_dataset(tmp_path / "x.npy", tmp_path / "y.csv", id_column="id")


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_ids_beside_an_array_are_found_under_any_name(tmp_path, suffix):
    path, values = tmp_path / f"x.{suffix}", np.arange(8.0).reshape(4, 2)
    contents = {"fc": values, "RID": np.array([811, 240, 577, 36]), "sex": np.array([1, 2, 1, 2])}
    write_variables(path, contents)
    (tmp_path / "y.csv").write_text("code,y\n36,6\n577,4\n811,0\n240,2\n")
    for options in ({}, {"id_column": "code", "x_id_column": "RID"}):
        data = load_dataset(path, tmp_path / "y.csv", targets="y", **options)
        assert_close(data.X[:, :1], data.Y)


def write_variables(path, contents):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(contents)
    else:
        {".npz": lambda p, c: np.savez(p, **c), ".mat": scipy.io.savemat}[path.suffix](
            path, contents
        )
