"""Resampling: how far coefficients, patterns and loadings move from sample to sample."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from pcovr_gpu.archive import StrPath
from pcovr_gpu.estimators import outcome_models, split_embeddings
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.accuracy import check_confidence
from pcovr_gpu.inference.design import Study, make_study
from pcovr_gpu.inference.printing import as_html
from pcovr_gpu.inference.running import Runner, State
from pcovr_gpu.inference.structure.draws import Draws
from pcovr_gpu.inference.structure.resampling_job import _BootstrapJob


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
        How much the estimate would vary (its SD) between new studies of this size.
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
        The intervals of the coefficients (Q, P), or (P,) for a 1-D y.
    patterns : Stability
        The intervals of the patterns, which are the covariance of each predictor with each
        predicted outcome.
    x_loadings, y_loadings : Stability or None
        The intervals of the loadings (P, R) and (Q, R), if the model keeps its components.
    method : "bootstrap" or "subsample"
        How the resamples were drawn.
    drawn : str
        How the resamples were drawn, in words, with the numbers of subjects or groups.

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

    def _repr_html_(self) -> str:
        rows = [
            (name, each.estimate.size, int(np.sum((each.lower > 0) | (each.upper < 0))))
            for name in ("coef", "patterns", "x_loadings", "y_loadings")
            if (each := getattr(self, name)) is not None
        ]
        table = pd.DataFrame(rows, columns=["of", "n_values", "n_whose_interval_excludes_0"])
        return as_html(self, table, f"with {self.n_resamples:,} resamples, {self.drawn}")


def bootstrap(
    model: Any,
    X: Any,
    y: Any,
    *,
    n_resamples: int = 1000,
    confidence: float = 0.95,
    method: str = "auto",
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
    checkpoint: StrPath | None = None,
    progress: bool = False,
) -> Bootstrap:
    """Intervals from refitting one of this library's models to resampled rows, or whole `groups`.

    Tuning is done once, on all rows. Each resample's loadings are matched to those of all rows. The
    intervals come from the SD over the resamples, so they are symmetric around the estimate.

    Parameters
    ----------
    model : estimator
        Any of this library's models except `IndividualModels`. It can end a pipeline whose earlier
        steps learn nothing from the data, such as `MatrixLog`. It is copied, and not changed.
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
        "subsample" leaves out a random tenth, and multiplies the spread by about 3 to make up for
        the overlap. "bootstrap" draws with replacement, which gives too narrow intervals unless the
        subjects far outnumber the predictors. "auto" draws with replacement only if they do.
    groups : array (N,), optional
        A label for each row, such as its family or site. Rows of one group stay together in every
        fold and resample.
    persons : array (N,), optional
        Whose scan each row is, if some persons have several. A person's scans stay together in
        every fold, resample and permutation, and if there are `groups`, they must all be in the
        same one. List each person's scans in the order of their visits.
    confounds : array or data frame (N, C), optional
        The variables whose effects are removed. The effects are estimated from each fold's training
        rows alone. Text is taken as categories, and a category that those rows lack gets the
        average effect. A sparse matrix is taken as its dense form.
    deconfound : "both", "x" or "y", default "both"
        Whether the confounds are removed from the predictors, the outcomes, or both.
    random_state : int or None, default 0
        The seed of all folds, resamples and permutations. With None, a new seed is drawn each time.
    client : distributed.Client, optional
        A Dask cluster to do the work. The results are the same, unless a fit iterates. Then they
        agree within the limits that the manual gives for the iterative route.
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
    confidence = check_confidence(parameters.on_host(confidence))
    runner = Runner(client, progress)
    study = make_study(
        model,
        X,
        y,
        groups,
        confounds,
        deconfound,
        random_state,
        runner,
        needs="a joint model",
        persons=persons,
    )
    result = bootstrap_study(study, n_resamples, confidence, method, checkpoint)
    if not study.steps:
        return result
    # The user passed a pipeline, so its first steps are put back before the fitted estimator.
    embeddings, _ = split_embeddings(model)
    if embeddings:  # The embeddings check the column names, so the estimator must not expect any.
        vars(outcome_models(result.model)[0]).pop("feature_names_in_", None)
    last_step_name = model.steps[-1][0]
    return replace(result, model=Pipeline([*study.steps, (last_step_name, result.model)]))


def bootstrap_study(
    study: Study, n_resamples: int, confidence: float, method: str, checkpoint: StrPath | None
) -> Bootstrap:
    """Do the work of `bootstrap`, for a study that is already checked."""
    if study.data.groups is not None and study.data.groups.max() == 0:
        raise ValueError("groups has a single group, so every resample would be the same.")
    draws = Draws.of(study, method)
    if draws.has_few_units:
        verdict = "allow for that" if draws.method == "subsample" else "are too narrow"
        warn_user(
            f"The resamples are {draws.description}. That is too few to say how often each "
            "coefficient, pattern or loading keeps its sign, so their sign_agreement is left out. "
            f"The intervals {verdict}."
        )
    job = _BootstrapJob(study, n_resamples, draws)
    if job.alignments:
        # The job has alignments only if it keeps loadings. Half of its arrays (the model and the
        # final sums) become the user's result, so only the other half counts as working memory.
        study.warn_if_over_budget(job.n_bytes // 2, "resamples")
    sums = study.runner.run(job, checkpoint)
    stabilities = {name: _stability(job, name, sums, confidence) for name in job.estimates}
    return Bootstrap(
        model=study.fitted_model(),
        n_resamples=n_resamples,
        confidence=confidence,
        coef=stabilities["coef"],
        patterns=stabilities["patterns"],
        x_loadings=stabilities.get("x_loadings"),
        y_loadings=stabilities.get("y_loadings"),
        method=draws.method,
        drawn=draws.description,
    )


def _stability(job: _BootstrapJob, name: str, sums: State, confidence: float) -> Stability:
    """Turn the job's sums for one quantity, such as "coef", into standard errors and intervals."""
    estimate, count, draws = job.estimates[name], job.n_resamples, job.draws
    bias = sums[f"{name} offsets"] / count
    sd = np.sqrt(np.maximum(sums[f"{name} squares"] - count * bias**2, 0) / (count - 1))
    if name.endswith("loadings"):
        # A weak component, which does not stand out from noise, may be absent from all resamples.
        # Its SD is then small although it is not stable, so its bias counts too.
        is_weak = np.concatenate([alignment.is_weak for alignment in job.alignments])
        sd[:, is_weak] = np.hypot(sd, bias)[:, is_weak]
    error = draws.widening * sd
    half_width = draws.quantile(confidence, count) * error
    if draws.has_few_units:
        sign_agreement = np.full(estimate.shape, np.nan)
    else:
        sign_agreement = sums[f"{name} signs"] / count
    return Stability(
        estimate=estimate,
        mean=estimate + bias,
        standard_error=error,
        lower=estimate - half_width,
        upper=estimate + half_width,
        sign_agreement=sign_agreement,
    )
