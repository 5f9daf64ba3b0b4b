"""Tables and counts as users have them, in a fit and again for new subjects."""

import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import pcovr_gpu as pc
from pcovr_gpu.cli.applying import new_subjects
from pcovr_gpu.io import load, load_dataset
from pcovr_gpu.io.tables import Columns
from pcovr_gpu.report import write_report
from tests.cli.conftest import ITEMS, TABLE, X, Y
from tests.support import assert_close

pytestmark = pytest.mark.usefixtures("brief_report")

MODEL = "--targets age --lam 0.05 --outer-cv 0 --quiet"
FIT = f"fit --y y.csv {MODEL} --out out"
LEVELS = ["never", "rarely", "often", "always"]
RANKS = np.random.default_rng(0).integers(1, 5, (60, 3))
COUNTS = np.random.default_rng(0).poisson(
    np.exp(3 + np.random.default_rng(1).normal(size=(60, 15)))
)


def predicted_from(values, new=None):
    return pc.PcovRnnp(0.05).fit(values, Y[:, 0]).predict(values if new is None else new)


def predictions(pcovr, arguments):
    result = pcovr(f"predict --model out {arguments} --out new.csv --overwrite")
    return pd.read_csv("new.csv").set_index("id")["age"].sort_index(), result.stderr


def factors(ranks):
    columns = {f"q{j}": pd.Categorical.from_codes(ranks[:, j] - 1, LEVELS, True) for j in range(3)}
    return pd.DataFrame(columns).assign(id=TABLE["id"])


@pytest.mark.parametrize("suffix", ["parquet", "rds"])
def test_ordered_factors_become_their_ranks_also_for_new_subjects(pcovr, suffix):
    import rdata
    from rdata.conversion.to_r import ConverterFromPythonToR

    table = factors(RANKS)
    table.to_parquet("x.parquet")
    content = rdata.conversion.convert_python_to_r_data(table.astype({"id": object}))
    for column in content.object.value[:3]:  # The library writes every factor as unordered.
        attributes = {"levels": np.array(LEVELS), "class": np.array(["ordered", "factor"])}
        column.attributes = ConverterFromPythonToR().convert_to_r_attributes(attributes)
    rdata.unparser.unparse_file("x.rds", content)
    assert "never = 1, rarely = 2" in pcovr(f"{FIT} --x x.{suffix}").stderr
    # The new files lack a level, hold plain text, or hold the ranks themselves.
    new = np.maximum(RANKS, 2)
    factors(new).apply(
        lambda c: c.cat.remove_unused_categories() if c.name != "id" else c
    ).to_parquet("fewer.parquet")
    factors(new).to_csv("text.csv", index=False)
    pd.DataFrame(new).add_prefix("q").assign(id=TABLE["id"]).to_csv("ranks.csv", index=False)
    for name in ("fewer.parquet", "text.csv", "ranks.csv"):
        assert_close(predictions(pcovr, f"--x {name}")[0], predicted_from(RANKS, new))
    Path("text.csv").write_text(Path("text.csv").read_text().replace("often", "mostly"))
    assert (
        "none of the model's levels" in pcovr("predict --model out --x text.csv --out n", 2).output
    )


def test_factors_of_numbers_outcomes_and_confounds_stay_as_they_are(pcovr):
    doses = pd.Categorical.from_codes(RANKS[:, 0] - 1, ["0", "5", "20", "50"], ordered=True)
    factors(RANKS).assign(dose=doses).to_parquet("y.parquet")
    data = load_dataset(None, "y.parquet", targets=["q1"], predictors=["dose"], confounds=["q2"])
    assert list(data.X[:, 0]) == list(map(float, doses))
    assert set(data.Y["q1"]) == set(data.confounds["q2"]) == set(LEVELS)


def test_a_text_predictor_gets_advice_that_works(pcovr):
    TABLE.assign(sex=["M", "F"] * 30).to_csv("y.csv", index=False)
    message = pcovr(f"{FIT} --predictors iq,sex", 2).output
    assert "0 and 1" in message
    assert "--missing" not in message
    pcovr(f"{FIT} --predictors iq,motion --confounds sex")


