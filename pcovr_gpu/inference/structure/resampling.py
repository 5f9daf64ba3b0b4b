"""Resampling: how far coefficients, patterns and loadings move from sample to sample."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.stats
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData, constant_outcomes, parameters
from pcovr_gpu.inference.accuracy import check_confidence
from pcovr_gpu.inference.design import Study, generator_for, make_study
from pcovr_gpu.inference.running import Job, State, run_job
from pcovr_gpu.inference.structure.alignment import Alignment
from pcovr_gpu.inference.structure.final_fit import fit_to_all_rows, require_joint_model
from pcovr_gpu.inference.structure.patterns import haufe_patterns
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.data import observed_patterns

_PER_TASK = 10  # checkpoints count tasks, so this is part of their format
_LEFT_OUT = 0.1
# The plain bootstrap is calibrated with this many rows for each predictor, and this many groups.
_ROWS_PER_PREDICTOR, _ENOUGH_GROUPS = 4, 50
_MOST_REDRAWS = 1000


@dataclass(frozen=True, eq=False)
class Stability:
    """A quantity and its spread over the resamples. Every array is shaped like `estimate`."""

    estimate: np.ndarray  # from all rows
    mean: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray  # the interval around `estimate`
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
    method: str = "bootstrap"  # or "subsample"


def bootstrap(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 1000,
    confidence: float = 0.95,
    method: str = "auto",
    groups: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Bootstrap:
    """Intervals from refitting one of this library's models to resampled rows, or whole `groups`.

    Tuning is done once, on all rows. Each resample's loadings are matched to those of all
    rows. Only running sums are kept, so intervals are symmetric around the estimate. Parameters
    not listed here are those of `evaluate`.

    Parameters
    ----------
    method : "auto", "subsample" or "bootstrap"
        "subsample" leaves out a random tenth, and scales the spread up to match. "bootstrap"
        draws with replacement; a model that nearly interpolates ignores a repeated row, so its
        intervals are too narrow unless N is well above P. "auto" takes it only then.
    """
    require_joint_model(model)
    parameters.integer("n_resamples", n_resamples, least=2)
    parameters.one_of("method", method, ("auto", "subsample", "bootstrap"))
    check_confidence(confidence)
    study = make_study(model, X, y, groups, confounds, deconfound, random_state)
    if study.groups is not None and study.groups.max() == 0:
        raise ValueError("groups has a single group, so every resample would be the same.")
    fitted = fit_to_all_rows(study, client)
    job = _BootstrapJob(study, fitted, n_resamples, _Draws.of(study, method))
    sums = run_job(job, client=client, checkpoint=checkpoint, progress=progress)
    found = {name: job.stability(name, sums, confidence) for name in job.estimates}
    if study.embedding is not None:
        vars(fitted).pop("feature_names_in_", None)  # the embedding checks them
        fitted = Pipeline([(model.steps[0][0], study.embedding), (model.steps[1][0], fitted)])
    return Bootstrap(
        fitted, n_resamples, confidence, found["coef"], found["patterns"],
        found.get("x_loadings"), found.get("y_loadings"), job.draws.method,
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class _Draws:
    """How the `units`, rows or groups, are resampled."""

    method: str
    units: np.ndarray  # (N,)

    @classmethod
    def of(cls, study: Study, method: str) -> "_Draws":
        units = np.arange(len(study.Y)) if study.groups is None else study.groups
        if method == "auto":
            count = min(len(np.unique(units[rows])) for _, rows in observed_patterns(study.Y))
            is_tall = count >= _ROWS_PER_PREDICTOR * study.X.shape[1]
            is_enough = study.groups is None or count >= _ENOUGH_GROUPS
            method = "bootstrap" if is_tall and is_enough else "subsample"
        return cls(method, units)

    @property
    def n_units(self) -> int:
        return int(self.units.max()) + 1

    @property
    def n_left_out(self) -> int:
        return max(1, round(_LEFT_OUT * self.n_units))

    @property
    def widening(self) -> float:
        """What takes the spread of the resamples to that of new studies."""
        return 1.0 if self.method == "bootstrap" else math.sqrt(self.n_units / self.n_left_out - 1)

    def counts(self, rng: np.random.Generator) -> np.ndarray:
        """(N,): how often each row is drawn."""
        n = self.n_units
        if self.method == "bootstrap":
            return np.bincount(rng.integers(n, size=n), minlength=n)[self.units]
        return np.asarray(rng.permutation(n) >= self.n_left_out, dtype=int)[self.units]

    def quantile(self, confidence: float, n_resamples: int) -> float:
        """A subsample's spread is as uncertain as its few groups or few resamples make it."""
        if self.method == "bootstrap":
            return float(scipy.stats.norm.ppf((1 + confidence) / 2))
        freedom = 1 / (1 / (self.n_units - 1) + 1 / (n_resamples - 1))
        return float(scipy.stats.t.ppf((1 + confidence) / 2, max(1, freedom)))


