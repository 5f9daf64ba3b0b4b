"""The compact method: a ridge penalty does the shrinking, and a few components are kept whole.

"Counts" are the numbers of components that tuning tries. Alpha is the weight of summarising X
against predicting y. A `Part` is one fitted linear model.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import (
    Choice,
    ComponentMethod,
    Options,
    Part,
    TrainingSet,
    Workspace,
    job_of,
)
from pcovr_gpu.estimators.methods.wording import CREDIT, alpha_sentence, chosen
from pcovr_gpu.exceptions import TuningWarning, warn_user
from pcovr_gpu.solver.data import Fold
from pcovr_gpu.solver.models import CompactSearch, CompactTuning, fit_compact, predict_compact
from pcovr_gpu.solver.routes import Needs, Splits

# By default the model has one component for each outcome and this many more, which summarise X.
_EXTRA_COMPONENTS = 4
USUAL_MOST_COMPONENTS = 20  # Beyond this many, further components must show that they predict.
_USUAL_FOLDS = 5
_LEAST_ON_CURVE = 12  # The report's curve of the loss shows at least this many components.
_MAX_ALPHA_NEAR_RIDGE = 0.5  # With a larger alpha, the few components may miss what predicts y.
# The loss is still falling at the end of the grid if its last step lowered it by this share.
_STILL_FALLING = 1e-3


@dataclass(frozen=True, eq=False)
class Compact(ComponentMethod[CompactSearch]):
    """The compact model, which `solver/models/compact.py` fits.

    If its search has no `counts`, they follow from the number of outcomes.
    """

    max_components: int | None = None

    title = "Compact Principal Covariate Regression"
    citation = (
        "compact Principal Covariate Regression (a variant in pcovr_gpu that has a ridge penalty "
        f"and so predicts much as ridge regression does; it is not part of the method of {CREDIT})"
    )
    uses_one_basis = True
    solve = staticmethod(fit_compact)
    solve_permuted = staticmethod(predict_compact)

    @property
    def is_near_ridge(self) -> bool:
        """Whether its predictions are so near ridge regression's that ridge can stand in for it."""
        has_default_counts = self.search.prefers_fewer and not self.max_components
        return has_default_counts and self.search.alpha <= _MAX_ALPHA_NEAR_RIDGE

    def search_for(self, n_outcomes: int) -> CompactSearch:
        usual, limit = n_outcomes + _EXTRA_COMPONENTS, self.max_components
        counts: Sequence[int]
        if self.search.counts:
            counts = self.search.counts
        elif self.search.prefers_fewer:  # n_components="auto"
            counts = range(min(usual, USUAL_MOST_COMPONENTS), usual + 1)
        else:  # n_components="cv"
            counts = range(1, (limit or max(usual, USUAL_MOST_COMPONENTS)) + 1)
        if limit:
            counts = [min(count, limit) for count in counts]
        return replace(self.search, counts=tuple(sorted(set(counts))))

    def search_at(self, part: Part) -> CompactSearch:
        ridges = self.search.fixed_ridges  # A fit at fixed ridges does not record them.
        if ridges is None:
            ridges = np.atleast_1d(part.setting("ridge"))
        return CompactSearch(
            counts=(part.n_components,),
            alpha=part.alpha,
            ridges=tuple(np.unique(ridges)[::-1].tolist()),
            ridge_per_outcome=len(ridges) > 1,
            prefers_fewer=self.search.prefers_fewer,
            fixed_ridges=ridges,
        )

    def needs(
        self, data: TrainingData, options: Options, search: CompactSearch, splits: Splits
    ) -> Needs:
        job = job_of(data, options, folds=(), n_lams=1)  # No fold is factorised.
        n_components = min(job.short, search.counts[-1])
        results = job.components(n_components, rotated=options.rotation is not None)
        n_folds = options.n_folds(data, _USUAL_FOLDS) if self.holds_out else 0
        return Needs(
            job,
            required_results=results if options.keep in ("path", "components") else 0,
            optional_results=0 if options.keep == "coefficients" else results,
            n_spaces=1 + n_folds,  # Iterating builds one space for all rows and one for each fold.
            factorises_all_rows=False,
        )

    def splits(
        self, data: TrainingData, search: CompactSearch, *, can_leave_one_out: bool
    ) -> Splits:
        if not self.holds_out:
            return Splits()
        groups = None if data.groups is None else data.groups[data.rows]
        if groups is not None and np.ptp(groups) == 0:
            raise ValueError(
                "groups has a single group, so none can be held out to choose the ridge."
            )
        # solver="iterative" tunes in folds even if it ends up factorising X, so that its result
        # does not depend on that. Without folds, each row or group is held out in turn.
        asks_for_folds = self.options.cv is not None or self.options.solver == "iterative"
        ridge_needs_folds = asks_for_folds or not can_leave_one_out
        count_needs_folds = len(search.counts) > 1
        if not (ridge_needs_folds or count_needs_folds):
            return Splits(groups=groups)
        folds = self.folds(data)
        if any(len(np.unique(fold.train)) < len(fold.train) for fold in folds):
            raise ValueError("The folds of cv must not repeat a training row. Use sample_weight.")
        return Splits(
            folds if ridge_needs_folds else (), groups, folds if count_needs_folds else ()
        )

    def folds(self, data: TrainingData) -> list[Fold]:
        """Return the folds of `cv`, or else five, or fewer if the groups or a class are too few."""
        if self.options.cv is not None:
            return self.options.folds(data)
        max_folds = len(np.unique(data.rows if data.groups is None else data.groups[data.rows]))
        if (classes := data.y.row_classes) is not None:
            max_folds = min(max_folds, np.unique(classes[data.rows], return_counts=True)[1].min())
        return self.options.folds(data, max(2, min(_USUAL_FOLDS, max_folds)))

    def record(self, tuning: CompactTuning, search: CompactSearch) -> Choice:
        if tuning.ridge_losses is None:  # The ridge was fixed, as it is in resamples.
            return Choice()
        ridge = tuning.ridges if search.ridge_per_outcome else tuning.ridges.min().item()
        _warn_if_still_falling(search, ridge, tuning.ridge_losses)
        choice = Choice(
            ridge=ridge,
            ridges=np.array(search.ridges[: len(tuning.ridge_losses)]),
            ridge_losses=np.sqrt(tuning.ridge_losses),
            cv_residuals=tuning.residuals,
        )
        if tuning.count_losses is None:
            return choice
        return replace(choice, counts=list(search.counts), cv_losses=np.sqrt(tuning.count_losses))

    def component_curves(self, data: TrainingData, workspace: Workspace) -> list[pd.DataFrame]:
        """Tabulate the held-out loss, and the share of X, of models with 1, 2, ... components."""
        counts = self.search_for(data.y.values.shape[1]).counts
        max_count = max(_LEAST_ON_CURVE, counts[-1] + _EXTRA_COMPONENTS)

        def fit_with(counts: range, keep: str) -> Part:
            options = replace(self.options, keep=keep, rotation=None)
            search = replace(self.search, counts=tuple(counts), prefers_fewer=False)
            method = replace(self, options=options, search=search, max_components=None)
            [fit] = method.fit([TrainingSet.of(data, workspace)])
            return fit.parts[0]

        choice = fit_with(range(1, max_count + 1), "coefficients").choice
        largest = fit_with(range(max_count, max_count + 1), "auto")
        losses, count = to_numpy(choice.cv_losses), largest.n_components
        curve = {
            "n_components": np.arange(1, count + 1),
            "mean_loss": choice.folds.mean(losses)[:count],
            "standard_error": choice.folds.error(losses)[:count],
            "x_share": _spanned_shares(largest, data.weights.sum()),
        }
        return [pd.DataFrame(curve)]

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        search, ridge, choice = self.search, chosen(parts, "ridge"), parts[0].choice
        yield alpha_sentence(parts, (search.alpha,))
        was_iterated = "iterative" in parts[0].routes
        if self.options.cv is not None or self.options.solver == "iterative" or was_iterated:
            errors = "cross-validated"
        else:
            errors = "leave-one-group-out" if has_groups else "leave-one-out"
        if len(search.ridges) == 1:
            yield f"The ridge penalty was fixed ({ridge})."
        else:
            n_ridges = len(search.ridges) if choice.ridges is None else choice.ridges.shape[0]
            for_whom = " for each outcome" if search.ridge_per_outcome else ""
            yield (
                f"The ridge penalty ({ridge}) was chosen{for_whom} from {n_ridges} values by the "
                f"exact {errors} error of ridge regression."
            )
        if was_iterated:
            why = ""
            if self.options.solver == "auto":
                why = ", since X could not be factorised in memory"
            yield f"The model was found on the iterative route (block Lanczos){why}."
        if choice.cv_losses is not None:
            yield f"Numbers of components were compared in {choice.cv_losses.shape[0]} folds."