@pytest.mark.parametrize(
    "files",
    ["--y north.csv --y south.csv --predictors q*", "--x a=north.csv --x a=south.csv --y y.csv"],
)
def test_tables_of_other_subjects_are_called_that(pcovr, files):
    for name, rows in (("north", slice(30)), ("south", slice(30, 60))):
        ITEMS.assign(age=1.5)[rows].to_csv(f"{name}.csv", index=False)
    assert "no subject in common" in pcovr(f"fit {files} {MODEL} --out out", 2).output


@pytest.mark.filterwarnings("ignore::pcovr_gpu.DataWarning")
def test_a_column_that_joins_tables_is_no_predictor(pcovr):
    keys = np.random.default_rng(0).choice(9000, 60, replace=False) + 1000
    items = ITEMS.drop(columns="id")
    items.insert(3, "RID", keys)
    items.assign(age=Y[:, 0]).to_csv("all.csv", index=False)
    items.to_csv("items.csv", index=False)
    pd.DataFrame({"age": Y[:, 0], "RID": keys})[::-1].to_csv("ages.csv", index=False)
    pd.DataFrame({"RID": keys, "volume": X[:, 0]}).to_csv("brain.csv", index=False)
    for x, y, more in (
        (None, ["items.csv", "ages.csv"], []),
        ("all.csv", "all.csv", ["brain.csv"]),
    ):
        data = load_dataset(x, y, more_x=more, targets=["age"])
        assert len(data.features) == 15 + len(more)


def test_where_picks_empty_cells_as_the_message_advises(pcovr):
    forms = [TABLE.assign(form=""), *[TABLE[["id"]].assign(form="drugs")] * 2]
    pd.concat(forms).to_csv("y.csv", index=False)
    assert "--where form=" in pcovr(f"{FIT} --x x.csv", 2).output
    pcovr(f"{FIT} --x x.csv --where form=")
    assert_close(predictions(pcovr, "--x x.csv")[0], predicted_from(X))


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [("Q1[*]", [0, 1]), ("Q1[SQ00*]", [0, 1]), ("Q1[01]", [2, 3]), ("*[sq002]", [1])],
)
def test_brackets_are_literal_before_they_are_a_set(pattern, expected):
    assert Columns(["Q1[SQ001]", "Q1[SQ002]", "Q10", "Q11"], "").select([pattern]) == expected


def write_workbook(name, sheets):
    with pd.ExcelWriter(name) as book:
        for title, table in sheets.items():
            table.to_excel(book, sheet_name=title, index=False)


def write_awkward_files():
    """Each file needs one option to be read rightly. All hold X."""
    other = ITEMS.assign(q1=0.5)
    write_workbook("sheet.xlsx", {"old": other, "new": ITEMS})
    np.savez("variable.npz", raw=X + 1, clean=X, id=TABLE["id"].to_numpy(str))
    pd.concat([other.assign(visit=1), ITEMS.assign(visit=2)]).to_csv("where.csv", index=False)
    ITEMS.assign(who=ITEMS["id"], id=ITEMS["id"][::-1].to_numpy()).to_csv("x-id.csv", index=False)
    ITEMS.rename(columns={"q0": "délka ř"}).to_csv("encoding.csv", index=False, encoding="cp1250")


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("sheet.xlsx", "--sheet new"),
        ("variable.npz", "--variable clean"),
        ("where.csv", "--where visit=2"),
        ("x-id.csv", "--x-id who"),
        ("encoding.csv", "--encoding cp1250"),
    ],
)
def test_predict_reads_as_the_fit_did(pcovr, name, option):
    write_awkward_files()
    pcovr(f"{FIT} --x {name} {option}")
    assert_close(predictions(pcovr, f"--x {name}")[0], predicted_from(X))


