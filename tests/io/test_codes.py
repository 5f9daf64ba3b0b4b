"""Missing-value codes: those for some columns, those that hit real values, and undeclared ones."""

import warnings

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu import DataWarning
from pcovr_gpu.io import NamedSource, load_dataset, read_table
from pcovr_gpu.io.codes import warn_of_codes

RNG = np.random.default_rng(0)
SURVEY = pd.DataFrame(RNG.integers(1, 6, (120, 4))).add_prefix("item_")
SURVEY = SURVEY.assign(id=[f"s{i:03}" for i in range(120)], age=np.resize(range(85, 105), 120))
SURVEY = SURVEY.assign(mood=RNG.normal(size=120), family=np.arange(120) // 2 + 70)
SURVEY.loc[:4, "item_0"] = 99


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, " ".join(str(each.message) for each in caught)


@pytest.fixture(params=["csv", "xlsx", "parquet"])
def survey(request, tmp_path):
    path = tmp_path / f"survey.{request.param}"
    getattr(SURVEY, f"to_{request.param.replace('xlsx', 'excel')}")(path, index=False)
    return path


def test_codes_for_some_columns_leave_the_others_alone(survey):
    options = {"targets": ["mood"], "predictors": ["item_*", "age"], "missing_predictors": "impute"}
    for missing in ({"item_*": 99}, (-9, {"item_0:item_3": [99]}), {"!age,!family": (99,)}):
        data = load_dataset(None, survey, missing=missing, **options)
        expected = SURVEY.filter(like="item").replace(99, np.nan).assign(age=SURVEY["age"])
        np.testing.assert_array_equal(data.X, expected)
    assert read_table(survey, missing={"age": 99})["age"].isna().sum() == 6
    with pytest.raises(ValueError, match="declared missing in 'items_"):
        load_dataset(None, survey, missing={"items_*": 99}, **options)


@pytest.mark.parametrize("role", ["targets", "predictors", "confounds", "labels", "weights"])
def test_a_code_that_erases_real_values_names_the_column_in_any_role(survey, role):
    options = {"targets": ["mood"], "predictors": ["item_*"], "missing_predictors": "impute"}
    assert warnings_of(load_dataset, None, survey, missing=99, **options)[1] == ""
    options[role] = "age" if role == "weights" else ["age"]
    message = warnings_of(load_dataset, None, survey, missing=99, **options)[1]
    assert "6 values of 99 in 'age' became missing" in message
    assert (
        "99" not in warnings_of(load_dataset, None, survey, missing=(99, {"age": 99}), **options)[1]
    )


def test_it_names_an_edge_of_counts_too(tmp_path):
    counts = RNG.poisson(100, (120, 190))
    np.savez(tmp_path / "x.npz", x=counts, id=SURVEY["id"].to_numpy(str))
    SURVEY.to_csv(y := tmp_path / "y.csv", index=False)
    options = {"targets": ["mood"], "missing": 99, "missing_predictors": "impute"}
    with pytest.warns(DataWarning, match="99 looks like a real value in '1 -- 2'"):
        load_dataset(tmp_path / "x.npz", y, **options)


def scale(low, high, n=200):
    return np.clip(np.round(RNG.normal((low + high) / 2, (high - low) / 3, n)), low, high)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (scale(1, 5), [7, 8, 9] * 2),
        (scale(1, 5), [9]),
        (scale(0, 1), [9] * 3),
        (scale(1, 7), [9] * 5),
        (scale(1, 4), [8] * 4),
        (np.repeat([0, 1, 2, 3], [130, 45, 17, 8]), [9] * 4),
        (scale(12, 60), [77, 88, 99] * 3),
        (scale(18, 90), [999]),
        (np.round(RNG.lognormal(2, 1, 200)), [9999]),
    ],
)
def test_codes_that_stand_apart_are_named(values, codes):
    message = warnings_of(warn_of_codes, np.r_[values, codes][:, None], ["q"])[1]
    assert f"'q' holds {' and '.join(map(str, sorted(set(codes))))}," in message


@pytest.mark.parametrize("seed", range(5))
def test_real_counts_and_scales_draw_no_warning(seed):
    rng = np.random.default_rng(seed)
    studies = [
        rng.poisson(np.exp(rng.normal(mean, 2, 2278) + spread * rng.normal(size=(n, 2278))))
        for n, mean, spread in ((60, 3, 1), (200, 0, 1), (40, 1, 1.5))
    ]
    studies += [rng.poisson(rng.uniform(0.2, 5, 50), (300, 50))]
    studies += [rng.negative_binomial(1, 0.4, (100, 30)), rng.integers(1, 10, (30, 100))]
    studies += [np.c_[scale(0, 9), scale(1, 7), scale(0, 99), 2 * scale(0, 4) + 1]]
    for values in studies:
        warn_of_codes(values.astype(float), list(map(str, range(values.shape[1]))))


def test_the_values_that_spss_and_stata_declare_are_missing(tmp_path):
    import pyreadstat

    frame = pd.DataFrame({"q": [1.0, 9, 97, 2]})
    ranges = {"q": [9, {"lo": 90, "hi": 99}]}
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), missing_ranges=ranges)
    np.testing.assert_array_equal(read_table(tmp_path / "t.sav")["q"], [1, np.nan, np.nan, 2])
    frame.astype(np.int8).to_stata(tmp_path / "t.dta", write_index=False)
    # In a column of bytes, Stata keeps .a as 102 and .b as 103.
    content = (
        (tmp_path / "t.dta").read_bytes().replace(bytes([1, 9, 97, 2]), bytes([1, 102, 103, 2]))
    )
    (tmp_path / "t.dta").write_bytes(content)
    np.testing.assert_array_equal(read_table(tmp_path / "t.dta")["q"], [1, np.nan, np.nan, 2])


def test_so_are_those_of_an_r_file_that_came_from_spss(tmp_path):
    import rdata
    from rdata.conversion.to_r import ConverterFromPythonToR

    frame = pd.DataFrame({"q": [1.0, 9, 97, 2], "n": [1, 9, 97, 2], "other": [1.0, 9, 97, 2]})
    converter = ConverterFromPythonToR()
    content = converter.convert_to_r_data(frame)
    declared = {
        "class": np.array(["haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"]),
        "na_values": np.array([9.0]),
        "na_range": np.array([90, np.inf]),
    }
    for column in content.object.value[:2]:
        column.attributes = ConverterFromPythonToR().convert_to_r_attributes(declared)
        column.info.attributes = column.info.object = True
    rdata.unparser.unparse_file(tmp_path / "t.rds", content)
    expected = frame.astype(float)
    expected.iloc[1:3, :2] = np.nan
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.rds"), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"missing": [99]},
        {"where": {"item_1": 2}},
        {"missing": {"item_0": 99}, "where": {"item_1": 3}},
    ],
)
@pytest.mark.filterwarnings("ignore:.*holds 99")
def test_a_sources_options_act_alike_wherever_its_columns_stand(tmp_path, options):
    for name in ("y.csv", "items.csv"):
        SURVEY.to_csv(tmp_path / name, index=False)
    inside, apart = (
        load_dataset(
            NamedSource("items", tmp_path / name, options | {"predictors": ["item_0", "item_2"]}),
            tmp_path / "y.csv",
            targets=["age"],
            missing_predictors="drop-subjects",
        )
        for name in ("y.csv", "items.csv")
    )
    assert inside.ids == apart.ids
    assert len(inside.ids) < 120
    np.testing.assert_array_equal(inside.X, apart.X)
    pd.testing.assert_frame_equal(inside.Y, apart.Y)
