"""Phrases with which the methods describe themselves.

The phrases make up a report's methods paragraph. A `Part` is one fitted linear model.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Choice, Options, Part
from pcovr_gpu.solver.tune import Alphas

CREDIT = (
    'Liu, Verbeij, Weeda and de Rooij, "Principal Covariate Regression with Nuclear Norm Penalty"'
)

_ALPHA = "The balance between summarising the predictors and predicting the outcomes, alpha,"


def shown(value: Any) -> str:
    """One number or several as text, each to four digits."""
    return ", ".join(f"{number:.4g}" for number in np.ravel(value))


def chosen(parts: Sequence[Part], name: str) -> str:
    """The value of the setting `name` in each of the `parts` as text, or once if all agree."""
    texts = [shown(part.setting(name)) for part in parts]
    return texts[0] if len(set(texts)) == 1 else ", ".join(texts)


def source_of(values: str | Sequence[float]) -> str:
    """The words for how a setting with these candidate `values` came about."""
    return "chosen by cross-validation" if isinstance(values, str) or len(values) > 1 else "fixed"


def alpha_sentence(parts: Sequence[Part], alphas: Alphas) -> str:
    """The sentence of a methods paragraph that says how alpha was set."""
    alpha = chosen(parts, "alpha")
    if alphas != "ml":
        return f"{_ALPHA} was {source_of(alphas)} ({alpha})."
    sizes = [(part.n_varying or part.n_features_in, part.y_mean.shape[0]) for part in parts]
    shares = [p / (p + q) for p, q in sizes]
    is_constant = np.isclose([part.alpha for part in parts], shares, rtol=1e-12, atol=0)
    constant = (
        "the predictors' share of all variables, P / (P + Q), since the data cannot estimate it "
        "when the predictors fit any outcome exactly"
    )
    if is_constant.all():
        return f"{_ALPHA} was set to {alpha}. That is {constant}."
    but = f", or for some outcomes set to {constant}" if is_constant.any() else ""
    return f"{_ALPHA} was estimated by maximum likelihood{but} ({alpha})."


def folds_phrase(choice: Choice, options: Options) -> str:
    """The words for the tuning folds, such as "10-fold cross-validation (seed 0)"."""
    shares, details = choice.folds.shares, []
    text = f"cross-validation on {len(shares)} splits"
    if parameters.is_integer(options.cv):
        text = f"{len(shares)}-fold cross-validation"
        if parameters.is_integer(options.random_state):
            details.append(f"seed {options.random_state}")
    if len(set(shares)) > 1:
        details.append("folds weighted by their size")
    return f"{text} ({'; '.join(details)})" if details else text
