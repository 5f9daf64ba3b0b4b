"""The methods paragraph, and the versions that it cites."""

import platform
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import PCovR, PcovRnnpCV
from pcovr_gpu.estimators.checks import Coding, parameters
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.plots import fold_weights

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
    model = analysis.parts[0][1]
    sentences = [
        _opening(analysis, model),
        *_who_was_left_out(analysis),
        *_preparation(analysis, model),
        _alpha_sentence(analysis, model),
        *_tuning(analysis, model),
        f"The number of components was {shown(analysis.chosen('n_components'))}.",
        _rotation_sentence(analysis, model),
        *_permutations(analysis),
        _intervals(analysis),
        *_findings(analysis),
        *analysis.design,
        f"Computations ran in {model.dtype_} on {model.backend_} ({model.device_}), with "
        f"{', '.join(f'{name} {number}' for name, number in versions(model.backend_).items())}.",
    ]
    return " ".join(filter(None, sentences))


def _opening(analysis: Analysis, model: Any) -> str:
    method = "Principal Covariate Regression"
    if analysis.is_compact:
        method = (
            f"compact {method}: the ridge-regularised variant in pcovr_gpu, which is not part of "
            f"the method of {_CREDIT}, and whose predictions are close to ridge regression's by "
            "construction"
        )
    elif not isinstance(model, PCovR):
        method += f" with a nuclear norm penalty (PcovRnnp; {_CREDIT})"
    manner = " jointly" if len(analysis.parts) == 1 else " one by one"
    return (
        f"We predicted {', '.join(analysis.outcomes)}{manner * (len(analysis.outcomes) > 1)} from "
        f"{len(analysis.data.features):,} predictors in {len(analysis.data.ids):,} "
        f"{'simulated ' * analysis.simulated}subjects by {method}."
    )


def _who_was_left_out(analysis: Analysis) -> Iterator[str]:
    data = analysis.data
    if len(data.dropped):
        counts = data.dropped["reason"].value_counts(sort=False)
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())
        verb = "was" if len(data.dropped) == 1 else "were"
        yield f"A further {len(data.dropped):,} {verb} left out ({reasons})."
    if data.Y.isna().any(axis=None):
        counts = ", ".join(f"{name}: {count:,}" for name, count in data.Y.count().items())
        yield f"Each outcome was analysed in the subjects who had it ({counts})."
    if data.n_dropped_predictors:
        yield f"Predictors with missing values were left out ({data.n_dropped_predictors:,})."
    if data.weights is not None:
        unused = np.sum(data.weights == 0)
        yield f"Subjects were weighted{f', {unused:,} of them by 0' * bool(unused)}."


def _preparation(analysis: Analysis, model: Any) -> Iterator[str]:
    if (embedding := analysis.embedding) is not None:
        source = " (from Fisher z)" * embedding.fisher_z
        yield (
            f"Each subject's correlation matrix{source} was shrunk "
            f"toward the identity by {embedding.shrinkage:g} and replaced by its matrix logarithm, "
            "as in log-Euclidean and tangent-space connectivity (Dadi et al. 2019; Pervaiz et al. "
            "2020)."
        )
    if analysis.is_classifier:
        yield (
            "The classes were coded as indicators, and probabilities were calibrated by logistic "
            "regression on held-out predictions of those."
        )
        if model.class_weight is not None:
            weights = (
                "to equal shares"
                if model.class_weight == "balanced"
                else f"as {model.class_weight}"
            )
            yield f"Classes were weighted {weights}."
    if model.impute:
        yield "Any missing predictors were set to the training mean."
    if coding := Coding.of_model(model):
        kinds = zip(coding.names, coding.levels, strict=True)
        names = ", ".join(name + " (categorical)" * bool(levels) for name, levels in kinds)
        side = {"both": "predictors and outcomes", "x": "predictors", "y": "outcomes"}
        yield (
            f"We regressed {names} out of the {side[model.deconfound_]}, using only the training "
            "rows of each fit."
        )
    scaled = "and outcomes were" if model.scale else "were centred, and outcomes"
    yield f"Predictors {scaled} standardised on the training rows of each fit."
    if model.blocks is not None:
        blocks = ", ".join(getattr(model, "block_names_", ["of predictors"]))
        weights = "equally" if model.block_weights is None else f"as {model.block_weights}"
        yield f"The blocks {blocks} were weighted {weights}."


def _alpha_sentence(analysis: Analysis, model: Any) -> str:
    alpha = analysis.chosen("alpha")
    if not (isinstance(model.alpha, str) and model.alpha == "ml"):
        return f"The weight alpha was {_source(model.alpha)} ({shown(alpha)})."
    sizes = [(getattr(m, "n_varying_", m.n_features_in_), len(t)) for t, m in analysis.parts]
    is_constant = np.isclose(alpha, [p / (p + q) for p, q in sizes], rtol=1e-12, atol=0)
    constant = (
        "P / (P + Q), the predictors' share of all variables, since the data cannot estimate it "
        "when the predictors fit any outcome exactly"
    )
    if is_constant.all():
        return f"The weight alpha ({shown(alpha)}) was set to {constant}."
    but = f", or for some outcomes set to {constant}" * bool(is_constant.any())
    return f"The weight alpha was estimated by maximum likelihood{but} ({shown(alpha)})."


def _source(value: Any) -> str:
    is_searched = isinstance(value, str) or len(np.unique(to_numpy(value))) > 1
    return "chosen by cross-validation" if is_searched else "fixed"


