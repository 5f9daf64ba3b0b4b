"""`pcovr demo`: analyse a simulated connectome study."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from pcovr_gpu.cli.commands.fit import analyse
from pcovr_gpu.cli.commands.results import open_results, print_gist, save_results
from pcovr_gpu.cli.options import Figures, InferenceOptions, OutputOptions
from pcovr_gpu.cli.terminal import collected_warnings, tell
from pcovr_gpu.cli.translate import Design
from pcovr_gpu.estimators import BackendName, PcovRnnpCV
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.io import Dataset, EdgeLayout
from pcovr_gpu.simulate import connectome_study

_OUTCOME_NAMES = ["reasoning", "memory", "attention"]


def run(
    out: Path | None, backend: BackendName, *, overwrite: bool, quiet: bool, figures: Figures = None
) -> None:
    """Fit and evaluate the default model on simulated data, and write the usual results."""
    output = OutputOptions(
        out=out or _default_folder(overwrite), overwrite=overwrite, figures=figures
    )
    with open_results(output) as destination, collected_warnings() as warned:
        tell("The data are simulated.")
        model, design = PcovRnnpCV(backend=backend), Design(InferenceOptions(outer_cv=5))
        *_, analysis = analyse(_simulated_dataset(), model, design, Runner(progress=not quiet))
        analysis = replace(analysis, warnings=warned.messages, simulated=True)
        save_results(analysis, destination, None, output.figures)
    print_gist(analysis, output.out)


def _default_folder(overwrite: bool) -> Path:
    """Return pcovr-demo, or the first free name such as pcovr-demo-2 if that must be kept."""
    folder, number = Path("pcovr-demo"), 1
    while folder.exists() and not overwrite:
        number += 1
        folder = Path(f"pcovr-demo-{number}")
    return folder


def _simulated_dataset() -> Dataset:
    """Simulate a connectome study, and name its parts as if it had been read from files."""
    study = connectome_study(n_targets=len(_OUTCOME_NAMES))
    layout = EdgeLayout.of(study.nodes, study.networks)
    ids = [f"simulated-{i + 1:03}" for i in range(len(study.X))]
    outcomes, n_networks = pd.DataFrame(study.Y, columns=_OUTCOME_NAMES), len(set(study.networks))
    note = f"Simulated edges between {len(study.nodes)} nodes in {n_networks} networks."
    return Dataset(study.X, outcomes, ids, layout.names, layouts={0: layout}, notes=[note])
