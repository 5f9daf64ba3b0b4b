"""The stored packs of formats 2 and 3, and the model of format 4."""

from pathlib import Path

import numpy as np
import pandas as pd

import pcovr_gpu as pc
from pcovr_gpu.io import load, load_dataset
from tests.stored.samples import X, Y
from tests.support import assert_close

STORED = Path(__file__).parent
EDGES = [f"edge_{a}_{b}" for a in range(1, 5) for b in range(a + 1, 5)]
COUNTS = pd.DataFrame((X * 500).round(), columns=EDGES)


def test_a_pack_of_format_2_opens_with_its_ids_and_names(tmp_path):
    Y.assign(id=[f"s{i:02}" for i in range(24)])[::-1].to_csv(tmp_path / "y.csv", index=False)
    data = load_dataset(STORED / "pack-v2", tmp_path / "y.csv", where={"scan": "rest"})
    assert data.features == EDGES
    np.testing.assert_array_equal(data.X, COUNTS[::-1])


def test_a_model_of_format_4_takes_the_logarithm_of_new_counts():
    logarithms = np.log1p(COUNTS)
    expected = pc.PcovRnnp(0.1).fit(logarithms, Y[["a"]]).predict(logarithms)
    assert_close(load(STORED / "model-v4.npz").predict(COUNTS), expected)


def test_a_pack_of_format_3_opens_in_float16_with_its_rounding_error(tmp_path):
    Y.assign(id=[f"s{i:02}" for i in range(24)])[::-1].to_csv(tmp_path / "y.csv", index=False)
    data = load_dataset(STORED / "pack-v3", tmp_path / "y.csv")
    assert (data.features, data.X.dtype) == (EDGES, np.float16)
    np.testing.assert_array_equal(data.X, np.asarray(X, dtype=np.float16)[::-1])
    assert "at most 0.061%, in 'edge_1_3'" in " ".join(data.notes)
