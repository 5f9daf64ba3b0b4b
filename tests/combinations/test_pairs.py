"""Every pair of choices gives what a plain loop gives, or is refused before any work."""

import itertools
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline
from typer.testing import CliRunner

import pcovr_gpu as pc
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.cli import app
from pcovr_gpu.io import EdgeLayout
from pcovr_gpu.report.sections import ChosenComponents
from pcovr_gpu.solver.factorise import Factoriser
from tests.combinations import loops
from tests.combinations.choices import (
    CHOICES,
    COMMANDS,
    MODELS,
    covering_cases,
    has_blocks,
    name_of,
    refusals,
)
from tests.combinations.studies import ROWS, Study
from tests.support import assert_close, ignore_instability

CASES, COVERED = covering_cases()
MANUAL = (Path(__file__).parents[2] / "docs" / "troubleshooting.md").read_text("utf-8")
FILES = "--x x.npy --x-ids ids.txt --y y.csv --id id"
FOLD_OF = ROWS // 4 % 3
FOLDS = [(ROWS[k != FOLD_OF], ROWS[k == FOLD_OF]) for k in range(3)]

pytestmark = [
    ignore_instability,
    pytest.mark.filterwarnings("ignore::pcovr_gpu.TuningWarning"),
    # A middle class varies less than the others do when they are pooled.
    pytest.mark.filterwarnings("ignore:The predictors. SDs differ"),
    pytest.mark.filterwarnings("ignore::pcovr_gpu.MemoryBudgetWarning"),
    pytest.mark.filterwarnings("ignore::pcovr_gpu.SlowRouteWarning"),
    pytest.mark.filterwarnings("ignore:The errors in .* change with the prediction"),
    pytest.mark.filterwarnings("ignore:The groups that the study held out are as small"),
    pytest.mark.usefixtures("undrawn_pictures"),
]


def assert_same(study, found, expected):
    found, known = to_numpy(found), ~np.isnan(expected)
    assert found.shape == np.shape(expected)
    assert_close(found[known], np.asarray(expected)[known], 1e-3 if study.case.float32 else 1e-7)


def assert_predictions(study, found, expected):
    """In the loops' units, so that an outcome with small ones counts too."""
    units = 1 if study.classifies else study.y_units
    assert_same(study, to_numpy(found) / units, study.per_outcome(expected))


def shuffle():
    """An order of the rows that keeps the gaps in y where they are."""
    order, rng = ROWS.copy(), np.random.default_rng(0)
    for rows in (ROWS[ROWS % 5 == 2], ROWS[ROWS % 5 != 2]):
        order[rows] = rng.permutation(rows)
    return order


def fitted_as_given(study):
    model, design = study.given_model(), study.design(table=study.given_table)
    prefix = "model__" if isinstance(model, Pipeline) else ""
    design = {prefix + name: value for name, value in design.items()}
    return model.fit(study.placed_x(), study.given_y, **design)


def check_fit(study):
    model, X = fitted_as_given(study), study.placed_x()
    design = study.design(table=study.given_table)
    models = [model]
    if "step" not in str(study.case.wrapper):
        pc.save(model, "model.npz")
        models.append(pc.load("model.npz"))
    for each in models:
        predict = each.predict_proba if study.classifies else each.predict
        found = predict(X, confounds=design.get("confounds"))
        assert_predictions(study, found, loops.predicted(study, ROWS))


def check_validate(study):
    """The cohort is the training rows again, which a function cannot know."""
    design = {"confounds": study.given_table if study.case.confounds else None}
    design |= {"persons": study.persons, "groups": study.groups if study.case.groups else None}
    result = pc.validate(
        fitted_as_given(study), study.placed_x(), study.given_y, n_permutations=2, **design
    )
    found = result.probabilities if study.classifies else result.unadjusted_predictions
    expected = loops.predicted(study, ROWS)
    if not study.classifies:
        expected[np.isnan(study.Y)] = np.nan
    assert_predictions(study, found[0], expected)
    if not (study.classifies or study.case.y_gaps):
        removed = loops.effect(study, study.Y) * (study.case.confounds != "x")
        expected = loops.r2(study.Y - removed, loops.predicted(study, ROWS) - removed)
        assert_same(study, 1 - result.r2, 1 - study.per_outcome(expected))


def interval_options(study):
    """60 rows allow two bands for intervals of 80%. A new group needs groups."""
    varies = study.case.intervals == "of varying width"
    is_new = study.case.intervals == "for a new group" and study.groups is not None
    return {"confidence": 0.8, "new_group": is_new, "width": "varying" if varies else "constant"}


