import warnings

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu import DataWarning
from pcovr_gpu.io import load_dataset
from pcovr_gpu.io.codes import warn_of_codes
from tests.io.connectomes.test_assembly import EDGES, STACK
from tests.support import assert_close


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "x").mkdir()
    for i, matrix in enumerate(STACK):
        np.savetxt(tmp_path / "x" / f"sub-0{i + 1}_conn.txt", matrix)
    return tmp_path / "x"


def table(tmp_path, text, name="y.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def test_subjects_are_matched_and_accounted_for(folder):
    y = table(folder, "Subject ID,Age,Site\n3,30,a\n9,90,a\n1,10,A \n2,n/a,b\n")
    data = load_dataset(folder, y, targets=["age"], labels=["site"])
    assert (data.ids, list(data.Y["Age"]), list(data.labels["site"])) == (
        ["3", "1"],
        [30, 10],
        ["a", "a"],
    )
    assert_close(data.X, EDGES[[2, 0]])
    assert dict(data.dropped.to_numpy()) == {
        "sub-04": "has predictors, but is not in the table",
        "9": "in the table, but has no predictors",
        "2": "lacks the outcome Age",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age\n1,5\n01,6\n2,7\n", "Duplicate ID: '1' and '01'"),
        ("id,age\n7,5\n8,6\n", "No ID of the predictors"),
        ("id,subject,age\n1,2,5\n2,1,6\n", "ambiguous"),
        ("code,age\n4,5\n3,6\n1,7\n2,8\n", "'code' .* seems to hold the subjects' IDs"),
        ("age\n15\n16\n", "4 rows and .* has 2"),
        ("id,aged\n1,5\n", "no column 'age'. It has 'aged'"),
    ],
)
def test_doubtful_matches_are_errors(folder, text, message):
    with pytest.raises(ValueError, match=message):
        load_dataset(folder, table(folder.parent, text), targets=["age"])


def test_two_files_of_one_subject_are_an_error(folder):
    np.savetxt(folder / "sub-01_run-2.txt", STACK[0])
    with pytest.raises(ValueError, match="sub-01 has 2 files"):
        load_dataset(folder, table(folder.parent, "id,age\n1,5\n"))


@pytest.mark.parametrize(("sex", "rows"), [("f", [1, 2]), ("m", [0, 3])])
def test_where_picks_the_same_rows_from_files_without_ids(tmp_path, sex, rows):
    np.save(tmp_path / "x.npy", STACK)
    y = table(tmp_path, "age,sex\n15,m\n16,f\n17,f\n18,m\n")
    with pytest.warns(DataWarning, match="matched in order"):
        data = load_dataset(tmp_path / "x.npy", y, where={"sex": sex})
    assert_close(data.X, EDGES[rows])
    assert list(data.Y["age"]) == [15 + i for i in rows]
    assert data.ids == [f"row {i + 1}" for i in rows]
    assert list(data.dropped["id"]) == [f"row {i + 1}" for i in range(4) if i not in rows]
    assert set(data.dropped["reason"]) == {
        f"has predictors, but is not in the table with sex = {sex}"
    }


def test_where_keeps_an_empty_line_as_a_subject_without_ids(tmp_path):
    np.save(tmp_path / "x.npy", STACK)
    y = table(tmp_path, "age,sex\n15,m\n,\n17,f\n18,m\n")
    with pytest.warns(DataWarning, match="matched in order"):
        data = load_dataset(tmp_path / "x.npy", y, where={"sex": "f"})
    assert_close(data.X, EDGES[[2]])


@pytest.fixture
def without_ids(tmp_path):
    """Write predictors and a table of eight subjects, with the named columns in each."""
    columns = pd.DataFrame({"u": np.arange(8) + 0.5, "age": range(15, 23)})
    columns = columns.assign(site=list("aaaabbbb"), sex=list("fm" * 4))

    def write(in_x, in_y):
        columns[["u", *in_x]].to_csv(tmp_path / "x.csv", index=False)
        columns[["age", *in_y]].to_csv(tmp_path / "y.csv", index=False)
        return tmp_path / "x.csv", tmp_path / "y.csv"

    return write


@pytest.mark.parametrize(
    ("in_x", "in_y"),
    [
        (["site", "sex"], []),
        ([], ["site", "sex"]),
        (["site", "sex"], ["site", "sex"]),
        (["site", "sex"], ["site"]),
        (["sex"], ["site", "sex"]),
    ],
)
def test_where_keeps_each_rows_predictors_and_number_in_whichever_file(without_ids, in_x, in_y):
    with pytest.warns(DataWarning, match="matched in order"):
        data = load_dataset(*without_ids(in_x, in_y), where={"site": "b", "sex": "m"})
    assert data.ids == ["row 6", "row 8"]
    assert (data.X.tolist(), list(data.Y["age"])) == ([[5.5], [7.5]], [20, 22])