def _spanned_shares(part: Part, n_rows: float) -> np.ndarray:
    """Return the shares of the variance of X that the first 1, 2, ... scores T span.

    A ridge leaves the scores correlated, so they are made orthonormal as T = QR. The loadings are
    X'T, from which X'Q follows without a pass over X.
    """
    if part.structure is None:
        return np.full(part.n_components, np.nan)
    loadings = to_numpy(part.structure.x_loadings).astype(float)
    products = to_numpy(part.structure.x_weights).astype(float).T @ loadings  # T'T = R'R
    spanned = np.linalg.solve(np.linalg.cholesky(products), loadings.T)
    variance = np.sum((to_numpy(part.x_deviation) / to_numpy(part.x_scale)) ** 2)
    return np.asarray(np.cumsum(np.sum(spanned**2, axis=1)) / (variance * (n_rows - 1)))


def _warn_if_still_falling(search: CompactSearch, ridges: Any, losses: np.ndarray) -> None:
    """Warn if the weakest ridge was chosen, and the `losses` (ridges, Q) still fall there."""
    if search.fixed_ridges is not None or not 2 <= len(search.ridges) == len(losses):
        return
    if not search.ridge_per_outcome:
        losses = losses.mean(axis=1, keepdims=True)
    if np.any((ridges == search.ridges[-1]) & (losses[-1] < (1 - _STILL_FALLING) * losses[-2])):
        warn_user(
            f"The weakest ridge, {search.ridges[-1]:.3g}, was the best, and the held-out error is "
            "still falling there. Pass a list with smaller values as ridge; and if y is predicted "
            "almost exactly, check that it is not among the predictors.",
            TuningWarning,
        )
