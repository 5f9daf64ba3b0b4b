import gzip
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import scipy.io

from pcovr_gpu import DataWarning
from pcovr_gpu.io import read_table
from pcovr_gpu.io.files import limits
from pcovr_gpu.io.tables import formats

CLEAN = "id,âge,score,site\ns1,21.5,3,Leiden\ns2,,1200.25,Gent\ns3,-0.125,5,Leiden\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["s1", "s2", "s3"],
        "âge": [21.5, np.nan, -0.125],
        "score": [3, 1200.25, 5],
        "site": ["Leiden", "Gent", "Leiden"],
    }
)


def read(tmp_path, content, name="table.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(tmp_path / name, **options)


SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": CLEAN.replace("â", "a\u0302"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted decimal commas": CLEAN.replace("21.5", '"21,5"')
    .replace("1200.25", '"1.200,25"')
    .replace("-0.125", '"-0,125"'),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "title": "Study of 2026\n\n" + CLEAN,
    "padded title": "Study,,,\nExported,2026-01-01,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "minus sign": CLEAN.replace("-", "\u2212"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NaN", ".", "#N/A")},
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_however_it_was_saved(tmp_path, way):
    pd.testing.assert_frame_equal(read(tmp_path, SAVED_AS[way]), EXPECTED)


def test_code_pages(tmp_path):
    with pytest.warns(DataWarning, match="Windows-1252"):
        pd.testing.assert_frame_equal(read(tmp_path, CLEAN.encode("cp1252")), EXPECTED)
    pd.testing.assert_frame_equal(
        read(tmp_path, CLEAN.encode("mac-roman"), encoding="mac-roman"), EXPECTED
    )


def test_other_formats(tmp_path):
    EXPECTED.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    EXPECTED.set_index("id").to_parquet(tmp_path / "t.parquet")
    pyreadstat.write_sav(EXPECTED.fillna(99), str(tmp_path / "t.sav"), missing_ranges={"âge": [99]})
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    for_r = EXPECTED.astype(dict.fromkeys(EXPECTED.select_dtypes(exclude="number"), "category"))
    rdata.write_rds(tmp_path / "t.rds", for_r)
    rdata.write_rda(tmp_path / "t.RData", {"study": for_r, "note": "pilot"})
    for name in ("t.xlsx", "t.parquet", "t.sav", "t.csv.gz", "t.rds", "t.RData"):
        pd.testing.assert_frame_equal(read_table(tmp_path / name), EXPECTED)


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"Read me": ["Ages are in years"]}).to_excel(
            book, sheet_name="notes", index=False
        )
        EXPECTED.to_excel(book, sheet_name="data", index=False)
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.xlsx"), EXPECTED)


def test_a_workbook_of_several_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        EXPECTED[:2].to_excel(book, sheet_name="pilot", index=False)
        EXPECTED.to_excel(book, sheet_name="Main", index=False)
    with pytest.raises(ValueError, match="--sheet"):
        read_table(tmp_path / "t.xlsx")
    pd.testing.assert_frame_equal(read_table(tmp_path / "t.xlsx", sheet="main"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("y\n1,5\n2,25\n3\n", {}, {"y": [1.5, 2.25, 3]}),
        ("My study\ny\nNA\n2\n", {}, {"y": [np.nan, 2]}),
        ("1.5,2\n3,4\n", {}, {"column 1": [1.5, 3], "column 2": [2, 4]}),
        ("1,5 2\n3,5 4,5\n", {}, {"column 1": [1.5, 3.5], "column 2": [2, 4.5]}),
        ("0,1\n0.5,2.5\n3.5,1\n", {}, {"0": [0.5, 3.5], "1": [2.5, 1]}),
        ("900,902\n1,2\n", {"header": True}, {"900": [1], "902": [2]}),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n', {}, {"": [1, 2], "a": [5, 7], "b": [6, 8]}),
        ("a;b\n1,234;2\n", {}, {"a": [1.234], "b": [2]}),
        ("a;b\n1.234;2\n", {"decimal": ","}, {"a": [1234], "b": [2]}),
        (
            "a,b\n-9999.0,refused\n1,2\n",
            {"missing": [-9999, "Refused"]},
            {"a": [np.nan, 1], "b": [np.nan, 2]},
        ),
        ("id,b\n007,TRUE\n010,false\n", {}, {"id": ["007", "010"], "b": [1, 0]}),
    ],
)
def test_layouts(tmp_path, text, options, expected):
    pd.testing.assert_frame_equal(
        read(tmp_path, text, **options), pd.DataFrame(expected), check_dtype=False
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\tb\n1,234\t2\n", "line 2, column 'a': '1,234' could be a fraction or thousands"),
        ("a;b\n1.234;2\n", "--decimal"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4: 3 cells"),
        ("a,b,c\n1,2,3\n3,4,5\n5,6", "cut short"),
        ("id,b\ns1,2\ns2,3\nTotal,5\n", "is not a subject"),
        ("a,b\n", "no data"),
        ("name,b\nx\0y,2\n", "NUL bytes"),
        ("\n", "empty"),
    ],
)
def test_doubtful_files_are_refused_with_the_place(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "suffix",
    ["xlsx", "sav", "parquet", "npy", "npz", "mat", "xls", "dta", "sas7bdat", "xpt", "rds", "h5"],
)
def test_a_damaged_file_is_named(tmp_path, suffix):
    with pytest.raises(ValueError, match=f"table.{suffix}"):
        read(tmp_path, b"not what it says" * 20, f"table.{suffix}")


