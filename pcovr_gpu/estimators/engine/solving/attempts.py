"""Run a component model on a list of planned fits, and start over on another plan if one fails.

A "route" is the way in which a fit is computed: by factorising X, or by iterating in passes over
it. A "plan" is a route with its use of memory.
"""

import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from pcovr_gpu.estimators.engine.planned import PlannedFit
from pcovr_gpu.estimators.engine.solving.preparing import prepared_set
from pcovr_gpu.progress import progress_bar
from pcovr_gpu.solver import slices
from pcovr_gpu.solver.routes import PreparedX, Route
from pcovr_gpu.solver.tune import PreparedSet

Solved = TypeVar("Solved")
Result = TypeVar("Result")
Batch = dict[int, PlannedFit]  # fits that reach a route together, by their place in the whole list


def solve_on_routes(
    fits: Sequence[PlannedFit],
    solve: Callable[[Route, list[PreparedSet[Any]]], Sequence[Solved]],
    finish: Callable[[PlannedFit, PreparedX, Solved], Result],
    *,
    show_progress: bool = False,
) -> list[Result]:
    """Call a model's `solve` on `fits`, in batches that the memory allows, and `finish` each.

    If a route runs out of memory or does not converge, every fit of that batch starts over alone,
    with its next plan. The results come in the order of `fits`.
    """
    results: dict[int, Result] = {}
    waiting = deque(_batches(fits))
    while waiting:
        batch = waiting.popleft()
        attempt = _Attempt(batch)
        try:
            with attempt.started(show_progress=show_progress) as route:
                results |= attempt.finished(solve(route, attempt.sets), finish)
        except Exception as error:
            if not attempt.first.is_route_failure(error):
                raise
            attempt.free_memory(error)
            waiting.extendleft({k: batch[k].after_failure(error)} for k in reversed(batch))
    return [results[k] for k in range(len(fits))]


def _batches(fits: Sequence[PlannedFit]) -> Iterator[Batch]:
    """Group the fits whose plans let them share passes over X. All others run alone."""
    sharing = [k for k, fit in enumerate(fits) if fit.plan.sets_per_pass > 1]
    batch_size = min((fits[k].plan.sets_per_pass for k in sharing), default=1)
    for part in slices(len(sharing), batch_size):
        places = sharing[part]
        yield {k: fits[k].sharing_with(len(places)) for k in places}
    yield from ({k: fit} for k, fit in enumerate(fits) if k not in sharing)


class _Attempt:
    """One try at a batch of fits. It holds their arrays on the device while it lasts."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.first = next(iter(batch.values()))  # All fits of a batch have its route and backend.
        self.sets: list[PreparedSet[Any]] = []

    @contextmanager
    def started(self, *, show_progress: bool) -> Iterator[Route]:
        """Enter the backend's scope, prepare the training sets, and yield the route."""
        route_class = self.first.plan.route
        if route_class.counts_passes:
            bar = progress_bar("Passes over X", None, show=show_progress)
        else:
            bar = progress_bar("Fitting", 1 + len(self.first.splits.folds), show=show_progress)
        with self.first.planner.backend.scope():
            self.sets = [prepared_set(fit) for fit in self.batch.values()]
            with bar as report_progress:  # The route calls this with each number of steps done.
                yield route_class(report_progress)

    def finished(
        self, solved: Sequence[Solved], finish: Callable[[PlannedFit, PreparedX, Solved], Result]
    ) -> dict[int, Result]:
        """Finish each fit, and keep any work on X that will be used again."""
        fits, prepared = self.batch.values(), [each.X for each in self.sets]
        results = dict(zip(self.batch, map(finish, fits, prepared, solved), strict=True))
        # The work is cached only after success. A retry with a leaner plan must not find work that
        # was prepared under the plan that ran out of memory.
        for fit, X in zip(fits, prepared, strict=True):
            if n_bytes := fit.bytes_to_add():
                workspace = fit.training_set.workspace
                workspace.prepared[fit.cache_key] = X
                workspace.held += n_bytes
                workspace.spare = fit.plan.memory.spare
        return results

    def free_memory(self, error: Exception) -> None:
        """Let go of this attempt's arrays, including those in the traceback of its `error`."""
        self.sets = []
        traceback.clear_frames(error.__traceback__)
        backend = self.first.planner.backend
        backend.library.release_memory(backend.device)