def test_where_on_columns_of_two_files_without_ids_is_refused(without_ids):
    # Each file keeps four rows, but not those of the same subjects.
    with pytest.raises(ValueError, match=r"by site, but other rows of .* by sex"):
        load_dataset(*without_ids(["site"], ["sex"]), where={"site": "a", "sex": "f"})


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("1.5,a ,  3.5,b 4.5,b 5.5,b 6.5,a", "1.5,a 2.5,b 3.5,b 4.5,b ,  6.5,a"),  # empty rows
        ("1.5,a 2.5, 3.5,b 4.5,b 5.5,b 6.5,a", "1.5,a 2.5,b 3.5,b 4.5,b 5.5, 6.5,a"),  # empty cells
    ],
)
def test_files_without_ids_must_agree_on_the_rows_that_where_picks(tmp_path, x, y):
    x_path = table(tmp_path, "\n".join(["u,site", *x.split()]), "x.csv")
    y_path = table(tmp_path, "\n".join(["age,site", *y.split()]))
    with pytest.raises(ValueError, match="unclear which belong together"):
        load_dataset(x_path, y_path, where={"site": "b"})


def test_files_of_unequal_length_are_paired_by_the_rows_that_where_leaves(tmp_path):
    x = table(tmp_path, "u,site\n0.1,a\n1.5,b\n0.2,a\n2.5,b\n", "x.csv")
    y = table(tmp_path, "age,site\n15,b\n25,b\n40,c\n")
    with pytest.warns(DataWarning, match="matched in order"):
        data = load_dataset(x, y, where={"site": "b"})
    assert (data.X.tolist(), list(data.Y["age"])) == ([[1.5], [2.5]], [15, 25])


def test_an_empty_row_counts_in_the_names_of_later_ones(tmp_path):
    y = table(tmp_path, "u,age\n1,15\n,\n3,17\n4,18\n")
    assert load_dataset(None, y, targets=["age"]).ids == ["row 1", "row 3", "row 4"]


def test_where_does_not_pair_joined_or_unequal_tables_by_order(tmp_path):
    np.save(tmp_path / "x.npy", STACK)
    # The join puts a and d last, so its order is no longer that of the predictors.
    joined = [
        table(tmp_path, "id,sex\na,m\nb,f\nc,f\nd,m\n"),
        table(tmp_path, "id,age\na,15\nb,16\nc,17\nd,18\n", "ages.csv"),
    ]
    longer = table(tmp_path, "age,sex\n15,m\n16,f\n17,f\n18,m\n19,m\n", "five.csv")
    for y in (joined, longer):
        with pytest.raises(ValueError, match="no IDs on both sides"):
            load_dataset(tmp_path / "x.npy", y, where={"sex": "f"})


def test_row_order_is_used_only_without_ids_and_is_said(folder, tmp_path):
    y = table(tmp_path, "age\n15\n\n17\n18\n")
    with pytest.warns(DataWarning, match="matched in order"):
        assert_close(load_dataset(folder, y).X, EDGES[[0, 2, 3]])
    np.save(tmp_path / "x.npy", STACK)
    with pytest.warns(DataWarning, match="matched in order"):
        assert "row order" in load_dataset(tmp_path / "x.npy", y).notes[0]
    ids, y = (
        table(tmp_path, "Scan order\nID\nd\nc\nb\na\n", "ids.txt"),
        table(tmp_path, "id,age\na,1\nb,2\n"),
    )
    assert_close(load_dataset(tmp_path / "x.npy", y, x_ids=ids).X, EDGES[[3, 2]])


def test_empty_lines_in_different_places_stop_a_match_by_order(tmp_path):
    x = table(tmp_path, "a,b\n1,5\n,\n7,2\n4,4\n", "x.csv")
    with pytest.raises(ValueError, match="different places"):
        load_dataset(x, table(tmp_path, "y\n5\n9\n\n2\n"))


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.integers(1, 6, (20, 4)), columns=["q_1", "q_2", "q_3", "stress"])


