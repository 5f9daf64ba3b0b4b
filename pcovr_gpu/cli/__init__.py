"""The `pcovr` command."""

from typing import Annotated

import typer

from pcovr_gpu._version import __version__
from pcovr_gpu.cli import demo, doctor, evaluate, fit, predict
from pcovr_gpu.cli.shell import as_command

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

for _module in (demo, fit, evaluate, predict, doctor):
    _name = _module.__name__.rpartition(".")[2]
    app.command(_name, epilog=_module.EXAMPLES)(as_command(getattr(_module, _name)))


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"pcovr_gpu {__version__}")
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
    app(prog_name="pcovr")
