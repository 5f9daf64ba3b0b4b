"""No option is ignored in silence. These tests go through the commands' own lists of options."""

import json
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from pcovr_gpu.cli import app
from tests.cli.conftest import COMMAND, ITEMS, TABLE

pytestmark = pytest.mark.usefixtures("brief_report")

COMMANDS = COMMAND.commands
OPTIONS = [
    pytest.param(name, option, id=f"{name} {option.opts[0]}")
    for name, command in COMMANDS.items()
    for option in command.params
    if not option.hidden
]
FIT = "fit --x x.csv --y y.csv --targets age --lam 0.2 --outer-cv 0"
LINES = {
    "fit": f"{FIT} --out out",
    "evaluate": "evaluate --x x.csv --y y.csv --targets age --lam 0.2 --outer-cv 2 --out out",
    "predict": "predict --model model --x x.csv --out out",
    "validate": "validate --model model --x x.csv --y y.csv --out out",
    "pack": "pack --x x.csv --workers 1 --out out",
    "demo": "demo --out out",
}
ARRAY = "--x plain.npy"  # It stands in for x.csv.
# For each option, arguments with which it can have no effect.
WITHOUT_EFFECT = {
    "--average-runs": "--x y.csv --predictors iq,motion --average-runs",
    "--timeseries": "--timeseries",
    "--connectivity": "--connectivity correlation",
    "--nodes": "--x y.csv --x plain.npy --predictors iq --nodes 7",
    "--node-labels": "--x y.csv --x plain.npy --predictors iq --node-labels nodes.txt",
    "--network-column": "--network-column network",
    "--match-nodes": "--match-nodes position",
    "--asymmetric": "--asymmetric upper",
    "--edge-order": "--edge-order nilearn",
    "--variable": "--variable Z",
    "--missing": "--missing absent=9",
    "--header": f"{ARRAY} --no-header",
    "--decimal": f"{ARRAY} --y y.parquet --decimal ,",
    "--encoding": f"{ARRAY} --y y.parquet --encoding cp1250",
    "--sheet": "--sheet first",
    "--x-id": "--x y.csv --predictors iq,motion --x-id id",
    "--x-ids": "--x y.csv --predictors iq,motion --x-ids nodes.txt",
    "--skip-rows": f"{ARRAY} --y y.npz --skip-rows 1",
    "--predictors": f"{ARRAY} --predictors q1",
    "--exclude": "--exclude absent",
    "--groups": "--groups site",
    "--by": "--by site",
    "--positive": "--positive yes",
    "--deconfound": "--deconfound x",
    "--missing-outcomes": "--missing-outcomes keep",
    "--embedding": "--embedding log",
    "--shrinkage": "--shrinkage 0.2",
    "--fisher-z": "--embedding log1p --fisher-z",
    "--class-weight": "--class-weight balanced",
    "--lam": "--method compact --lam 0.2",
    "--adaptive": "--method compact --adaptive 2",
    "--ridge": "--method pcovr --ridge 1",
    "--n-components": "--n-components 2",
    "--individual": "--individual",
    "--stack": "--method compact --stack",
    "--block": "--block a=q*,absent",
    "--block-weights": "--block-weights 1,2",
    "--cv": "--method pcovr --cv 3",
    "--lams": "--lams 5",
    "--rule": "--rule min",
    "--loss": "--method pcovr --loss yx",
    "--se": "--method pcovrnnp --lams 3 --cv 2 --rule min --se spread",
    "--lam-per-outcome": "--method pcovrnnp --lams 3 --cv 2 --lam-per-outcome",
    "--ridge-per-outcome": "--method compact --ridge-per-outcome",
    "--random-state": "--random-state 3",
    "--exchange-blocks": "--exchange-blocks site",
    "--exchange": "--exchange whole",
    "--resampling": "--resampling bootstrap",
}
# The same for predict and pack, where they need other arguments.
OF_OTHER_COMMANDS = [
    ("predict", "--y", "--y y.csv"),
    ("predict", "--id", "--id absent"),
    ("predict", "--where", "--where absent=1"),
    ("predict", "--missing", "--missing absent=9"),
    ("predict", "--sheet", "--sheet first"),
    ("predict", "--asymmetric", "--asymmetric upper"),
    ("predict", "--interval", "--interval 0.9"),
    ("predict", "--session", "--session visit"),
    ("predict", "--new-group", "--new-group"),
    ("predict", "--interval-width", "--interval-width varying"),
    ("validate", "--new-group", "--new-group"),
    ("validate", "--exchange", "--exchange whole"),
    ("validate", "--confounds", "--confounds motion --permutations 0"),
    ("pack", "--sheet", "--sheet first"),
    ("pack", "--variable", "--variable Z"),
    ("pack", "--missing", "--missing absent=9"),
    ("pack", "--shrinkage", "--shrinkage 0.2"),
]
# These act in every run, or else name something that must exist.
ALWAYS_APPLY = """
    --x --y --config --id --where --targets --classify --confounds --curved --categorical --out
    --missing-predictors --overwrite --quiet --method --alpha --max-components --scale --rotation
    --backend --device --dtype --max-memory --solver --keep --workers --scheduler --outer-cv
    --sample-weight --repeats --permutations --bootstrap --confidence --split-half --baseline
    --calibration --checkpoint --model --require-gpu --figures
""".split()  # noqa: SIM905


