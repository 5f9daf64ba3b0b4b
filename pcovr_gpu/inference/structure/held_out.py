"""Whether each component relates to each outcome in subjects that it was not made from.

A component is made partly of its training subjects' outcomes, so among those it always correlates
with them. Here the model is refitted without each fold, at the settings chosen on all rows. Each
component of the whole model is paired with the one of the refit that it correlates with most in the
training rows, and that one gives its held-out scores in the fold.

A combination of the refit's components would match more closely. But it would then carry over what
the whole model has learnt of the held-out rows, and make noise look related.

A `Part` is one fitted linear model. Its leaves are the models inside a `StackedBlocks`, or else the
part itself. Each leaf has one set of components, of which the first few are called leading.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import (
    Fit,
    Method,
    NewRows,
    Part,
    TrainingSet,
    Workspace,
    centred_product,
)
from pcovr_gpu.inference.accuracy import (
    centred_within,
    correlation_influence,
    correlation_limits,
    error_and_quantile,
)
from pcovr_gpu.inference.design import Study, StudyJob
from pcovr_gpu.inference.running import State
from pcovr_gpu.inference.structure.correlations import unit_columns
from pcovr_gpu.solver.data import invert_deviation
from pcovr_gpu.solver.solution import nearest_orthogonal

MOST_JUDGED = 12  # Only this many leading components of each set are judged.
_MOST_MATCHED = 2 * MOST_JUDGED  # A component's partner is sought among this many of a refit's.
# With at least twice this many outer folds, they are merged into this many. That changes little,
# and saves refits.
_MOST_FOLDS = 5


class _Refit(NamedTuple):
    """How to refit one linear model: its method at fixed settings, and the outcome that it has."""

    method: Method
    outcome: int | None  # None if it has them all


def held_out_correlations(
    study: Study,
    fit: Fit,
    fold_of: np.ndarray,
    confidence: float,
    checkpoint: StrPath | None = None,
) -> pd.DataFrame:
    """Tabulate the held-out correlation of each leading component with each of its outcomes.

    `fit` is that of all rows, and `fold_of` (N,) numbers the outer folds. The column `set` counts
    the sets of components: of each outcome's model, or of each block of a stack. `fitted_r` is the
    correlation in the training rows. The limits `lower` and `upper` are corrected for the number of
    correlations in the table.
    """
    if fold_of.max() >= 2 * _MOST_FOLDS - 1:
        fold_of = fold_of % _MOST_FOLDS
    job = _HeldOutScoresJob(study, fit, fold_of)
    scores = study.runner.run(job, checkpoint)["scores"]
    data, n_folds = study.data, fold_of.max() + 1
    Y = data.without_confounds(study.Y)
    pairs = list(job.pairs())
    records = []
    for keys, column, q in pairs:
        rows = ~np.isnan(Y[:, q])
        # A fold's scores are centred on the mean of the other rows, which alone would give a
        # negative r. So the scores and the outcome are centred again within each fold.
        centred = (
            centred_within(values[rows], fold_of[rows]) for values in (scores[:, column], Y[:, q])
        )
        r, influence = correlation_influence(*centred)
        limits = np.nan, np.nan
        if not np.isnan(r):
            levels = [codes[rows] for codes in (data.persons, data.groups) if codes is not None]
            corrected = 1 - (1 - confidence) / len(pairs)  # This is Bonferroni's correction.
            limits = correlation_limits(
                r, *error_and_quantile(influence, levels, n_folds, corrected)
            )
        fitted = (values[rows] - values[rows].mean() for values in (job.fitted[:, column], Y[:, q]))
        records.append((*keys, q, correlation_influence(*fitted)[0], r, *limits))
    columns = ["set", "component", "target", "fitted_r", "r", "lower", "upper"]
    return pd.DataFrame(records, columns=columns)


class _HeldOutScoresJob(StudyJob):
    """Refits the model without each fold, one task a fold. Its state has the "scores" (N, R)."""

    title = "Held-out components"

    def __init__(self, study: Study, fit: Fit, fold_of: np.ndarray) -> None:
        self.study, self.fold_of, self.n_tasks = study, fold_of, fold_of.max() + 1
        # A refit makes a named rotation, such as varimax, itself. A rotation toward a target matrix
        # is made afterwards, since a refit may keep another number of components.
        is_named = isinstance(study.options.rotation, str)
        self.rotation_target = None if is_named else study.options.rotation
        self.refits = list(_refits(study.method, fit, rotates=is_named))
        # For each linear model and each set of its components, the leading scores (N, R).
        self.targets = [list(map(_leading_scores, part.leaves)) for part in fit.parts]
        self.fitted = np.hstack([scores for of_part in self.targets for scores in of_part])
        if study.runner.client is None:
            self.n_together = study.sets_per_pass(self.refits[0].method)

    def pairs(self) -> Iterator[tuple[tuple[int, int], int, int]]:
        """Yield the set and number of each component, its column of scores, and each outcome."""
        set_number = column = 0
        for refit, of_part in zip(self.refits, self.targets, strict=True):
            outcomes = range(self.study.Y.shape[1]) if refit.outcome is None else [refit.outcome]
            for scores in of_part:
                for r in range(scores.shape[1]):
                    yield from (((set_number, r), column + r, q) for q in outcomes)
                set_number, column = set_number + 1, column + scores.shape[1]

    def identity(self) -> tuple[Any, ...]:
        return self.fold_of, self.fitted.shape

    def can_resume_format_1(self) -> bool:
        # No checkpoint of format 1 holds these scores. Such a file is another job's, so the later
        # comparison of its settings refuses it.
        return True

    def start(self) -> State:
        return {"scores": np.zeros(self.fitted.shape)}

    def run(self, index: int) -> State:
        return self.run_together(range(index, index + 1))[0]

    def run_together(self, indices: range) -> list[State]:
        columns: dict[int, list[np.ndarray]] = {k: [] for k in indices}
        for refit, targets in zip(self.refits, self.targets, strict=True):
            if not any(scores.size for scores in targets):
                continue
            data = [self.study.placed.within(np.flatnonzero(self.fold_of != k)) for k in indices]
            if refit.outcome is not None:
                data = [each.of_outcome(refit.outcome) for each in data]
            fits = refit.method.fit([TrainingSet.of(own, Workspace.of_resample(0)) for own in data])
            for k, own, fit in zip(indices, data, fits, strict=True):
                candidates = _scores_of_all_rows(fit.parts[0], own, self.rotation_target)
                columns[k] += [
                    _matched(scores, target, own.rows)[self.fold_of == k]
                    for scores, target in zip(candidates, targets, strict=True)
                ]
        return [{"scores": np.hstack(columns[k])} for k in indices]

    def merge(self, state: State, index: int, result: State) -> State:
        state["scores"][self.fold_of == index] = result["scores"]
        return state


def _refits(method: Method, fit: Fit, *, rotates: bool) -> Iterator[_Refit]:
    """Yield how to refit each linear model in `fit`: the only one, or that of each outcome."""
    for q, part in enumerate(fit.parts):
        if method.traits.fits_apart:
            yield _Refit(method.for_outcome(q).fixed_at(part, rotates=rotates), q)
        else:
            yield _Refit(method.fixed_at(part, rotates=rotates), None)


def _leading_scores(leaf: Part) -> np.ndarray:
    """Return the scores (N, R) of those of a model's components that are judged."""
    assert leaf.structure is not None
    return to_numpy(leaf.structure.x_scores)[:, :MOST_JUDGED].astype(np.float64)


