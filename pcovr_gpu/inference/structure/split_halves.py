"""Split-half reliability: whether two separate samples find the same patterns and components."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import constant_outcomes, parameters
from pcovr_gpu.inference.design import Study, make_study
from pcovr_gpu.inference.running import Job, State, run_job
from pcovr_gpu.inference.structure.final_fit import fit_to_all_rows, require_joint_model
from pcovr_gpu.inference.structure.patterns import standardised_patterns, unit_columns
from pcovr_gpu.solver.model import nearest_orthogonal


@dataclass(frozen=True, eq=False)
class Reliability:
    """The agreement of the two halves, in each split. What a half lacks counts as 0."""

    targets: list[str]
    patterns: np.ndarray = field(repr=False)  # (splits, Q) Pearson's r over the predictors
    components: np.ndarray = field(repr=False)  # (splits, R) Tucker's congruence of the loadings

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each pattern and component: the mean over splits, and their least and most."""
        values, count = np.hstack([self.patterns, self.components]), self.components.shape[1]
        return pd.DataFrame(
            {
                "kind": ["pattern"] * len(self.targets) + ["component"] * count,
                "name": [*self.targets, *map(str, range(1, count + 1))],
                "reliability": values.mean(axis=0),
                "least": values.min(axis=0),
                "most": values.max(axis=0),
            }
        )


def split_half(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_splits: int = 20,
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Reliability:
    """Fit one of this library's models to random halves of the rows, or of the `groups`.

    Both halves take the settings chosen on all rows. Their components are paired one to one with
    those of all rows, and never turned toward them. The figures are for half the sample, so the
    whole one is more reliable. Parameters not listed here are those of `evaluate`.
    """
    require_joint_model(model)
    parameters.integer("n_splits", n_splits)
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    job = _SplitHalfJob(study, fit_to_all_rows(study, client), n_splits)
    state = run_job(job, client=client, checkpoint=checkpoint, progress=progress)
    return Reliability(study.output_names, state["patterns"], state["components"])


class _SplitHalfJob(Job):
    title = "Split halves"

    def __init__(self, study: Study, fitted: Any, n_splits: int) -> None:
        splits = study.outer_splits(2, n_splits)
        self.halves = [folds[0] for folds in splits]
        rows = [rows for fold in self.halves for rows in (fold.train, fold.test)]
        if constant := constant_outcomes(study.data.y, rows):
            raise ValueError(f"y is constant in {constant[0]} in one half of the rows.")
        self.study, self.n_tasks, self.model = study, n_splits, fitted._at_chosen_settings()
        if isinstance(fitted.rotation, str):
            self.model.set_params(rotation=fitted.rotation)
        self.target = None if isinstance(fitted.rotation, str) else fitted.rotation
        self.loadings = _unit_loadings(fitted)

    def identity(self) -> tuple[Any, ...]:
        return tuple(fold.test for fold in self.halves)

    def is_as_in_format_1(self) -> bool:
        return True  # no run of that format was one of these, so its digest differs

    def start(self) -> State:
        widths = {"patterns": self.study.Y.shape[1], "components": self.loadings.shape[1]}
        return {name: np.zeros((self.n_tasks, width)) for name, width in widths.items()}

    def run(self, index: int) -> State:
        first, second = map(self._fit, (self.halves[index].train, self.halves[index].test))
        return {name: np.sum(first[name] * second[name], axis=0) for name in first}

    def merge(self, state: State, index: int, result: State) -> State:
        for name, values in result.items():
            state[name][index] = values
        return state

    def _fit(self, rows: np.ndarray) -> State:
        """Unit columns, whose products with the other half's are the two measures."""
        data = self.study.model._reweighted(self.study.training(rows))
        model = clone(self.model)._fit_checked(data)
        patterns, own = standardised_patterns(model, data).T, _unit_loadings(model, self.target)
        congruence, paired = own.T @ self.loadings, np.zeros(self.loadings.shape)
        ours, theirs = linear_sum_assignment(np.abs(congruence), maximize=True)
        paired[:, theirs] = own[:, ours] * np.sign(congruence[ours, theirs])
        return {"patterns": unit_columns(patterns - patterns.mean(axis=0)), "components": paired}


def _unit_loadings(model: Any, target: Any = None) -> np.ndarray:
    """A half may keep another number of components than the rotation's `target` has."""
    loadings = to_numpy(getattr(model, "x_loadings_", np.zeros((model.n_features_in_, 0))))
    if target is not None and loadings.size:
        loadings = loadings @ nearest_orthogonal(loadings.T @ to_numpy(target))
    return unit_columns(loadings.astype(np.float64))
