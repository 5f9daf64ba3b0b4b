"""Convert the solver's estimate to a `Part`, in the user's units and where their X lives.

A `Part` is one fitted linear model. The solver's `Estimate` is that model in standardised units, on
the device that computed it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import (
    Array,
    Backend,
    Chunks,
    dtype_name,
    is_foreign_array,
    resolve_backend,
)
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import standardised_rows
from pcovr_gpu.estimators.engine.results import Choice, Part, RemovedConfounds, StoredPath
from pcovr_gpu.solver import reciprocal_or_zero
from pcovr_gpu.solver.data import Problem
from pcovr_gpu.solver.routes import PreparedX
from pcovr_gpu.solver.solution import Structure
from pcovr_gpu.solver.tune import Estimate, FittedOutcomes, FoldWeights

# Arrays of up to this many values are joined, so that one transfer reads them all from a device.
# Joining copies them, which would cost a larger array more than it saves.
_MAX_VALUES_TO_PACK = 200_000


@dataclass(frozen=True, eq=False)
class Assembly:
    """Builds the fitted models of one training set from the solver's estimates."""

    options: Options
    data: TrainingData
    X: PreparedX
    # A resample's model stays on the host, where the resamples are summarised. It has component
    # scores only for the resample's own rows.
    is_resample: bool = False

    @property
    def problem(self) -> Problem:
        return self.X.problem

    def part(self, estimate: Estimate[Any], columns: slice, choice: Choice) -> Part:
        """Build the fitted model of these `columns` of Y."""
        solution, routes = estimate.solution, set(self.X.factoriser.routes)
        if estimate.is_truncated:
            routes.add("truncated")
        block_names = None
        if solution.structure is not None:
            block_names = list(self.options.blocks_of(self.data).names) or None
        part = Part(
            n_components=estimate.n_components,
            alpha=estimate.alpha,
            singular_values=estimate.sigma,
            routes=sorted(routes),
            n_passes=self.X.n_passes or None,
            choice=self._with_folds_and_all_rows(choice, estimate.folds),
            structure=self._structure(solution.structure),
            block_names=block_names,
            path=self._components_for_other_lams(estimate),
            confounds=self._confounds(estimate.outcomes.values),
            **self._in_original_units(solution.coefficients, estimate.outcomes, columns),
            **self._sizes_and_placement(),
        )
        if self.is_resample:
            return part
        return at_home(part, resolve_backend(self.data.X))

    def _components_for_other_lams(self, estimate: Estimate[Any]) -> StoredPath | None:
        """Return the unshrunk components that give the model at another penalty lam, with no refit.

        lam is the penalty that removes components, which only the published model (PcovRnnp) has.
        The components serve each lam down to `estimate.least_lam`.
        """
        if estimate.least_lam is None:
            return None
        backend, solution = self.problem.backend, estimate.solution
        weights = backend.asarray(solution.path_weights, backend.dtype)
        return StoredPath(estimate.least_lam, weights, solution.path_y_loadings)

    def _with_folds_and_all_rows(self, choice: Choice, folds: FoldWeights) -> Choice:
        """Add the folds' weights to `choice`, and extend its held-out residuals to all rows."""
        if len(folds.shares):
            choice = replace(choice, cv_fold_weights=folds.shares, cv_repeats=folds.repeats)
        if choice.cv_residuals is None:
            return choice
        residuals = np.full(self.data.y.values.shape[:1] + choice.cv_residuals.shape[1:], np.nan)
        residuals[self.data.rows] = choice.cv_residuals  # the other rows were never held out
        return replace(choice, cv_residuals=residuals)

    def _sizes_and_placement(self) -> dict[str, Any]:
        """The fields of a `Part` that say how large the data were, and where the fit ran."""
        data, backend = self.data, self.problem.backend
        place = data.X.ran_on if isinstance(data.X, Chunks) else (backend.name, backend.device_name)
        return {
            "n_samples": len(data.rows),
            "n_weighted": float(data.weights.sum()),
            "n_features_in": data.X.shape[1],
            "n_varying": self.problem.n_varying,
            "feature_names_in": data.feature_names,
            "feature_labels": data.feature_labels,
            "backend": place[0],
            "device": place[1],
            "dtype": dtype_name(backend.dtype),
            "impute": self.options.impute,
            "max_memory": self.options.max_memory,
        }

    def _in_original_units(
        self, weights: Array, outcomes: FittedOutcomes, columns: slice
    ) -> dict[str, Any]:
        """The coefficients, intercepts, means and scales of a `Part`.

        `weights` (P, Q) are the coefficients of the standardised data.
        """
        backend, scaling, y = self.problem.backend, self.problem.scaling, self.data.y
        y_mean, y_scale = backend.asarray(outcomes.mean), backend.asarray(outcomes.deviation)
        coef = backend.asarray(weights).mT * scaling.multiplier * y_scale[:, None]
        coef = backend.asarray(coef, backend.dtype)
        intercept = y_mean - backend.asarray(coef) @ scaling.mean
        is_vector = y.is_vector or columns != slice(None)
        constant = backend.xp.astype(scaling.multiplier == 0, backend.wide)
        return {
            "coef": coef[0, :] if is_vector else coef,
            "intercept": float(intercept[0]) if is_vector else intercept,
            "x_mean": scaling.mean,
            "x_scale": reciprocal_or_zero(scaling.multiplier) + constant,
            "x_deviation": backend.xp.sqrt(self.problem.x_variance),
            "y_mean": y_mean,
            "y_scale": y_scale,
            "target_names": None if y.names is None else y.names[columns],
        }

    def _structure(self, structure: Structure | None) -> Structure | None:
        """The components in the fit's precision, with scores for every row of X."""
        if structure is None:
            return None
        backend, all_rows = self.problem.backend, np.arange(self.data.X.shape[0])
        if len(self.data.rows) < len(all_rows) and not self.is_resample:
            # Rows of weight 0 still have scores.
            X = standardised_rows(self.data, self.problem, all_rows)
            structure = replace(structure, x_scores=X.times(structure.x_weights))
        arrays = {name: a for name, a in vars(structure).items() if a is not None}
        return Structure(**{name: backend.asarray(a, backend.dtype) for name, a in arrays.items()})

    def _confounds(self, Y: np.ndarray) -> RemovedConfounds | None:
        """The effects of the confounds on X and on `Y`, to apply to new rows too."""
        problem, removal, coding = self.problem, self.problem.removal, self.data.coding
        if removal is None or coding is None:
            return None
        side, mixing = removal.confounds.side, removal.mixing
        return RemovedConfounds(
            coding.names, coding.levels, removal.mean, side,
            None if side == "y" else (problem.backend.asarray(mixing) @ problem.scaling.effects).mT,
            None if side == "x" else (mixing @ removal.coefficients(Y)).T,
            coding.knots or None,
        )  # fmt: skip


