"""Haufe patterns, and which of them differ from 0.

A model's pattern is each predictor's covariance with the prediction. Unlike a coefficient, it is
large only for predictors that themselves vary with what is predicted.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import (
    in_order_of,
    loaded_frame,
    parameters,
    warn_if_misaligned,
)
from pcovr_gpu.estimators.engine import Fit
from pcovr_gpu.inference.design import Scheme, Study, make_scheme, make_study
from pcovr_gpu.inference.printing import as_html, headline
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.inference.structure.correlations import permute_correlations
from pcovr_gpu.inference.structure.haufe import standardised_patterns


@dataclass(frozen=True, eq=False)
class PatternTest:
    """The result of `pattern_test`, for Q outcomes and P predictors.

    Parameters
    ----------
    targets : list of str
        The outcomes' names, or those of a classifier's indicators.
    patterns : array (Q, P)
        Each predictor's covariance with the prediction, divided by the SDs of the predictor and the
        outcome. The prediction is shrunk, so this is as a rule smaller than a correlation.
    correlations : array (Q, P)
        Each predictor's correlation with the outcome, given the confounds. This is what is tested.
    p_values : array (Q, P)
        Uncorrected.
    corrected_p_values : array (Q, P)
        The p-values, corrected for testing all predictors and outcomes (family-wise error).
    by_set : DataFrame or None
        The same results for the mean of each set of predictors. Their p-values are corrected for
        the number of sets.
    n_permutations : int
        The number of permutations.
    scheme : str
        What the permutations did to these data, in one sentence.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> pc.pattern_test(model, study.X, study.Y, n_permutations=99).patterns.shape
    (2, 25)
    """

    targets: list[str]
    patterns: np.ndarray
    correlations: np.ndarray
    p_values: np.ndarray
    corrected_p_values: np.ndarray
    by_set: pd.DataFrame | None
    n_permutations: int
    scheme: str = ""

    def _repr_html_(self) -> str:
        table = pd.DataFrame(
            {
                "outcome": self.targets,
                "n_predictors": self.patterns.shape[1],
                "n_with_corrected_p_up_to_0.05": np.sum(self.corrected_p_values <= 0.05, axis=1),
                "least_corrected_p_value": self.corrected_p_values.min(axis=1),
            }
        )
        return as_html(self, table, f"with {self.n_permutations:,} permutations. {self.scheme}")

    def __repr__(self) -> str:
        return headline(
            self,
            targets=self.targets,
            least_corrected_p=self.corrected_p_values.min(axis=1),
            n_at_5_percent=count_significant(self, 0.05),
            n_permutations=self.n_permutations,
        )


def count_significant(test: PatternTest, level: float) -> np.ndarray:
    """Count for each outcome (Q,) the predictors with a corrected p-value of at most `level`."""
    return np.asarray(np.sum(test.corrected_p_values <= level, axis=1))


def pattern_test(
    model: Any,
    X: Any,
    y: Any,
    *,
    feature_sets: Any = None,
    n_permutations: int = 1000,
    blocks: Any = None,
    exchange: str | None = None,
    permutations: Any = None,
    groups: Any = None,
    persons: Any = None,
    confounds: Any = None,
    deconfound: str = "both",
    random_state: int | None = 0,
    client: Any = None,
) -> PatternTest:
    """The Haufe patterns of one of this library's models, with p-values for each predictor.

    The pattern of the best linear prediction is a predictor's covariance with the outcome itself.
    So that covariance is what is tested. To correct for the many tests, it is compared with the
    largest one in each permutation (Westfall and Young). No model is refitted, and a p-value is
    valid whether or not other predictors have real effects. The statistic is Σxy / √Σx²y², which
    allows for some subjects being noisier than others.

    Parameters
    ----------
    model : estimator
        Any of this library's models. It can end a pipeline whose earlier steps learn nothing from
        the data, such as `MatrixLog`. It is copied, and not changed.
    X : array or data frame (N, P)
        The predictors, of any supported array library. They are never written to.
    y : array or data frame (N,) or (N, Q)
        The outcomes, or a classifier's labels. Outcomes may hold NaN if the model has
        ``partial_outcomes=True``.
    feature_sets : array (P,), optional
        A label for each predictor, such as `EdgeLayout.network_pairs`. The mean of each set is
        tested too. A predictor whose label is None belongs to no set. A series is joined to X's
        columns by name.
    n_permutations : int, default 1000
        How many permutations to draw. The least possible p-value is 1 / (1 + n_permutations).
    blocks : array (N,), optional
        A label for each row, such as its site. Outcomes are shuffled only within these exchange
        blocks. By default they are the `groups`. If you give both, whole groups are swapped within
        each block.
    exchange : "within", "whole" or "both", optional
        Shuffle rows within blocks, swap whole blocks of equal size, or do both. By default "within"
        for `blocks`, and "both" for `groups`.
    permutations : array (B, N) of row numbers, optional
        Your own permutations. They replace `n_permutations`, `blocks` and `exchange`.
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

    Returns
    -------
    PatternTest
        The patterns, the correlations and their p-values.

    Examples
    --------
    >>> import pcovr_gpu as pc
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study, model = gaussian_study(100, 25, 2, vaf=0.9), pc.CompactPCovR()
    >>> test = pc.pattern_test(model, study.X, study.Y, n_permutations=99)
    >>> test.p_values.min(axis=1)
    array([0.01, 0.01])
    """
    X, y, groups, confounds, blocks = map(loaded_frame, (X, y, groups, confounds, blocks))
    runner = Runner(client)
    study = make_study(
        model,
        X,
        y,
        groups,
        confounds,
        deconfound,
        random_state,
        runner,
        needs="coefficients",
        persons=persons,
    )
    if blocks is not None:
        warn_if_misaligned(X=X, y=y, groups=groups, confounds=confounds, blocks=blocks)
    scheme = make_scheme(study, n_permutations, blocks, exchange, permutations)
    return patterns_of_study(study, scheme, feature_sets)


def patterns_of_study(study: Study, scheme: Scheme, feature_sets: Any) -> PatternTest:
    """Do the work of `pattern_test`, for a study and a scheme that are already checked."""
    feature_sets = in_order_of(feature_sets, study.data.feature_names, "feature_sets")
    sets = _check_feature_sets(feature_sets, study.data.X.shape[1])
    return study.runner.call(_run_pattern_test, study, study.fit(), scheme, sets)


def _check_feature_sets(labels: Any, n_columns: int) -> np.ndarray:
    """Return the label of each predictor's set (P,), with None for those in no set."""
    labels = parameters.on_host(labels)
    if labels is None:
        return np.full(n_columns, None)
    labels = np.asarray(labels, dtype=object)
    if labels.shape != (n_columns,):
        parameters.refuse("feature_sets", f"a label for each of the {n_columns} predictors", labels)
    return np.asarray(labels)


