"""From a tuned search to a `Part`, in the user's units and where the user's X lives."""

from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import (
    Array,
    Backend,
    Chunks,
    dtype_name,
    format_bytes,
    is_foreign_array,
    resolve_backend,
    to_numpy,
)
from pcovr_gpu.estimators.checks import Blocks, TrainingData
from pcovr_gpu.estimators.engine.options import Options
from pcovr_gpu.estimators.engine.placement import standardised_rows
from pcovr_gpu.estimators.engine.results import Choice, Part, RemovedConfounds, StoredPath
from pcovr_gpu.exceptions import MemoryBudgetWarning, warn_user
from pcovr_gpu.solver import reciprocal_or_zero
from pcovr_gpu.solver.data import Problem, removed_rank
from pcovr_gpu.solver.factorise import Job
from pcovr_gpu.solver.solution import Structure, coefficients_only, full_solution
from pcovr_gpu.solver.tune import FoldWeights, PenaltyPath, Tuned

_NO_SHARE = 1e-12  # A smaller shrinkage factor means that sigma equals lam, but for rounding.
_SMALL_PATH = 2_000_000  # With keep="auto", a path of up to this many weights (16 MB) is stored.


@dataclass(frozen=True, eq=False)
class Assembly:
    """Builds the fitted model of one training set from the result of its search."""

    options: Options
    data: TrainingData
    blocks: Blocks
    problem: Problem
    job: Job

    def part(self, tuned: Tuned, columns: slice, choice: Choice, spare: int) -> Part:
        """The fitted model of these `columns` of Y.

        It keeps its weights and loadings only if `spare` bytes can hold them.
        """
        backend, whole, [pick] = self.problem.backend, tuned.whole.factorisation, tuned.picks
        setting, path = tuned.chosen(pick)
        has_path = isinstance(path, PenaltyPath)
        wanted = replace(path.wanted, floor=0.0) if self.options.keep == "path" else path.wanted
        components = tuned.whole.components(setting, wanted)
        sigma = components.sigma[0, : int(backend.xp.count_nonzero(components.sigma))]
        factors = tuned.factors(pick, components.sigma)[0, ...]
        count = int(np.sum(to_numpy(factors).max(axis=1) > _NO_SHARE))
        n_on_path = min(sigma.shape[0], wanted.count or sigma.shape[0]) if has_path else count
        arguments = self.problem, whole, components, factors[:count, :]
        is_truncated, stored = components.sigma.shape[1] < whole.held_out.shape[-1], None
        if whole.route == "iterative":  # later singular values hold only once all have been found
            is_truncated, n_found = False, sigma.shape[0]
            rank = min(self.job.n_rows - 1 - removed_rank(self.problem.removal), self.job.n_columns)
            sigma = sigma if n_found >= rank else sigma[: min(count, n_found)]
        if (n_stored := self._weights_to_store(count, n_on_path, spare)) is None:
            solution = coefficients_only(*arguments)
        else:
            solution = full_solution(*arguments, n_stored, self.options.rotation)
        if has_path and n_stored is not None:
            floor = wanted.floor if is_truncated and n_stored != wanted.count else 0.0
            stored = StoredPath(
                float(sigma[n_stored]) if n_stored < n_on_path else floor,
                backend.asarray(solution.path_weights, backend.dtype),
                solution.path_y_loadings,
            )
        part = Part(
            n_components=count,
            alpha=setting.alpha.item(),
            singular_values=sigma,
            routes=sorted(tuned.routes | ({"truncated"} if is_truncated else set())),
            n_passes=tuned.n_passes,
            choice=self._with_folds_and_all_rows(choice, tuned.folds),
            structure=self._structure(solution.structure),
            block_names=(list(self.blocks.names) or None) if solution.structure else None,
            path=stored,
            confounds=self._confounds(tuned.Y),
            **self._in_original_units(solution.coefficients, tuned, columns),
            **self._sizes_and_placement(),
        )
        return at_home(part, resolve_backend(self.data.X))

    def _weights_to_store(self, n_components: int, n_on_path: int, spare: int) -> int | None:
        """How many columns of W to form, or None for a model that only predicts."""
        job, keep = self.job, self.options.keep
        if keep != "auto":
            counts = {"path": n_on_path, "components": n_components, "coefficients": None}
            return counts[keep]
        if job.n_columns * n_on_path <= _SMALL_PATH and job.components(n_on_path) <= spare:
            return n_on_path
        needed = job.components(n_components, rotated=self.options.rotation is not None)
        if needed <= spare:
            return n_components
        warn_user(
            f"The weights and loadings of {n_components} components would take "
            f"{format_bytes(needed)}, more than the memory budget leaves, so this model only "
            "predicts. Raise max_memory or set max_components to keep them; keep='coefficients' "
            "silences this.",
            MemoryBudgetWarning,
        )
        return None

    def _with_folds_and_all_rows(self, choice: Choice, folds: FoldWeights) -> Choice:
        """`choice` with the folds' weights, and with a row of held-out residuals for every row of
        y.
        """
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

    def _in_original_units(self, weights: Array, tuned: Tuned, columns: slice) -> dict[str, Any]:
        """The coefficients, intercepts, means and scales of a `Part`.

        `weights` (P, Q) are the coefficients of the standardised data.
        """
        backend, scaling, y = self.problem.backend, self.problem.scaling, self.data.y
        y_mean, y_scale = backend.asarray(tuned.y_mean), backend.asarray(tuned.y_deviation)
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
        if len(self.data.rows) < len(all_rows):  # Rows of weight 0 still have scores.
            X = standardised_rows(self.data, self.problem, all_rows)
            structure = replace(structure, x_scores=X.times(structure.x_weights))
        arrays = {name: a for name, a in vars(structure).items() if a is not None}
        return Structure(**{name: backend.asarray(a, backend.dtype) for name, a in arrays.items()})

    def _confounds(self, Y: np.ndarray) -> RemovedConfounds | None:
        """The effects of the confounds on X and on `Y`, which new rows must lose too."""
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
    if is_dataclass(value) and not isinstance(value, type):
        return type(value)(**{name: at_home(each, home) for name, each in vars(value).items()})
    if not (is_foreign_array(value) or (isinstance(value, np.ndarray) and value.dtype != object)):
        return value
    narrow = dtype_name(value.dtype) == "float32"
    return home.asarray(value, home.xp.float32 if narrow else home.wide)
