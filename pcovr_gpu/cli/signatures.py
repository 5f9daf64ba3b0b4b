"""The options of each command. The functions' docstrings are the commands' help texts.

Each function imports the module that does the work only when it runs, so `--help` stays quick.
"""

from pathlib import Path
from typing import Annotated, Literal

import typer

from pcovr_gpu.cli.options import (
    MOST_ROWS,
    MOST_WORKERS,
    BackendName,
    ClusterOptions,
    CohortOptions,
    ConfoundTable,
    EmbeddingOptions,
    Figures,
    FileOptions,
    InferenceOptions,
    IntervalOptions,
    ModelOptions,
    OutputOptions,
    Overwrite,
    PredictorOptions,
    Quiet,
    SampleWeight,
    StudyOptions,
    ValidationOptions,
)


def demo(
    out: Annotated[
        Path | None,
        typer.Option(
            help="The folder for the results. Default: a new pcovr-demo folder.", metavar="DIR"
        ),
    ] = None,
    backend: BackendName = "auto",
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    figures: Figures = None,
) -> None:
    """Analyse a simulated connectome study.

    It has 600 subjects and 4,950 edges. Nothing is downloaded.

    \b
    Example:
      pcovr demo --out pcovr-demo
    """
    from pcovr_gpu.cli.commands import demo

    demo.run(out, backend, overwrite=overwrite, quiet=quiet, figures=figures)


def fit(
    study: StudyOptions,
    output: OutputOptions,
    model: ModelOptions,
    cluster: ClusterOptions,
    outer_cv: Annotated[
        int,
        typer.Option(
            help="The number of folds that are held out in turn, to measure accuracy. 0 skips "
            "that. Default: 5.",
            metavar="N",
            min=0,
            max=MOST_ROWS,
        ),
    ] = 5,
    sample_weight: SampleWeight = None,
) -> None:
    """Fit a model, and write its tables, the model file and a report.

    \b
    Examples:
      pcovr fit --x matrices/ --y subjects.xlsx --targets age,iq --out results
      pcovr fit --y survey.sav --predictors 'item_*' --targets stress --adaptive 2 --out results
    """
    from pcovr_gpu.cli.commands import fit

    fit.run(study, output, model, cluster, outer_cv, sample_weight)


def evaluate(
    study: StudyOptions,
    output: OutputOptions,
    design: InferenceOptions,
    model: ModelOptions,
    cluster: ClusterOptions,
) -> None:
    """Fit a model, measure its accuracy in held-out subjects, and test it.

    A first run needs only the few options that are listed first. Examples:

    \b
    Predict age from a folder of connectivity matrices, with a p-value:
      pcovr evaluate --x matrices/ --y subjects.csv --targets age --method compact
        --permutations 1000 --out results
    Hold out whole sites, of which there are at least five, and remove head motion:
      pcovr evaluate --x matrices/ --y subjects.csv --targets age --method compact
        --groups site --outer-cv 5 --confounds mean_fd --out results
    Predict stress from the items of a questionnaire, all in one table:
      pcovr evaluate --y survey.csv --predictors 'item_*' --targets stress --out results
    """
    from pcovr_gpu.cli.commands import evaluate

    evaluate.run(study, output, design, model, cluster)


def validate(
    model: Annotated[
        Path, typer.Option(help="The folder of a fit's results, or a model file.", metavar="PATH")
    ],
    cohort: CohortOptions,
    output: OutputOptions,
    design: ValidationOptions,
    intervals: IntervalOptions,
) -> None:
    """Score a stored model on a new cohort, without refitting it.

    Files are read as they were for the fit. Given the fit's folder, it also shows the
    cross-validated accuracy, and refuses subjects who were in the training data.

    \b
    Example:
      pcovr validate --model results --x new_matrices/ --y new_subjects.csv --out validation
    """
    from pcovr_gpu.cli.commands import validate

    validate.run(model, cohort, output, design, intervals)


def predict(
    model: Annotated[
        Path, typer.Option(help="The model file to apply, or its folder.", metavar="PATH")
    ],
    out: Annotated[
        Path, typer.Option(help="The .csv file to write, or a folder for it.", metavar="PATH")
    ],
    files: PredictorOptions,
    intervals: IntervalOptions,
    table: ConfoundTable = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,  # Unused, but a script may pass --quiet to every command.
) -> None:
    """Apply a stored model to new subjects.

    Sources and predictors are matched by name. Files are read as they were for the fit, unless an
    option says otherwise.

    \b
    Example:
      pcovr predict --model results --x new_matrices/ --out predictions.csv
    """
    from pcovr_gpu.cli.commands import predict

    predict.run(model, out, files, table, intervals, overwrite=overwrite)


def pack(
    files: FileOptions,
    out: Annotated[Path, typer.Option(help="The folder for the pack.", metavar="DIR")],
    embedding: EmbeddingOptions,
    dtype: Annotated[
        Literal["float64", "float32", "float16"] | None,
        typer.Option(
            help="The type of number to store. float16 takes half the room of float32, but is "
            "refused if rounding would spoil the values. Default: the files' own type, and float64 "
            "for text files."
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            help="How many processes read the files. Default: one for each core.",
            metavar="N",
            min=1,
            max=MOST_WORKERS,
        ),
    ] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Read connectomes once, into a folder that --x takes.

    After an interruption, the same command goes on where it stopped.

    \b
    Example:
      pcovr pack --x matrices/ --node-labels atlas.tsv --embedding log --out packed
    """
    from pcovr_gpu.cli.commands import pack

    output = OutputOptions(out=out, overwrite=overwrite, quiet=quiet)
    pack.run(files, output, embedding, dtype, workers)


def doctor(
    require_gpu: Annotated[
        bool, typer.Option("--require-gpu", help="Fail if no GPU is found.")
    ] = False,
) -> None:
    """Check and time every backend and device.

    Paste the output into a bug report.

    \b
    Example:
      pcovr doctor --require-gpu
    """
    from pcovr_gpu.cli.commands import doctor

    doctor.run(require_gpu=require_gpu)
