"""The options that say where results go."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite/--no-overwrite",
        help="Replace earlier results, but never an input or a file of your own.",
    ),
]


Quiet = Annotated[bool, typer.Option("--quiet/--no-quiet", help="Show no progress bars.")]


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Where the results go, whether they may replace earlier ones, and whether to show progress."""

    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")]
    overwrite: Overwrite = False
    quiet: Quiet = False
