"""Regions of zeros and subjects with few volumes are pointed out, and ordinary data are not."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from pcovr_gpu import DataWarning
from pcovr_gpu.io import Connectomes, EdgeLayout, load_dataset, read_connectomes
from pcovr_gpu.io.connectomes import find_flaws, flaws_of_subjects, join_flaws, report_flaws
from tests.support import assert_close, real_data, real_set

NODES = ["Insula", "Cuneus", "Pallidum", "Putamen", "Thalamus", "Amygdala", "Caudate", "Pons"]
LAYOUT = EdgeLayout.of(NODES)
UPPER = np.triu_indices(8, 1)
IDS = [f"sub-{i:02}" for i in range(12)]
SERIES = np.random.default_rng(0).normal(size=(12, 200, 8)) + 500
MATRICES = np.array([np.corrcoef(each.T) for each in SERIES])


@pytest.fixture
def folder(tmp_path):
    """A folder for the predictors. The table beside it lists the subjects in reverse."""
    pd.DataFrame({"id": IDS, "age": range(20, 32)})[::-1].to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "x").mkdir()
    return tmp_path / "x"


def load(folder, source=None, **options):
    return load_dataset(source or folder, folder.parent / "y.csv", targets=["age"], **options)


def with_region_set(value, diagonal=1):
    matrices = MATRICES.copy()
    matrices[[3, 7], 2] = matrices[[3, 7], :, 2] = value
    matrices[:, range(8), range(8)] = diagonal
    return matrices


def each_subject(suffix, save):
    def write(folder, matrices):
        for name, matrix in zip(IDS, matrices, strict=True):
            save(folder / f"{name}{suffix}", matrix)
        return folder

    return write


def one_array(arrange):
    def write(folder, matrices):
        np.savez(folder / "all.npz", conn=arrange(matrices), ids=IDS)
        return folder / "all.npz"

    return write


def edge_table(folder, matrices):
    table = pd.DataFrame(matrices[:, *UPPER], pd.Index(IDS, name="id"), LAYOUT.names)
    table.to_csv(folder / "edges.csv")
    return folder / "edges.csv"


def save_list(path, matrix):
    edges = [(NODES[i], NODES[j], matrix[i, j]) for i, j in zip(*UPPER, strict=True)]
    pd.DataFrame([edge for edge in edges if edge[2] != 0]).to_csv(path, index=False, header=False)


FORMS = {
    "matrices": each_subject(".txt", np.savetxt),
    "triangles": each_subject(".npy", lambda path, m: np.save(path, np.triu(m))),
    "vectors": each_subject(".npy", lambda path, m: np.save(path, m[UPPER])),
    "sparse": each_subject(
        ".npz", lambda p, m: scipy.sparse.save_npz(p, scipy.sparse.csr_array(m))
    ),
    "lists": each_subject(".csv", save_list),
    "stack": one_array(np.array),
    "subjects last": one_array(lambda matrices: matrices.transpose(1, 2, 0)),
    "flattened": one_array(lambda matrices: matrices.reshape(12, 64)),
    "edges": one_array(lambda matrices: matrices[:, *UPPER]),
    "table": edge_table,
}


@pytest.mark.parametrize("diagonal", [0, 1])
@pytest.mark.parametrize("form", FORMS)
def test_a_region_of_zeros_is_named_with_its_subjects(folder, form, diagonal):
    matrices = with_region_set(0, diagonal)
    source = FORMS[form](folder, matrices)
    finding = "2 of 12 subjects: region 'Pallidum' in subjects sub-07, sub-03\\."
    with pytest.warns(DataWarning, match=finding):
        data = load(folder, source, node_labels=NODES)
    assert_close(data.X, matrices[::-1][:, *UPPER])
    load(folder, FORMS[form](folder, MATRICES), node_labels=NODES)


def test_the_other_ways_of_reading_warn_too(folder):
    table = edge_table(folder.parent, with_region_set(0))
    with pytest.warns(DataWarning, match="'Pallidum' in subjects sub-07, sub-03"):
        load(folder, table)
    FORMS["matrices"](folder, with_region_set(0))
    with pytest.warns(DataWarning, match="'3' in subjects sub-03, sub-07"):
        read_connectomes(folder)
    np.savez(folder.parent / "clean.npz", conn=MATRICES, ids=IDS)
    with pytest.warns(DataWarning, match=r"zeros in x2 \(x\) in 2 of 12"):
        load(folder, folder.parent / "clean.npz", more_x=[folder])


def test_the_advice_to_write_nan_works(folder):
    FORMS["matrices"](folder, with_region_set(np.nan))
    data = load(folder, missing_predictors="drop-subjects")
    assert sorted(data.dropped["id"]) == ["sub-03", "sub-07"]


def test_zeros_in_one_run_are_found_though_the_runs_are_averaged(folder):
    for name, *runs in zip(IDS, MATRICES, with_region_set(0), strict=True):
        for k, matrix in enumerate(runs):
            np.save(folder / f"{name}_run-{k + 1}.npy", matrix)
    with pytest.warns(DataWarning, match="'3' in subjects sub-07, sub-03"):
        load(folder, average_runs=True)


def report(edges, n_nodes):
    layout = EdgeLayout.of([f"n{k}" for k in range(n_nodes)])
    return report_flaws(find_flaws(Connectomes(edges, layout, None)), None, layout.nodes)


def streamline_counts(seed, n_subjects, n_nodes, level):
    """Regions differ in size, and each subject's regions differ from the usual ones."""
    rng, (first, second) = np.random.default_rng(seed), np.triu_indices(n_nodes, 1)
    sizes = rng.normal(size=n_nodes) + 0.3 * rng.normal(size=(n_subjects, n_nodes))
    rates = level + sizes[:, first] + sizes[:, second] + 2 * rng.normal(size=len(first))
    return rng.poisson(np.exp(rates)).astype(float)


