"""Repeated nested cross-validation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import IndividualModels
from pcovr_gpu.inference.foreign import make_refitter
from pcovr_gpu.inference.metrics import accuracy, deviations, measure
from pcovr_gpu.inference.runner import Job, State, run_job
from pcovr_gpu.inference.splits import outer_splits
from pcovr_gpu.inference.study import Study, make_study
from pcovr_gpu.solver.data import Fold, few_of

_SETTINGS = ("alpha", "lam", "ridge", "adaptive", "n_components")
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Held-out results. With confounds removed from y, `observed` is what they left of it."""

    targets: list[str]
    observed: np.ndarray = field(repr=False)  # (repeats, N, Q)
    predictions: np.ndarray = field(repr=False)  # (repeats, N, Q)
    fold_of: np.ndarray = field(repr=False)  # (repeats, N), the fold that held each row out
    settings: pd.DataFrame = field(repr=False)  # what each fold chose, a row an outcome
    confounds_r2: np.ndarray | None = field(repr=False)  # (Q,) of y itself, from confounds alone
    r2: np.ndarray  # (Q,), of the pooled predictions, averaged over repeats
    # (Q,) whether the predictions are little more than each fold's training mean
    predicts_the_mean: np.ndarray | None = field(default=None, repr=False)

    @property
    def summary(self) -> pd.DataFrame:
        """A row an outcome: pooled R², r, RMSE, MAE and Spearman's r, averaged over repeats.

        A model that predicts the mean has no correlation: holding out a high value lowers the
        training mean, which alone would make the pooled one negative.
        """
        pooled = accuracy(self.observed, self.predictions)
        table = pd.DataFrame(
            {"outcome": self.targets} | {k: v.mean(axis=0) for k, v in pooled.items()}
        )
        if self.predicts_the_mean is not None:
            table.loc[self.predicts_the_mean, ["r", "spearman"]] = np.nan
        if self.confounds_r2 is not None:
            table.insert(5, "confounds_r2", self.confounds_r2)
        if np.isnan(self.observed).any():
            table["n"] = np.sum(~np.isnan(self.observed[0]), axis=0)
        return table

    @property
    def influence(self) -> pd.DataFrame:
        """A row an outcome: the few `rows` that add most to R², and R² over the others."""
        known = ~np.isnan(self.observed)
        totals = deviations(self.observed, known) ** 2
        gains = np.where(known, totals - (self.observed - self.predictions) ** 2, -np.inf)
        found = []
        for q, name in enumerate(self.targets):
            count = min(few_of(int(known[0, :, q].sum())), _MOST_NAMED)
            rows = np.argsort(-gains[:, :, q].mean(axis=0), kind="stable")[:count]
            rest = (np.delete(a[..., [q]], rows, axis=1) for a in (self.observed, self.predictions))
            found.append((name, self.r2[q], measure("r2", *rest).mean(), rows.tolist()))
        return pd.DataFrame(found, columns=["outcome", "r2", "r2_without", "rows"])

    @property
    def by_fold(self) -> pd.DataFrame:
        """A row for each repeat, fold and outcome."""
        tables = []
        for repeat, folds in enumerate(self.fold_of):
            for fold in range(folds.max() + 1):
                rows = folds == fold
                keys = {
                    "repeat": repeat,
                    "fold": fold,
                    "outcome": self.targets,
                    "n_test": rows.sum(),
                }
                scores = accuracy(self.observed[repeat, rows], self.predictions[repeat, rows])
                tables.append(pd.DataFrame(keys | scores))
        return pd.concat(tables, ignore_index=True)

    @property
    def by_sample(self) -> pd.DataFrame:
        """A row for each repeat, sample and outcome, with its held-out prediction."""
        repeat, row, q = np.indices(self.observed.shape).reshape(3, -1)
        table = pd.DataFrame(
            {
                "repeat": repeat,
                "fold": self.fold_of[repeat, row],
                "row": row,
                "outcome": np.array(self.targets, dtype=object)[q],
                "observed": self.observed.ravel(),
                "predicted": self.predictions.ravel(),
            }
        )
        return table.dropna(subset="observed", ignore_index=True)