def mean_patterns(patterns: np.ndarray, targets: list[str], sets: np.ndarray) -> pd.DataFrame:
    """Tabulate the mean of `patterns` (Q, P) for each outcome and each label in `sets` (P,)."""
    codes, names = pd.factorize(sets)
    # Predictors in no set have the code -1. They are counted in a first bin, which is dropped.
    sizes = np.bincount(codes + 1)[1:]
    sums = np.array([np.bincount(codes + 1, pattern)[1:] for pattern in patterns])
    return pd.DataFrame(
        {
            "outcome": np.repeat(targets, len(names)),
            "set": np.tile(names, len(targets)),
            "n_features": np.tile(sizes, len(targets)),
            "pattern": np.ravel(sums / sizes),
        }
    )


def _run_pattern_test(study: Study, fit: Fit, scheme: Scheme, sets: np.ndarray) -> PatternTest:
    """Compute the patterns and their tests. With a cluster, this runs on a worker."""
    targets = study.output_names
    patterns = standardised_patterns(study.method, fit, study.placed)
    predictor_tests, set_tests = permute_correlations(study, scheme, pd.factorize(sets)[0])
    by_set = None
    if set_tests.correlations.size > 0:
        by_set = mean_patterns(patterns, targets, sets).assign(
            correlation=set_tests.correlations.ravel(),
            p_value=set_tests.p_values.ravel(),
            corrected_p_value=set_tests.corrected_p_values.ravel(),
        )
    return PatternTest(
        targets, patterns, *predictor_tests, by_set, scheme.count, scheme.description
    )