class _BootstrapJob(Job):
    title = "Resamples"

    def __init__(self, study: Study, fitted: Any, n_resamples: int, draws: _Draws) -> None:
        self.study, self.draws, self.runs = study, draws, list(slices(n_resamples, _PER_TASK))
        self.n_tasks, self.model = len(self.runs), fitted._at_chosen_settings()
        self.estimates = _quantities(fitted, fitted._reweighted(study.data))
        self.slope = getattr(fitted, "calibration_slope_", 1.0)  # a classifier's, held fixed
        self.alignment = Alignment.to(fitted) if hasattr(fitted, "x_loadings_") else None

    def identity(self) -> tuple[Any, ...]:
        method = () if self.draws.method == "bootstrap" else (self.draws.method,)
        return self.runs[-1].stop, sorted(self.estimates), *method

    def is_as_in_format_1(self) -> bool:
        if self.draws.method != "bootstrap" or (self.alignment and not self.alignment.turns_all):
            return False
        everyone = np.arange(len(self.study.Y))
        return self.study.tunes_as_in_format_1([everyone])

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
                estimate = self.estimates[name]
                offset = value - estimate
                sums[f"{name} offsets"] += offset
                sums[f"{name} squares"] += offset**2
                sums[f"{name} signs"] += (estimate + self.draws.widening * offset) * estimate > 0
        return sums

    def merge(self, state: State, index: int, result: State) -> State:
        return {name: state[name] + result[name] for name in state}

    def stability(self, name: str, sums: State, confidence: float) -> Stability:
        estimate, count = self.estimates[name], self.runs[-1].stop
        bias = sums[f"{name} offsets"] / count
        spread = np.sqrt(np.maximum(sums[f"{name} squares"] - count * bias**2, 0) / (count - 1))
        if self.alignment is not None and name.endswith("loadings"):
            # Resamples may all lack a weak component, which is no sign that it is stable.
            weak = slice(self.alignment.n_turned, None)
            spread[:, weak] = np.hypot(spread, bias)[:, weak]
        error = self.draws.widening * spread
        reach = self.draws.quantile(confidence, count) * error
        agreement = sums[f"{name} signs"] / count
        return Stability(
            estimate, estimate + bias, error, estimate - reach, estimate + reach, agreement
        )

    def _resample(self, number: int) -> dict[str, np.ndarray]:
        data = self.study.core._reweighted(self.study.placed.weighted(self._counts(number)))
        found = _quantities(clone(self.model)._fit_checked(data), data)
        found |= {name: self.slope * found[name] for name in ("coef", "patterns")}
        return found | self._aligned(found, data.weights.sum()) if "x_loadings" in found else found

    def _counts(self, number: int) -> np.ndarray:
        """How often each row is drawn. A draw that leaves an outcome constant is made again."""
        rng = generator_for(self.study.seed, number)
        for _ in range(_MOST_REDRAWS):
            counts = self.draws.counts(rng)
            if not (constant := constant_outcomes(self.study.data.y, [np.flatnonzero(counts)])):
                return counts
        raise ValueError(
            f"Nearly every resample leaves y constant in {constant[0]}: it varies in too few rows."
        )

    def _aligned(self, found: dict[str, np.ndarray], n_rows: float) -> dict[str, np.ndarray]:
        assert self.alignment is not None
        R = len(self.alignment.rotation)
        turn = self.alignment.turn(found["x_loadings"][:, :R])
        if self.draws.method == "subsample":  # scores have unit length, so loadings grow with N
            turn = turn * math.sqrt((len(self.study.data.rows) - 1) / (n_rows - 1))
        return {name: found[name][:, :R] @ turn for name in ("x_loadings", "y_loadings")}


def _quantities(model: Any, data: TrainingData) -> dict[str, np.ndarray]:
    found = {
        name: to_numpy(getattr(model, f"{name}_")).astype(np.float64)
        for name in ("coef", "x_loadings", "y_loadings")
        if hasattr(model, f"{name}_")
    }
    return found | {"patterns": haufe_patterns(model, data).reshape(found["coef"].shape)}