def evaluate(
    model: Any,
    X: Any,
    y: Any,
    *,
    cv: Any = 10,
    repeats: int = 1,
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Evaluation:
    """Out-of-sample accuracy of any scikit-learn regressor, with all its tuning inside each fold.

    Parameters
    ----------
    cv : int, a splitter, or a list of (train, test) row numbers
        The outer folds. The model's own `cv` gives the inner ones.
    groups : a label for each row, optional
        Families or sites, which stay whole in both loops.
    confounds : array or DataFrame, optional
        Regressed out of "x", "y" or "both", as `deconfound` says, using training rows only: in
        the inner folds too for this library's models. Text and pandas categories are
        categorical. A level unseen in training gets the average.
    client : distributed.Client, optional
    checkpoint : path, optional
        A file that lets an interrupted call resume.

    Examples
    --------
    >>> from pcovr_gpu import PcovRnnpCV
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 2, vaf=0.9)
    >>> evaluate(PcovRnnpCV(), study.X, study.Y, cv=5).r2.shape
    (2,)
    """
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    splits = outer_splits(cv, repeats, study.Y, study.groups, study.seed)
    job = HeldOutJob(study, splits)
    state = run_job(job, client=client, checkpoint=checkpoint, progress=progress)
    fold_of = np.empty(state["observed"].shape[:2], dtype=int)
    for repeat, number, fold in job.folds:
        fold_of[repeat, fold.test] = number
    baseline = None
    if study.confounds is not None:
        raw = np.broadcast_to(study.Y, state["baseline"].shape)
        baseline = measure("r2", raw, state["baseline"]).mean(axis=0)
    r2 = measure("r2", state["observed"], state["predictions"]).mean(axis=0)
    settings = _settings_table(job, state["settings"])
    return Evaluation(
        study.targets,
        state["observed"],
        state["predictions"],
        fold_of,
        settings,
        baseline,
        r2,
        _predicts_the_mean(job, state),
    )


def number_folds(study: Study, splits: list[list[Fold]]) -> list[tuple[int, int, Fold]]:
    """(repeat, number, fold) for every outer fold, once each is known to be usable."""
    study.check_folds([fold for folds in splits for fold in folds])
    return [(r, k, fold) for r, folds in enumerate(splits) for k, fold in enumerate(folds)]


class HeldOutJob(Job):
    """One task for each outer fold."""

    title = "Outer folds"

    def __init__(self, study: Study, splits: list[list[Fold]]) -> None:
        self.study, self.n_repeats, self.folds = study, len(splits), number_folds(study, splits)
        self.n_tasks = len(self.folds)

    def is_as_in_format_1(self) -> bool:
        return self.study.tunes_as_in_format_1(fold.train for _, _, fold in self.folds)

    def identity(self) -> tuple[Any, ...]:
        return tuple((repeat, fold.train, fold.test) for repeat, _, fold in self.folds)

    def start(self) -> State:
        shape = self.n_repeats, *self.study.Y.shape
        state = {name: np.full(shape, np.nan) for name in ("observed", "predictions", "baseline")}
        return state | {"settings": np.full((self.n_tasks, shape[-1], len(_SETTINGS)), np.nan)}

    def run(self, index: int) -> State:
        study, fold, Y = self.study, self.folds[index][2], self.study.Y
        model, predictions = make_refitter(study, fold).fit_and_predict(Y)
        return {
            "observed": study.outcomes(Y, fold.train)[fold.test],
            "predictions": predictions,
            "baseline": np.nanmean(Y[fold.train], axis=0) + study.effect(Y, fold.train)[fold.test],
            "settings": _chosen_settings(model, Y.shape[1]),
        }

    def merge(self, state: State, index: int, result: State) -> State:
        repeat, _, fold = self.folds[index]
        for name in ("observed", "predictions", "baseline"):
            state[name][repeat, fold.test] = result[name]
        state["settings"][index] = result["settings"]
        return state


def _predicts_the_mean(job: HeldOutJob, state: State) -> np.ndarray:
    """(Q,): most folds kept no component, or the folds' means outweigh what the model adds."""
    means = np.empty(state["predictions"].shape)
    for repeat, _, fold in job.folds:
        means[repeat, fold.test] = np.nanmean(job.study.Y[fold.train], axis=0)
    added = np.var(state["predictions"] - means, axis=(0, 1))
    is_empty = state["settings"][..., _SETTINGS.index("n_components")] == 0
    return np.asarray((added <= np.var(means, axis=(0, 1))) | (is_empty.mean(axis=0) > 0.5))


def _chosen_settings(model: Any, n_targets: int) -> np.ndarray:
    """(Q, settings), with NaN for those that the model does not have."""
    if isinstance(model, IndividualModels):
        return np.vstack([_chosen_settings(each, 1) for each in model.estimators_])
    if isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        return _chosen_settings(getattr(model, "best_estimator_", None) or model[-1], n_targets)
    chosen = np.full((n_targets, len(_SETTINGS)), np.nan)
    for column, name in enumerate(_SETTINGS):
        value = to_numpy(getattr(model, f"{name}_", getattr(model, name, None)))
        if value.dtype.kind in "iuf" and value.shape in ((), (n_targets,)):
            chosen[:, column] = value
    return chosen


def _settings_table(job: HeldOutJob, settings: np.ndarray) -> pd.DataFrame:
    keys = [(repeat, k, name) for repeat, k, _ in job.folds for name in job.study.targets]
    table = pd.DataFrame(keys, columns=["repeat", "fold", "outcome"])
    table[list(_SETTINGS)] = settings.reshape(len(keys), -1)
    return table.dropna(axis=1, how="all")