@pytest.mark.parametrize("name", ["", "Unnamed: 0", "participant_id", "ResponseId", "nr"])
@pytest.mark.filterwarnings("ignore:.*left out of the predictors")
def test_an_id_or_index_never_becomes_a_predictor(tmp_path, survey, name):
    survey.rename_axis(name).to_csv(tmp_path / "t.csv")
    assert load_dataset(None, tmp_path / "t.csv", targets=["stress"]).features == [
        "q_1",
        "q_2",
        "q_3",
    ]


def test_an_unusual_id_draws_a_warning_and_patterns_choose_columns(tmp_path, survey):
    survey.set_axis(pd.Index(np.arange(20) * 7 % 23 + 100, name="badge")).to_csv(tmp_path / "t.csv")
    with pytest.warns(DataWarning, match="'badge' is among the predictors"):
        load_dataset(None, tmp_path / "t.csv", targets=["stress"])
    data = load_dataset(
        tmp_path / "t.csv", tmp_path / "t.csv", targets="STRESS", predictors=["Q_*"]
    )
    assert_close(data.X, survey.iloc[:, :3])


@pytest.mark.filterwarnings("ignore:No IDs were found")
def test_an_outcome_is_never_a_predictor(tmp_path, survey):
    for name in ("x.csv", "y.csv"):
        survey.to_csv(tmp_path / name, index=False)
    with pytest.raises(ValueError, match="'stress' is also a predictor"):
        load_dataset(tmp_path / "x.csv", tmp_path / "y.csv", targets=["stress"])


def test_missing_edges(folder):
    holed = STACK[1].copy()
    holed[0, 1] = holed[1, 0] = np.nan
    np.savetxt(folder / "sub-02_conn.txt", holed)
    files = folder, table(folder.parent, "id,age\n1,5\n2,6\n3,7\n4,8\n")
    with pytest.raises(
        ValueError, match=r"2 \(1\)\. Choose .*'drop-subjects', 'drop-predictors' .* 'impute'"
    ):
        load_dataset(*files)
    fewer = load_dataset(*files, missing_predictors="drop-subjects")
    assert (fewer.ids, list(fewer.dropped["id"])) == (["1", "3", "4"], ["2"])
    assert_close(fewer.X, EDGES[[0, 2, 3]])
    narrower = load_dataset(*files, missing_predictors="drop-predictors")
    assert_close(narrower.X, EDGES[:, 1:])
    assert narrower.features == narrower.layouts[0].names
    assert np.isnan(load_dataset(*files, missing_predictors="impute").X).sum() == 1


def test_codes_draw_a_warning_until_declared(folder):
    y = table(folder.parent, "id,iq,age\n1,99,20\n2,-9999,60\n3,120,99\n4,80,75\n")
    with pytest.warns(DataWarning, match=r"'iq' holds -9999, far from its other values\. "):
        load_dataset(folder, y)
    assert load_dataset(folder, y, missing=[-9999]).ids == ["1", "3", "4"]


def test_two_kinds_of_predictors(folder, tmp_path):
    x2 = table(tmp_path, "id,volume\n4,0.4\n2,0.2\n1,0.1\n", "x2.csv")
    data = load_dataset(folder, table(tmp_path, "id,age\n1,5\n2,6\n3,7\n4,8\n"), more_x=[x2])
    assert_close(data.X, np.column_stack([EDGES[[0, 1, 3]], [0.1, 0.2, 0.4]]))
    assert (data.features[-1], list(data.source_of[-2:])) == ("x2: volume", [0, 1])


def test_a_missing_code_does_not_touch_ids_or_row_numbers(folder, tmp_path, survey):
    y = table(tmp_path, "id,age\n1,15\n2,16\n3,2\n")
    assert load_dataset(folder, y, missing=[2]).ids == ["1", "2"]
    survey.rename_axis("nr").to_csv(tmp_path / "t.csv")
    with pytest.warns(DataWarning, match="'nr' left out"):
        data = load_dataset(None, tmp_path / "t.csv", targets=["stress"], missing=[9])
    assert data.X.shape == (20, 3)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (range(5, 21), [98, 99]),
        (range(5, 21), [555, 999]),
        (range(11), [-3, -1]),
        (range(1, 6), [-9, -8]),
        (np.linspace(-2, 2, 9), [-818, -121]),
        (range(-3, 4), []),
        (range(-9, 10), []),
        (range(80, 100), []),
    ],
)
def test_several_codes_draw_the_same_warning_as_one(values, codes):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        warn_of_codes(np.array([*values, *codes], dtype=float)[:, None], ["total"])
    advice = [str(each.message).rpartition("=")[2] for each in seen]
    assert advice == [f"{','.join(map(str, codes))})."] * bool(codes)