def test_so_it_does_with_a_header_skipped_rows_and_a_decimal_mark(pcovr):
    whole = np.round(X * 100).astype(int) + 5000
    table = pd.DataFrame(whole).map("{:,}".format).assign(id=TABLE["id"])
    table.add_prefix("q").to_csv("x.tsv", sep="\t", index=False)
    pcovr(f"{FIT} --x x.tsv --x-id qid --decimal .")
    assert_close(predictions(pcovr, "--x x.tsv")[0], predicted_from(whole))

    units = pd.DataFrame([dict.fromkeys(ITEMS, 1) | {"id": "item number", "age": 2}])
    pd.concat([units, ITEMS.assign(age=Y[:, 0])]).to_csv("y.csv", index=False)
    pcovr(f"{FIT} --predictors q* --skip-rows 1 --overwrite")
    assert_close(predictions(pcovr, "--x y.csv")[0], predicted_from(X))

    pd.DataFrame(X, TABLE["id"], [3, 9, 1, *range(20, 32)]).to_csv("x.csv", index_label=0)
    TABLE.to_csv("y.csv", index=False)
    pcovr(f"{FIT} --x x.csv --header --overwrite")
    assert_close(predictions(pcovr, "--x x.csv")[0], predicted_from(X))


def test_the_fits_options_yield_to_files_that_they_do_not_fit(pcovr):
    write_awkward_files()
    pcovr(f"{FIT} --x sheet.xlsx --sheet new")
    write_workbook("later.xlsx", {"wave 2": ITEMS})
    found, message = predictions(pcovr, "--x later.xlsx")
    assert "without the fit's --sheet" in message
    assert_close(found, predicted_from(X))

    named = ITEMS.rename(columns={"q0": "délka ř"}).round(3)
    named.to_csv("x.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    pcovr(f"{FIT} --x x.csv --decimal , --encoding cp1250 --overwrite")
    named.to_csv("later.csv", index=False)
    assert_close(predictions(pcovr, "--x later.csv")[0], predicted_from(X.round(3)))

    ITEMS.assign(part=["train", "test"] * 30).to_csv("x.csv", index=False)
    pcovr(f"{FIT} --x x.csv --where part=train --overwrite")
    for flag, count in (("", 30), ("--where part=test", 30), ("--where part=*", 60)):
        found, message = predictions(pcovr, f"--x x.csv {flag}")
        assert (len(found), "--where" in message) == (count, True)


def fit_with_four_options_to_give_up(pcovr):
    write_workbook("x.xlsx", {"new": ITEMS.rename(columns={"id": "who"}).assign(visit=2)})
    pcovr(f"{FIT} --x x.xlsx --predictors q* --sheet new --where visit=2 --x-id who --header")


def test_several_of_the_fits_options_are_given_up_together(pcovr):
    fit_with_four_options_to_give_up(pcovr)
    write_workbook("later.xlsx", {"wave 3": ITEMS.assign(visit=3)})
    found, message = predictions(pcovr, "--x later.xlsx")
    assert "without the fit's --where and --sheet and --x-id." in message
    assert_close(found, predicted_from(X))


def test_a_file_that_no_option_can_mend_is_not_read_for_every_combination(pcovr, monkeypatch):
    fit_with_four_options_to_give_up(pcovr)
    ITEMS.drop(columns="q3").rename(columns={"id": "who"}).to_csv("later.csv", index=False)
    reader = Mock(wraps=new_subjects.load_predictors)
    monkeypatch.setattr(new_subjects, "load_predictors", reader)
    assert "q3" in pcovr("predict --model out --x later.csv --out new.csv", code=2).stderr
    assert reader.call_count == 1 + 4


@pytest.mark.filterwarnings("ignore::pcovr_gpu.UnstableFitWarning")
def test_a_flag_replaces_the_condition_of_one_source_in_predict(pcovr):
    pd.concat([ITEMS.assign(visit=1), ITEMS.assign(visit=2, q1=0.5)]).to_csv("v.csv", index=False)
    Path("s.toml").write_text("[source.a]\nx = 'x.csv'\n[source.b]\nx = 'v.csv'\nwhere = 'visit=1'")
    pcovr(f"{FIT} --config s.toml")
    model = pc.PcovRnnp(0.05, blocks=np.repeat([0, 1], 15)).fit(np.hstack([X, X]), Y[:, 0])
    found, message = predictions(pcovr, "--x a=x.csv --x b=v.csv --where visit=2")
    assert "replaces the fit's condition visit=1" in message
    assert_close(found, model.predict(np.hstack([X, ITEMS.assign(q1=0.5).iloc[:, :15]])))


def test_a_range_of_coded_columns_means_for_new_subjects_what_it_meant_in_the_fit(pcovr):
    table = ITEMS.copy()
    table.loc[:3, ["q1", "q5"]] = 0.5
    table.to_csv("x.csv", index=False)
    pcovr(f"{FIT} --x x.csv --exclude q2 --missing q0:q2=0.5 --missing-predictors impute")
    expected = predictions(pcovr, "--x x.csv")[0]
    table[["q0", "q5", "q2", *table.columns.drop(["q0", "q5", "q2"])]].to_csv("a.csv", index=False)
    table.drop(columns="q2").to_csv("b.csv", index=False)
    for name in ("a.csv", "b.csv"):
        assert_close(predictions(pcovr, f"--x {name}")[0], expected)


def test_consecutive_ids_in_another_order_are_not_paired_by_position(pcovr):
    ITEMS.drop(columns="id").assign(code=range(1001, 1061)).to_csv("x.csv", index=False)
    TABLE[["age"]].assign(nr=range(1001, 1061))[::-1].to_csv("y.csv", index=False)
    assert "(--id, --x-id)" in pcovr(f"{FIT} --x x.csv", 2).output
    pcovr(f"{FIT} --x x.csv --id nr --x-id code")
    assert_close(predictions(pcovr, "--x x.csv")[0], predicted_from(X))


def write_counts():
    Path("m").mkdir()
    for name, edges in zip(TABLE["id"], COUNTS, strict=True):
        matrix = np.zeros((6, 6), int)
        matrix[np.triu_indices(6, 1)] = edges
        np.savetxt(f"m/{name}.txt", matrix + matrix.T, "%d")


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_log1p_is_suggested_applied_stored_and_packed(pcovr, monkeypatch):
    write_counts()
    assert "--embedding log1p" in pcovr(f"{FIT} --x m").stderr
    for options in ("--x x.csv", "--x m --embedding none", "--x m --embedding log1p"):
        assert "log1p" not in pcovr(f"{FIT} {options} --overwrite").stderr
    expected = predicted_from(np.log1p(COUNTS))
    assert_close(load("out/model.npz").predict(COUNTS)[:, 0], expected)
    assert json.loads(Path("out/summary.json").read_text())["embedding"] == "log1p"
    with monkeypatch.context() as patch:
        patch.setattr("pcovr_gpu.cli.commands.results.write_report", write_report)
        pcovr(f"{FIT} --x m --embedding log1p --overwrite")
    assert "log(1 + count)" in Path("out/report.html").read_text("utf-8")
    pcovr("pack --x m --embedding log1p --workers 1 --out p")
    for fitted in ("m --embedding log1p", "p"):
        pcovr(f"{FIT} --x {fitted} --overwrite")
        for source in "mp":
            assert_close(predictions(pcovr, f"--x {source}")[0], expected)
    coded = f"--missing {COUNTS[0, 0]} --missing-predictors impute --embedding log1p --overwrite"
    tables = [pcovr(f"{FIT} --x {x} {coded}") and pd.read_csv("out/coefficients.csv") for x in "mp"]
    pd.testing.assert_frame_equal(*tables)
    assert "negative" in pcovr(f"{FIT} --x x.csv --embedding log1p --overwrite", 2).output


def test_log1p_passes_over_a_table_and_edges_can_be_left_out(pcovr):
    write_counts()
    for items in ("1 -- *,q0", "1,x2: q0", "x1: 1,q0"):
        pcovr(f"{FIT} --x m --x x.csv --embedding log1p --exclude '{items}' --overwrite")
        assert len(pd.read_csv("out/coefficients.csv")) == 24
    assert "matches no" in pcovr(f"{FIT} --x m --x x.csv --exclude 'x1: q0' --overwrite", 2).output
    joined = np.hstack([np.log1p(COUNTS[:, 5:]), X[:, 1:]])
    model = pc.PcovRnnp(0.05, blocks=np.repeat([0, 1], [10, 14])).fit(joined, Y[:, 0])
    assert_close(predictions(pcovr, "--x m --x x.csv")[0], model.predict(joined))
