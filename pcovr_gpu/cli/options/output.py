"""The options that say where results go."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import typer

Overwrite = Annotated[
    bool,
    typer.Option(
        "--overwrite/--no-overwrite",
        help="Replace earlier results, but never an input or a file of your own.",
    ),
]


Quiet = Annotated[bool, typer.Option("--quiet/--no-quiet", help="Show no progress bars.")]


Figures = Annotated[
    Literal["pdf", "svg", "png"] | None,
    typer.Option(
        help="Also write each picture of the report as a file, one journal column (89 mm) wide. "
        "In pdf and svg, the text can be edited.",
        show_default=False,
    ),
]


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """Where the results go, in which forms, and whether they may replace earlier ones."""

    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")]
    overwrite: Overwrite = False
    quiet: Quiet = False
    figures: Figures = None
