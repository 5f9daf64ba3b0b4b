"""`pcovr validate`, and what the other commands say of sites, scans and new subjects."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

import pcovr_gpu as pc
from tests.support import assert_close

FIT = "fit --y old.csv --predictors q* --method compact --outer-cv 3 --out model"
VALIDATE = "validate --model model --y new.csv --permutations 19 --out out"


@pytest.fixture
def study(pcovr):
    """Two cohorts of three sites each, as old.csv and new.csv."""
    rng, site = np.random.default_rng(0), np.arange(180) // 30
    X = rng.normal(scale=2, size=12) + rng.normal(size=(180, 12))
    table = pd.DataFrame(X).add_prefix("q").assign(id=[f"s{i}" for i in range(180)], site=site)
    table["motion"] = rng.normal(size=180)
    table["age"] = X[:, 0] + X[:, 1] + table["motion"] + rng.normal(size=180)
    table["iq"] = X[:, 2] + rng.normal(size=180)
    table["dx"] = np.where(table["iq"] > table["iq"].median(), "patient", "control")
    table[:90].to_csv("old.csv", index=False)
    table[90:].iloc[::-1, ::-1].to_csv("new.csv", index=False)
    return table


def text_of(path):
    return " ".join(
        re.sub(r"(?s)<style.*?</style>|<[^>]+>", " ", Path(path).read_text("utf-8")).split()
    )


def test_it_gives_what_predict_gives_beside_the_cross_validated_figure(pcovr, study):
    pcovr(f"{FIT} --targets age,iq --confounds motion")
    study.loc[100, "iq"] = study.loc[101, "motion"] = np.nan
    study[90:].to_csv("new.csv", index=False)
    assert "lacks the confound motion" in pcovr(f"{VALIDATE} --groups site").output
    study[90:].drop(index=101).to_csv("whole.csv", index=False)
    pcovr("predict --model model --x whole.csv --interval 0.9 --out p.csv")
    found, expected = pd.read_csv("out/predictions.csv"), pd.read_csv("p.csv", index_col="id")
    accuracy = pd.read_csv("out/accuracy.csv", index_col="outcome")
    for name, rows in found.groupby("outcome"):
        own = expected.loc[rows["id"], [name, f"{name}_lower", f"{name}_upper"]]
        assert_close(rows[["predicted", "lower", "upper"]].to_numpy(), own.to_numpy())
        assert_close(
            rows["observed"].to_numpy(), study.set_index("id")[name][rows["id"]].to_numpy()
        )
        assert_close(
            accuracy["r2"][name], r2_score(rows["observed_adjusted"], rows["predicted_adjusted"])
        )
    assert list(accuracy["n"]) == [89, 88]
    assert list(accuracy["cross_validated_r2"]) == pytest.approx(
        list(pd.read_csv("model/accuracy.csv")["r2"])
    )
    report = text_of("out/report.html")
    for words in (
        "Cross-validation in the training study",
        "Within each site",
        "was not refitted",
        "Permutations exchanged subjects within each site",
        "meant to cover 90%",
    ):
        assert words in report


def test_classes_are_matched_in_any_letter_case(pcovr, study):
    pcovr(f"{FIT} --targets dx")
    study[90:].assign(dx=study["dx"].str.upper()).to_csv("new.csv", index=False)
    pcovr(f"{VALIDATE} --positive control --by site")
    model, X = pc.load("model/model.npz"), study.filter(regex="^q")[90:]
    expected = pc.validate(model, X, study["dx"][90:], pos_label="control").summary
    columns = ["auc", "log_loss", "mean_error", "calibration_slope", "sensitivity"]
    assert_close(pd.read_csv("out/accuracy.csv")[columns].to_numpy(), expected[columns].to_numpy())


@pytest.mark.parametrize("has_signatures", [True, False], ids=["new folder", "old folder"])
def test_training_subjects_are_refused_and_shared_ids_only_warned_of(pcovr, study, has_signatures):
    pcovr(f"{FIT} --targets age")
    if not has_signatures:
        Path("model/subject_signatures.csv").unlink()
    study[88:].assign(id=study["id"].str.upper()).to_csv("new.csv", index=False)
    assert re.search(
        r"2 of the new subjects were in the training data.*S88", pcovr(VALIDATE, 2).output
    )
    assert not Path("out/report.html").exists()
    study[90:].assign(id=study["id"][:90].to_numpy()).to_csv("new.csv", index=False)
    assert "90 of the new subjects have the ID of a training" in pcovr(VALIDATE).output


def test_a_training_subject_is_known_when_rounded_or_renamed(pcovr, study):
    pcovr(f"{FIT} --targets age --keep coefficients")
    study[89:].round(2).to_csv("new.csv", index=False)
    assert "were in the training data" in pcovr(VALIDATE, 2).output
    study[89:].assign(id="new " + study["id"]).to_csv("new.csv", index=False)
    assert "under another ID" in pcovr(VALIDATE).output


def test_a_model_alone_is_validated_and_the_fits_folder_is_never_written_to(pcovr, study):
    pcovr(f"{FIT} --targets age,iq")
    assert "another --out" in pcovr(f"{VALIDATE[:-3]}model --overwrite", 2).output
    Path("model/model.npz").rename("alone.npz")
    study[90:].drop(columns="age").to_csv("new.csv", index=False)
    said = pcovr(VALIDATE.replace("--model model", "--model alone.npz")).output
    assert "not compared with the training ones" in said
    assert json.loads(Path("out/summary.json").read_text())["targets"] == ["iq"]


def test_both_commands_name_other_units(pcovr, study):
    pcovr(f"{FIT} --targets age")
    assert "Warning" not in pcovr(VALIDATE).output
    study[90:].assign(**study.filter(regex="^q") * 10).to_csv("new.csv", index=False)
    for line in (f"{VALIDATE} --overwrite", "predict --model model --x new.csv --out p.csv"):
        assert "other units" in pcovr(line).output
    assert "other units" in text_of("out/report.html")


def test_the_intervals_of_predict_are_those_of_the_function(pcovr, study):
    study["age"] += study["site"] % 3 + study["site"] // 2
    study.to_csv("old.csv", index=False)
    pcovr(f"{FIT} --targets age --groups site --confounds motion")
    said = pcovr(
        "predict --model model --x new.csv --out p.csv "
        "--interval 0.8 --new-group --interval-width varying"
    ).output
    assert "80% of subjects at a new site" in said
    found, X = pd.read_csv("p.csv"), study.filter(regex="^q")
    result = pc.evaluate(
        pc.CompactPCovR(), X, study["age"], groups=study["site"], confounds=study["motion"], cv=3
    )
    expected = pc.prediction_intervals(
        result, found["age"], confidence=0.8, new_group=True, width="varying"
    )
    assert_close(found[["age_lower", "age_upper"]].to_numpy().T, np.array(expected))


def test_repeated_scans_are_kept_together_from_the_fit_to_the_validation(pcovr):
    rng = np.random.default_rng(0)
    for cohort, first in (("old", 1), ("new", 31)):
        Path(cohort).mkdir()
        rows = []
        for person in range(first, first + 30):
            for visit in range(1, 2 + person % 3):
                matrix = np.corrcoef(rng.normal(size=(5, 30)))
                np.savetxt(f"{cohort}/sub-{person}_ses-{visit}.txt", matrix)
                rows.append((f"sub-{person}", visit, 10 * matrix[0, 1] + rng.normal()))
        table = pd.DataFrame(rows, columns=["participant_id", "visit", "score"])
        table.sample(frac=1, random_state=0).to_csv(f"{cohort}.csv", index=False)
    options = "--session visit --method compact --outer-cv 3 --permutations 19 --bootstrap 4"
    assert (
        "60 scans of 30 persons"
        in pcovr(f"evaluate --x old --y old.csv {options} --out model").output
    )
    assert pd.read_csv("model/predictions.csv").groupby("person")["fold"].nunique().eq(1).all()
    pcovr("validate --model model --x new --y new.csv --out out")
    for folder in ("model", "out"):
        report = text_of(f"{folder}/report.html")
        assert (
            "exchanged whole persons, and paired only those who agreed in their sessions" in report
        )
        assert "Within each person, with its means subtracted, the model explained" in report
    pcovr("predict --model model --x new --out p.csv")
    found = pd.read_csv("out/predictions.csv", index_col="id")["predicted"]
    assert_close(
        pd.read_csv("p.csv", index_col="id")["score"][found.index].to_numpy(), found.to_numpy()
    )


def test_the_headline_says_when_the_model_only_tells_sites_apart(pcovr, study):
    study[["q5", "q6", "q7"]] += 2 * study[["site"]].to_numpy()
    study.assign(level=study["site"] + study["motion"]).to_csv("old.csv", index=False)
    for outcome, is_between in (("level", True), ("iq", False)):
        said = pcovr(f"{FIT} --targets {outcome} --by site --overwrite").output
        assert "within each site: R2" in said
        opening = text_of("model/report.html").partition("Subjects")[0]
        assert (
            ("comes mostly from differences" in said)
            == ("comes mostly from" in opening)
            == is_between
        )


def test_a_default_that_is_far_behind_the_compact_model_says_so(pcovr):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(80, 40)) + 0.5 * rng.normal(size=(80, 1))).add_prefix("q")
    table.assign(age=table.mean(axis=1) + 0.4 * rng.normal(size=80)).to_csv(
        "old.csv", index_label="id"
    )
    line = "fit --y old.csv --predictors q* --targets age --lam 0 --overwrite --out out"
    assert "Use --method compact" in pcovr(line).output
    assert "Use --method compact" not in pcovr(f"{line} --method pcovrnnp").output


def test_too_few_permutations_leave_the_tests_undecided(pcovr, study):
    line = "evaluate --y old.csv --predictors q* --targets age --method compact --permutations 9"
    assert "Use at least 19" in pcovr(f"{line} --outer-cv 3 --out out").output
    report = text_of("out/report.html")
    assert "Undecided: with 9 permutations" in report
    assert "reach a corrected p" not in report


def test_the_fits_positive_class_holds_for_its_validation(pcovr):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 5))).add_prefix("q")
    table["kind"] = np.where(table["q0"] + rng.normal(size=120) > 0, "autism", "control")
    table[:60].to_csv("old.csv", index_label="id")
    table[60:].to_csv("new.csv", index_label="id")
    pcovr("fit --y old.csv --predictors q* --targets kind --positive autism --out fit")
    pcovr("validate --model fit --y new.csv --permutations 19 --out out")
    assert "Sensitivity is for autism" in text_of("out/report.html")


def test_the_report_says_which_subjects_were_picked(pcovr):
    pcovr("fit --x x.csv --y y.csv --targets age --method compact --where site=2 --out out")
    reasons = pd.read_csv("out/dropped.csv")["reason"]
    assert set(reasons) == {"has predictors, but is not in the table with site = 2"}
    assert "We analysed only the subjects with site = 2." in text_of("out/report.html")


def test_predict_says_when_where_has_removed_the_confounds_that_it_needs(pcovr, brief_report):
    rng = np.random.default_rng(0)
    table = pd.read_csv("y.csv")[["id"]]
    table = table.assign(
        score=rng.normal(size=len(table)),
        motion=rng.normal(size=len(table)),
        half=np.arange(len(table)) % 2,
    )
    table.to_csv("halves.csv", index=False)
    pcovr("fit --x x.csv --y halves.csv --targets score --confounds motion --out fit")
    result = pcovr("predict --model fit --x x.csv --y halves.csv --where half=1 --out p.csv", 2)
    assert "has no row for them with half = 1" in " ".join(result.output.split())


@pytest.mark.parametrize("has_column", [True, False])
@pytest.mark.parametrize("predictors", ["--predictors q*", "--x items.csv"])
def test_a_validation_claims_the_fits_selection_only_if_it_applied(pcovr, predictors, has_column):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(120, 3))).add_prefix("q").rename_axis("id")
    table.to_csv("items.csv")
    table = table.assign(score=table["q0"] + rng.normal(size=120), sex=["F", "M"] * 60)
    table[:60].to_csv("old.csv")
    table[60:].drop(columns=[] if has_column else "sex").to_csv("new.csv")
    pcovr(f"fit {predictors} --y old.csv --targets score --where sex=F --out fit")
    x = predictors if predictors.startswith("--x") else ""
    result = pcovr(f"validate --model fit {x} --y new.csv --permutations 0 --out out")
    page = text_of("out/report.html")
    assert f"new cohort of {30 if has_column else 60} subjects" in page
    assert ("only the subjects with sex = F" in page) == has_column
    assert ("no new table has that column" in " ".join(result.output.split())) != has_column


def write_scans(pcovr, cohort, first, endings, form):
    """Write 24 persons' scans as a folder, a pack or an array, and return the options for them.

    The score of a person's first scan follows from it. Also return those scores, by person.
    """
    rng, names, edges, scores = np.random.default_rng(first), [], [], {}
    Path(cohort).mkdir()
    for person in range(first, first + 24):
        for ending in endings:
            matrix = np.corrcoef(rng.normal(size=(5, 30)))
            names.append(f"sub-{person}_{ending}")
            edges.append(matrix)
            np.savetxt(f"{cohort}/{names[-1]}.txt", matrix)
            scores.setdefault(f"sub-{person}", 10 * matrix[0, 1] + rng.normal())
    if form == "pack":
        averaging = "--average-runs" if "run-2" in endings else ""
        pcovr(f"pack --x {cohort} {averaging} --out {cohort}.pack --workers 1")
        return f"--x {cohort}.pack", pd.Series(scores)
    if form == "array":
        np.save(f"{cohort}.npy", edges)
        Path(f"{cohort}.ids").write_text("\n".join(names))
        return f"--x {cohort}.npy --x-ids {cohort}.ids", pd.Series(scores)
    return f"--x {cohort}", pd.Series(scores)


@pytest.mark.parametrize("form", ["folder", "pack", "array"])
def test_the_fits_visit_picks_the_scans_of_a_validation(pcovr, brief_report, form):
    x, scores = {}, {}
    for cohort, first in (("old", 1), ("new", 31)):
        x[cohort], scores[cohort] = write_scans(pcovr, cohort, first, ["ses-1", "ses-2"], form)
        visits = pd.concat({1: scores[cohort], 2: 0 * scores[cohort]}, names=["session", "id"])
        visits.rename("score").to_csv(f"{cohort}.csv")
    options = "--targets score --where session=1 --method compact --outer-cv 3"
    pcovr(f"fit {x['old']} --y old.csv {options} --out model")
    pcovr(f"validate --model model {x['new']} --y new.csv --permutations 0 --out out")
    pcovr(f"predict --model model {x['new']} --out p.csv")
    found, of_all_scans = pd.read_csv("out/predictions.csv"), pd.read_csv("p.csv")
    assert_close(found["observed"].to_numpy(), scores["new"].to_numpy())
    assert_close(found["predicted"].to_numpy(), of_all_scans["score"].to_numpy()[::2])
    said = pcovr(f"validate --model model {x['old']} --y old.csv --out again", code=2).output
    assert "24 of the new subjects were in the training data" in said


@pytest.mark.parametrize("form", ["folder", "pack", "array"])
@pytest.mark.parametrize(
    "endings", [["ses-1"], ["rest"], ["ses-1_rest", "ses-2_rest"], ["run-1", "run-2"]]
)
def test_training_subjects_are_known_however_their_scans_are_named(
    pcovr, brief_report, form, endings
):
    x, scores = write_scans(pcovr, "old", 1, endings, form)
    scores.rename("score").to_csv("old.csv", index_label="id")
    files = f"{x} --y old.csv {'--average-runs' if 'run-1' in endings else ''}"
    pcovr(f"fit {files} --targets score --method compact --outer-cv 3 --out model")
    said = pcovr(f"validate --model model {files} --out out", code=2).output
    assert "of the new subjects were in the training data" in said


@pytest.mark.parametrize("form", ["folder", "array"])
def test_two_runs_are_not_validated_as_two_subjects(pcovr, brief_report, form):
    old, scores = write_scans(pcovr, "old", 1, ["run-1"], form)
    new, new_scores = write_scans(pcovr, "new", 31, ["run-1", "run-2"], form)
    pd.concat([scores, new_scores]).rename("score").to_csv("all.csv", index_label="id")
    pcovr(f"fit {old} --y all.csv --targets score --method compact --outer-cv 3 --out model")
    validate = f"validate --model model {new} --y all.csv --permutations 0 --out out"
    assert "--average-runs" in pcovr(validate, code=2).output
    assert "24 subjects" in pcovr(f"{validate} --average-runs").output


def test_averaging_runs_never_merges_visits_in_silence(pcovr, brief_report):
    endings = ["ses-1_run-1", "ses-1_run-2", "ses-2_run-1"]
    scores = write_scans(pcovr, "old", 1, endings, "folder")[1].rename("score")
    scores.to_csv("persons.csv", index_label="id")
    pd.concat({1: scores, 2: scores + 1}, names=["session", "id"]).to_csv("visits.csv")
    fit = "fit --x old --average-runs --targets score --method compact --outer-cv 0 --overwrite"
    predict = "predict --x old --out p.csv --overwrite --model"
    for line, n_rows in {
        f"{fit} --y visits.csv --out of_visits": 48,
        f"{fit} --y persons.csv --out of_persons": 24,
        f"{fit} --y persons.csv --session session --out out": 48,
        f"{fit} --y visits.csv --where session=1 --out of_first": 24,
        f"{predict} of_visits": 48,
        f"{predict} of_persons": 24,
        f"{predict} of_persons --session session": 48,
        "pack --x old --average-runs --workers 1 --out packed": 24,
    }.items():
        said = pcovr(line).output
        assert re.search(rf"\b{n_rows} (subjects|scans)", said), line
        assert ("averaged different sessions" in said) == (n_rows == 24), line
    assert "The fit used only the rows with session=1" in pcovr(f"{predict} of_first").output


def test_a_row_that_where_picked_serves_several_visits_only_if_asked(pcovr, brief_report):
    old, scores = write_scans(pcovr, "old", 1, ["ses-1"], "folder")
    new, new_scores = write_scans(pcovr, "new", 31, ["ses-1", "ses-2"], "folder")
    scores.rename("score").to_csv("old.csv", index_label="id")
    visits = pd.concat({1: new_scores, 2: new_scores + 1}, names=["visit", "id"])
    visits.rename("score").to_csv("new.csv")
    pcovr(f"fit {old} --y old.csv --targets score --method compact --outer-cv 3 --out model")
    validate = f"validate --model model {new} --y new.csv --where visit=1 --out out --overwrite"
    assert "only one row with visit = 1" in pcovr(validate, code=2).output
    assert "24 subjects" in pcovr(f"{validate} --session visit").output
    assert "48 scans of 24 persons" in pcovr(f"{validate} --session session").output
