"""The report's first sentences: what was predicted, how well, how sure, and any warning."""

import numpy as np

from pcovr_gpu.inference import ClassifierEvaluation
from pcovr_gpu.report.analysis import Analysis

_MOST_NAMED = 3


def opening(analysis: Analysis) -> list[str]:
    found = [_what(analysis)]
    if analysis.evaluation is None:
        found.append("Accuracy was not measured on held-out subjects, so none is claimed.")
    else:
        found += [_how_well(analysis), _how_sure(analysis)]
    if count := len(analysis.warnings):
        which = "There is one warning" if count == 1 else f"There are {count} warnings"
        found.append(
            f"{which}, below: read {'it' if count == 1 else 'them'} before you rely on this."
        )
    return found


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


def _how_well(analysis: Analysis) -> str:
    result = analysis.evaluation
    assert result is not None
    if isinstance(result, ClassifierEvaluation):
        return (
            f"In subjects that the model had not seen, the AUC was {result.auc:.2f}, where 0.5 is "
            "chance and 1 is perfect."
        )
    best, r2 = int(np.argmax(result.r2)), result.r2
    if r2[best] < 0.005:
        return "In subjects that the model had not seen, it did no better than the mean."
    is_left = analysis.confounds and analysis.parts[0][1].deconfound_ != "x"
    others = np.delete(r2, best)
    rest = ""
    if len(others):
        share = (
            "none" if others.max() < 0.005 else f"{'up to ' * (len(others) > 1)}{others.max():.0%}"
        )
        rest = f", and {share} of that in the other outcome{'s' * (len(others) > 1)}"
    return (
        f"In subjects that the model had not seen, it explained {r2[best]:.0%} of the "
        f"{'remaining ' * bool(is_left)}variance in {result.targets[best]}{rest}."
    )


def _how_sure(analysis: Analysis) -> str:
    result, test = analysis.evaluation, analysis.permutation
    assert result is not None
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
