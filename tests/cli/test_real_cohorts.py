"""A model of age from some of ABIDE's sites, validated on the others."""

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from pcovr_gpu.io import EdgeLayout
from tests.support import assert_close, real_set


@pytest.fixture(scope="module")
def abide():
    X, table = real_set("abide_ho")
    return np.asarray(X, dtype=float), table, table["site"].isin(sorted(set(table["site"]))[::2])


def test_the_command_equals_a_calculation_by_hand(pcovr, brief_report, abide):
    X, table, is_old = abide
    for name, rows in (("old", is_old), ("new", ~is_old)):
        np.save(f"{name}.npy", X[rows])
        table[rows].to_csv(f"{name}.csv", index=False)
        table.loc[rows, "subject"].to_csv(f"{name}.txt", index=False, header=False)
    files = "--x {0}.npy --x-ids {0}.txt --y {0}.csv --groups site"
    model = "--targets AGE_AT_SCAN --method compact --outer-cv 3"
    pcovr(f"fit {files.format('old')} {model} --out fit")
    assert "unlike" not in pcovr(f"validate --model fit {files.format('new')} --out new").output

    fitted, age = pc.load("fit/model.npz"), table.loc[~is_old, "AGE_AT_SCAN"].to_numpy()
    predicted = X[~is_old] @ fitted.coef_.ravel() + fitted.intercept_
    by_hand = {
        "r2": 1 - np.mean((predicted - age) ** 2) / age.var(),
        "r": np.corrcoef(age, predicted)[0, 1],
        "mae": np.abs(predicted - age).mean(),
        "mean_error": np.mean(predicted - age),
        "calibration_slope": np.polyfit(predicted, age, 1)[0],
    }
    found = pd.read_csv("new/accuracy.csv").loc[0, list(by_hand)]
    assert_close(found.to_numpy(float), np.array(list(by_hand.values())), 1e-9)


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning", "ignore::pcovr_gpu.OutlierWarning")
def test_no_site_draws_the_alarm_but_shuffled_nodes_and_other_units_always_do(abide):
    X, table, is_old = abide
    age, layout = table["AGE_AT_SCAN"].to_numpy(), EdgeLayout.of(list(map(str, range(111))))
    rng, upper = np.random.default_rng(0), np.triu_indices(111, 1)
    for training in (is_old, ~is_old):
        model = pc.CompactPCovR().fit(X[training], age[training])
        for rows in table[~training].groupby("site").groups.values():
            nodes = rng.permutation(111)
            shuffled = layout.to_matrix(X[rows])[:, nodes[upper[0]], nodes[upper[1]]]
            problems = [
                pc.validate(model, x, age[rows], n_permutations=0).resemblance["problem"][0]
                for x in (X[rows], shuffled, 10 * X[rows], X[rows] / 10)
            ]
            assert problems[0] == ""
            assert "another order" in problems[1]
            assert all("other units" in text for text in problems[2:])
