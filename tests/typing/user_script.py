"""A user's script. mypy and basedpyright check it, and the tests run it.

Each comment that tells a checker to ignore a line is itself an error if that line is accepted.
"""

# pyright: standard, reportUnnecessaryTypeIgnoreComment=true

from typing import Any, assert_type

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import KFold

import pcovr_gpu as pc
from pcovr_gpu import extend

Floats = NDArray[np.floating[Any]]


class Positive(extend.Regressor[pc.CompactPCovR]):
    def __init__(self, estimator: pc.CompactPCovR) -> None:
        self.estimator = estimator

    def fit_sets(
        self, sets: list[extend.TrainingSet], fit_inner: extend.FitInner
    ) -> list[extend.Fit]:
        return fit_inner([each.with_outcomes(each.outcomes.clip(min=0)) for each in sets])


def fit_every_estimator(X: Floats, Y: Floats) -> None:
    fixed = pc.PcovRnnp(lam=[0.1, 0.2], alpha="ml", solver="svd", rotation="varimax").fit(X, Y)
    assert_type(fixed, pc.PcovRnnp)
    assert_type(fixed.coef_, Floats)
    assert_type(fixed.lam_, float | Floats)
    assert_type(fixed.n_components_, int)
    assert_type(fixed.routes_, list[str])

    tuned = pc.PcovRnnpCV(np.geomspace(1, 0.01, 5), cv=KFold(3), rule="min", ridge="cv").fit(X, Y)
    assert_type(tuned.cv_losses_, Floats)
    assert_type(tuned.alpha_, float)

    classical = pc.PCovR([1, 2], cv=3, dtype=np.float64, blocks=list("aaabbb")).fit(X, Y)
    assert_type(classical.counts_, list[int])
    assert_type(classical.block_shares_, Floats)

    compact = pc.CompactPCovR(2, backend="numpy", max_memory="1GB").fit(X, Y, deconfound="x")
    assert_type(compact.x_loadings_, Floats)
    assert_type(compact.ridge_, float | Floats)

    classifier = pc.PCovRClassifier(2, class_weight="balanced").fit(X, Y[:, 0] > 0)
    assert_type(classifier.calibration_slope_, float)

    individual = pc.IndividualModels(pc.PcovRnnp(0.1)).fit(X, Y)
    assert_type(individual.estimators_, list[pc.PcovRnnp])
    assert_type(individual.coef_, Floats)

    stack = pc.StackedBlocks(pc.CompactPCovR(2), {"a": slice(3), "b": [3, 4, 5]}).fit(X, Y)
    assert_type(stack.combined_, pc.CompactPCovR)
    assert_type(stack.weights_, Floats)

    assert_type(Positive(pc.CompactPCovR(2)).fit(X, Y).estimator_.x_loadings_, Floats)

    embedding = pc.MatrixLog(fisher_z=False, edge_order="triu").fit(X / 20)
    assert_type(embedding.n_features_in_, int)


def make_mistakes() -> None:
    pc.PcovRnnp(solver="svdd")  # type: ignore[arg-type] # pyright: ignore[reportArgumentType]
    pc.PcovRnnpCV(rule="2se")  # type: ignore[arg-type] # pyright: ignore[reportArgumentType]
    pc.PCovR(rotation="varimx")  # type: ignore[arg-type] # pyright: ignore[reportArgumentType]
    pc.CompactPCovR(solver="iterate")  # type: ignore[arg-type] # pyright: ignore[reportArgumentType]
    pc.PCovRClassifier(backend="cuda")  # type: ignore[arg-type] # pyright: ignore[reportArgumentType]
    pc.MatrixLog(edge_order="upper")  # type: ignore[arg-type] # pyright: ignore[reportArgumentType]