def _scores_of_all_rows(part: Part, data: TrainingData, rotation_target: Any) -> list[np.ndarray]:
    """Return the leading scores (N, R) of each set of components in `part`, a refit to `data`."""
    assert part.structure is not None
    weights, n_rows = to_numpy(part.structure.x_weights), len(data.y.values)
    if rotation_target is not None and weights.size:
        loadings = to_numpy(part.structure.x_loadings)
        of_sets = [weights @ nearest_orthogonal(loadings.T @ rotation_target)]
    else:
        of_sets = np.split(weights, np.cumsum([leaf.n_formed for leaf in part.leaves])[:-1], axis=1)
    of_sets = [each[:, :_MOST_MATCHED] for each in of_sets]
    scores = np.zeros((n_rows, 0))
    if weights.size:
        all_rows = NewRows.of(data, np.arange(n_rows), part)
        scores = to_numpy(centred_product(part, all_rows, np.hstack(of_sets), scaled=True))
    ends = np.cumsum([each.shape[1] for each in of_sets])
    return np.split(scores.astype(np.float64), ends[:-1], axis=1)


def _matched(scores: np.ndarray, targets: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Pick for each of the `targets` (N, R) the column of `scores` that is most like it in `train`.

    It is given the target's sign, and an SD of 1 in those rows. Without any scores, all are 0.
    """
    if scores.size == 0:
        return np.zeros(targets.shape)
    own, wanted = (
        unit_columns(each[train] - each[train].mean(axis=0)) for each in (scores, targets)
    )
    correlations = own.T @ wanted
    best = np.abs(correlations).argmax(axis=0)
    signs = np.sign(correlations[best, np.arange(len(best))])
    return np.asarray(scores[:, best] * signs * invert_deviation(scores[train].std(axis=0))[best])
