"""Run a fit, and name its results as the estimators show them."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from pcovr_gpu.backend import Backend, dtype_name, format_bytes, resolve_backend, to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine.preparation import Setup, all_rows
from pcovr_gpu.exceptions import MemoryBudgetWarning, warn_user
from pcovr_gpu.progress import progress_bar
from pcovr_gpu.solver import reciprocal_or_zero
from pcovr_gpu.solver.data import Problem
from pcovr_gpu.solver.factorise import Factoriser, MemoryPlan, retry_when_out_of_memory
from pcovr_gpu.solver.model import Solution, Structure, coefficients_only, full_solution
from pcovr_gpu.solver.tune import CompactSearch, PenaltyPath, Tuned, WholeSample, tune, tune_compact

Fitted = dict[str, Any]

_NO_SHARE = 1e-12  # of a component whose sigma equals lam but for rounding
_SMALL_PATH = 2_000_000  # weights that keep="auto" stores without being asked: 16 MB


def run_fit(model: Any, setup: Setup, outcome_sets: Sequence[slice]) -> list[Fitted]:
    """The fitted attributes of `model` for each set of outcomes, from shared work on X."""
    show = bool(getattr(model, "progress", False))

    def attempt(plan: MemoryPlan) -> list[Fitted]:
        steps = len(setup.folds) + 1
        with setup.backend.scope(), progress_bar("Fitting", steps, show=show) as advance:
            return _fit_within(plan, model, setup, outcome_sets, advance)

    home = resolve_backend(setup.data.X)
    return [
        {name: _at_home(value, home) for name, value in fitted.items()}
        for fitted in retry_when_out_of_memory(attempt, setup.plan, setup.backend)
    ]


def _fit_within(
    plan: MemoryPlan,
    model: Any,
    setup: Setup,
    outcome_sets: Sequence[slice],
    advance: Callable[[int], None],
) -> list[Fitted]:
    """The way of X through a fit. A plain fit is a stack of one fold that holds nothing out."""
    # data: X in blocks, with its columns' means and scales.
    problem = setup.problem(plan)
    # factorise: each fold by the fastest route that is accurate, when the search asks for it.
    factoriser = Factoriser(problem, plan, setup.solver)
    # tune: score every candidate on the factorised folds, and choose.
    if isinstance(setup.search, CompactSearch):
        assert setup.splits is not None
        Y = setup.data.y.values[setup.data.rows]
        problem, whole, choices = tune_compact(
            factoriser, setup.search, setup.splits, Y, outcome_sets
        )
    else:
        whole, choices = tune(factoriser, setup.search, setup.folds, outcome_sets, advance)
    # model: coefficients, and as much of the weights and loadings as is to be kept.
    return [
        _attributes(setup, problem, factoriser.routes, whole, choice, plan.spare // len(choices))
        | _for_all_rows(model._describe_choice(choice, setup.search), setup.data)
        for choice in choices
    ]


def _attributes(
    setup: Setup, problem: Problem, routes: set[str], whole: WholeSample, tuned: Tuned, spare: int
) -> Fitted:
    backend, factorisation = setup.backend, whole.factorisation
    has_path = isinstance(tuned.path, PenaltyPath)
    wanted = replace(tuned.path.wanted, floor=0.0) if setup.keep == "path" else tuned.path.wanted
    components = whole.components(tuned.setting, wanted)
    sigma = components.sigma[0, : int(backend.xp.count_nonzero(components.sigma))]
    factors = tuned.model.factors(components.sigma)[0, ...]
    n_components = int(np.sum(to_numpy(factors).max(axis=1) > _NO_SHARE))
    n_on_path = min(sigma.shape[0], wanted.count or sigma.shape[0]) if has_path else n_components
    n_stored = _weights_to_store(setup, n_components, n_on_path, spare)
    arguments = problem, factorisation, components, factors[:n_components, :]
    if n_stored is None:
        solution = coefficients_only(*arguments)
    else:
        solution = full_solution(*arguments, n_stored, setup.rotation)
    truncated = components.sigma.shape[1] < factorisation.held_out.shape[-1]
    fitted = {
        "n_components_": n_components,
        "alpha_": tuned.setting.alpha.item(),
        "singular_values_": sigma,
        "routes_": sorted(routes | ({"truncated"} if truncated else set())),
        "n_varying_": problem.n_varying,
        **_circumstances(setup),
        **_name_confounds(setup, problem, tuned.setting.outcomes),
        **_in_original_units(setup, problem, solution, tuned.setting.outcomes),
        **_name_structure(setup, problem, solution.structure),
    }
    if len(tuned.folds.shares):
        fitted |= {"cv_fold_weights_": tuned.folds.shares, "cv_repeats_": tuned.folds.repeats}
    if has_path and n_stored is not None:
        floor = wanted.floor if truncated and n_stored != wanted.count else 0.0
        fitted |= {
            "path_floor_": float(sigma[n_stored]) if n_stored < n_on_path else floor,
            "path_weights_": backend.asarray(solution.path_weights, backend.dtype),
            "path_y_loadings_": solution.path_y_loadings,
        }
    return {name: value for name, value in fitted.items() if value is not None}


def _for_all_rows(fitted: Fitted, data: TrainingData) -> Fitted:
    """Rows that took no part in the fit have no held-out residual."""
    if "cv_residuals_" not in fitted:
        return fitted
    residuals = np.full((data.X.shape[0], fitted["cv_residuals_"].shape[1]), np.nan)
    residuals[data.rows] = fitted["cv_residuals_"]
    return fitted | {"cv_residuals_": residuals}


def _circumstances(setup: Setup) -> Fitted:
    return {
        "n_samples_": len(setup.data.rows),
        "n_weighted_": float(setup.data.weights.sum()),
        "n_features_in_": setup.data.X.shape[1],
        "feature_names_in_": setup.data.feature_names,
        "feature_labels_": setup.data.feature_labels,
        "backend_": setup.backend.name,
        "device_": setup.backend.device_name,
        "dtype_": dtype_name(setup.backend.dtype),
    }


def _weights_to_store(setup: Setup, n_components: int, n_on_path: int, spare: int) -> int | None:
    """How many columns of W to form, or None for a model that only predicts."""
    job = setup.plan.job
    if setup.keep != "auto":
        return {"path": n_on_path, "components": n_components}.get(setup.keep)
    if job.n_columns * n_on_path <= _SMALL_PATH and job.components(n_on_path) <= spare:
        return n_on_path
    needed = job.components(n_components, rotated=setup.rotation is not None)
    if needed <= spare:
        return n_components
    warn_user(
        f"The weights and loadings of {n_components} components would take {format_bytes(needed)}, "
        "more than the memory budget leaves, so this model only predicts. Raise max_memory or set "
        "max_components to keep them; keep='coefficients' silences this.",
        MemoryBudgetWarning,
    )
    return None


def _in_original_units(
    setup: Setup, problem: Problem, solution: Solution, outcomes: slice
) -> Fitted:
    backend, scaling, y = setup.backend, problem.scaling, setup.data.y
    y_mean, y_scale = (backend.asarray(v[outcomes]) for v in (problem.y_mean, problem.y_deviation))
    coef = backend.asarray(solution.coefficients).mT * scaling.multiplier * y_scale[:, None]
    coef = backend.asarray(coef, backend.dtype)
    intercept = y_mean - backend.asarray(coef) @ scaling.mean
    is_vector = y.is_vector or outcomes != slice(None)
    constant = backend.xp.astype(scaling.multiplier == 0, backend.wide)
    return {
        "coef_": coef[0, :] if is_vector else coef,
        "intercept_": float(intercept[0]) if is_vector else intercept,
        "x_mean_": scaling.mean,
        "x_scale_": reciprocal_or_zero(scaling.multiplier) + constant,
        "x_deviation_": backend.xp.sqrt(problem.x_variance),
        "y_mean_": y_mean,
        "y_scale_": y_scale,
        "target_names_": None if y.names is None else y.names[outcomes],
    }


def _name_structure(setup: Setup, problem: Problem, structure: Structure | None) -> Fitted:
    if structure is None:
        return {}
    backend = setup.backend
    if len(setup.data.rows) < setup.data.X.shape[0]:  # rows of weight 0 still have scores
        structure = replace(
            structure, x_scores=all_rows(setup.data, problem).times(structure.x_weights)
        )
    arrays = {f"{field.name}_": getattr(structure, field.name) for field in fields(structure)}
    named = {name: backend.asarray(a, backend.dtype) for name, a in arrays.items() if a is not None}
    return named | {"block_names_": list(setup.blocks.names) or None}


def _name_confounds(setup: Setup, problem: Problem, outcomes: slice) -> Fitted:
    removal, coding = problem.removal, setup.data.coding
    if removal is None or coding is None:
        return {}
    in_x, in_y = removal.confounds.in_x, removal.confounds.in_y
    fitted = {
        "confound_names_": coding.names,
        "confound_levels_": coding.levels,
        "confound_mean_": removal.mean,
        "deconfound_": "both" if in_x and in_y else "x" if in_x else "y",
    }
    if in_x:
        fitted["x_confound_coef_"] = (
            setup.backend.asarray(removal.mixing) @ problem.scaling.effects
        ).mT
    if in_y:
        fitted["y_confound_coef_"] = (
            removal.mixing @ removal.coefficients(problem.Y[:, outcomes])
        ).T
    return fitted


def _at_home(value: Any, home: Backend) -> Any:
    """Arrays of numbers go to the library and device that X came in."""
    if not hasattr(value, "shape") or (isinstance(value, np.ndarray) and value.dtype == object):
        return value
    narrow = dtype_name(value.dtype) == "float32"
    return home.asarray(value, home.xp.float32 if narrow else home.wide)
