"""The results of a run as tables and a summary."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import Coding
from pcovr_gpu.inference import ClassifierEvaluation, Stability
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.methods import versions
from pcovr_gpu.report.plots import component_counts, loss_curve

TABLES = (
    "coefficients", "weights", "loadings", "outcome_loadings", "scores", "cv_curve", "dropped",
    "accuracy", "folds", "predictions", "settings", "baseline", "replication",
    "permutation", "null", "bootstrap", "bootstrap_loadings", "distances", "confound_coefficients",
    "patterns", "network_patterns", "reliability", "accuracy_by_label", "classes", "confusion",
)  # fmt: skip
_STATISTICS = ("estimate", "standard_error", "lower", "upper", "sign_agreement")


def summary(analysis: Analysis) -> dict[str, Any]:
    model = analysis.parts[0][1]
    found = {
        "simulated": analysis.simulated,
        "model": type(model).__name__,
        "n_samples": len(analysis.data.ids),
        "n_features": model.n_features_in_,
        "n_dropped": len(analysis.data.dropped),
        "targets": analysis.outcomes,
        **{
            name: analysis.chosen(name)
            for name in ("alpha", "lam", "lam_min", "lam_1se", "ridge", "adaptive", "n_components")
        },
        "intercept": np.ravel(to_numpy(analysis.model.intercept_)).tolist(),
        "backend": model.backend_,
        "device": model.device_,
        "dtype": model.dtype_,
        "routes": model.routes_,
    }
    if analysis.is_classifier:
        found["classes"] = analysis.model.classes_.tolist()
    if isinstance(analysis.evaluation, ClassifierEvaluation):
        found["held_out_auc"] = analysis.evaluation.auc
    elif analysis.evaluation is not None:
        found["held_out_r2"] = analysis.evaluation.r2.tolist()
    if analysis.permutation is not None:
        found["p_values"] = analysis.permutation.p_values.tolist()
        found["corrected_p_values"] = analysis.permutation.corrected_p_values.tolist()
        found["statistic"] = analysis.permutation.statistic
        found["omnibus_p_value"] = analysis.permutation.omnibus_p_value
    if analysis.bootstrap is not None:
        found["interval_method"] = analysis.bootstrap.method
    if analysis.embedding is not None:
        found["embedding"] = "log"
    if analysis.confounds:
        found["confounds"] = analysis.confounds
    notes = {"notes": analysis.data.notes + analysis.design, "warnings": analysis.warnings}
    return found | notes | {"versions": versions(model.backend_)}


def result_tables(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each of `TABLES` that this run has."""
    data, evaluation, test = analysis.data, analysis.evaluation, analysis.permutation
    yield "coefficients", labelled("feature", data.features, analysis.coef.T, analysis.targets)
    yield "dropped", data.dropped
    if analysis.confounds:
        yield "confound_coefficients", _confound_table(analysis)
    if analysis.distances is not None:
        yield "distances", analysis.distances
    if all(hasattr(model, "x_weights_") for _, model in analysis.parts):
        yield from _component_tables(analysis)
    if analysis.is_compact:
        curves = zip(analysis.parts, analysis.component_curves, strict=True)
        several = len(analysis.parts) > 1
        yield (
            "cv_curve",
            pd.concat([c.assign(outcome=t[0]) if several else c for (t, _), c in curves]),
        )
    elif hasattr(analysis.parts[0][1], "cv_losses_"):
        yield "cv_curve", pd.concat([_curve(analysis, *part) for part in analysis.parts])
    if evaluation is not None:
        limits = evaluation.interval(analysis.confidence)
        named = {f"{limits.columns[1]}_{end}": limits[end] for end in ("lower", "upper")}
        yield "accuracy", evaluation.summary.assign(**named)
        yield "folds", evaluation.by_fold
        yield "settings", evaluation.settings
        by_sample = evaluation.by_sample
        yield (
            "predictions",
            by_sample.assign(row=np.array(data.ids)[by_sample["row"]]).rename(
                columns={"row": "id"}
            ),
        )
    if test is not None:
        yield "permutation", test.summary
        yield "null", pd.DataFrame(test.null, columns=test.targets)
    if isinstance(evaluation, ClassifierEvaluation):
        yield "classes", evaluation.by_class
        yield "confusion", analysis.confusion
    optional = {
        "baseline": analysis.comparison,
        "replication": analysis.replication,
        "accuracy_by_label": analysis.accuracy_by_label,
        "network_patterns": analysis.set_patterns,
        "reliability": analysis.reliability and analysis.reliability.summary,
    }
    yield from ((name, table) for name, table in optional.items() if table is not None)
    yield "patterns", _pattern_table(analysis)
    yield from _bootstrap_tables(analysis)


