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
            "Multiply the correlations by 1 minus this share before --embedding log. Raise it if a "
            "matrix has no logarithm. Default: 0.1.",
            "SHARE",
        ),
    ] = None
    fisher_z: Annotated[
        bool | None,
        _model_option(
            "Whether the edges are Fisher z and not correlations. Default: yes if any lies beyond "
            "-1 or 1.",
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
            "The model. pcovrnnp, the default, is the published one. compact keeps a handful of "
            "components, often predicts better, and is always used for classes. pcovr is the "
            "classical model, without a penalty."
        ),
    ] = None
    class_weight: Annotated[
        Literal["balanced"] | None,
        _model_option("Let all classes count equally, whatever their sizes."),
    ] = None
    lam: Annotated[
        str | None,
        _model_option(
            "The penalty of the published model, or one for each outcome. A larger one keeps "
            "fewer components. Default: chosen by cross-validation.",
            "NUMBERS",
        ),
    ] = None
    alpha: Annotated[
        str | None,
        _model_option(
            "What the components aim at: at 1 they only summarise the predictors, and at 0 they "
            "only predict the outcomes. ml estimates it by maximum likelihood, which gives nearly "
            "1 if the predictors outnumber the subjects. cv chooses it by cross-validation. "
            "Default: ml, or 0.5 for the compact model.",
            "ml|cv|NUMBERS",
        ),
    ] = None
    ridge: Annotated[
        str | None,
        _model_option(
            "The ridge penalty, which shrinks all coefficients. cv chooses it by "
            "cross-validation. Default: 0, or cv for the compact model.",
            "cv|NUMBERS",
        ),
    ] = None
    adaptive: Annotated[
        str | None,
        _model_option(
            "Let the penalty shrink strong components less. With 2, the published model keeps far "
            "fewer components. Default: 0.",
            "cv|NUMBERS",
        ),
    ] = None
    n_components: Annotated[
        str | None,
        _model_option(
            "How many components to keep. By default the compact model keeps four more than there "
            "are outcomes, and the classical one stops where a further component would add little.",
            "auto|cv|NUMBERS",
        ),
    ] = None
    max_components: Annotated[
        int | None, _model_option("The most components to keep.", "N", max=MOST_ROWS)
    ] = None
    individual: Annotated[
        bool,
        _model_option(
            "Fit a separate model to each outcome.", None, "--individual/--no-individual"
        ),
    ] = False
    stack: Annotated[
        bool,
        _model_option(
            "Fit a compact model to each --x or --block, and combine the models by how well they "
            "predict.",
            None,
            "--stack/--no-stack",
        ),
    ] = False
    scale: Annotated[
        bool | None,
        _model_option("Divide each predictor by its SD. Default: yes.", None, "--scale/--no-scale"),
    ] = None
    rotation: Annotated[
        str | None,
        _model_option(
            "Rotate the components so that they are easier to name: by one of these methods, or "
            "toward the loadings in a table. The predictions stay the same.",
            "varimax|quartimin|promax|TABLE",
            autocompletion=lambda: ["varimax", "quartimin", "promax"],
        ),
    ] = None
    block: Annotated[
        list[str] | None,
        _model_option(
            "Treat some columns as a separate source of predictors, such as one questionnaire's "
            "items. Repeat it for each source.",
            "NAME=PATTERNS",
        ),
    ] = None
    block_weights: Annotated[
        str | None,
        _model_option("How much each --x or --block counts. Default: all equally.", "NUMBERS"),
    ] = None
    cv: Annotated[
        int | None,
        _tuning_option(
            "The number of folds in which the settings are chosen. Default: 10, but the compact "
            "model leaves out one subject or group at a time.",
            "N",
            max=MOST_ROWS,
        ),
    ] = None
    lams: Annotated[
        str | None,
        _tuning_option("How many values of --lam to try, or which. Default: 100.", "NUMBERS"),
    ] = None
    rule: Annotated[
        Literal["1se", "min"] | None,
        _tuning_option(
            "Choose the --lam with the least error (min), or the largest --lam whose error is "
            "within one standard error of the least (1se). Default: 1se."
        ),
    ] = None
    loss: Annotated[
        Literal["y", "yx"] | None,
        _tuning_option(
            "Choose --lam by the held-out error in the outcomes alone (y), or also by how well "
            "the components rebuild the predictors (yx). Default: y."
        ),
    ] = None
    se: Annotated[
        Literal["mean", "spread"] | None,
        _tuning_option(
            "What --rule 1se takes as the standard error: the SD of the folds' errors (spread), or "
            "the standard error of their mean (mean). Default: mean."
        ),
    ] = None
    lam_per_outcome: Annotated[
        bool | None,
        _tuning_option(
            "Choose the penalty --lam separately for each outcome.",
            None,
            "--lam-per-outcome/--no-lam-per-outcome",
        ),
    ] = None
    ridge_per_outcome: Annotated[
        bool | None,
        _tuning_option(
            "Choose the compact model's ridge penalty for each outcome.",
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
        _computing_option("The precision of the arithmetic. float32 is faster. Default: float64."),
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
            "How the fit is computed. iterative is fastest for thousands of subjects, and "
            "approaches the answer step by step. The others compute it directly. Default: auto."
        ),
    ] = None
    keep: Annotated[
        Literal["auto", "path", "components", "coefficients"] | None,
        _computing_option(
            "What the model file holds: only the coefficients, also the components, or also the "
            "models at all other values of --lam (path). Default: auto."
        ),
    ] = None
