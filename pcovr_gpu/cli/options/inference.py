"""The options of `pcovr evaluate` that say what to measure, and how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pcovr_gpu.cli.options.declare import Section

_option = Section("Inference")


@dataclass(frozen=True, kw_only=True)
class InferenceOptions:
    outer_cv: Annotated[int, _option("Outer folds. Default: 10.", "N", min=2)] = 10
    repeats: Annotated[int, _option("Repeats of the outer folds. Default: 1.", "N", min=1)] = 1
    n_permutations: Annotated[
        int,
        _option(
            "Permutations for p-values of accuracy and patterns.",
            "N",
            "--permutations",
            "--n-permutations",
            min=0,
        ),
    ] = 0
    exchange_blocks: Annotated[
        str | None, _option("Exchangeability blocks. Default: the groups.", "COLUMN")
    ] = None
    exchange: Annotated[
        Literal["within", "whole", "both"] | None,
        _option("Permute within blocks, whole blocks, or both."),
    ] = None
    n_resamples: Annotated[
        int, _option("Resamples for intervals.", "N", "--bootstrap", "--n-resamples", min=0)
    ] = 0
    resampling: Annotated[
        Literal["auto", "subsample", "bootstrap"],
        _option("Leave out a tenth, or draw with replacement. Default: auto, by the data's shape."),
    ] = "auto"
    confidence: Annotated[
        float, _option("Of the intervals. Default: 0.95.", "SHARE", min=0.5, max=0.9999)
    ] = 0.95
    split_half: Annotated[
        int, _option("Random splits into halves, for reliability.", "N", min=0)
    ] = 0
    baseline: Annotated[
        bool, _option("Compare with ridge or logistic regression.", None, "--baseline")
    ] = False
    calibration: Annotated[
        float | None,
        _option(
            "Also calibrate on this share of subjects, and validate on the rest.",
            "SHARE",
            min=0.01,
            max=0.99,
        ),
    ] = None
    scheduler: Annotated[
        str | None, _option("A Dask scheduler, such as tcp://node:8786.", "ADDRESS")
    ] = None
    checkpoint: Annotated[
        Path | None, _option("A folder from which an interrupted run resumes.", "DIR")
    ] = None
