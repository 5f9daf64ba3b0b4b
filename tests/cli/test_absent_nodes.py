"""A new subject's labelled file that lacks a region counts as one in which that region is empty."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu.io import read_connectomes
from tests.cli.conftest import TABLE

NODES = ["Insula", "Cuneus", "Left Pallidum", "Putamen", "Thalamus", "Amygdala"]
SERIES = np.random.default_rng(0).normal(size=(63, 40, 6))
FIT = "fit --x old --y y.csv --targets age --method compact --outer-cv 0 --out model --quiet"
IMPUTE = "--missing-predictors impute"


def save_matrix(path, series):
    series.corr().to_csv(path)


def save_series(path, series):
    series.to_csv(path, index=False)


def save_vector(path, series):
    matrix, pairs = series.corr(), zip(*np.triu_indices(series.shape[1], 1), strict=True)
    edges = {f"{matrix.index[i]} -- {matrix.index[j]}": [matrix.iloc[i, j]] for i, j in pairs}
    pd.DataFrame(edges).to_csv(path, index=False)


def write_study(save, nodes=NODES):
    """The first new subject lacks its first region, the last another, and the second none."""
    for folder in ("old", "absent", "empty"):
        Path(folder).mkdir()
    for name, series in zip(TABLE["id"], SERIES, strict=False):
        save(f"old/{name}.csv", pd.DataFrame(series, columns=nodes))
    for k, lacking in enumerate([nodes[:1], [], nodes[2:3]]):
        series = pd.DataFrame(SERIES[60 + k], columns=nodes)
        save(f"absent/new{k}.csv", series.drop(columns=lacking).iloc[:, ::-1])
        save(f"empty/new{k}.csv", series.assign(**dict.fromkeys(lacking, np.nan)))


@pytest.mark.parametrize(
    ("save", "flags"),
    [
        (save_matrix, ""),
        (save_matrix, "--node-labels atlas.csv"),
        (save_matrix, "--edge-order nilearn"),
        (save_series, "--timeseries"),
        (save_vector, ""),
    ],
)
def test_absent_regions_are_imputed_and_named(pcovr, save, flags):
    write_study(save)
    pd.DataFrame({"label": NODES, "name": [f"The {n}" for n in NODES]}).to_csv("atlas.csv")
    pcovr(f"{FIT} {IMPUTE} {flags}")
    pcovr("predict --model model --x empty --out empty.csv")
    expected = pd.read_csv("empty.csv")["age"]
    said = pcovr("predict --model model --x absent --out absent.csv").output
    assert "Left Pallidum' in subject new2" in said
    assert np.allclose(pd.read_csv("absent.csv")["age"], expected, rtol=1e-9)
    pcovr("predict --model model --x absent/new2.csv --out one.csv")
    assert np.allclose(pd.read_csv("one.csv")["age"], expected[2], rtol=1e-9)


def test_a_model_that_does_not_impute_names_the_region(pcovr):
    write_study(save_matrix)
    pcovr(FIT)
    said = pcovr("predict --model model --x absent --out absent.csv", 2).output
    assert "'Left Pallidum' in subject new2" in said
    assert IMPUTE in said


def test_labels_that_only_count_do_not_tell_which_region_is_absent(pcovr):
    write_study(save_matrix, [f"ROI_{k}" for k in range(1, 7)])
    pcovr(f"{FIT} {IMPUTE}")
    save_matrix("new.csv", pd.DataFrame(SERIES[60, :, :5]).rename(columns=lambda k: f"ROI_{k + 1}"))
    said = pcovr("predict --model model --x new.csv --out new_out.csv", 2).output
    assert "row and column of NaN" in said


def test_the_advice_for_a_study_with_absent_regions_works(pcovr):
    write_study(save_matrix)
    with pytest.raises(ValueError, match=r"lacks region 'Insula'.*--nodes 6, with their names"):
        read_connectomes("absent")
    found = read_connectomes("absent", nodes=6, node_labels=NODES)
    np.testing.assert_allclose(found.edges, read_connectomes("empty").edges)
