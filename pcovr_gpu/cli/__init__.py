"""The `pcovr` command."""

import io
import sys
from typing import Annotated

import typer

from pcovr_gpu._version import __version__
from pcovr_gpu.cli import signatures
from pcovr_gpu.cli.checked_command import CheckedCommand
from pcovr_gpu.cli.terminal import as_command

_VERSION_LINE = f"pcovr_gpu {__version__}"

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"max_content_width": 100},
)

for _command_name in ("demo", "fit", "evaluate", "validate", "predict", "pack", "doctor"):
    app.command(_command_name, cls=CheckedCommand)(as_command(getattr(signatures, _command_name)))


def _print_version(is_requested: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if is_requested:
        typer.echo(_VERSION_LINE)
        raise typer.Exit


# Typer takes the options and the help text of `pcovr` itself from this function.
@app.callback()
def _options_before_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Find a few components that summarise many predictors and predict several outcomes.

    Exit codes: 0 success; 1 the machine could not do it; 2 a mistake in the options or files.
    """


def main() -> None:
    """Run the command line in `sys.argv`. This is the entry point of `pcovr`."""
    # A Windows console cannot encode every letter of a name. Escape those, and do not crash.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if sys.argv[1:] == ["--version"]:  # Building Typer's parser would triple the time of this.
        typer.echo(_VERSION_LINE)
    else:
        app(prog_name="pcovr")
