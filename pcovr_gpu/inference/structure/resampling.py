"""Resampling: how far coefficients, patterns and loadings move from sample to sample."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sklearn.pipeline import Pipeline

from pcovr_gpu.archive import StrPath
from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import outcome_models, split_embeddings
from pcovr_gpu.estimators.checks import TrainingData, constant_outcomes, parameters
from pcovr_gpu.estimators.engine import Part, Workspace
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy import check_confidence
from pcovr_gpu.inference.design import Study, StudyJob, generator_for, make_study
from pcovr_gpu.inference.running import Runner, State
from pcovr_gpu.inference.structure.alignment import Alignment
from pcovr_gpu.inference.structure.draws import Draws
from pcovr_gpu.inference.structure.patterns import haufe_patterns
from pcovr_gpu.lockstep import in_lockstep
from pcovr_gpu.solver import slices

_PER_TASK = 10  # checkpoints count tasks, so this is part of their format
_MOST_REDRAWS = 1000
_COPIES = 12  # of the estimates: in the model of all rows, and as sums of the run and of a task


@dataclass(frozen=True, eq=False)
class Stability:
    """A quantity and its spread over the resamples. Every array is shaped like `estimate`.

    Parameters
    ----------
    estimate : array
        From all rows.
    mean : array
        The mean over the resamples.
    standard_error : array
        The spread that new studies of this size would show.
    lower, upper : array
        The interval, which is symmetric around `estimate`.
    sign_agreement : array
        The share of resamples that have the estimate's sign. NaN with fewer than 15 groups or rows,
        which give too few different resamples.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> coef = pc.bootstrap(model, study.X, study.Y, n_resamples=10).coef
    >>> coef.estimate.shape, bool((coef.lower < coef.upper).all())
    ((2, 25), True)
    """

    estimate: np.ndarray
    mean: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sign_agreement: np.ndarray

    def __repr__(self) -> str:
        count = int(np.sum((self.lower > 0) | (self.upper < 0)))
        return f"Stability({count:,} of {self.estimate.size:,} intervals exclude 0)"


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """The result of `bootstrap`, for Q outcomes, P predictors and R components.

    Parameters
    ----------
    model : estimator
        The model, fitted to all rows.
    n_resamples : int
        How many were drawn.
    confidence : float
        The level of the intervals.
    coef : Stability
        Of the coefficients (Q, P), or (P,) for a 1-D y.
    patterns : Stability
        Of Haufe's patterns: the covariance of each predictor with each predicted outcome.
    x_loadings, y_loadings : Stability or None
        Of the loadings (P, R) and (Q, R), if the model keeps its components.
    method : "bootstrap" or "subsample"
        How the resamples were drawn.
    drawn : str
        The same in words, with the numbers of rows or groups.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> result = pc.bootstrap(model, study.X, study.Y, n_resamples=10)
    >>> result.method, result.x_loadings.upper.shape
    ('bootstrap', (25, 6))
    """

    model: Any
    n_resamples: int
    confidence: float
    coef: Stability
    patterns: Stability
    x_loadings: Stability | None = field(repr=False)
    y_loadings: Stability | None = field(repr=False)
    method: str = "bootstrap"
    drawn: str = field(default="", repr=False)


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
    rows. Only running sums are kept, so intervals are symmetric around the estimate.

    Parameters
    ----------
    model : estimator
        One of this library's other than `IndividualModels`, alone or after pipeline steps that
        learn nothing, such as `MatrixLog`. It is copied, and not changed.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
        ``partial_outcomes=True``.
    n_resamples : int, default 1000
        How many to draw.
    confidence : float, default 0.95
        The level of the intervals.
    method : "auto", "subsample" or "bootstrap", default "auto"
        "subsample" leaves out a random tenth, and scales the spread up to match. "bootstrap"
        draws with replacement; a model that nearly interpolates ignores a repeated row, so its
        intervals are too narrow unless N is well above P. "auto" takes it only then.
    groups : array (N,), optional
        A label for each row, such as its family or site. Rows of one group stay together in every
        fold and resample.
    confounds : array or data frame (N, C), optional
        What to regress out, using only the training rows of each fold. Text and pandas categories
        are categorical, and a level that the training rows lack gets their average. A sparse matrix
        is taken as its dense form.
    deconfound : "both", "x" or "y", default "both"
        Whether the confounds are removed from the predictors, the outcomes, or both.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. None draws one.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same.
    checkpoint : str or path, optional
        A file from which the same call resumes after an interruption.
    progress : bool, default False
        Whether to show a progress bar on standard error.

    Returns
    -------
    Bootstrap
        The model of all rows, and intervals for its coefficients, patterns and loadings.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> pc.bootstrap(model, study.X, study.Y, n_resamples=10).patterns.lower.shape
    (2, 25)
    """
    parameters.integer("n_resamples", n_resamples, least=2)
    parameters.one_of("method", method, ("auto", "subsample", "bootstrap"))
    check_confidence(confidence)
    design = groups, confounds, deconfound, random_state, Runner(client, progress)
    study = make_study(model, X, y, *design, needs="a joint model")
    result = bootstrap_study(study, n_resamples, confidence, method, checkpoint)
    if not study.steps:
        return result
    if split_embeddings(model)[0]:
        vars(outcome_models(result.model)[0]).pop("feature_names_in_", None)  # they check the names
    return replace(result, model=Pipeline([*study.steps, (model.steps[-1][0], result.model)]))


