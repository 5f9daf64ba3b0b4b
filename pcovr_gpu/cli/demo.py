"""`pcovr demo`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from pcovr_gpu.cli.fit import analyse
from pcovr_gpu.cli.results import OutputOptions, Overwrite, Quiet, print_gist, write_results
from pcovr_gpu.cli.shell import collected_warnings, tell
from pcovr_gpu.estimators import PcovRnnpCV
from pcovr_gpu.io import Dataset, EdgeLayout
from pcovr_gpu.simulate import connectome_study

EXAMPLES = """Example:

pcovr demo --out pcovr-demo
"""

_TARGETS = ["reasoning", "memory", "attention"]


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for the results. Default: a new pcovr-demo folder.", metavar="DIR"
        ),
    ] = None,
    backend: Annotated[str, typer.Option(help="auto, numpy, cupy or torch.")] = "auto",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Analyse a simulated connectome study of 600 subjects and 4,950 edges. Downloads nothing."""
    output = OutputOptions(out=out or _default_folder(overwrite), overwrite=overwrite)
    with output.folder() as folder, collected_warnings() as messages:
        tell("The data are simulated.")
        analysis = analyse(
            _simulated(), PcovRnnpCV(backend=backend), None, 5, 0, progress=not quiet
        )
        analysis = replace(analysis, warnings=messages, simulated=True)
        write_results(analysis, folder, {})
    print_gist(analysis, output.out)


def _default_folder(overwrite: bool) -> Path:
    folder, number = Path("pcovr-demo"), 1
    while folder.exists() and not overwrite:
        number += 1
        folder = Path(f"pcovr-demo-{number}")
    return folder


def _simulated() -> Dataset:
    study = connectome_study(n_targets=len(_TARGETS))
    layout = EdgeLayout.of(study.nodes, study.networks)
    return Dataset(
        study.X,
        pd.DataFrame(study.Y, columns=_TARGETS),
        [f"simulated-{i + 1:03}" for i in range(len(study.X))],
        layout.names,
        layouts={0: layout},
        notes=[
            f"Simulated edges between {len(study.nodes)} nodes in "
            f"{len(set(study.networks))} networks."
        ],
    )