def check_intervals(study, held_out, observed):
    """The limits that `held_out` gives cover about their share of the rows that they come from."""
    lower, upper = pc.prediction_intervals(
        held_out, held_out.unadjusted_predictions[0], **interval_options(study)
    )
    is_covered = ((lower <= observed) & (observed <= upper)).sum(axis=0) / np.sum(
        ~np.isnan(observed), axis=0
    )
    assert np.all((is_covered >= 0.72) & (is_covered <= 0.95))


def check_held_out(study, fold_of, found, *, is_adjusted=True):
    assert study.groups is None or np.array_equal(fold_of[::2], fold_of[1::2])
    expected = loops.held_out(study, fold_of)
    if not study.classifies:
        expected -= is_adjusted * loops.removed_from_y(study, fold_of, study.Y)
        expected[np.isnan(study.Y)] = np.nan
    assert_predictions(study, found, expected)


def check_evaluate(study):
    result = study.call(pc.evaluate)(cv=3)
    [fold_of] = result.fold_of
    if study.classifies:
        check_held_out(study, fold_of, result.probabilities[0])
        assert_same(study, result.auc, loops.held_out_auc(study, fold_of, study.Y))
    else:
        check_held_out(study, fold_of, result.predictions[0])
        assert_same(study, result.r2, study.per_outcome(loops.held_out_r2(study, fold_of, study.Y)))
        check_intervals(study, result, study.given_y)


def check_permutation_test(study):
    order = shuffle()
    test = study.call(pc.permutation_test)(cv=FOLDS, permutations=order[None])
    if study.classifies:
        expected = [loops.held_out_auc(study, FOLD_OF, y) for y in (study.Y, study.Y[order])]
        return assert_same(study, np.r_[test.observed, test.null[0]], np.array(expected))
    explained = loops.effect(study, study.Y)
    for Y, each, omnibus in (
        (study.Y, test.observed, test.omnibus_observed),
        (explained + (study.Y - explained)[order], test.null[0], test.omnibus_null[0]),
    ):
        alone = np.concatenate([loops.held_out_r2(study, FOLD_OF, y) for y in Y.T])
        expected = np.r_[study.per_outcome(alone), loops.held_out_r2(study, FOLD_OF, Y).mean()]
        assert_same(study, 1 - np.r_[each, omnibus], 1 - expected)
    return None


def check_pattern_test(study):
    order = shuffle()
    test = study.call(pc.pattern_test)(permutations=order[None])
    observed, null = (
        study.per_predictor(loops.partial_correlations(study, o, studentised=True))
        for o in (ROWS, order)
    )
    assert_same(study, test.correlations, study.per_predictor(loops.partial_correlations(study)))
    assert_close(test.p_values, (1 + (np.abs(null) >= np.abs(observed))) / 2)
    assert_same(
        study, test.patterns, study.per_predictor(loops.patterns(study, loops.fitted(study)[0]))
    )


def check_bootstrap(study):
    result, whole = study.call(pc.bootstrap)(n_resamples=2), loops.fitted(study)[0]
    units, found = ROWS if study.groups is None else study.groups, []
    for number in range(2):
        rng, n = np.random.default_rng(np.random.SeedSequence(0, spawn_key=[number])), units[-1] + 1
        if result.method == "bootstrap":
            rows = np.repeat(ROWS, np.bincount(rng.integers(n, size=n), minlength=n)[units])
        else:
            rows = ROWS[(rng.permutation(n) >= round(n / 10))[units]]
        found.append(
            loops.coefficients(loops.fitted(study, rows, model=loops.at_its_settings(whole))[0])
        )
    scale = study.per_predictor(np.ones(whole.coef_.shape), in_units=True)
    assert_same(study, result.coef.estimate / scale, study.per_predictor(whole.coef_))
    mean = loops.calibration(whole) @ np.mean(found, axis=0)
    assert_same(study, result.coef.mean / scale, study.per_predictor(mean))


def check_split_half(study):
    result = study.call(pc.split_half)(n_splits=1)
    dummy = DummyClassifier() if study.classifies else DummyRegressor()
    y = study.Y if study.classifies else ROWS
    [half_of] = pc.evaluate(dummy, study.X, y, cv=2, groups=study.groups).fold_of
    model = loops.at_its_settings(loops.fitted(study)[0])
    first, second = (
        loops.patterns(study, loops.fitted(study, rows, model=model)[0], rows)
        for rows in (ROWS[half_of == 0], ROWS[half_of == 1])
    )
    agreement = np.array([np.corrcoef(pair)[0, 1] for pair in zip(first, second, strict=True)])
    assert_same(study, result.patterns[0], study.per_outcome(agreement))


def check_calibrate_and_validate(study):
    train, test = ROWS[:44], ROWS[44:]
    table = study.call(pc.calibrate_and_validate)(calibration=train, cv=3)
    removed = loops.effect(study, study.Y, train) * (study.case.confounds != "x")
    expected = loops.r2((study.Y - removed)[test], (loops.predicted(study, train) - removed)[test])
    assert_same(study, 1 - table["validation_r2"], 1 - study.per_outcome(expected))


