"""The head of the report: what was predicted, how well and how surely, and from whom."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import CountLog
from pcovr_gpu.inference import ClassifierEvaluation, Evaluation
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.section import Section

_MOST_NAMED = 3


class Overview(Section):
    tables = ("dropped",)

    def dropped(self) -> pd.DataFrame:
        return self.data.dropped

    def left_out(self) -> dict[str, list[str]]:
        return dict(self.data.dropped.groupby("reason", sort=False)["id"].agg(list))

    def opening(self) -> list[str]:
        analysis, result = self.analysis, self.analysis.evaluation
        found = [_what(analysis), *manner_of_removal(analysis)]
        if result is None:
            found.append("Accuracy was not measured on held-out subjects, so none is claimed.")
        else:
            found += [_how_well(analysis, result), _how_sure(analysis, result)]
        if (count := len(analysis.warnings)) == 1:
            found.append("There is one warning, below: read it before you rely on this.")
        elif count:
            found.append(f"There are {count} warnings, below: read them before you rely on this.")
        return found

    def embedding_names(self) -> list[str]:
        """The name of each embedding that was applied, as `--embedding` calls it."""
        steps = self.analysis.embeddings
        return ["log1p" if isinstance(step, CountLog) else "log" for step in steps]

    def summary(self) -> dict[str, Any]:
        analysis, part = self.analysis, self.analysis.fit.parts[0]
        settings = ("alpha", "lam", "lam_min", "lam_1se", "ridge", "adaptive", "n_components")
        optional = {
            "classes": part.calibration and part.calibration.classes.tolist(),
            "embedding": " and ".join(dict.fromkeys(self.embedding_names())),
            "sources": self.data.source_of is not None and self.data.source_names,
            "confounds": analysis.confounds,
            "curved": analysis.curved,
            "positive": analysis.pos_label is not None and str(analysis.pos_label),
        }
        return {
            "simulated": analysis.simulated,
            "model": type(analysis.parts[0][1]).__name__,
            "n_samples": len(self.data.ids),
            "n_features": part.n_features_in,
            "n_dropped": len(self.data.dropped),
            "targets": analysis.outcomes,
            **{name: analysis.chosen(name) for name in settings},
            "intercept": np.ravel(analysis.sign * to_numpy(analysis.model.intercept_)).tolist(),
            **{name: getattr(part, name) for name in ("backend", "device", "dtype", "routes")},
            **{name: value for name, value in optional.items() if value},
        }


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_NAMED + 1:
        items = [*items[:_MOST_NAMED], f"{len(items) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _what(analysis: Analysis) -> str:
    data, what = analysis.data, _listed(analysis.outcomes)
    if analysis.is_classifier:
        what += f" ({', '.join(map(str, analysis.model.classes_))})"
    removed = f", after removing {_listed(analysis.confounds)}" if analysis.confounds else ""
    return (
        f"We predicted {what} from {len(data.features):,} {analysis.noun} in {len(data.ids):,} "
        f"{'simulated ' * analysis.simulated}subjects{removed}."
    )


def manner_of_removal(analysis: Analysis) -> Iterator[str]:
    """Categories need no sentence, since each of their levels has a mean of its own."""
    if (removed := analysis.fit.parts[0].confounds) is None:
        return
    numeric = [name for name in removed.coding.numeric if name not in analysis.curved]
    values = analysis.data.confounds
    if straight := [
        n for n in numeric if values is None or n not in values or values[n].nunique() > 2
    ]:
        yield f"The removal of {_listed(straight)} was along a straight line."
    if analysis.curved:
        yield f"The removal of {_listed(analysis.curved)} was along a curve (a natural spline)."


def _how_well(analysis: Analysis, result: Evaluation) -> str:
    if isinstance(result, ClassifierEvaluation):
        return (
            f"In subjects that the model had not seen, the AUC was {result.auc:.2f}, where 0.5 is "
            "chance and 1 is perfect."
        )
    best, r2 = int(np.argmax(result.r2)), result.r2
    if r2[best] < 0.005:
        return "In subjects that the model had not seen, it did no better than the mean."
    removed = analysis.fit.parts[0].confounds
    is_left = removed is not None and removed.deconfound != "x"
    others = np.delete(r2, best)
    rest = ""
    if len(others):
        share = (
            "none" if others.max() < 0.005 else f"{'up to ' * (len(others) > 1)}{others.max():.0%}"
        )
        rest = f", and {share} of that in the other outcome{'s' * (len(others) > 1)}"
    return (
        f"In subjects that the model had not seen, it explained {r2[best]:.0%} of the "
        f"{'remaining ' * is_left}variance in {result.targets[best]}{rest}."
    )


def _how_sure(analysis: Analysis, result: Evaluation) -> str:
    test = analysis.permutation
    q, several = 0 if analysis.is_classifier else int(np.argmax(result.r2)), len(result.targets) > 1
    lower, upper = result.interval(analysis.confidence).loc[q, ["lower", "upper"]]
    what = "the AUC" if analysis.is_classifier else "R²" + f" of {result.targets[q]}" * several
    sure = f"The {100 * analysis.confidence:g}% interval for {what} is {lower:.2f} to {upper:.2f}"
    sure = sure.replace(" -0.", " −0.")
    if test is None:
        return f"{sure}; no permutation test was run."
    manner = ", fitted alone" * analysis.is_tested_apart + ", corrected for all outcomes" * several
    return (
        f"{sure}, and {len(test.null):,} permutations give p = "
        f"{test.corrected_p_values[q]:.2g}{f' ({manner[2:]})' * bool(manner)}."
    )
