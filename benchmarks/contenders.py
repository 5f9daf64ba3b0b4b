"""Other libraries' nearest equivalents of a cross-validated fit. Each takes standardised data."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

_FOLDS = KFold(10, shuffle=True, random_state=0)
_PENALTIES = np.geomspace(1, 1e6, 100)


@dataclass(frozen=True)
class Contender:
    name: str
    job: str
    fit: Callable[[np.ndarray, np.ndarray], Any]  # gives a model with `predict`
    is_slow: bool = False


def _himalaya(X: np.ndarray, Y: np.ndarray) -> Any:
    from himalaya.kernel_ridge import KernelRidgeCV

    return KernelRidgeCV(_PENALTIES, cv=_FOLDS, warn=False).fit(X, Y)


def _scikit_matter(X: np.ndarray, Y: np.ndarray, *, in_each_fold: bool) -> Any:
    from skmatter.decomposition import PCovR

    steps = make_pipeline(StandardScaler() if in_each_fold else None, PCovR(mixing=0.99))
    ranks = {"pcovr__n_components": list(range(2, 22, 2))}
    return GridSearchCV(steps, ranks, cv=_FOLDS, scoring="r2", error_score="raise").fit(X, Y)


def _ikpls(X: np.ndarray, Y: np.ndarray) -> Any:
    from ikpls.numpy import PLS

    def errors(observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        return np.asarray(np.mean((predicted - observed) ** 2, axis=(1, 2)))

    folds = np.empty(len(X), dtype=int)
    for k, (_, test) in enumerate(_FOLDS.split(X)):
        folds[test] = k
    model = PLS(algorithm=1)
    with contextlib.redirect_stdout(io.StringIO()):
        by_fold = model.cross_validate(X, Y, 20, folds, errors, n_jobs=1, verbose=0)
    best = int(np.argmin(np.mean(list(by_fold.values()), axis=0))) + 1
    model.fit(X, Y, best)
    return SimpleNamespace(predict=lambda new: model.predict(new, best))


CONTENDERS = (
    Contender(
        "himalaya KernelRidgeCV",
        "ridge, no components; 10 folds x 100 penalties; scaled once",
        _himalaya,
    ),
    Contender(
        "scikit-learn RidgeCV",
        "ridge, no components; leave-one-out from one factorisation; scaled once",
        lambda X, Y: RidgeCV(_PENALTIES).fit(X, Y),
    ),
    Contender("ikpls", "partial least squares; 10 folds x 20 ranks; scaled in each fold", _ikpls),
    *(
        Contender(
            f"scikit-matter PCovR, {scaled}",
            "no penalty; GridSearchCV refits 10 folds x 10 ranks",
            partial(_scikit_matter, in_each_fold=scaled != "scaled once"),
            is_slow=True,
        )
        for scaled in ("scaled in each fold", "scaled once")
    ),
)
