"""The protocols of the paper's questionnaire and connectome studies, for any data."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.multioutput import MultiOutputRegressor

from benchmarks import baselines
from benchmarks.baselines import Tuned
from pcovr_gpu import (
    IndividualModels,
    PcovRnnp,
    PcovRnnpCV,
    UnstableFitWarning,
    calibrate_and_validate,
    evaluate,
)


def questionnaire(X: np.ndarray, Y: pd.DataFrame, *, quick: bool, n_jobs: int) -> pd.DataFrame:
    """10 x 10-fold cross-validation: each fold's RMSE over all outcomes, in their SDs."""
    inner, outer, repeats = (3, 3, 1) if quick else (10, 10, 10)
    models = {
        "PcovRnnp": PcovRnnpCV(cv=inner, keep="coefficients"),
        "PcovRnnp, ridge=cv, min": PcovRnnpCV(
            cv=inner, ridge="cv", rule="min", keep="coefficients"
        ),
        "Ridge": Tuned(baselines.ridge, "1se", inner),
        "SPLS": Tuned(baselines.sparse_pls, "min", min(inner, 5)),
        "SPCovR": Tuned(partial(_sparse_pcovr_at_ml_alpha, quick=quick), "1se", 3),
    }

    def row(name: str) -> dict[str, Any]:
        result = evaluate(
            models[name], X.astype(float), (Y - Y.mean()) / Y.std(), cv=outer, repeats=repeats
        )
        rmse = np.sqrt(
            (result.by_fold["rmse"] ** 2).to_numpy().reshape(-1, Y.shape[1]).mean(axis=1)
        )
        found = {"method": name, "RMSE": _mean_and_sd(rmse, 3)}
        for setting, digits in (("n_components", 1), ("alpha", 3)):
            values = result.settings.get(setting)
            found[setting] = "" if values is None else _mean_and_sd(values[:: Y.shape[1]], digits)
        return found

    return pd.DataFrame(_timed_rows(row, list(models), n_jobs))


def connectome(X: np.ndarray, Y: pd.DataFrame, *, quick: bool, n_jobs: int) -> pd.DataFrame:
    """R² in the calibration folds, then in the validation sample, with the paper's verdicts.

    The paper calibrates on 600 of 985 subjects. P marks predictable, and R replicable.
    """
    folds, most = (3, 3) if quick else (10, 8)
    joint = {
        "PcovRnnp": PcovRnnpCV(cv=folds, keep="coefficients"),
        "Ridge": Tuned(baselines.ridge, "1se", folds),
        "SPLS": Tuned(
            partial(baselines.sparse_pls, most=most, etas=(0.8, 0.5, 0.2)), "min", min(folds, 5)
        ),
    }
    models = {f"{name}, joint": model for name, model in joint.items()}
    for name, model in joint.items():
        wrap: Any = IndividualModels if isinstance(model, PcovRnnpCV) else MultiOutputRegressor
        models[f"{name}, individual"] = wrap(model)

    def row(name: str) -> dict[str, Any]:
        table = calibrate_and_validate(
            models[name], X.astype(float), Y, calibration=600 / 985, cv=folds
        )
        return {"method": name} | {
            r.outcome: f"{r.calibration_r2:.2f} ± {r.calibration_sd:.2f}; {r.validation_r2:.2f} "
            f"{'P' * r.predictable}{'R' * r.replicable}".strip()
            for r in table.itertuples()
        }

    return pd.DataFrame(_timed_rows(row, list(models), n_jobs))


def _timed_rows(
    row: Callable[[str], dict[str, Any]], names: list[str], n_jobs: int
) -> list[dict[str, Any]]:
    def timed(name: str) -> dict[str, Any]:
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=UnstableFitWarning):
            return row(name) | {"seconds": time.perf_counter() - began}

    # The slowest methods come last, so they start first.
    return list(Parallel(n_jobs)(delayed(timed)(name) for name in reversed(names)))[::-1]


def _sparse_pcovr_at_ml_alpha(X: np.ndarray, Y: np.ndarray, *, quick: bool) -> baselines.Path:
    alpha = PcovRnnp(keep="coefficients").fit(X, Y).alpha_
    return baselines.sparse_pcovr(X, Y, alpha, (1, 3) if quick else (1, 3, 5, 7, 9))


def _mean_and_sd(values: Any, digits: int) -> str:
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"