def _pattern_table(analysis: Analysis) -> pd.DataFrame:
    columns = {"pattern": analysis.patterns}
    if (test := analysis.pattern_test) is not None:
        columns |= {
            "correlation": test.correlations,
            "p_value": test.p_values,
            "corrected_p_value": test.corrected_p_values,
        }
    index = pd.MultiIndex.from_product(
        [analysis.targets, analysis.data.features], names=["outcome", "feature"]
    )
    return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index=index).reset_index()


def labelled(title: str, labels: list[str], values: np.ndarray, columns: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(values, columns=columns)
    table.insert(0, title, labels, allow_duplicates=True)
    return table


def _confound_table(analysis: Analysis) -> pd.DataFrame:
    """What each confound adds to the intercept and the coefficients' sum, from its mean."""
    tables = []
    for targets, model in analysis.parts:
        coding, mean = Coding.of_model(model), to_numpy(model.confound_mean_)
        assert coding is not None
        net = np.zeros((len(targets), len(mean))) + to_numpy(getattr(model, "y_confound_coef_", 0))
        if hasattr(model, "x_confound_coef_"):
            net -= np.atleast_2d(to_numpy(model.coef_)) @ to_numpy(model.x_confound_coef_)
        for name, values in zip(targets, net, strict=True):
            columns = {"confound": coding.labels, "mean": mean, "coefficient": values}
            tables.append(pd.DataFrame({"outcome": name} | columns))
    return pd.concat(tables, ignore_index=True)


def _component_tables(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    several, data = len(analysis.parts) > 1, analysis.data
    names = [
        f"{targets[0]}: " * several + f"component {r + 1}"
        for targets, model in analysis.parts
        for r in range(model.n_components_)
    ]

    def of_parts(attribute: str) -> list[np.ndarray]:
        return [to_numpy(getattr(model, attribute)) for _, model in analysis.parts]

    yield "weights", labelled("feature", data.features, np.hstack(of_parts("x_weights_")), names)
    yield "loadings", labelled("feature", data.features, np.hstack(of_parts("x_loadings_")), names)
    yield (
        "outcome_loadings",
        labelled("outcome", analysis.targets, block_diag(*of_parts("y_loadings_")), names),
    )
    yield "scores", labelled("id", data.ids, np.hstack(of_parts("x_scores_")), names)


def _curve(analysis: Analysis, targets: list[str], model: Any) -> pd.DataFrame:
    columns: dict[str, Any] = {"outcome": targets[0]} if len(analysis.parts) > 1 else {}
    if hasattr(model, "lams_"):
        lams = to_numpy(model.lams_)
        columns |= {"lam": lams, "n_components": component_counts(model, lams)}
    else:
        columns["n_components"] = model.counts_
    mean, error = loss_curve(model)
    return pd.DataFrame(columns | {"mean_loss": mean, "standard_error": error})


def _bootstrap_tables(analysis: Analysis) -> Iterator[tuple[str, pd.DataFrame]]:
    result, features = analysis.bootstrap, analysis.data.features
    if result is None:
        return
    index = pd.MultiIndex.from_product([analysis.targets, features], names=["outcome", "feature"])
    columns = _columns(result.coef, "coef_") | _columns(result.patterns, "pattern_")
    yield "bootstrap", pd.DataFrame(columns, index=index).reset_index()
    if result.x_loadings is not None:
        components = range(1, result.x_loadings.estimate.shape[1] + 1)
        index = pd.MultiIndex.from_product([features, components], names=["feature", "component"])
        yield (
            "bootstrap_loadings",
            pd.DataFrame(_columns(result.x_loadings), index=index).reset_index(),
        )


def _columns(stability: Stability, prefix: str = "") -> dict[str, np.ndarray]:
    return {prefix + name: getattr(stability, name).ravel() for name in _STATISTICS}
