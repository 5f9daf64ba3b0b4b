"""The calls that made the stored files. Integer data keep their digests the same everywhere."""

import numpy as np
from sklearn.pipeline import make_pipeline

from pcovr_gpu import (
    CompactPCovR,
    MatrixLog,
    PCovRClassifier,
    PcovRnnpCV,
    bootstrap,
    evaluate,
    permutation_test,
)

X = (np.arange(1, 121).reshape(24, 5) ** 3 % 31).astype(float)
Y = X[:, :2] + X[:, 2:4] + X[::-1, 4:]
CONFOUNDS = {"site": list("abc") * 8, "motion": np.arange(24) % 5}
MODEL = PcovRnnpCV(8, cv=3, ridge=0.1, rotation="varimax")

RUNS = {
    "evaluation": lambda **options: evaluate(MODEL, X, Y, cv=3, **options).predictions,
    "permutation": lambda **options: (
        permutation_test(MODEL, X, Y, cv=3, n_permutations=4, **options).null
    ),
    "bootstrap": lambda **options: (
        bootstrap(MODEL, X, Y, n_resamples=20, **options).x_loadings.upper
    ),
}


OTHER_MODELS = {
    "classifier": (PCovRClassifier(2), X, np.where(Y[:, 0] > np.median(Y[:, 0]), "b", "a")),
    "pipeline": (make_pipeline(MatrixLog(), CompactPCovR(2, ridge=0.1)), X[:, :3] / 100, Y),
}
