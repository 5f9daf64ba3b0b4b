"""How components relate to outcomes: which sign to draw them with, and which outcomes they serve.

Shapes use Q for the outcomes (or a classifier's class indicators) and R for the components.
"""

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.component_sets import ComponentSet
from pcovr_gpu.report.plots import CHANCE_AUC

# A component that carries less than this share of a prediction is treated as unrelated to it.
_MIN_SHARE = 0.1


def orientation(analysis: Analysis, component_set: ComponentSet) -> tuple[np.ndarray, list[str]]:
    """Choose the sign of each component so that it rises with the outcome that it explains best.

    Return the signs (R,) and the name of that outcome for each component. A rotation toward a
    target has fixed the signs already, so then all signs are 1 and no outcomes are named.
    """
    structure, rotation = component_set.part.structure, analysis.core.options.rotation
    assert structure is not None
    explained = to_numpy(structure.y_explained)  # (Q, R)
    outcome_of_component = explained.argmax(axis=0)
    if analysis.pos_label is not None and len(analysis.model.classes_) > 2:
        # Components rise with the positive class where they can. One that hardly concerns that
        # class would take its sign from noise, so it keeps the class that it explains best.
        positive = analysis.model.classes_.tolist().index(analysis.pos_label)
        concerns_positive = explained[positive] >= _MIN_SHARE * explained.max(axis=0)
        outcome_of_component[concerns_positive] = positive
    n_components = len(outcome_of_component)
    is_rotated_to_target = rotation is not None and not isinstance(rotation, str)
    if is_rotated_to_target:
        return np.ones(n_components), []
    loadings = to_numpy(structure.y_loadings)[outcome_of_component, np.arange(n_components)]
    signs = np.where(analysis.sign * loadings < 0, -1.0, 1.0)
    return signs, [component_set.targets[q] for q in outcome_of_component]


def related_outcomes(analysis: Analysis, component_set: ComponentSet) -> list[str] | None:
    """Name the outcomes that each component relates to, as a text such as "age, IQ" or "none".

    A component relates to an outcome if that outcome is predicted beyond chance, and the component
    carries more than `_MIN_SHARE` of the prediction. Return None if the model kept only its
    coefficients or its leading components, or if its held-out accuracy was not measured.
    """
    targets, structure = component_set.targets, component_set.part.structure
    if structure is None or component_set.part.choice.n_components_error is not None:
        return None
    is_predicted = _predicted_beyond_chance(analysis, component_set)
    if is_predicted is None:
        return None
    if component_set.outcome:
        is_predicted = is_predicted[[analysis.targets.index(component_set.outcome)]]
    explained = to_numpy(structure.y_explained)
    if analysis.is_classifier and len(targets) > 1:
        targets, explained = analysis.outcomes, _variance_of_log_odds(component_set.part)
    is_related = explained > _MIN_SHARE * explained.sum(axis=1, keepdims=True)
    is_related &= is_predicted[:, None]
    return [
        ", ".join(targets[q] for q in np.flatnonzero(column)) or "none" for column in is_related.T
    ]


def _variance_of_log_odds(part: Part) -> np.ndarray:
    """Measure how much each component moves the classes' log-odds apart, as variances (1, R).

    The classes are taken together, because a single class's indicator may be fitted by noise alone.
    """
    assert part.structure is not None
    assert part.calibration is not None
    loadings = to_numpy(part.structure.y_loadings) * to_numpy(part.y_scale)[:, None]
    score_variances = np.nanvar(to_numpy(part.structure.x_scores), axis=0)
    log_odds_loadings = part.calibration.matrix @ loadings
    return np.asarray(log_odds_loadings.var(axis=0, keepdims=True) * score_variances)


def _predicted_beyond_chance(analysis: Analysis, component_set: ComponentSet) -> np.ndarray | None:
    """Tell for each outcome whether its held-out accuracy beats chance. None if there is none.

    The corrected p-value decides if there is one, and otherwise a Bonferroni interval. One block
    of predictors in a stack is judged by its accuracy alone, since the other blocks may be what
    makes the stack accurate.
    """
    evaluation = analysis.evaluation
    chance = CHANCE_AUC if analysis.is_classifier else 0.0
    bonferroni_confidence = 1 - analysis.level / len(analysis.outcomes)
    if component_set.block is not None:
        if evaluation is None or evaluation.blocks is None:
            return None
        table = evaluation.by_block(bonferroni_confidence)
        return np.asarray(table.loc[table["block"] == component_set.block, "alone_lower"] > chance)
    if analysis.permutation is not None:
        return np.asarray(analysis.permutation.corrected_p_values <= analysis.level)
    if evaluation is None:
        return None
    lower = evaluation.interval(bonferroni_confidence)["lower"].to_numpy()
    return np.asarray(lower > chance)