@pytest.mark.parametrize(("n_nodes", "level"), [(8, -1), (12, -2), (30, -3), (84, -4), (84, -2)])
@pytest.mark.parametrize("n_subjects", [1, 40, 300])
def test_nodes_that_lack_streamlines_by_chance_draw_no_warning(n_subjects, n_nodes, level):
    for seed in range(5):
        assert report(streamline_counts(seed, n_subjects, n_nodes, level), n_nodes) == []


def test_a_well_connected_region_without_streamlines_is_pointed_out():
    counts, (first, second) = streamline_counts(0, 40, 84, -2), np.triu_indices(84, 1)
    hub = np.argmax(np.bincount(np.r_[first, second], np.tile((counts > 0).sum(axis=0), 2)))
    counts[4, (first == hub) | (second == hub)] = 0
    counts[9] = 0
    finding = f"2 of 40 subjects: every region in subject 10; region 'n{hub}' in subject 5\\."
    with pytest.warns(DataWarning, match=finding):
        report(counts, 84)


def test_batches_that_went_through_json_give_the_same_flaws():
    edges = with_region_set(0)[:, *UPPER]
    edges[5, np.any(np.equal(UPPER, 6), axis=0)] = np.nan
    whole = find_flaws(Connectomes(edges, LAYOUT, None))
    batches = [find_flaws(Connectomes(part, LAYOUT, None)) for part in np.split(edges, [1, 6])]
    assert join_flaws(json.loads(json.dumps(batches))) == whole
    picked = flaws_of_subjects(whole, [[5], [7], [5, 3]])
    assert (picked["zero_nodes"], picked["missing_nodes"]) == ([[], [2], [2]], [[6], [], []])


def test_real_subjects_with_a_region_of_zeros():
    X, _ = real_set("abide_ho")
    matrices = np.nan_to_num(EdgeLayout.of([""] * 111).to_matrix(X)) != 0
    count = np.sum(~matrices.any(axis=2).all(axis=1))
    with pytest.warns(DataWarning, match=f"in {count} of 871 subjects: region '83'"):
        read_connectomes(real_data("abide_ho", "X.npy"))
    read_connectomes(real_data("pixar", "X.npy"))


def test_a_time_series_of_zeros_is_named_as_a_missing_region(folder):
    series = SERIES.copy()
    series[4, :, 2] = 0
    FORMS["matrices"](folder, series)
    options = {"timeseries": True, "nodes": 8, "node_labels": NODES}
    finding = (
        "all zeros, constant or empty in 1 of 12 subjects: region 'Pallidum' in subject sub-04"
    )
    with pytest.raises(ValueError, match=finding):
        load(folder, **options)
    assert finding in " ".join(load(folder, missing_predictors="impute", **options).notes)


KEPT = np.isin(np.arange(200), np.random.default_rng(1).permutation(198)[:28] + 1)
KEPT[[0, -1]] = True


def marked(value):
    return lambda series: np.where(KEPT[:, None], series, value)


def as_csv(blank):
    return lambda path, series: pd.DataFrame(series).to_csv(
        path, header=NODES, index=False, na_rep=blank
    )


CENSORINGS = {
    "nan": (marked(np.nan), np.savetxt, {}),
    "infinite": (marked(np.inf), np.savetxt, {}),
    "zeros": (marked(0), np.savetxt, {}),
    "zeros in columns": (marked(0), lambda p, s: np.savetxt(p, s.T), {}),
    "undeclared code": (marked(-999), np.savetxt, {}),
    "declared code": (marked(-999), np.savetxt, {"missing": [-999]}),
    "n/a": (marked(np.nan), as_csv("n/a"), {}),
    "empty cells": (marked(np.nan), as_csv(""), {}),
    "removed": (lambda series: series[KEPT], np.savetxt, {}),
}


@pytest.mark.parametrize("censoring", CENSORINGS)
def test_few_uncensored_volumes_are_pointed_out_and_alone_give_the_edges(folder, censoring):
    censor, save, options = CENSORINGS[censoring]
    each_subject(".txt", save)(folder, [*SERIES[:5], censor(SERIES[5]), *SERIES[6:]])
    with pytest.warns(
        DataWarning, match=r"1 of 12 subjects have few uncensored volumes: sub-05 \(30"
    ):
        data = load(folder, timeseries=True, nodes=8, **options)
    edges = data.X[data.ids.index("sub-05")]
    assert_close(edges, np.arctanh(np.corrcoef(SERIES[5][KEPT].T)[UPPER]))


def test_a_stack_in_which_everyone_lost_most_volumes(folder):
    np.save(folder / "all.npy", marked(0)(SERIES))
    with pytest.warns(DataWarning, match=r"12 of 12 subjects have few .* 1 \(30 of 200\)"):
        read_connectomes(folder / "all.npy", timeseries=True, nodes=8)


def test_a_little_censoring_is_only_noted(folder):
    series = SERIES.copy()
    series[2, 10:20] = np.nan
    np.save(folder / "all.npy", series)
    [note] = read_connectomes(folder / "all.npy", timeseries=True, nodes=8).notes
    assert "for 1 of 12 subjects. Each subject has 190 to 200 uncensored volumes" in note


def test_volumes_without_events_are_data(folder):
    counts = np.random.default_rng(0).poisson(0.2, (200, 8))
    np.save(folder / "a.npy", counts)
    found = read_connectomes(folder, timeseries=True, nodes=8)
    assert not counts.any(axis=1).all()
    assert_close(found.edges[0], np.arctanh(np.corrcoef(counts.T)[UPPER]))