def bootstrap_study(
    study: Study, n_resamples: int, confidence: float, method: str, checkpoint: StrPath | None
) -> Bootstrap:
    if study.data.groups is not None and study.data.groups.max() == 0:
        raise ValueError("groups has a single group, so every resample would be the same.")
    draws = Draws.of(study, method)
    if draws.are_few:
        intervals = "allow for that" if draws.method == "subsample" else "are too narrow"
        warn_user(
            f"The resamples are {draws.in_words}. That is too few to say how often a sign recurs, "
            f"so sign_agreement is left out. The intervals {intervals}."
        )
    job = _BootstrapJob(study, n_resamples, draws)
    if job.alignments:
        study.require_room(job.n_bytes // 2, "resamples")  # the rest becomes the result
    sums = study.runner.run(job, checkpoint)
    found = {name: job.stability(name, sums, confidence) for name in job.estimates}
    return Bootstrap(
        study.fitted_model(), n_resamples, confidence, found["coef"], found["patterns"],
        found.get("x_loadings"), found.get("y_loadings"), job.draws.method, job.draws.in_words,
    )  # fmt: skip


class _BootstrapJob(StudyJob):
    title = "Resamples"

    def __init__(self, study: Study, n_resamples: int, draws: Draws) -> None:
        self.study, self.draws, self.runs = study, draws, list(slices(n_resamples, _PER_TASK))
        [part] = study.fit().parts
        self.n_tasks, self.method = len(self.runs), study.method.fixed_at(part)
        self.estimates = self._quantities(part, study.data)
        self.n_bytes = _COPIES * sum(each.nbytes for each in self.estimates.values())
        is_rotated = study.options.rotation is not None
        leaves = part.leaves if part.structure else ()
        self.alignments = [Alignment.to(leaf, is_rotated=is_rotated) for leaf in leaves]

    def identity(self) -> tuple[Any, ...]:
        method = () if self.draws.method == "bootstrap" else (self.draws.method,)
        return self.runs[-1].stop, sorted(self.estimates), *method

    def is_as_in_format_1(self) -> bool:
        if self.draws.method != "bootstrap" or any(own.is_weak.any() for own in self.alignments):
            return False
        everyone = np.arange(len(self.study.Y))
        return self.tunes_as_in_format_1([everyone])

    def is_as_without_code_digest(self) -> bool:
        return not self.calibrates_many_classes and super().is_as_without_code_digest()

    def start(self) -> State:
        return {
            f"{name} {kind}": np.zeros(value.shape)
            for name, value in self.estimates.items()
            for kind in ("offsets", "squares", "signs")
        }

    def run(self, index: int) -> State:
        sums = self.start()
        tasks = [
            partial(self._resample, k) for k in range(self.runs[index].start, self.runs[index].stop)
        ]
        runs = (
            in_lockstep(tasks[run])
            for run in slices(len(tasks), self.study.fits_per_pass(self.method))
        )
        for found in chain.from_iterable(runs):
            for name, value in found.items():
                estimate = self.estimates[name]
                offset = value - estimate
                sums[f"{name} offsets"] += offset
                sums[f"{name} squares"] += offset**2
                sums[f"{name} signs"] += (estimate + self.draws.widening * offset) * estimate > 0
        return sums

    def merge(self, state: State, index: int, result: State) -> State:
        return {name: np.add(state[name], result[name], out=result[name]) for name in state}

    def stability(self, name: str, sums: State, confidence: float) -> Stability:
        estimate, count = self.estimates[name], self.runs[-1].stop
        bias = sums[f"{name} offsets"] / count
        spread = np.sqrt(np.maximum(sums[f"{name} squares"] - count * bias**2, 0) / (count - 1))
        if name.endswith("loadings"):
            # Resamples may all lack a weak component, which is no sign that it is stable.
            weak = np.concatenate([own.is_weak for own in self.alignments])
            spread[:, weak] = np.hypot(spread, bias)[:, weak]
        error = self.draws.widening * spread
        reach = self.draws.quantile(confidence, count) * error
        agreement = sums[f"{name} signs"] / (np.nan if self.draws.are_few else count)
        return Stability(
            estimate, estimate + bias, error, estimate - reach, estimate + reach, agreement
        )

    def _resample(self, number: int) -> dict[str, np.ndarray]:
        Y = self.study.Y
        data = self.study.placed.within(np.repeat(np.arange(len(Y)), self._counts(number)))
        [part] = self.method.bind(data, Workspace.beside(self.n_bytes)).fit(Y).parts
        found = self._quantities(part, data)
        return found | self._aligned(found, part) if self.alignments else found

    def _quantities(self, part: Part, data: TrainingData) -> dict[str, np.ndarray]:
        patterns = haufe_patterns(part, self.method.seen_by_parts(data)[0])
        found = {"coef": part.coef, "patterns": patterns.reshape(part.coef.shape)}
        if (kept := part.structure) is not None:
            found |= {"x_loadings": kept.x_loadings, "y_loadings": kept.y_loadings}
        return {
            name: to_numpy(value).astype(np.float64, copy=False) for name, value in found.items()
        }

    def _counts(self, number: int) -> np.ndarray:
        """How often each row is drawn. A draw that leaves an outcome constant is made again."""
        rng = generator_for(self.study.seed, number)
        for _ in range(_MOST_REDRAWS):
            counts = self.draws.counts(rng)
            if not (constant := constant_outcomes(self.study.data.y, [np.flatnonzero(counts)])):
                return counts
        raise ValueError(f"Nearly every resample leaves y {constant}: it varies in too few rows.")

    def _aligned(self, found: dict[str, np.ndarray], part: Part) -> dict[str, np.ndarray]:
        pairs = zip(self.alignments, part.leaves, strict=True)
        matrix = block_diag(*(alignment.matrix_for(leaf) for alignment, leaf in pairs))
        if self.draws.method == "subsample":  # scores have unit length, so loadings grow with N
            matrix *= math.sqrt((len(self.study.data.rows) - 1) / ((part.n_weighted or 0) - 1))
        return {name: found[name] @ matrix for name in ("x_loadings", "y_loadings")}