def test_declared_sizes_are_checked_before_reading(tmp_path, monkeypatch):
    def declare(file, shape):
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )

    with (tmp_path / "huge.npy").open("wb") as file:
        declare(file, (10**6, 10**6))
    with pytest.raises(ValueError, match="past the limit"):
        read_table(tmp_path / "huge.npy")
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("X.npy", "w") as file:
        declare(file, (10**5, 10**4))
    monkeypatch.setattr(limits, "free_host_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match="would take 8 GB"):
        read_table(tmp_path / "big.npz")
    EXPECTED.to_excel(tmp_path / "t.xlsx")
    monkeypatch.setattr(limits, "MOST_WORKBOOK_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to"):
        read_table(tmp_path / "t.xlsx")


def test_stata_sas_and_matlab_tables(tmp_path):
    table = EXPECTED.set_axis([f"v{j}" for j in range(EXPECTED.shape[1])], axis=1)
    table = table.select_dtypes("number").assign(id=[f"s{i}" for i in range(len(table))])
    table.to_stata(tmp_path / "t.dta", write_index=False)
    pyreadstat.write_xport(table, str(tmp_path / "t.xpt"))
    scipy.io.savemat(tmp_path / "struct.mat", {"t": {k: v.to_numpy() for k, v in table.items()}})
    scipy.io.savemat(tmp_path / "cell.mat", {"t": np.vstack([table.columns, table.to_numpy()])})
    for path in tmp_path.iterdir():
        pd.testing.assert_frame_equal(read_table(path), table)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("a,b\n1,2\n1_0,3\n4,5\n", "line 3, column 'a': '1_0' is not a number"),
        ("0.5,#DIV/0!,1.5\n1.5,2.5,3.5\n2.5,0.5,1\n", "line 1, column 'column 2'"),
    ],
)
def test_a_mixed_column_stays_text(tmp_path, text, place):
    with pytest.warns(DataWarning, match=f"{place}.* kept as text"):
        table = read(tmp_path, text)
    assert table.select_dtypes("number").shape[1] == table.shape[1] - 1


@pytest.mark.parametrize(
    "rows", ["Subject ID,Total score,Sex\n", 'ID,How much?,Sex\n"{""ImportId"":1}",{x},{y}\n']
)
def test_description_rows_are_skipped_with_a_note(tmp_path, rows):
    text, expected = f"id,q,sex\n{rows}s1,4,f\ns2,,m\n", {"id": ["s1", "s2"], "q": [4, np.nan]}
    with pytest.warns(DataWarning, match="describes the columns"):
        found = read(tmp_path, text)
    for table in (found, read(tmp_path, text, skip_rows=rows.count("\n"))):
        pd.testing.assert_frame_equal(table[["id", "q"]], pd.DataFrame(expected))


@pytest.mark.parametrize("seed", range(12))
def test_the_quick_way_gives_what_the_general_one_does(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(9, 20)).round(seed % 4)).add_prefix("e")
    table = table.mask(rng.random(table.shape) < 0.1)
    table.insert(
        [0, 3, 20][seed % 3], "id", [["007", "s1", "12"][seed % 3] + str(i) for i in range(9)]
    )
    text = table.to_csv(index=False, sep=",\t"[seed % 2], na_rep=["", "NA", "n/a"][seed // 4])
    with monkeypatch.context() as patch:
        patch.delattr(formats, "table_from_grid")
        quick = read(tmp_path, text)
    monkeypatch.setattr(formats, "quick_table", lambda *arguments: None)
    pd.testing.assert_frame_equal(quick, read(tmp_path, text))


@pytest.mark.parametrize("negative", ["(1.5)", "1.5-"])
def test_accountants_negative_numbers_do_not_pass_for_text(tmp_path, negative):
    (tmp_path / "t.csv").write_text(f"a,b\n1,{negative}\n2,{negative}\n3,4\n")
    with pytest.warns(DataWarning, match="kept as text"):
        read_table(tmp_path / "t.csv")