def _folds(model: Any) -> str:
    folds = fold_weights(model)
    count, is_drawn = len(folds.shares), parameters.is_integer(model.cv)
    text = f"{count}-fold cross-validation" if is_drawn else f"cross-validation on {count} splits"
    details = [f"seed {model.random_state}"] * (
        is_drawn and parameters.is_integer(model.random_state)
    )
    details += ["folds weighted by their size"] * (len(set(folds.shares)) > 1)
    return f"{text} ({'; '.join(details)})" if details else text


def _tuning(analysis: Analysis, model: Any) -> Iterator[str]:
    if analysis.is_compact:
        return _compact(analysis, model)
    return _counts(model) if isinstance(model, PCovR) else _penalties(analysis, model)


def _compact(analysis: Analysis, model: Any) -> Iterator[str]:
    ridge = shown(analysis.chosen("ridge"))
    if len(model.ridges_) == 1:
        yield f"The ridge term was fixed ({ridge})."
    else:
        errors = "leave-one-group-out" if analysis.groups is not None else "leave-one-out"
        yield (
            f"The ridge term ({ridge}) was chosen{' for each outcome' * model.ridge_per_outcome} "
            f"from {len(model.ridges_)} values by the exact "
            f"{errors if model.cv is None else 'cross-validated'} error of ridge regression."
        )
    if hasattr(model, "cv_losses_"):
        yield f"Numbers of components were compared in {model.cv_losses_.shape[0]} folds."


def _counts(model: Any) -> Iterator[str]:
    rule = "chosen by the scree test" if model.n_components is None else _source(model.n_components)
    yield f"The count of components was {rule}."
    if hasattr(model, "cv_losses_"):
        yield f"Settings were compared by {_folds(model)}."


def _penalties(analysis: Analysis, model: Any) -> Iterator[str]:
    lam = shown(analysis.chosen("lam"))
    if isinstance(model, PcovRnnpCV):
        rule = "minimum rule" if model.rule == "min" else "one-standard-error rule"
        if model.rule == "1se" and model.se == "spread":
            rule += " (taking the folds' SD as the error)"
        loss = "the outcomes" if model.loss == "y" else "outcomes and predictors"
        yield (
            f"The penalty lam ({lam}) was chosen{' for each outcome' * model.lam_per_outcome} from "
            f"{model.lams_.shape[0]} values by {_folds(model)} of the RMSE of {loss}, with the "
            f"{rule}."
        )
    else:
        yield f"The penalty lam was fixed ({lam})."
    for name, title in (("ridge", "ridge term"), ("adaptive", "adaptive exponent")):
        source = _source(getattr(model, name))
        if name == "ridge" and source != "fixed":
            source += ", as the largest within one paired standard error of the best"
        if np.any(analysis.chosen(name)) or source != "fixed":
            yield f"The {title} was {source} ({shown(analysis.chosen(name))})."
    if model.max_components:
        yield f"At most {model.max_components} components were allowed."


def _rotation_sentence(analysis: Analysis, model: Any) -> str:
    has_loadings = any(m.n_components_ > 1 and hasattr(m, "rotation_") for _, m in analysis.parts)
    if model.rotation is None or not has_loadings:
        return ""
    kind = model.rotation if isinstance(model.rotation, str) else "toward a target"
    return f"Loadings were rotated ({kind})."


def _permutations(analysis: Analysis) -> Iterator[str]:
    if (test := analysis.permutation) is None:
        return
    is_adjusted = bool(analysis.confounds) and not analysis.is_classifier
    yield (
        f"P-values come from {len(test.null):,} permutations"
        f"{' of what the confounds leave (Freedman-Lane)' * is_adjusted}"
        f"{(' within ' + ' and '.join(test.strata)) * bool(test.strata)}"
        f"{', each tuned anew' * analysis.is_tuned}. The statistic was the {test.statistic}."
    )
    if len(test.targets) > 1:
        models = "joint model" if len(analysis.parts) == 1 else "models"
        yield (
            "Corrected p-values use its largest value over the outcomes. The omnibus test uses "
            f"the mean held-out R² of the {models}."
        )


def _intervals(analysis: Analysis) -> str:
    if (result := analysis.bootstrap) is None:
        return ""
    resamples = {
        "bootstrap": "bootstrap resamples (normal intervals)",
        "subsample": "subsamples that each leave out a random tenth (delete-d jackknife)",
    }[result.method]
    settings = ", at the settings chosen on all subjects" * analysis.is_tuned
    return (
        f"Intervals of the model's parameters come from {result.n_resamples:,} "
        f"{resamples}{settings}."
    )


def _findings(analysis: Analysis) -> Iterator[str]:
    if analysis.evaluation is not None:
        if analysis.is_classifier:
            yield (
                "Folds were stratified, and the AUC, sensitivity and specificity were computed "
                "within folds and then averaged."
            )
        yield (
            "The interval of the held-out accuracy comes from each subject's part in it, widened "
            "for the overlap of the folds (Nadeau and Bengio 2003)."
        )
    yield "Patterns are covariances of the predictors with the prediction (Haufe et al. 2014)."
    if (test := analysis.pattern_test) is not None:
        yield (
            "Each was tested through the predictor's "
            f"{'partial ' * bool(analysis.confounds)}correlation with the outcome, "
            f"against the largest in each of {test.n_permutations:,} permutations (Westfall and "
            "Young)"
            f"{', and so was the mean of each pair of networks' * (test.by_set is not None)}."
        )
    if analysis.reliability is not None:
        yield (
            f"Reliability is the mean over {len(analysis.reliability.patterns):,} random splits "
            "into halves."
        )