def flat(result):
    return " ".join(result.output.split())


def summary():
    return json.loads(Path("out/summary.json").read_text())


def test_every_option_is_judged_here():
    judged = {*WITHOUT_EFFECT, *ALWAYS_APPLY, *(flag for _, flag, _ in OF_OTHER_COMMANDS)}
    assert {case.values[1].opts[0] for case in OPTIONS} == judged


def line_with(command, arguments):
    """The command's usual line, in which `arguments` take the place of its files and its model."""
    line = LINES[command]
    for flag, usual in (("--x ", "--x x.csv"), ("--y ", "--y y.csv"), ("--method", "--lam 0.2")):
        if flag in arguments:
            line = line.replace(usual, "")
    return f"{line} {arguments}"


@pytest.fixture
def says(pcovr):
    """Run a line, and return what it says before any fit: its warnings, and any error."""
    np.save("plain.npy", ITEMS.iloc[:, :8].to_numpy())
    np.savez("y.npz", age=TABLE["age"], iq=TABLE["iq"])
    TABLE.to_parquet("y.parquet")
    Path("nodes.txt").write_text("\n".join("abcdefg"))

    def run(line):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code in (0, 2), result.output
        lines = result.output.splitlines()
        return " ".join(text for text in lines if text.startswith(("Warning", "Error")))

    return run


@pytest.mark.parametrize("flag", WITHOUT_EFFECT)
def test_an_option_without_effect_is_named(says, flag):
    has_it = any(flag in option.opts for option in COMMANDS["fit"].params)
    message = says(line_with("fit" if has_it else "evaluate", WITHOUT_EFFECT[flag]))
    assert flag in message or flag[2:].replace("-", "_") in message


@pytest.mark.parametrize(("command", "flag", "arguments"), OF_OTHER_COMMANDS)
def test_so_it_is_in_the_other_commands(says, command, flag, arguments):
    assert says(f"{FIT} --out model") == ""
    assert flag in says(f"{LINES[command]} {arguments}")


@pytest.mark.parametrize(
    "flag",
    ["--sheet", "--variable", "--asymmetric", "--edge-order", "--match-nodes", "--connectivity"],
)
def test_so_it_is_for_one_source(says, flag):
    key, value = WITHOUT_EFFECT[flag][2:].split()
    Path("s.toml").write_text(f"[source.a]\nx = 'x.csv'\n{key} = '{value}'")
    line = LINES["fit"].replace("--x x.csv", "--config s.toml")
    assert f"{key} in [source.a] does not apply" in says(line)


def test_options_that_apply_draw_no_warning(says):
    options = "--decimal . --encoding utf-8 --header --id id --x-id id --skip-rows 0 --exclude q1"
    design = "--confounds motion --deconfound x --groups family --by site --seed 2"
    assert says(f"{LINES['evaluate']} {options} {design} --permutations 2 --exchange whole") == ""


@pytest.mark.parametrize(("command", "option"), [c for c in OPTIONS if not c.values[1].is_flag])
def test_an_empty_value_is_refused(pcovr, command, option):
    flag = option.opts[0]
    assert flag in pcovr(f"{LINES[command]} {flag} ''", 2).output
    assert not Path("out").exists()
    if command in ("evaluate", "predict", "validate") and flag != "--config":
        Path("s.toml").write_text(f"{flag[2:]} = ' '" if flag != "--x" else "x = ''")
        assert f"s.toml: {flag[2:]} " in flat(pcovr(f"{command} --config s.toml", 2))


@pytest.mark.parametrize(("command", "option"), [c for c in OPTIONS if c.values[1].is_flag])
def test_every_switch_of_a_study_file_can_be_turned_off(tmp_path, command, option):
    if not any(other.name == "config" for other in COMMANDS[command].params):
        return
    (tmp_path / "s.toml").write_text(f"{option.opts[0][2:]} = true")
    arguments = [*LINES[command].split()[1:], "--config", str(tmp_path / "s.toml")]
    parent = COMMAND.make_context("pcovr", [command])
    for flags, expected in (([], True), (option.secondary_opts[:1], False)):
        context = COMMANDS[command].make_context(command, [*arguments, *flags], parent)
        assert context.params[option.name] is expected


