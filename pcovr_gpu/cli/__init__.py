"""The `pcovr` command."""

import io
import sys
from typing import Annotated

import typer

from pcovr_gpu._version import __version__
from pcovr_gpu.cli import signatures
from pcovr_gpu.cli.checked_command import CheckedCommand
from pcovr_gpu.cli.terminal import as_command

_VERSION = f"pcovr_gpu {__version__}"

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)

for _name in ("demo", "fit", "evaluate", "predict", "pack", "doctor"):
    app.command(_name, cls=CheckedCommand)(as_command(getattr(signatures, _name)))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(_VERSION)
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Find a few components that summarise many predictors and predict several outcomes.

    Exit codes: 0 success; 1 the machine could not do it; 2 a mistake in the options or files.
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a Windows code page lacks most letters of a name
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if sys.argv[1:] == ["--version"]:  # Typer's parser would triple the time of this
        typer.echo(_VERSION)
    else:
        app(prog_name="pcovr")
