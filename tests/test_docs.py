"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pcovr_gpu
from docs import reference_pages
from pcovr_gpu import extend, inference, io, report, solver
from tests.cli.conftest import COMMAND

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}
TEXTS = {name: page.read_text(encoding="utf-8") for name, page in PAGES.items()}
EXAMPLES = {
    name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in TEXTS.items()
}


@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLES[name]])
def test_examples_run(name, tmp_path, monkeypatch, undrawn_pictures):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    variables = {}
    for code in EXAMPLES[name]:
        exec(compile(code, name, "exec"), variables)
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", TEXTS[name]):
        target = PAGES[name].parent / file if file else PAGES[name]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", TEXTS[target.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_commands_in_the_manual_have_only_options_that_exist():
    scripts = (path.read_text("utf-8") for path in (ROOT / "examples").glob("*.py"))
    text = "\n".join([*TEXTS.values(), *scripts]).replace("\\\n#", "")
    lines = re.findall(r"(?m)^[# ]*pcovr (\w+) (--.*)", text)
    assert len(lines) > 10
    for name, arguments in lines:
        known = {flag for option in COMMAND.commands[name].params for flag in option.opts}
        assert set(re.findall(r"--[a-z-]+", arguments)) <= known


def test_the_reference_has_every_public_name_and_option():
    modules = pcovr_gpu, extend, inference, io, report, solver
    names = {name for module in modules for name in module.__all__} | {"connectome_study"}
    assert names - set(reference_pages.python_page().split()) == {"__version__"}
    for name, command in COMMAND.commands.items():
        page = reference_pages.command_page(name, command)
        assert all(option.opts[0] in page for option in command.params if not option.hidden)


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {pcovr_gpu.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_walks_through_the_code_name_files_and_functions_that_exist():
    steps = re.findall(r"(?m)^\| \d \| `([\w/.]+)` \| `(\w+)` \|", TEXTS["contributing.md"])
    assert len(steps) > 10
    for file, function in steps:
        assert f"def {function}(" in (ROOT / "pcovr_gpu" / file).read_text(encoding="utf-8")
