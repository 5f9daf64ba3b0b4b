import re
import subprocess
import sys

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from pcovr_gpu.cli import app


@pytest.mark.parametrize("arguments", ["--version", "--help", "evaluate --help"])
def test_help_imports_nothing_heavy(arguments):
    program = (
        "import sys; from pcovr_gpu.cli import app\n"
        f"app({arguments.split()}, standalone_mode=False)\n"
        "print({'numpy', 'pandas', 'sklearn', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).endswith("set()\n")


@pytest.mark.parametrize("command", ["fit", "evaluate", "predict", "demo", "doctor"])
def test_help_shows_choices_and_no_python_types(command):
    text = CliRunner().invoke(app, [command, "--help"], prog_name="pcovr").stdout
    assert text.startswith(f"Usage: pcovr {command} [OPTIONS]\n")
    assert not re.search(r"<(str|bool|list)|TEXT", text)
    assert ("auto|numpy|cupy|torch" in text) == (command in ("fit", "evaluate", "demo"))


@pytest.mark.parametrize("command", ["fit", "evaluate", "predict", "demo", "doctor"])
def test_every_option_says_what_it_does_before_its_default(command):
    def is_explained(text):
        opening = re.split(r"(?i)\bdefault\b", text or "")[0]
        return len(opening.split()) >= 3 and not re.match(r"(Of|In|For|Such as) ", opening)

    options = [option for option in get_command(app).commands[command].params if not option.hidden]
    assert options
    assert {option.name: option.help for option in options if not is_explained(option.help)} == {}


@pytest.mark.parametrize(
    ("words", "choice"), [("--backend cu", "cupy"), ("--rotation v", "varimax")]
)
def test_choices_complete(words, choice):
    asking = {
        "_PCOVR_COMPLETE": "complete_bash",
        "COMP_WORDS": f"pcovr fit {words}",
        "COMP_CWORD": "3",
    }
    assert CliRunner().invoke(app, [], prog_name="pcovr", env=asking).stdout.split() == [choice]
