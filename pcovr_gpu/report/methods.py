"""The methods paragraph, and the versions that it cites."""

import platform
from importlib import metadata
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.estimators import PCovR, PcovRnnpCV
from pcovr_gpu.report.analysis import Analysis

_CREDIT = (
    'Liu, Verbeij, Weeda and de Rooij, "Principal Covariate Regression with Nuclear Norm Penalty"'
)


def versions(backend: str = "numpy") -> dict[str, str]:
    found = {"pcovr_gpu": __version__, "Python": platform.python_version()}
    packages = ["numpy", "scipy", "scikit-learn", "array-api-compat"]
    packages += [] if backend == "numpy" else metadata.packages_distributions().get(backend, [])
    return found | {name: metadata.version(name) for name in packages}


def shown(value: Any) -> str:
    """One number or several, to four digits."""
    return ", ".join(f"{number:.4g}" for number in np.ravel(value))


def methods_paragraph(analysis: Analysis) -> str:
    model, data = analysis.parts[0][1], analysis.data
    method = "Principal Covariate Regression"
    method += (
        "" if isinstance(model, PCovR) else f" with a nuclear norm penalty (PcovRnnp; {_CREDIT})"
    )
    manner = (
        ""
        if len(analysis.targets) == 1
        else " jointly"
        if len(analysis.parts) == 1
        else " one by one"
    )
    sentences = [
        f"We predicted {', '.join(analysis.targets)}{manner} from {len(data.features):,} "
        "predictors "
        f"in {model.n_samples_:,} {'simulated ' * analysis.simulated}subjects by {method}.",
        f"Predictors were {'standardised' if model.scale else 'centred'} and outcomes "
        "standardised, "
        "on the training rows of each fit.",
        "Missing predictors were set to the training mean." * bool(model.impute),
        f"The blocks {', '.join(getattr(model, 'block_names_', []))} were weighted "
        f"{'equally' if model.block_weights is None else model.block_weights}."
        * (model.blocks is not None),
        f"The weight alpha was {_source(model.alpha)} ({shown(analysis.chosen('alpha'))}).",
        *(
            _count_sentences(model)
            if isinstance(model, PCovR)
            else _penalty_sentences(analysis, model)
        ),
        f"The number of components was {shown(analysis.chosen('n_components'))}.",
        "Loadings were rotated "
        f"({model.rotation if isinstance(model.rotation, str) else 'toward a target'})."
        * (model.rotation is not None),
        *analysis.design,
        f"Computations ran in {model.dtype_} on {model.backend_} ({model.device_}), with "
        f"{', '.join(f'{name} {number}' for name, number in versions(model.backend_).items())}.",
    ]
    return " ".join(filter(None, sentences))


def _source(value: Any) -> str:
    if isinstance(value, str) and value == "ml":
        return "estimated by maximum likelihood"
    return "chosen by cross-validation" if isinstance(value, str) or np.size(value) > 1 else "fixed"


def _folds(model: Any) -> str:
    return f"{model.cv_losses_.shape[0]}-fold cross-validation (seed {model.random_state})"


def _count_sentences(model: Any) -> list[str]:
    limit = [f"Settings were compared by {_folds(model)}."] if hasattr(model, "cv_losses_") else []
    rule = "chosen by the scree test" if model.n_components is None else _source(model.n_components)
    return [f"The count of components was {rule}.", *limit]


def _penalty_sentences(analysis: Analysis, model: Any) -> list[str]:
    lam = shown(analysis.chosen("lam"))
    sentences = [f"The penalty lam was fixed ({lam})."]
    if isinstance(model, PcovRnnpCV):
        rule = "minimum" if model.rule == "min" else "one-standard-error"
        spread = " (taking the folds' SD as the error)" * (
            model.rule == "1se" and model.se == "spread"
        )
        loss = "the outcomes" if model.loss == "y" else "outcomes and predictors"
        sentences = [
            f"The penalty lam ({lam}) was chosen from {model.lams_.shape[0]} values by "
            f"{_folds(model)} of the RMSE of {loss}, with the {rule} rule{spread}."
        ]
    for name, title in (("ridge", "ridge term"), ("adaptive", "adaptive exponent")):
        if np.any(analysis.chosen(name)) or _source(getattr(model, name)) != "fixed":
            sentences.append(
                f"The {title} was {_source(getattr(model, name))} ({shown(analysis.chosen(name))})."
            )
    if model.max_components:
        sentences.append(f"At most {model.max_components} components were allowed.")
    return sentences


def folds_sentence(n_folds: int, repeats: int, seed: int) -> str:
    repeated = f", repeated {repeats} times" * (repeats > 1)
    return (
        f"Accuracy was measured by {n_folds}-fold nested cross-validation{repeated} (seed {seed}), "
        "with all tuning inside each fold, from the pooled held-out predictions."
    )
