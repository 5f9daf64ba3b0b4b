"""The bootstrap: how far coefficients, patterns and loadings move from sample to sample."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
from sklearn.base import clone

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import resolve_backend, to_numpy
from pcovr_gpu.estimators import PCovR, PcovRnnp, parameters
from pcovr_gpu.estimators.base import BasePCovR
from pcovr_gpu.inference.exchange import generator_for
from pcovr_gpu.inference.runner import Job, State, run_job
from pcovr_gpu.inference.study import Adjusted, Study, make_study
from pcovr_gpu.solver.data import Matrix, Standardised
from pcovr_gpu.solver.model import nearest_orthogonal
from pcovr_gpu.solver.primitives import slices

_PER_TASK = 10  # checkpoints count tasks, so this is part of their format
_BLOCK = 4_000_000
_MOST_REDRAWS = 1000


@dataclass(frozen=True, eq=False)
class Stability:
    """A quantity and its spread over the resamples. Every array is shaped like `estimate`."""

    estimate: np.ndarray  # from all rows
    mean: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray  # the normal interval around `estimate`
    upper: np.ndarray
    sign_agreement: np.ndarray  # the share of resamples that have the estimate's sign


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`patterns` are Haufe's: the covariance of each predictor with each predicted outcome."""

    model: Any  # fitted to all rows
    n_resamples: int
    confidence: float
    coef: Stability = field(repr=False)  # (Q, P), or (P,) for a 1-D y
    patterns: Stability = field(repr=False)  # likewise
    x_loadings: Stability | None = field(repr=False)  # (P, R), if the model keeps components
    y_loadings: Stability | None = field(repr=False)  # (Q, R)