@pytest.mark.parametrize(("command", "option"), [c for c in OPTIONS if c.values[1].metavar == "N"])
def test_an_absurd_count_is_refused_at_once(pcovr, command, option):
    if option.name != "random_state":
        assert option.opts[0] in pcovr(f"{LINES[command]} {option.opts[0]} {10**9}", 2).output


def test_so_are_counts_among_the_models_numbers(pcovr):
    for options in (f"--method pcovrnnp --lams {10**9}", f"--method pcovr --n-components {10**9}"):
        assert "at most" in pcovr(line_with("fit", options), 2).output


def test_a_flag_that_is_repeated_or_has_a_gap_is_pointed_out(says):
    assert "--lam was given 2 times" in says(f"{LINES['fit']} --lam 0.3")
    assert "empty item" in says(f"{LINES['fit']} --overwrite --confounds motion,")
    assert "one value for each column" in says(f"{FIT} --out o --where site=1 --where site=2")


def test_a_flag_replaces_the_files_value_unchecked_and_says_so_of_a_list(pcovr):
    Path("s.toml").write_text(
        "backend = 'cuda'\nwhere = 'site=1'\nconfounds = ['motion']\nx = 3\n"
        "[source.gone]\nx = 'gone.csv'\nnodes = 'many'"
    )
    message = flat(
        pcovr(f"{LINES['fit']} --config s.toml --backend numpy --where site=2 --confounds ''")
    )
    assert "--where replaces the study file's where: site=1" in message
    assert "--confounds is empty" in message
    assert "gone is not used" in message
    assert list(pd.read_csv("out/scores.csv")["id"]) == list(TABLE.query("site == 2")["id"])
    assert "confounds" not in summary()
    pcovr("fit --config out/study.toml --out again")


def test_a_study_file_that_a_release_wrote_with_an_empty_flag_still_opens(pcovr):
    Path("s.toml").write_text('# Written by pcovr 0.1.0.\ngroups = ""\nconfounds = [""]\n')
    assert "groups is empty" in pcovr(f"{LINES['fit']} --config s.toml").output


@pytest.mark.parametrize(
    "text",
    [
        f"confounds = '{'m' * 200_000}'",
        f"confounds = {'[' * 3000}{']' * 3000}",
        f"{'a.' * 3000}a = 1",
        f"where.{'a.' * 3000}a = 1",
        f"{'k' * 200_000} = 1",
        f"seed = {'9' * 5000}",
        "source = [1]",
        "source.a.x = [[['x.csv']]]",
        "confounds = {a = 1}",
        'groups = "a\\u0000b"',
        "seed = 2020-01-01",
        "\0\1\2",
        "#" * 33_000_000,
    ],
    ids=range(13),
)
def test_an_odd_study_file_gets_a_short_message(pcovr, text):
    Path("s.toml").write_text(text)
    line = "fit --config s.toml --y y.csv --targets age --predictors iq,motion --out out"
    assert len(pcovr(line, 2).output) < 1500


NAMES = ["Weight, kg", 'Said "no"', '"Quoted" first', "Q1[SQ001]", "a=b", "!bang", "-5 to 5", "x:y"]
NAMES += ["a*", "Mood,\nlast week", "50% (of 3?)"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_can_be_given_and_survives_the_study_file(pcovr, name):
    TABLE.rename(columns={"motion": name}).assign(ab=1.0).to_csv("y.csv", index=False)
    typed = shlex.quote(name)
    pcovr(f"{LINES['fit']} --confounds={typed} --missing={shlex.quote(name + '=0')}")
    Path("s.toml").write_text(f"confounds = [{json.dumps(name)}]")
    pcovr(f"{FIT} --config s.toml --out listed")
    pcovr("fit --config out/study.toml --out again")
    assert tomllib.loads(Path("again/study.toml").read_text())["confounds"] == [name]
    for folder, n_subjects in (("out", 59), ("again", 59), ("listed", 60)):
        found = json.loads(Path(folder, "summary.json").read_text())
        assert ([" ".join(c.split()) for c in found["confounds"]], found["n_samples"]) == (
            [" ".join(name.split())],
            n_subjects,
        )
    pcovr(
        f"fit --y y.csv --targets age --exclude={typed} --exclude family,site,ab --lam 0.1 --out e"
    )
    assert list(pd.read_csv("e/coefficients.csv")["feature"]) == ["iq"]
