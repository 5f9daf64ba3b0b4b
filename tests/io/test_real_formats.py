import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io

from pcovr_gpu.io import load_dataset, read_connectomes, read_table
from tests.support import assert_close, real_data, real_set


def sample(name):
    return real_data("formats", name)


def upper(matrices):
    return matrices[..., *np.triu_indices(matrices.shape[-1], 1)]


@pytest.mark.parametrize("id_column", [None, "SUB_ID", "FILE_ID"])
def test_abide_time_series_give_the_prepared_edges(id_column):
    X, table = real_set("abide_ho")
    data = load_dataset(
        sample("abide"), sample("abide/Phenotypic_V1_0b_preprocessed1.csv"),
        targets=["AGE_AT_SCAN"], id_column=id_column, timeseries=True, missing_predictors="impute",
    )  # fmt: skip
    rows = pd.Index(table["subject"]).get_indexer([int(name[-5:]) for name in data.ids])
    assert len(rows) == 32
    assert_close(np.nan_to_num(data.X), X[rows], 1e-6)
    assert_close(data.Y["AGE_AT_SCAN"], table["AGE_AT_SCAN"][rows])


def test_nbs():
    stack = read_connectomes(sample("nbs/matrices.mat"), node_labels=sample("nbs/nodeLabels.txt"))
    assert_close(
        stack.edges, upper(scipy.io.loadmat(sample("nbs/matrices.mat"))["Mat"].transpose(2, 0, 1))
    )
    assert (stack.layout.names[0], len(set(stack.layout.nodes))) == (
        "Precentral_L -- Precentral_R",
        74,
    )
    texts = read_connectomes(sample("nbs/matrices"))
    assert texts.ids == ["subject18", "subject19", "subject24"]
    assert_close(texts.edges, stack.edges[[17, 18, 23]], 1e-4)
    assert read_table(sample("nbs/designMatrix.txt")).shape == (27, 2)


def test_fisher_z_with_an_infinite_diagonal():
    found = read_connectomes(sample("fisherz_inf_diag"))
    assert (found.ids, found.edges.shape) == (["sub-1001", "sub-1003", "sub-1004"], (3, 45))
    assert list(found.edges[0, :2]) == [0.106059, 0.138132]


def test_fslnets():
    path = sample("fslnets/Pnetmats_ridgep.npy")
    assert_close(read_connectomes(path).edges, upper(np.load(path).reshape(12, 63, 63)))


def test_cifti():
    path = sample("cifti/cortex_fc_avg.pconn.nii")
    found = read_connectomes(path)
    assert_close(found.edges[0], upper(nibabel.load(path).get_fdata()))
    assert found.layout.names[0] == "L_V1_ROI -- L_ProS_ROI"


def test_matlab_7_3():
    assert read_connectomes(sample("mat73/FSM.mat")).edges.shape == (1, 28)
    with pytest.raises(ValueError, match=r"no numeric matrix, only: morpho\.Lnew \(1 x 1\)"):
        read_connectomes(sample("mat73/m2_QuantileNorm_Behavior_1.mat"))


def test_spss():
    table = read_table(sample("spss/electric.sav"))
    assert (table.shape, table["DAYOFWK"].max(), table["AGE"][0]) == ((240, 13), 7, 40)


@pytest.mark.parametrize(
    ("name", "separator"),
    [
        ("formats/bids/participants.tsv", "\t"),
        ("gasoline/X.csv", ","),
        ("gasoline/Y.csv", ","),
        ("spi/Y.csv", ","),
    ],
)
def test_clean_tables_equal_what_pandas_reads(name, separator):
    expected = pd.read_csv(real_data(name), sep=separator)
    pd.testing.assert_frame_equal(read_table(real_data(name)), expected, check_dtype=False)
