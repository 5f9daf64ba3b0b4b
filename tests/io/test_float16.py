"""The readers keep float16 as it is, and compute with it as with the same values in float32."""

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu.io import NamedSource, load_dataset, load_predictors, write_pack

IDS = [f"s{i:02}" for i in range(30)]
UPPER = np.triu_indices(20, 1)
# A sum of two of these overflows float16.
MATRICES = np.random.default_rng(0).uniform(33_000, 60_000, (30, 20, 20)).astype(np.float16)
SYMMETRIC = np.maximum(MATRICES, MATRICES.transpose(0, 2, 1))
EDGES = SYMMETRIC[:, *UPPER]
WITH_GAP = np.where(np.arange(EDGES.size).reshape(EDGES.shape) == 200, np.nan, EDGES)
WITH_DIAGONAL = np.where(np.eye(20, dtype=bool), 0, SYMMETRIC)[:, *np.triu_indices(20)]

# Each case has an array, its rows' IDs, options, and the type that float16 is to become.
CASES = {
    "reordered": (EDGES, IDS[::-1], {}, np.float16),
    "some columns": (EDGES, IDS, {"exclude": ["3"]}, np.float16),
    "stack": (SYMMETRIC, IDS, {}, np.float16),
    "flattened": (SYMMETRIC.reshape(30, -1), IDS, {}, np.float16),
    "with diagonal": (WITH_DIAGONAL, IDS, {}, np.float16),
    "code": (EDGES, IDS, {"missing": 40_000, "missing_predictors": "impute"}, np.float16),
    "fewer subjects": (WITH_GAP, IDS, {"missing_predictors": "drop-subjects"}, np.float16),
    "fewer predictors": (WITH_GAP, IDS, {"missing_predictors": "drop-predictors"}, np.float16),
    "mean of triangles": (MATRICES, IDS, {"asymmetric": "average"}, np.float32),
    "mean of runs": (EDGES, IDS[:10] * 3, {"average_runs": True}, np.float32),
    "time series": (MATRICES[:, :, :5], IDS, {"timeseries": True, "nodes": 5}, np.float64),
}


@pytest.fixture(autouse=True)
def _in_a_folder_with_subjects(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": IDS, "age": np.sin(np.arange(30))}).to_csv("y.csv", index=False)


def read(values, ids=IDS, **options):
    np.savez("x.npz", x=values, id=ids)
    return load_dataset("x.npz", "y.csv", **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_is_read_as_float32_is_and_widened_only_for_new_values(name):
    values, ids, options, dtype = CASES[name]
    X = read(values, ids, **options).X
    assert (values.dtype, X.dtype) == (np.float16, dtype)
    np.testing.assert_array_equal(X, read(values.astype(np.float32), ids, **options).X)


def test_a_file_in_the_order_of_the_table_is_not_copied():
    np.save("x.npy", EDGES)
    pd.Series(IDS).to_csv("ids.txt", index=False, header=False)
    for X in (
        load_dataset("x.npy", "y.csv", x_ids="ids.txt").X,
        load_predictors(["x.npy"], None).X,
    ):
        assert X.dtype == np.float16
        assert not X.flags.writeable  # It is still the file's map.


def test_a_file_of_float16_does_not_round_the_other_subjects(tmp_path):
    (tmp_path / "m").mkdir()
    matrices = [SYMMETRIC[0], *(SYMMETRIC[1:].astype(np.float32) + 1)]
    for name, matrix in zip(IDS, matrices, strict=True):
        np.save(f"m/{name}.npy", matrix)
    np.testing.assert_array_equal(load_dataset("m", "y.csv").X, [m[UPPER] for m in matrices])


@pytest.mark.parametrize("other_type", [np.float16, np.float32])
def test_sources_stay_float16_if_all_are_and_else_a_note_says_so(other_type):
    np.savez("other.npz", x=EDGES[:, :4].astype(other_type), id=IDS)
    data = read(EDGES, more_x=[NamedSource("other", "other.npz")])
    assert data.X.dtype == other_type
    assert any("wider type" in note for note in data.notes) == (other_type == np.float32)


@pytest.mark.parametrize("shape", ["edges", "stack"])
@pytest.mark.parametrize(
    ("dtype", "code"),
    [(np.float16, -9999), (np.float16, 99999), (np.float16, -99.9), (np.float32, -99.9)],
)
def test_a_code_is_found_though_its_type_has_rounded_it(shape, dtype, code):
    matrices = SYMMETRIC.astype(np.float64) / 1e5
    matrices[4, 0, 1] = matrices[4, 1, 0] = code
    with np.errstate(over="ignore"):
        values = (matrices if shape == "stack" else matrices[:, *UPPER]).astype(dtype)
    X = read(values, missing=code, missing_predictors="impute").X
    assert np.argwhere(np.isnan(X)).tolist() == [[4, 0]]


def test_a_rounded_code_that_was_not_declared_is_pointed_out():
    values = EDGES / np.float16(1e4)
    values[4, 0] = -9999
    with pytest.warns(UserWarning, match="--missing=-9999"):
        read(values)


@pytest.mark.parametrize(("mean", "is_spoilt"), [(500, True), (0, False)])
@pytest.mark.parametrize("name", ["x.csv", "x.npy"])
def test_a_code_that_hid_a_packs_rounding_error_draws_a_warning(
    tmp_path, recwarn, name, mean, is_spoilt
):
    X = np.random.default_rng(0).normal([mean, 0], 0.3, (30, 2))
    X[3, 0] = -999
    np.save(tmp_path / "x.npy", X)
    pd.DataFrame(X, columns=["a", "b"]).to_csv(tmp_path / "x.csv", index=False)
    pd.DataFrame({"y": X[:, 1]}).to_csv(tmp_path / "y.csv", index=False)
    write_pack(
        tmp_path / name, tmp_path / "pack", {}, lambda _: None, dtype="float16", n_processes=1
    )
    data = load_dataset(
        tmp_path / "pack", tmp_path / "y.csv", missing=-999, missing_predictors="drop-subjects"
    )
    exact = np.delete(X[:, 0], 3)
    assert (np.std(data.X[:, 0] - exact) > 0.01 * exact.std()) == is_spoilt
    assert any("too coarse" in str(each.message) for each in recwarn) == is_spoilt
