"""`pcovr evaluate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pcovr_gpu import inference
from pcovr_gpu.cli.fit import for_prediction
from pcovr_gpu.cli.input_options import StudyOptions
from pcovr_gpu.cli.model_options import ModelOptions
from pcovr_gpu.cli.results import OutputOptions, print_gist, write_results
from pcovr_gpu.cli.shell import collected_warnings, split
from pcovr_gpu.inference.exchange import make_scheme
from pcovr_gpu.inference.resampling import fit_to_all_rows
from pcovr_gpu.inference.study import make_study
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis
from pcovr_gpu.report.methods import folds_sentence

EXAMPLES = """Example:

pcovr evaluate --x matrices/ --y subjects.csv --targets age --groups site --confounds mean_fd,sex
--permutations 999 --bootstrap 500 --checkpoint progress --out results
"""


def _option(text: str, *names: str, **options: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Inference", **options)


@dataclass(frozen=True, kw_only=True)
class InferenceOptions:
    outer_cv: Annotated[int, _option("Outer folds.", min=2)] = 10
    repeats: Annotated[int, _option("Repeats of the outer folds.", min=1)] = 1
    confounds: Annotated[
        list[str] | None, _option("Columns to regress out.", metavar="COLUMNS")
    ] = None
    categorical: Annotated[
        list[str] | None, _option("Confounds whose numbers are categories.", metavar="COLUMNS")
    ] = None
    deconfound: Annotated[str, _option("Where to remove them: both, x or y.")] = "both"
    n_permutations: Annotated[
        int, _option("Permutations for a p-value.", "--permutations", "--n-permutations", min=0)
    ] = 0
    exchange_blocks: Annotated[
        str | None, _option("Exchangeability blocks. Default: the groups.", metavar="COLUMN")
    ] = None
    exchange: Annotated[str | None, _option("Permute within blocks, whole blocks, or both.")] = None
    n_resamples: Annotated[
        int, _option("Bootstrap resamples.", "--bootstrap", "--n-resamples", min=0)
    ] = 0
    confidence: Annotated[float, _option("Of the bootstrap's intervals.", min=0.5, max=0.9999)] = (
        0.95
    )
    baseline: Annotated[bool, _option("Compare with ridge regression.", "--baseline")] = False
    calibration: Annotated[
        float | None,
        _option(
            "Also calibrate on this share of subjects, and validate on the rest.",
            min=0.01,
            max=0.99,
        ),
    ] = None
    scheduler: Annotated[
        str | None, _option("A Dask scheduler, such as tcp://node:8786.", metavar="ADDRESS")
    ] = None
    checkpoint: Annotated[
        Path | None, _option("A folder from which an interrupted run resumes.", metavar="DIR")
    ] = None

    def file(self, stage: str) -> Path | None:
        if self.checkpoint is None:
            return None
        self.checkpoint.mkdir(parents=True, exist_ok=True)
        return self.checkpoint / f"{stage}.npz"


def evaluate(
    study: StudyOptions, output: OutputOptions, design: InferenceOptions, model: ModelOptions
) -> None:
    """Measure held-out accuracy, with groups, confounds, permutations and the bootstrap."""
    if design.n_resamples and model.individual:
        raise ValueError(
            "--bootstrap does not go with --individual. Run it for one outcome at a time."
        )
    if design.n_resamples == 1:
        raise ValueError("--bootstrap needs at least 2 resamples.")
    with (
        output.folder() as folder,
        collected_warnings() as messages,
        _cluster(design.scheduler) as client,
    ):
        roles = {"confounds": split(design.confounds), "categorical": split(design.categorical)}
        data = study.load([design.exchange_blocks], **roles)
        shared = {
            "groups": data.labels[study.groups] if study.groups else None,
            "confounds": data.confounds,
            "deconfound": design.deconfound,
            "random_state": model.random_state,
        }
        estimator = model.build(data, impute=study.missing_predictors == "impute")
        analysis = _analyse(
            data, estimator, design, shared, {"client": client, "progress": not output.quiet}
        )
        analysis = replace(
            analysis,
            warnings=messages,
            design=_describe(design, data, study.groups, model.random_state),
        )
        write_results(analysis, folder, study.reading())
    print_gist(analysis, output.out)


def _analyse(
    data: Dataset,
    model: Any,
    design: InferenceOptions,
    shared: dict[str, Any],
    running: dict[str, Any],
) -> Analysis:
    study = make_study(model, data.X, data.Y, **shared)
    scheme = {"blocks": data.labels.get(design.exchange_blocks), "exchange": design.exchange}
    if design.n_permutations:
        make_scheme(study, design.n_permutations, given=None, **scheme)  # fail before the long work
    light, common = for_prediction(model), {"X": data.X, "y": data.Y} | shared | running
    nested: dict[str, Any] = common | {"cv": design.outer_cv, "repeats": design.repeats}
    evaluation = inference.evaluate(light, checkpoint=design.file("evaluation"), **nested)
    found: dict[str, Any] = {}
    options: dict[str, Any]
    if design.baseline:
        ridge = inference.evaluate(_ridge(data), checkpoint=design.file("baseline"), **nested)
        found["comparison"] = inference.compare(evaluation, ridge)
        found["comparison"].insert(1, "baseline_r2", ridge.r2)
    if design.calibration:
        options = {"calibration": design.calibration, "cv": design.outer_cv}
        found["replication"] = inference.calibrate_and_validate(light, **options, **common)
    if design.n_permutations:
        options = scheme | {
            "n_permutations": design.n_permutations,
            "checkpoint": design.file("permutation"),
        }
        found["permutation"] = inference.permutation_test(light, **options, **nested)
    if not design.n_resamples:
        return Analysis(data, fit_to_all_rows(study)[0], evaluation, **found)
    options = {"n_resamples": design.n_resamples, "confidence": design.confidence}
    resampled = inference.bootstrap(model, checkpoint=design.file("bootstrap"), **options, **common)
    return Analysis(data, resampled.model, evaluation, bootstrap=resampled, **found)


def _ridge(data: Dataset) -> Any:
    """Ridge regression over a grid that scales with X, so that its best value lies inside it."""
    penalties = max(data.X.shape) * np.geomspace(1e-5, 1e3, 17)
    return make_pipeline(SimpleImputer(), StandardScaler(), RidgeCV(penalties))


def _describe(design: InferenceOptions, data: Dataset, groups: str | None, seed: int) -> list[str]:
    sentences = [folds_sentence(design.outer_cv, design.repeats, seed)]
    if groups:
        sentences.append(f"Subjects with the same {groups} stayed together in both loops.")
    if data.confounds is not None:
        kinds = [
            f"{name}{' (categorical)' * (kind.kind == 'O')}"
            for name, kind in data.confounds.dtypes.items()
        ]
        side = {"both": "predictors and outcomes", "x": "predictors", "y": "outcomes"}[
            design.deconfound
        ]
        sentences.append(
            f"We regressed {', '.join(kinds)} out of the {side}, using each outer fold's "
            "training rows."
        )
    if design.n_permutations:
        blocks = design.exchange_blocks or groups
        exchange = design.exchange or ("within" if design.exchange_blocks else "both")
        manner = {"within": "within", "whole": "of whole", "both": "within and of whole"}[exchange]
        sentences.append(
            f"P-values come from {design.n_permutations:,} permutations"
            f"{f' {manner} blocks of {blocks}' if blocks else ''}"
            f"{' (Freedman-Lane)' * (data.confounds is not None)}, each tuned anew; corrected ones "
            "use the largest R² over the outcomes."
        )
    if design.n_resamples:
        sentences.append(
            f"Normal intervals come from {design.n_resamples:,} bootstrap resamples of "
            f"{f'whole groups of {groups}' if groups else 'subjects'}, at the settings "
            "chosen on all subjects."
        )
    return sentences


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask. Install pcovr-gpu with the extra 'dask'."
        ) from error
    with Client(address, set_as_default=False) as client:
        yield client