def bootstrap(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 1000,
    confidence: float = 0.95,
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Bootstrap:
    """Refit a PcovRnnp, PcovRnnpCV or PCovR to rows, or whole `groups`, drawn with replacement.

    Tuning is done once, on all rows: cross-validating a resample would test on copies of its
    training rows. Each resample's loadings are turned to match those of all rows. Only running
    sums are kept, so the intervals are normal ones. Other parameters are those of `evaluate`.
    """
    if not isinstance(model, BasePCovR):
        parameters.refuse("model", "a PcovRnnp, PcovRnnpCV or PCovR", model)
    parameters.integer("n_resamples", n_resamples, least=2)
    if parameters.number("confidence", confidence, "a number between 0 and 1", most=1) in (0, 1):
        parameters.refuse("confidence", "a number between 0 and 1", confidence)
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    if study.groups is not None and study.groups.max() == 0:
        raise ValueError("groups has a single group, so every resample would be the same.")
    fitted, data = fit_to_all_rows(study)
    job = _BootstrapJob(study, fitted, data, n_resamples)
    sums = run_job(job, client=client, checkpoint=checkpoint, progress=progress)
    found = {
        name: _stability(name, value, sums, n_resamples, confidence)
        for name, value in job.estimates.items()
    }
    return Bootstrap(
        fitted, n_resamples, confidence, found["coef"], found["patterns"],
        found.get("x_loadings"), found.get("y_loadings"),
    )  # fmt: skip


def fit_to_all_rows(study: Study) -> tuple[Any, Adjusted]:
    data = study.adjusted(np.arange(len(study.Y)))
    outcomes = data.outcomes(study.Y)
    y = pd.DataFrame(outcomes, columns=study.targets)
    model = data.new_model().fit(data.X, y.iloc[:, 0] if study.y_is_vector else y)
    model.set_params(**study.model.get_params(deep=False))  # the user's cv, not its row numbers
    if study.feature_names is not None and isinstance(model, BasePCovR):
        model.feature_names_in_ = study.feature_names
    return model, data


class _BootstrapJob(Job):
    title = "Resamples"

    def __init__(self, study: Study, fitted: Any, data: Adjusted, n_resamples: int) -> None:
        self.study, self.runs = study, list(slices(n_resamples, _PER_TASK))
        self.n_tasks, self.model = len(self.runs), _at_chosen_settings(fitted)
        self.estimates = _quantities(fitted, data, np.ones(len(study.Y)))
        self.rotation = to_numpy(getattr(fitted, "rotation_", np.eye(0))).astype(np.float64)

    def identity(self) -> tuple[Any, ...]:
        return self.runs[-1].stop, sorted(self.estimates)

    def start(self) -> State:
        return {
            f"{name} {kind}": np.zeros(value.shape)
            for name, value in self.estimates.items()
            for kind in ("offsets", "squares", "signs")
        }

    def run(self, index: int) -> State:
        sums = self.start()
        for number in range(self.runs[index].start, self.runs[index].stop):
            for name, value in self._resample(number).items():
                offset = value - self.estimates[name]
                sums[f"{name} offsets"] += offset
                sums[f"{name} squares"] += offset**2
                sums[f"{name} signs"] += value * self.estimates[name] > 0
        return sums

    def merge(self, state: State, index: int, result: State) -> State:
        return {name: state[name] + result[name] for name in state}

    def _resample(self, number: int) -> dict[str, np.ndarray]:
        study, counts = self.study, self._counts(number)
        data = study.adjusted(np.repeat(np.arange(len(counts)), counts))
        outcomes = data.outcomes(study.Y)
        y = outcomes[:, 0] if study.y_is_vector else outcomes
        found = _quantities(clone(self.model).fit(data.X, y, sample_weight=counts), data, counts)
        return found | self._aligned(found) if "x_loadings" in found else found

    def _counts(self, number: int) -> np.ndarray:
        """How often each row is drawn. A draw that leaves an outcome constant is made again."""
        study, rng = self.study, generator_for(self.study.seed, number)
        units = np.arange(len(study.Y)) if study.groups is None else study.groups
        n_units = units.max() + 1
        for _ in range(_MOST_REDRAWS):
            counts = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[units]
            if np.ptp(study.Y[counts > 0], axis=0).all():
                return counts
        raise ValueError(
            "Nearly every resample leaves an outcome constant; it varies in too few rows."
        )

    def _aligned(self, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The leading R loadings, turned onto the unrotated estimate and then rotated as it was."""
        R = len(self.rotation)
        leading = {name: found[name][:, :R] for name in ("x_loadings", "y_loadings")}
        turn = nearest_orthogonal(
            leading["x_loadings"].T @ self.estimates["x_loadings"] @ self.rotation.T
        )
        return {
            name: value @ turn @ np.linalg.inv(self.rotation).T for name, value in leading.items()
        }


def _at_chosen_settings(fitted: Any) -> Any:
    """An unfitted, unrotated model that tunes nothing."""
    if isinstance(fitted, PCovR):
        model = PCovR(fitted.n_components_, fitted.alpha_)
    else:
        model = PcovRnnp(
            to_numpy(fitted.lam_), fitted.alpha_, ridge=fitted.ridge_, adaptive=fitted.adaptive_
        )
    shared = (
        "max_components", "scale", "impute", "blocks", "block_weights",
        "solver", "backend", "device", "dtype", "max_memory",
    )  # fmt: skip
    keep = "components" if hasattr(fitted, "x_loadings_") else "coefficients"
    return model.set_params(keep=keep, **{name: getattr(fitted, name) for name in shared})


def _quantities(model: Any, data: Adjusted, weights: np.ndarray) -> dict[str, np.ndarray]:
    found = {
        name: to_numpy(getattr(model, f"{name}_")).astype(np.float64)
        for name in ("coef", "x_loadings", "y_loadings")
        if hasattr(model, f"{name}_")
    }
    backend = resolve_backend(data.X)
    with backend.scope():
        X = Standardised(
            Matrix(data.X, backend, _BLOCK), backend.asarray(model.x_mean_), None, model.impute
        )
        predicted = X.times(backend.asarray(np.atleast_2d(found["coef"]).T))
        shares = backend.asarray(weights[:, None] / (weights.sum() - 1))
        covariances = to_numpy(X.transpose_times(predicted * shares))
    return found | {"patterns": covariances.T.reshape(found["coef"].shape)}


def _stability(
    name: str, estimate: np.ndarray, sums: State, count: int, confidence: float
) -> Stability:
    bias = sums[f"{name} offsets"] / count
    error = np.sqrt(np.maximum(sums[f"{name} squares"] - count * bias**2, 0) / (count - 1))
    reach = scipy.stats.norm.ppf((1 + confidence) / 2) * error
    agreement = sums[f"{name} signs"] / count
    return Stability(
        estimate, estimate + bias, error, estimate - reach, estimate + reach, agreement
    )
