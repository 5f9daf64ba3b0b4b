"""`pcovr evaluate`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pcovr_gpu import inference
from pcovr_gpu.cli.building import for_data, make_estimator
from pcovr_gpu.cli.fit import for_prediction
from pcovr_gpu.cli.loading import load_study, reading_options
from pcovr_gpu.cli.options.inference import InferenceOptions
from pcovr_gpu.cli.options.inputs import StudyOptions
from pcovr_gpu.cli.options.model import ModelOptions
from pcovr_gpu.cli.options.output import OutputOptions
from pcovr_gpu.cli.results import output_folder, print_gist, write_results
from pcovr_gpu.cli.shell import collected_warnings, split
from pcovr_gpu.inference.exchange import make_scheme
from pcovr_gpu.inference.resampling import fit_to_all_rows
from pcovr_gpu.inference.study import make_study
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis
from pcovr_gpu.report.methods import folds_sentence


def run(
    study: StudyOptions, output: OutputOptions, design: InferenceOptions, model: ModelOptions
) -> None:
    if design.n_resamples and model.individual:
        raise ValueError(
            "--bootstrap does not go with --individual. Run it for one outcome at a time."
        )
    if design.n_resamples == 1:
        raise ValueError("--bootstrap needs at least 2 resamples.")
    estimator = make_estimator(model)
    with (
        output_folder(output) as folder,
        collected_warnings() as messages,
        _cluster(design.scheduler) as client,
    ):
        roles = {"confounds": split(design.confounds), "categorical": split(design.categorical)}
        data = load_study(study, [design.exchange_blocks], **roles)
        shared = {
            "groups": data.labels[study.groups] if study.groups else None,
            "confounds": data.confounds,
            "deconfound": design.deconfound,
            "random_state": model.random_state,
        }
        estimator = for_data(estimator, model, data, impute=study.missing_predictors == "impute")
        analysis = _analyse(
            data, estimator, design, shared, {"client": client, "progress": not output.quiet}
        )
        analysis = replace(
            analysis,
            warnings=messages,
            design=_describe(design, data, study.groups, model.random_state),
        )
        write_results(analysis, folder, reading_options(study))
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
    evaluation = inference.evaluate(light, checkpoint=_checkpoint(design, "evaluation"), **nested)
    found: dict[str, Any] = {}
    options: dict[str, Any]
    if design.baseline:
        ridge = inference.evaluate(
            _ridge(data), checkpoint=_checkpoint(design, "baseline"), **nested
        )
        found["comparison"] = inference.compare(evaluation, ridge)
        found["comparison"].insert(1, "baseline_r2", ridge.r2)
    if design.calibration:
        options = {"calibration": design.calibration, "cv": design.outer_cv}
        found["replication"] = inference.calibrate_and_validate(light, **options, **common)
    if design.n_permutations:
        options = scheme | {
            "n_permutations": design.n_permutations,
            "checkpoint": _checkpoint(design, "permutation"),
        }
        found["permutation"] = inference.permutation_test(light, **options, **nested)
    if not design.n_resamples:
        return Analysis(data, fit_to_all_rows(study)[0], evaluation, **found)
    options = {"n_resamples": design.n_resamples, "confidence": design.confidence}
    resampled = inference.bootstrap(
        model, checkpoint=_checkpoint(design, "bootstrap"), **options, **common
    )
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


def _checkpoint(design: InferenceOptions, stage: str) -> Path | None:
    if design.checkpoint is None:
        return None
    design.checkpoint.mkdir(parents=True, exist_ok=True)
    return design.checkpoint / f"{stage}.npz"