def run_command(line):
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    if result.exit_code:
        raise ValueError(result.output)


def command_line(study):
    case = study.case
    ids = [f"s{row // 2:02}_ses-{row % 2 + 1}" if case.persons else f"s{row:02}" for row in ROWS]
    names = EdgeLayout.of([f"n{k}" for k in range(study.n_nodes)]).names
    Path("nodes.txt").write_text("".join(f"n{k}\n" for k in range(study.n_nodes)))
    hub, rest = (",".join(np.array(names)[(study.first[study.columns] > 0) == k]) for k in (0, 1))
    np.save("x.npy", study.given_x)
    Path("ids.txt").write_text("\n".join(ids))
    outcomes = pd.DataFrame(study.given_y).add_prefix("y")
    table = pd.concat([outcomes, study.given_table], axis=1).assign(id=ids, family=study.groups)
    if case.persons:
        table = table.assign(id=[f"s{row // 2:02}" for row in ROWS], visit=ROWS % 2 + 1)
    table.to_csv("y.csv")
    command = "evaluate" if case.task == "pcovr evaluate" else "fit"
    options = {
        f"{command} {FILES} --node-labels nodes.txt": True,
        f"--targets {','.join(outcomes)} --outer-cv 3 --out out": True,
        f"--quiet --backend {case.backend or 'numpy'} {MODELS[case.model][1]}": True,
        "--permutations 2 --baseline": case.task == "pcovr evaluate",
        "--groups family": case.groups,
        "--session visit": case.persons,
        f"--confounds {','.join(study.given_table)} --deconfound {case.confounds}": case.confounds,
        f"--block 'hub={hub}' --block 'rest={rest}'": has_blocks(case),
        "--missing-predictors impute": case.x_gaps,
        "--missing-outcomes keep": case.y_gaps,
        "--embedding log --fisher-z": case.embedding,
        "--dtype float32": case.float32,
        f"--max-memory {study.budget()}": case.tight,
    }
    return " ".join(text for text, is_wanted in options.items() if is_wanted)


def check_command(study):
    run_command(command_line(study))
    options, flags = interval_options(study), ""
    if not study.classifies:
        flags = (
            f"--interval 0.8 --interval-width {options['width']}"
            + " --new-group" * options["new_group"]
        )
    expected = loops.predicted(study, ROWS)
    if study.case.task == "pcovr validate":
        Path("out/model.npz").rename("alone.npz")  # In its folder, it would refuse these subjects.
        flags += " --groups family" * study.case.groups
        run_command(f"validate --model alone.npz {FILES} {flags} --permutations 2 --out new")
        if not study.classifies:
            expected[np.isnan(study.Y)] = np.nan
        assert_predictions(study, predictions_in("new", study)[0], expected)
        return
    run_command(f"predict --model out {FILES} {flags} --out new.csv")
    new = pd.read_csv("new.csv").select_dtypes("number").filter(regex="^(?!.*_(lower|upper)$)")
    assert_predictions(study, new, expected)
    found, table = predictions_in("out", study)
    check_held_out(study, table.groupby("id")["fold"].first().to_numpy(), found, is_adjusted=False)


def predictions_in(folder, study):
    """The probabilities or predictions (N, k) in a folder of results, and their whole table."""
    table = pd.read_csv(f"{folder}/predictions.csv")
    if study.classifies:
        return table.filter(like="probability"), table
    return table.pivot(index="id", columns="outcome", values="predicted"), table


def check(case):
    name = "command" if case.task.startswith("pcovr") else case.task
    globals()[f"check_{name}"](Study(case))


@pytest.mark.parametrize("case", [case for case in CASES if not refusals(case)], ids=name_of)
def test_it_equals_a_plain_loop(case, tmp_path, monkeypatch):
    if case.backend == "torch":
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ChosenComponents, "most_maps", 1)  # the others are drawn alike, and slowly
    check(case)


@pytest.mark.parametrize("case", [case for case in CASES if refusals(case)], ids=name_of)
def test_it_is_refused_before_any_work_and_the_manual_says_why(case, tmp_path, monkeypatch):
    if case.backend == "torch":
        pytest.importorskip("torch")
    [reason] = refusals(case)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(Factoriser, "whole")
    with pytest.raises(ValueError, match=reason):
        check(case)
    assert reason in MANUAL


def test_only_pairs_that_no_call_can_express_are_left_out():
    choices = [[(name, value) for value in values] for name, values in CHOICES.items()]
    pairs = {p for both in itertools.combinations(choices, 2) for p in itertools.product(*both)}
    left_out = {(first[1], second[1]) for first, second in pairs - COVERED}
    python_only = [*CHOICES["wrapper"][1:], "strict arrays"]
    assert left_out == set(itertools.product(COMMANDS, python_only))
