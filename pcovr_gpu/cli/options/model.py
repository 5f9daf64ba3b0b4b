"""The options that describe the model. Each has the name of the estimator's parameter."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pcovr_gpu.cli.options.declare import MOST_ROWS, Section

# Each of these declares an option under its heading of the help.
_model_option = Section("Model")
_tuning_option = Section("Tuning")
_computing_option = Section("Computing")

BackendName = Annotated[
    Literal["auto", "numpy", "cupy", "torch", "dpnp"],
    _computing_option(
        "The array library to compute with. Default: auto, which prefers a CUDA GPU."
    ),
]


@dataclass(frozen=True, kw_only=True)
class EmbeddingOptions:
    """How to transform the edges before a model sees them."""

    embedding: Annotated[
        Literal["none", "log", "log1p"] | None,
        _model_option(
            "Transform the edges: log takes the matrix logarithm of correlations, and log1p takes "
            "log(1 + count) of counts such as streamlines. Default: none."
        ),
    ] = None
    shrinkage: Annotated[
        float | None,
        _model_option(
            "Shrink matrices toward the identity before the logarithm. Default: 0.1.", "SHARE"
        ),
    ] = None
    fisher_z: Annotated[
        bool | None,
        _model_option(
            "Whether the edges to embed are Fisher z. Default: if any lies beyond 1.",
            None,
            "--fisher-z/--no-fisher-z",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ModelOptions(EmbeddingOptions):
    """Which model to fit, how to tune it, and where to compute. None leaves the model's default."""

    method: Annotated[
        Literal["pcovrnnp", "compact", "pcovr"] | None,
        _model_option(
            "The model to fit. Default: pcovrnnp, as published. compact keeps few components, and "
            "serves classes; pcovr has no penalty."
        ),
    ] = None
    class_weight: Annotated[
        Literal["balanced"] | None, _model_option("Let all classes count equally.")
    ] = None
    lam: Annotated[
        str | None,
        _model_option("A fixed penalty, or one for each outcome. Default: tuned.", "NUMBERS"),
    ] = None
    alpha: Annotated[
        str | None,
        _model_option(
            "The weight of X against Y, in 0..1. Default: ml; 0.5 if compact.", "ml|cv|NUMBERS"
        ),
    ] = None
    ridge: Annotated[
        str | None,
        _model_option("The ridge penalty. Default: 0, and cv for compact.", "cv|NUMBERS"),
    ] = None
    adaptive: Annotated[
        str | None,
        _model_option(
            "Shrink strong components less; 2 keeps fewer of them. Default: 0.", "cv|NUMBERS"
        ),
    ] = None
    n_components: Annotated[
        str | None,
        _model_option(
            "How many components to keep. Default: auto for compact, the scree test for pcovr.",
            "auto|cv|NUMBERS",
        ),
    ] = None
    max_components: Annotated[
        int | None, _model_option("The most components to keep.", "N", max=MOST_ROWS)
    ] = None
    individual: Annotated[
        bool, _model_option("Fit each outcome by itself.", None, "--individual/--no-individual")
    ] = False
    stack: Annotated[
        bool,
        _model_option(
            "Fit a compact model to each source or block, and weigh those.",
            None,
            "--stack/--no-stack",
        ),
    ] = False
    scale: Annotated[
        bool | None,
        _model_option("Whether to scale the predictors. Default: yes.", None, "--scale/--no-scale"),
    ] = None
    rotation: Annotated[
        str | None,
        _model_option(
            "Rotate the loadings by this criterion, or toward the target in a table.",
            "varimax|quartimin|promax|TABLE",
            autocompletion=lambda: ["varimax", "quartimin", "promax"],
        ),
    ] = None
    block: Annotated[
        list[str] | None,
        _model_option("Name a block of predictors; repeat for each.", "NAME=PATTERNS"),
    ] = None
    block_weights: Annotated[
        str | None,
        _model_option("The weight of each block of predictors. Default: equal.", "NUMBERS"),
    ] = None
    cv: Annotated[
        int | None,
        _tuning_option(
            "The number of tuning folds. Default: 10; compact leaves out one.", "N", max=MOST_ROWS
        ),
    ] = None
    lams: Annotated[
        str | None, _tuning_option("How many penalties to try, or which. Default: 100.", "NUMBERS")
    ] = None
    rule: Annotated[
        Literal["1se", "min"] | None,
        _tuning_option(
            "Pick the lam of least loss (min), or the largest within one SE. Default: 1se."
        ),
    ] = None
    loss: Annotated[
        Literal["y", "yx"] | None,
        _tuning_option("Tune on the error of Y, or of Y and X. Default: y."),
    ] = None
    se: Annotated[
        Literal["mean", "spread"] | None,
        _tuning_option(
            "Give the 1se rule the SE of the mean loss, or the folds' SD. Default: mean."
        ),
    ] = None
    lam_per_outcome: Annotated[
        bool | None,
        _tuning_option(
            "Tune a lam for each outcome.", None, "--lam-per-outcome/--no-lam-per-outcome"
        ),
    ] = None
    ridge_per_outcome: Annotated[
        bool | None,
        _tuning_option(
            "Tune compact's ridge for each outcome.",
            None,
            "--ridge-per-outcome/--no-ridge-per-outcome",
        ),
    ] = None
    random_state: Annotated[
        int,
        _tuning_option(
            "The seed of folds and resamples. Default: 0.", "N", "--random-state", "--seed"
        ),
    ] = 0
    backend: BackendName = "auto"
    device: Annotated[
        str | None, _computing_option("The device to use, such as cuda:1.", "NAME")
    ] = None
    dtype: Annotated[
        Literal["float64", "float32"] | None,
        _computing_option("The precision of products. Default: float64."),
    ] = None
    max_memory: Annotated[
        str | None,
        _computing_option(
            "Limit a fit's memory, such as 8GB. Default: 80% of what is free.", "SIZE"
        ),
    ] = None
    solver: Annotated[
        Literal["auto", "gram", "svd", "truncated", "iterative"] | None,
        _computing_option(
            "How to factorise X; iterative is for thousands of subjects. Default: auto."
        ),
    ] = None
    keep: Annotated[
        Literal["auto", "path", "components", "coefficients"] | None,
        _computing_option("How much of the model to store. Default: auto."),
    ] = None
