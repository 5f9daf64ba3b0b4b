"""How components relate to outcomes: which sign to draw them with, and which outcomes they serve.

A set of components is those of one fit: of a whole model, of one outcome, or of one source.
Shapes use Q for the outcomes (or a classifier's class indicators) and R for the components.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import already_screened
from pcovr_gpu.exceptions import deferred_warnings, warn_user
from pcovr_gpu.inference import Evaluation
from pcovr_gpu.inference.design import Study
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.inference.structure import held_out_correlations
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.component_sets import ComponentSet

NEGLIGIBLE_R = 0.1  # A correlation whose whole interval is nearer to 0 than this counts as none.
# A component hardly concerns a class if the variance that it explains there is below this share of
# what it explains in its best class.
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


def judge_components(
    analysis: Analysis, study: Study | None = None, checkpoint: StrPath | None = None
) -> pd.DataFrame:
    """Tabulate the first components' held-out correlations with each outcome, and a `verdict`.

    The verdict is "relates" if the whole interval has the sign of the correlation in the training
    rows, "none" if the interval holds only negligible values, and else "undecided". The table is
    empty if the components cannot be judged. `study` runs the refits, and by default one is made
    for them.
    """
    evaluation, parts = analysis.evaluation, analysis.fit.parts
    n_rows = len(analysis.data.ids)
    are_complete = all(
        part.structure is not None
        and part.structure.x_scores.shape[0] == n_rows
        and part.choice.n_components_error is None
        for part in parts
    )
    if evaluation is None or not are_complete or not any(part.n_formed for part in parts):
        return pd.DataFrame()
    study = study or _study_of(analysis, evaluation)
    try:
        # The refits would repeat the warnings that the evaluation has given of the same folds.
        with already_screened(), deferred_warnings([]):
            table = held_out_correlations(
                study, analysis.fit, evaluation.fold_of[0], analysis.confidence, checkpoint
            )
    except (ValueError, MemoryError) as error:
        warn_user(f"The components could not be judged in held-out subjects. {error}")
        return pd.DataFrame()
    relates = np.where(table["fitted_r"] > 0, table["lower"] > 0, table["upper"] < 0)
    is_negligible = (table["lower"] > -NEGLIGIBLE_R) & (table["upper"] < NEGLIGIBLE_R)
    return table.assign(
        verdict=np.select([relates, is_negligible], ["relates", "none"], "undecided")
    )


def verdicts_of(analysis: Analysis) -> pd.DataFrame:
    """Return the table of `judge_components` that the analysis holds, or else make it."""
    if analysis.held_out_components is None:
        return judge_components(analysis)
    return analysis.held_out_components


def _study_of(analysis: Analysis, evaluation: Evaluation) -> Study:
    """Make a study of the analysis's own model and data, with the design of its `evaluation`."""
    data = analysis.checked_data
    data = replace(data, groups=evaluation.groups, persons=evaluation.persons, seed=0)
    return Study(
        analysis.model, analysis.method, data, analysis.outcomes, analysis.side, 0, Runner(), []
    )


def related_outcomes(verdicts: pd.DataFrame, targets: list[str]) -> list[str]:
    """Sum up the `verdicts` of one set as a text for each component: "age, IQ", "undecided"..."""
    texts = []
    for _, rows in verdicts.groupby("component"):
        related = [targets[q] for q in rows.loc[rows["verdict"] == "relates", "target"]]
        is_decided = (rows["verdict"] == "none").all()
        texts.append(", ".join(related) or ("none" if is_decided else "undecided"))
    return texts
