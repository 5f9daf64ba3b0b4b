"""`pcovr pack --dtype` rounds as NumPy does, says by how much, and refuses what it would spoil."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from pcovr_gpu.io import load_dataset, packing
from tests.cli.conftest import ITEMS, TABLE
from tests.support import real_data, real_set

pytestmark = pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning")

PACK = "pack --out p --workers 1 --quiet"
HALF = f"{PACK} --dtype float16"
NOISE = np.random.default_rng(0).normal(size=60)
# The later subjects differ in their mean, so the SD of all is not that within the batches.
MATRICES = np.random.default_rng(1).normal(size=(60, 6, 6)) + (np.arange(60) >= 30)[:, None, None]
MATRICES = (MATRICES + MATRICES.transpose(0, 2, 1)) / 10
MATRICES[7, 0, 1] = MATRICES[7, 1, 0] = np.nan
UPPER = np.triu_indices(6, 1)


def flat(result):
    return " ".join(result.output.split())


def about():
    return json.loads(Path("p/pack.json").read_text())


def read(source, **options):
    return load_dataset(source, "y.csv", targets=["age"], missing_predictors="impute", **options)


def write_matrices(matrices):
    Path("m").mkdir()
    for name, matrix in zip(TABLE["id"], matrices, strict=True):
        np.save(f"m/{name}.npy", matrix)


def assert_is_pack_of(matrices):
    exact = matrices[:, *UPPER]
    rounded, data = exact.astype(np.float16), read("p")
    assert data.X.dtype == np.float16
    np.testing.assert_array_equal(data.X, rounded)
    shares = np.sqrt(np.nanmean((rounded - exact) ** 2, axis=0)) / np.nanstd(exact, axis=0)
    assert about()["rounding"] == {
        "dtype": "float16",
        "median": pytest.approx(np.median(shares), rel=1e-10),
        "largest": pytest.approx(shares.max(), rel=1e-10),
        "worst_column": data.features[shares.argmax()],
    }
    return f"at most {100 * shares.max():.2g}%"


def test_the_error_is_reported_by_the_packing_and_by_every_analysis(pcovr):
    write_matrices(MATRICES)
    printed = flat(pcovr(f"{HALF} --x m"))
    words = assert_is_pack_of(MATRICES)
    assert words in printed
    assert words in " ".join(read("p").notes)


@pytest.mark.parametrize("meanwhile", ["nothing", "a packed file changes", "the sums are damaged"])
def test_the_error_of_a_resumed_pack_is_that_of_all_subjects(pcovr, monkeypatch, meanwhile):
    matrices = MATRICES.copy()
    write_matrices(matrices)
    np.save("m/s50.npy", np.full((6, 6), 1e6))
    assert "1000000 for s50" in flat(pcovr(f"{HALF} --x m", 2))
    np.save("m/s50.npy", matrices[50])
    if meanwhile == "a packed file changes":
        matrices[3] *= 7
        np.save("m/s03.npy", matrices[3])
    elif meanwhile == "the sums are damaged":
        [path] = Path("p/pack.unfinished").glob("rounding*")
        np.save(path, 2 * np.load(path))
    written, write = [], packing._write_batch
    monkeypatch.setattr(packing, "_write_batch", lambda *a: written.append(a[2].rows) or write(*a))
    pcovr(f"{HALF} --x m")
    assert len(written) == (1 if meanwhile == "nothing" else 2)
    assert_is_pack_of(matrices)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (1e6 + 1e5 * NOISE, "nothing beyond ±65,504"),
        (np.arange(60) * 51.0, "2091 for s41, but float16 would make it 2092"),
        (np.where(np.arange(60) == 40, -9999, NOISE), "declare it (--missing)"),
        (1e-7 * NOISE, "Use smaller units"),
        (np.full(60, 1e-9), "Use smaller units"),
        (100 + NOISE, "Subtract a typical value"),
        (1 + 1e-9 * NOISE, "Subtract a typical value"),
    ],
)
def test_a_column_that_would_be_spoilt_is_named_and_nothing_is_lost(pcovr, column, words):
    pcovr(f"{PACK} --x x.csv")
    earlier = read("p").X.copy()
    ITEMS.assign(odd=column).to_csv("odd.csv", index=False)
    message = flat(pcovr(f"{HALF} --x odd.csv --overwrite", 2))
    assert all(part in message for part in ("'odd'", words, "--dtype float32"))
    np.testing.assert_array_equal(read("p").X, earlier)
    pcovr(f"{PACK} --x odd.csv --overwrite")
    np.testing.assert_allclose(np.load("p/edges.npy")[:, -1], column, rtol=1e-12)


def test_constants_small_counts_gaps_and_declared_codes_are_packed(pcovr):
    table = ITEMS.assign(
        constant=0.1,
        zeros=0.0,
        counts=np.arange(60) * 34,
        coded=np.where(np.arange(60) == 40, -9999, NOISE),
    )
    table.to_csv("fine.csv", index=False)
    pcovr(f"{HALF} --x fine.csv --missing=-9999")
    expected = table.drop(columns="id").replace(-9999, np.nan).to_numpy(np.float16)
    np.testing.assert_array_equal(read("p").X, expected)


def test_large_counts_are_packed_as_their_logarithms(pcovr):
    counts = np.round(np.exp(8 + 5 * np.nan_to_num(MATRICES)))
    write_matrices(counts)
    assert "--embedding log1p" in flat(pcovr(f"{HALF} --x m", 2))
    pcovr(f"{HALF} --x m --embedding log1p")
    assert_is_pack_of(np.log1p(counts))


def test_only_a_pack_that_a_reader_of_format_2_would_misread_has_format_3(pcovr):
    np.save("half.npy", np.load("x.npy").astype(np.float16))
    for options, dtype, version in [
        ("--x x.npy", "<f8", 2),
        ("--x x.npy --dtype float32", "<f4", 3),
        ("--x half.npy", "<f2", 3),
        ("--x half.npy --dtype float32", "<f4", 2),
    ]:
        pcovr(f"{PACK} {options} --overwrite")
        assert (about()["dtype"], about()["version"]) == (dtype, version)


@pytest.mark.filterwarnings("ignore:.*in order:UserWarning")
@pytest.mark.parametrize("source", ["edges.csv", "edges.npy", "m"])
def test_a_value_that_was_rounded_to_a_code_is_not_erased_in_silence(pcovr, source):
    matrices = np.nan_to_num(MATRICES)
    for subject, value in enumerate([-1, -1.0001, -1.001]):
        matrices[subject, 0, 1] = matrices[subject, 1, 0] = value
    write_matrices(matrices)
    np.save("edges.npy", matrices[:, *UPPER])
    ITEMS.assign(**dict(zip(ITEMS, matrices[:, *UPPER].T, strict=False))).to_csv(
        "edges.csv", index=False
    )
    pcovr(f"{HALF} --x {source} --missing=-1")
    X = read("p", missing=["-1.0", 99]).X
    assert (np.isnan(X).sum(), X[1, 0], X.dtype) == (1, -1, np.float16)
    pcovr(f"{HALF} --x {source} --overwrite")
    with pytest.warns(UserWarning, match="only rounded to it"):
        assert np.isnan(read("p", missing=-1).X).sum() == 2


@pytest.mark.usefixtures("brief_report")
def test_the_commands_give_what_the_same_values_in_float32_give(pcovr):
    pcovr(f"{HALF} --x x.csv")
    ITEMS.astype(dict.fromkeys(ITEMS.columns[:-1], np.float16)).astype(
        dict.fromkeys(ITEMS.columns[:-1], np.float64)
    ).to_csv("same.csv", index=False)
    options = "--y y.csv --targets age --method compact --ridge 1 --cv 2 --outer-cv 2 --quiet"
    pcovr(f"fit --x p {options} --out half")
    pcovr(f"fit --x same.csv {options} --out wide")
    for x, model in (("p", "half"), ("same.csv", "wide")):
        pcovr(f"predict --model {model} --x {x} --out {model}/new.csv")
    for name in ("coefficients", "predictions", "new"):
        half, wide = (pd.read_csv(f"{out}/{name}.csv") for out in ("half", "wide"))
        if name == "new":
            half = half[::-1].reset_index(drop=True)
        pd.testing.assert_frame_equal(half, wide, rtol=1e-6)


def test_workers_read_a_pack_in_float16(pcovr):
    pytest.importorskip("dask.array")
    pcovr(f"{HALF} --x x.csv")
    data = read("p")
    for values in (data.packs[0].open(), data.packs[0].as_dask_array().compute()):
        assert values.dtype == np.float16
        np.testing.assert_array_equal(values, data.X)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_float16_leaves_the_accuracy_on_abide_as_it_is(pcovr):
    pcovr(f"{HALF} --x {real_data('abide_ho', 'X.npy')}")
    (exact, Y), rounded = real_set("abide_ho"), np.load("p/edges.npy", mmap_mode="r")
    assert rounded.dtype == np.float16
    assert not np.array_equal(rounded, exact, equal_nan=True)
    r2 = [
        pc.evaluate(pc.CompactPCovR(impute=True), X, Y["AGE_AT_SCAN"], cv=2).r2
        for X in (exact, rounded)
    ]
    assert r2[0] > 0.3
    assert abs(r2[1] - r2[0]) < 0.001
