"""The options that say where results go."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]


Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress bars.")]


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")]
    overwrite: Overwrite = False
    quiet: Quiet = False
