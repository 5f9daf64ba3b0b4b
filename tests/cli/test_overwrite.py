"""`--overwrite` replaces an earlier run's results, and nothing else."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcovr_gpu.cli.commands.results import RESULT_NAMES
from pcovr_gpu.io.pack import PACK_FILES
from pcovr_gpu.io.writing import locked_folder
from tests.cli.conftest import ITEMS, TABLE

pytestmark = pytest.mark.usefixtures("brief_report")

FIT = "fit --x x.csv --y y.csv --targets age --lam 0.2 --outer-cv 0 --quiet"
RECORD = ".pcovr-written.json"
# Folders as the releases wrote them, less the pictures and all but two rows of each table.
EARLIER_RESULTS = Path(__file__).parents[1] / "stored" / "results"


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("earlier", ["nothing", "results", "results without a record"])
def test_a_users_file_under_any_results_name_is_never_touched(pcovr, earlier):
    pcovr(f"{FIT} --out first")
    if earlier == "results without a record":
        Path("first", RECORD).unlink()
    for name in RESULT_NAMES:
        shutil.rmtree("out", ignore_errors=True)
        Path("out").mkdir() if earlier == "nothing" else shutil.copytree("first", "out")
        TABLE[["id", "iq"]].to_csv(f"out/{name}", index=False)
        before = snapshot()
        assert "Not even --overwrite" in pcovr(f"{FIT} --out out --overwrite", 2).output
        assert snapshot() == before


def test_a_users_file_under_any_name_of_a_pack_is_never_touched(pcovr):
    for name in PACK_FILES:
        Path(f"of-{name}").mkdir()
        Path(f"of-{name}", name).write_text("mine")
        before = snapshot()
        assert name in pcovr(f"pack --x x.npy --out of-{name} --overwrite", 2).output
        assert snapshot() == before


@pytest.mark.parametrize(
    "line",
    [
        "fit --x out/scores.csv --y y.csv --targets age",
        "fit --x 'out/sc*.csv' --y y.csv --targets age",
        "fit --x x.csv --y y.csv --y out/scores.csv --targets age",
        "fit --x x.npy --x-ids out/scores.csv --y y.csv --targets age",
        "fit --x x.npy --node-labels link.csv --y y.csv --targets age",
        "fit --x x.csv --y y.csv --targets age --rotation out/scores.csv",
        "fit --config study.toml --y y.csv --targets age",
    ],
)
def test_an_earlier_result_that_is_now_an_input_stays(pcovr, line):
    pcovr(f"{FIT} --out out")
    os.link("out/scores.csv", "link.csv")
    Path("study.toml").write_text("[source.a]\nx = 'x.npy'\nx-ids = 'out/scores.csv'")
    before = snapshot()
    assert "scores.csv is an input" in pcovr(f"{line} --out out --overwrite", 2).output
    assert snapshot() == before


def test_predict_replaces_the_file_that_is_named_but_no_input(pcovr):
    pcovr(f"{FIT} --confounds motion --out model")
    line = "predict --model model --x x.csv --y y.csv --overwrite --out"
    before = snapshot()
    for name in ("x.csv", "./model/../y.csv"):
        assert "is an input" in pcovr(f"{line} {name}", 2).output
    assert snapshot() == before
    Path("mine.csv").write_text("anything")
    pcovr(f"{line} mine.csv")
    assert len(pd.read_csv("mine.csv")) == 60
    assert not list(Path().glob(".*"))

    pcovr(f"{line} folder")
    pcovr(f"{line} folder")
    Path("folder", RECORD).unlink()
    pcovr(f"{line} folder")
    Path("folder", RECORD).unlink()
    TABLE[["id", "age"]].round(1).to_csv("folder/predictions.csv", index=False)
    assert "not a file that pcovr wrote" in pcovr(f"{line} folder", 2).output


@pytest.mark.parametrize("has_record", [True, False])
def test_an_edited_study_file_stays_and_an_unedited_one_is_replaced(pcovr, has_record):
    def run(options):
        if not has_record:
            Path("out", RECORD).unlink(missing_ok=True)
        return pcovr(f"{options} --out out --overwrite").output

    run(FIT)
    os.utime("out/report.html")  # A busy machine may have been slow to write the study file.
    run(f"{FIT} --seed 1")
    text = Path("out/study.toml").read_text()
    assert "random-state = 1" in text
    run("fit --config out/study.toml")
    assert not Path("out/study-as-run.toml").exists()
    Path("out/study.toml").write_text(edited := f"{text}# Registered on 3 March.\n")
    assert "study-as-run.toml" in run(f"{FIT} --seed 2")
    Path("out/study-as-run.toml").write_text("# Mine too.")
    run(f"{FIT} --seed 3")
    assert Path("out/study.toml").read_text() == edited
    assert Path("out/study-as-run.toml").read_text() == "# Mine too."
    assert "random-state = 3" in Path("out/study-as-run-2.toml").read_text()


@pytest.mark.parametrize("folder", sorted(EARLIER_RESULTS.iterdir()), ids=lambda path: path.name)
def test_the_results_of_earlier_releases_are_replaced(pcovr, folder):
    shutil.copytree(folder, "out")
    os.utime("out/report.html")  # A checkout does not keep the order of the files' times.
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in pcovr(f"{FIT} --out out", 2).output
    pcovr(f"{FIT} --out out --overwrite")
    pcovr(f"{FIT} --out fresh")
    assert set(os.listdir("out")) == {*os.listdir("fresh"), "notes.txt"}


def test_the_stored_results_have_every_table():
    names = {path.name for path in EARLIER_RESULTS.glob("*/*")}
    # No release has written these without the record of its results, so no header need be known.
    always_recorded = [
        "accuracy_intervals",
        "accuracy_within",
        "component_correlations",
        "held_out_components",
        "resemblance",
        "subject_signatures",
    ]
    assert names >= set(RESULT_NAMES) - {f"{name}.csv" for name in always_recorded}


def test_a_file_that_appears_during_the_run_stays_and_the_results_are_kept(pcovr, monkeypatch):
    def write_report(analysis, path):
        path.write_text("report")
        Path("out/baseline.csv").write_text("mine")

    monkeypatch.setattr("pcovr_gpu.cli.commands.results.write_report", write_report)
    message = pcovr(f"{FIT} --out out", 2).output
    [kept] = Path("out").glob("unfinished-*")
    assert kept.name in message
    assert (kept / "model.npz").exists()
    assert Path("out/baseline.csv").read_text() == "mine"


def test_a_second_run_is_told_before_it_reads_anything(pcovr):
    pcovr(f"{FIT} --out model")
    ITEMS.to_csv("new.csv", index=False)
    np.save("broken.npy", np.zeros(0))
    with locked_folder(Path("out"), "--out"):
        for line in (
            "fit --x broken.npy --y y.csv --out out",
            "evaluate --x broken.npy --y y.csv --out out",
            "pack --x broken.npy --out out",
            "demo --out out",
            "predict --model model --x broken.npy --out out",
            "predict --model model --x broken.npy --out out/scores.csv",
        ):
            assert "Another run of pcovr is writing" in pcovr(line, 2).output
        pcovr("predict --model model --x new.csv --out out/site-a.csv")
    with locked_folder(Path("progress"), "--checkpoint", "-checkpoint"):
        line = "evaluate --x x.csv --y y.csv --checkpoint progress --out other"
        assert "another --checkpoint" in pcovr(line, 2).output


def test_leftovers_of_other_runs_and_earlier_releases_are_cleared(pcovr):
    for name in (".pcovr-k3j_2x9a/new", f".pcovr-work-{'a' * 16}/new", ".pcovr-mine"):
        Path("out", name).mkdir(parents=True)
        Path("out", name, "scores.csv").write_text("half a fi")
    pcovr(f"{FIT} --out out")
    assert {path.name for path in Path("out").glob(".*")} == {RECORD, ".pcovr-mine"}
