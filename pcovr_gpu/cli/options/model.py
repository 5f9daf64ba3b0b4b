"""The options that describe the model. Each has the name of the estimator's parameter."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pcovr_gpu.cli.options.declare import MOST_ROWS, Section

_model, _tuning, _compute = Section("Model"), Section("Tuning"), Section("Computing")

BackendName = Annotated[
    Literal["auto", "numpy", "cupy", "torch", "dpnp"],
    _compute("The array library to compute with. Default: auto, which prefers a CUDA GPU."),
]


@dataclass(frozen=True, kw_only=True)
class EmbeddingOptions:
    embedding: Annotated[
        Literal["none", "log", "log1p"] | None,
        _model(
            "Transform the edges: log takes the matrix logarithm of correlations, and log1p takes "
            "log(1 + count) of counts such as streamlines. Default: none."
        ),
    ] = None
    shrinkage: Annotated[
        float | None,
        _model("Shrink matrices toward the identity before the logarithm. Default: 0.1.", "SHARE"),
    ] = None
    fisher_z: Annotated[
        bool | None,
        _model(
            "Whether the edges to embed are Fisher z. Default: if any lies beyond 1.",
            None,
            "--fisher-z/--no-fisher-z",
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class ModelOptions(EmbeddingOptions):
    method: Annotated[
        Literal["pcovrnnp", "compact", "pcovr"] | None,
        _model(
            "The model to fit. Default: pcovrnnp, as published. compact keeps few components, and "
            "serves classes; pcovr has no penalty."
        ),
    ] = None
    class_weight: Annotated[
        Literal["balanced"] | None, _model("Let all classes count equally.")
    ] = None
    lam: Annotated[
        str | None, _model("A fixed penalty, or one for each outcome. Default: tuned.", "NUMBERS")
    ] = None
    alpha: Annotated[
        str | None,
        _model("The weight of X against Y, in 0..1. Default: ml; 0.5 if compact.", "ml|cv|NUMBERS"),
    ] = None
    ridge: Annotated[
        str | None, _model("The ridge penalty. Default: 0, and cv for compact.", "cv|NUMBERS")
    ] = None
    adaptive: Annotated[
        str | None,
        _model("Shrink strong components less; 2 keeps fewer of them. Default: 0.", "cv|NUMBERS"),
    ] = None
    n_components: Annotated[
        str | None,
        _model(
            "How many components to keep. Default: auto for compact, the scree test for pcovr.",
            "auto|cv|NUMBERS",
        ),
    ] = None
    max_components: Annotated[
        int | None, _model("The most components to keep.", "N", max=MOST_ROWS)
    ] = None
    individual: Annotated[
        bool, _model("Fit each outcome by itself.", None, "--individual/--no-individual")
    ] = False
    stack: Annotated[
        bool,
        _model(
            "Fit a compact model to each source or block, and weigh those.",
            None,
            "--stack/--no-stack",
        ),
    ] = False
    scale: Annotated[
        bool | None,
        _model("Whether to scale the predictors. Default: yes.", None, "--scale/--no-scale"),
    ] = None
    rotation: Annotated[
        str | None,
        _model(
            "Rotate the loadings by this criterion, or toward the target in a table.",
            "varimax|quartimin|promax|TABLE",
            autocompletion=lambda: ["varimax", "quartimin", "promax"],
        ),
    ] = None
    block: Annotated[
        list[str] | None, _model("Name a block of predictors; repeat for each.", "NAME=PATTERNS")
    ] = None
    block_weights: Annotated[
        str | None, _model("The weight of each block of predictors. Default: equal.", "NUMBERS")
    ] = None
    cv: Annotated[
        int | None,
        _tuning(
            "The number of tuning folds. Default: 10; compact leaves out one.", "N", max=MOST_ROWS
        ),
    ] = None
    lams: Annotated[
        str | None, _tuning("How many penalties to try, or which. Default: 100.", "NUMBERS")
    ] = None
    rule: Annotated[
        Literal["1se", "min"] | None,
        _tuning("Pick the lam of least loss (min), or the largest within one SE. Default: 1se."),
    ] = None
    loss: Annotated[
        Literal["y", "yx"] | None, _tuning("Tune on the error of Y, or of Y and X. Default: y.")
    ] = None
    se: Annotated[
        Literal["mean", "spread"] | None,
        _tuning("Give the 1se rule the SE of the mean loss, or the folds' SD. Default: mean."),
    ] = None
    lam_per_outcome: Annotated[
        bool | None,
        _tuning("Tune a lam for each outcome.", None, "--lam-per-outcome/--no-lam-per-outcome"),
    ] = None
    ridge_per_outcome: Annotated[
        bool | None,
        _tuning(
            "Tune compact's ridge for each outcome.",
            None,
            "--ridge-per-outcome/--no-ridge-per-outcome",
        ),
    ] = None
    random_state: Annotated[
        int,
        _tuning("The seed of folds and resamples. Default: 0.", "N", "--random-state", "--seed"),
    ] = 0
    backend: BackendName = "auto"
    device: Annotated[str | None, _compute("The device to use, such as cuda:1.", "NAME")] = None
    dtype: Annotated[
        Literal["float64", "float32"] | None,
        _compute("The precision of products. Default: float64."),
    ] = None
    max_memory: Annotated[
        str | None,
        _compute("Limit a fit's memory, such as 8GB. Default: 80% of what is free.", "SIZE"),
    ] = None
    solver: Annotated[
        Literal["auto", "gram", "svd", "truncated", "iterative"] | None,
        _compute("How to factorise X; iterative is for thousands of subjects. Default: auto."),
    ] = None
    keep: Annotated[
        Literal["auto", "path", "components", "coefficients"] | None,
        _compute("How much of the model to store. Default: auto."),
    ] = None
