"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

import pcovr_gpu
from pcovr_gpu import estimators, extend, io, report, solver
from pcovr_gpu.cli import app

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
EXAMPLES = {
    name: re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL)
    for name, text in TEXTS.items()
}


@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name]])
def test_examples_run(name, tmp_path, monkeypatch, undrawn_pictures):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    variables = {}
    for language, code in EXAMPLES[name]:
        if language == "python":
            exec(compile(code, name, "exec"), variables)
            continue
        result = CliRunner().invoke(
            app, shlex.split(code.removeprefix("$ pcovr")), catch_exceptions=False
        )
        assert result.exit_code == 0, result.output
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", TEXTS[name]):
        target = PAGES[name].parent / file if file else PAGES[name]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[target.name], re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    names = {name for module in (pcovr_gpu, extend, io, report, solver) for name in module.__all__}
    for kind in filter(inspect.isclass, (getattr(estimators, name) for name in estimators.__all__)):
        if not hasattr(kind, "fit"):
            continue
        names |= set(inspect.signature(kind).parameters)
    assert names - set(re.findall(r"`(\w+)", TEXTS["reference.md"])) == {"__version__"}


def test_the_walks_through_the_code_name_files_and_functions_that_exist():
    steps = re.findall(r"(?m)^\| \d \| `([\w/.]+)` \| `(\w+)` \|", TEXTS["contributing.md"])
    assert len(steps) > 10
    for file, function in steps:
        assert f"def {function}(" in (ROOT / "pcovr_gpu" / file).read_text(encoding="utf-8")
