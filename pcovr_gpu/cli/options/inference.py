"""The options that say what to measure, and how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pcovr_gpu.cli.options.declare import (
    MOST_PERMUTATIONS,
    MOST_REPEATS,
    MOST_RESAMPLES,
    MOST_ROWS,
    Section,
)

_inference_option = Section("Inference")
_interval_option = Section("Prediction intervals")

ExchangeBlocks = Annotated[
    str | None,
    _inference_option(
        "Let --permutations shuffle only among subjects with the same value in this column, such "
        "as the same site. Such subjects form an exchange block. Default: the column of --groups.",
        "COLUMN",
    ),
]
Exchange = Annotated[
    Literal["within", "whole", "both"] | None,
    _inference_option("Shuffle within each exchange block, swap whole blocks, or do both."),
]
Confidence = Annotated[
    float,
    _inference_option(
        "The level of all confidence intervals. Default: 0.95.", "SHARE", min=0.5, max=0.9999
    ),
]


@dataclass(frozen=True, kw_only=True)
class InferenceOptions:
    """Which measures of accuracy and uncertainty to compute, and with how many resamples."""

    outer_cv: Annotated[
        int,
        _inference_option(
            "The number of folds that are held out in turn, to measure accuracy. Default: 10.",
            "N",
            min=2,
            max=MOST_ROWS,
        ),
    ] = 10
    repeats: Annotated[
        int,
        _inference_option(
            "How often to repeat --outer-cv with new folds. Default: 1.",
            "N",
            min=1,
            max=MOST_REPEATS,
        ),
    ] = 1
    n_permutations: Annotated[
        int,
        _inference_option(
            "Shuffle the outcomes this many times, such as 1000, to get p-values for the accuracy "
            "and for each predictor.",
            "N",
            "--permutations",
            "--n-permutations",
            min=0,
            max=MOST_PERMUTATIONS,
        ),
    ] = 0
    exchange_blocks: ExchangeBlocks = None
    exchange: Exchange = None
    n_resamples: Annotated[
        int,
        _inference_option(
            "Refit the model to this many resamples of the subjects, to get intervals for the "
            "coefficients and loadings.",
            "N",
            "--bootstrap",
            "--n-resamples",
            min=0,
            max=MOST_RESAMPLES,
        ),
    ] = 0
    resampling: Annotated[
        Literal["auto", "subsample", "bootstrap"],
        _inference_option(
            "How --bootstrap resamples: by leaving out a tenth of the subjects (subsample), or by "
            "drawing subjects with replacement (bootstrap). Default: auto, which uses bootstrap "
            "only if subjects far outnumber predictors."
        ),
    ] = "auto"
    confidence: Confidence = 0.95
    split_half: Annotated[
        int,
        _inference_option(
            "Split the subjects into two random halves this many times, to check whether both "
            "halves give the same components.",
            "N",
            min=0,
            max=MOST_RESAMPLES,
        ),
    ] = 0
    baseline: Annotated[
        bool,
        _inference_option(
            "Compare accuracy with ridge or logistic regression.", None, "--baseline/--no-baseline"
        ),
    ] = False
    calibration: Annotated[
        float | None,
        _inference_option(
            "Also fit the model to this share of the subjects, and test it on the rest.",
            "SHARE",
            min=0.01,
            max=0.99,
        ),
    ] = None
    checkpoint: Annotated[
        Path | None, _inference_option("Save progress in this folder, and resume from it.", "DIR")
    ] = None


@dataclass(frozen=True, kw_only=True)
class ValidationOptions:
    """How `pcovr validate` computes its p-values, and the intervals of its figures."""

    n_permutations: Annotated[
        int,
        _inference_option(
            "How many times to shuffle the outcomes for the p-values. 0 skips them. Default: 1000.",
            "N",
            "--permutations",
            "--n-permutations",
            min=0,
            max=MOST_PERMUTATIONS,
        ),
    ] = 1000
    exchange_blocks: ExchangeBlocks = None
    exchange: Exchange = None
    confidence: Confidence = 0.95
    random_state: Annotated[
        int,
        _inference_option(
            "The seed of the permutations. Default: 0.", "N", "--random-state", "--seed", min=0
        ),
    ] = 0


@dataclass(frozen=True, kw_only=True)
class IntervalOptions:
    """Which prediction intervals `pcovr predict` gives, and `pcovr validate` checks."""

    interval: Annotated[
        float | None,
        _interval_option(
            "Give prediction intervals that are meant to contain this share of the true outcomes, "
            "such as 0.9. Default: none, but 0.9 in a validation.",
            "SHARE",
            min=0.01,
            max=0.999,
        ),
    ] = None
    new_group: Annotated[
        bool,
        _interval_option(
            "Widen the prediction intervals so that they hold at a new site. The model must have "
            "been fitted with its sites as --groups.",
            None,
            "--new-group/--no-new-group",
        ),
    ] = False
    interval_width: Annotated[
        Literal["constant", "varying"],
        _interval_option(
            "With varying, the width of a prediction interval depends on the predicted value: it "
            "is wider at values where the model errs more. Default: constant."
        ),
    ] = "constant"
