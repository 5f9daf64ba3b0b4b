"""A Sphinx extension that writes the reference from the source, before the site is built.

The Python names are those in each public module's `__all__`, and the commands' options are those
of their help.
"""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from typer.main import get_command

from pcovr_gpu import simulate
from pcovr_gpu.cli import app

_MODULES = {
    "pcovr_gpu": "Models, inference and warnings",
    "pcovr_gpu.inference": "The results of inference",
    "pcovr_gpu.io": "Reading files",
    "pcovr_gpu.report": "Plots and the report",
    "pcovr_gpu.simulate": "Simulated studies",
    "pcovr_gpu.solver": "The steps of the published method",
    "pcovr_gpu.extend": "Estimators in your own package",
}
_INTRODUCTION = """\
Python names
============

Names that are not listed here are internal. In shapes, N counts the subjects, P the predictors,
Q the outcomes and R the components.
"""


def public_names() -> Iterator[tuple[str, list[str]]]:
    """Yield each public module with its names. A name that two of them export is listed once."""
    seen = {"__version__"}
    for module_name in _MODULES:
        module = importlib.import_module(module_name)
        if module is simulate:
            own = (n for n, v in vars(module).items() if inspect.getmodule(v) is module)
            names = [name for name in own if not name.startswith("_")]
        else:
            names = module.__all__
        names = [name for name in names if name not in seen]
        seen.update(names)
        yield module_name, names


def python_page() -> str:
    """Write the page that lists every public name, each of which gets a page of its own."""
    lines = [_INTRODUCTION]
    for module, names in public_names():
        lines += [_MODULES[module], "-" * len(_MODULES[module]), "", f"From ``{module}``:", ""]
        lines += [f".. currentmodule:: {module}", "", ".. autosummary::", "   :toctree: names"]
        lines += ["   :nosignatures:", "", *(f"   {name}" for name in names), ""]
    return "\n".join(lines)


def command_page(name: str, command: Any) -> str:
    """Write the page of one command in Markdown, with its options under their headings."""
    lines = [f"# pcovr {name}", ""]
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        if paragraph.startswith("\b"):  # The help prints such a paragraph as it stands.
            paragraph = f"```text{paragraph[1:]}\n```"
        lines += [paragraph, ""]
    context = command.make_context(name, [], resilient_parsing=True)
    for heading, entries in command.options_by_heading(context).items():
        lines += [f"## {heading}", ""]
        for flags, text in entries:
            plain = re.sub(r"([*_<\[])", r"\\\1", text)
            lines += [f"`{flags}`", ": " + re.sub(r"(--[a-z][a-z-]*)", r"`\1`", plain), ""]
    return "\n".join(lines)


def write_pages(sphinx: Any, config: Any) -> None:
    folder = Path(sphinx.srcdir, "reference")
    folder.mkdir(exist_ok=True)
    commands = get_command(app).commands  # type: ignore[attr-defined]
    pages = {f"pcovr-{name}.md": command_page(name, each) for name, each in commands.items()}
    for name, text in (pages | {"python.rst": python_page()}).items():
        path = folder / name
        if not path.exists() or path.read_text("utf-8") != text:  # Sphinx rereads what is newer.
            path.write_text(text, encoding="utf-8")


def setup(sphinx: Any) -> dict[str, bool]:
    sphinx.connect("config-inited", write_pages)
    return {"parallel_read_safe": True}