def at_home(value: Any, home: Backend) -> Any:
    """Move the numeric arrays in `value`, or in its fields at any depth, to the backend `home`.

    That is the library and the device that the user's X came in.
    """
    fetched = _small_arrays_on_host(value) if home.is_host else {}

    def moved(value: Any) -> Any:
        if _is_record(value):
            return type(value)(**{name: moved(each) for name, each in vars(value).items()})
        if not _is_numeric_array(value):
            return value
        narrow = dtype_name(value.dtype) == "float32"
        return home.asarray(fetched.get(id(value), value), home.xp.float32 if narrow else home.wide)

    return moved(value)


def _small_arrays_on_host(value: Any) -> dict[int, np.ndarray]:
    """Read the small float64 arrays that `value` has on a device, and return them by their ids.

    They are read together, since each read waits for the device.
    """
    small = [
        array
        for array in filter(is_foreign_array, _numeric_arrays(value))
        if dtype_name(array.dtype) == "float64" and math.prod(array.shape) <= _MAX_VALUES_TO_PACK
    ]
    if not small:
        return {}
    backend = resolve_backend(small[0])
    small = list(filter(backend.holds, small))
    with backend.scope():
        return dict(zip(map(id, small), backend.to_numpy(*small), strict=True))


def _numeric_arrays(value: Any) -> Iterator[Array]:
    """Yield the numeric arrays in the fields of `value`, at any depth."""
    if _is_numeric_array(value):
        yield value
    elif _is_record(value):
        for each in vars(value).values():
            yield from _numeric_arrays(each)


def _is_record(value: Any) -> bool:
    return is_dataclass(value) and not isinstance(value, type)


def _is_numeric_array(value: Any) -> bool:
    return is_foreign_array(value) or (isinstance(value, np.ndarray) and value.dtype != object)
