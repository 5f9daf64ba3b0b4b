"""The published method: components shrunk by a nuclear norm penalty.

That penalty is called "lam". It removes each component whose singular value is below it. The "last
fit" is the fit of all rows after tuning. It factorises X if the memory allows, and else iterates as
a "last resort". It then forms only the first, "leading" components, and estimates their total
number. A `Part` is one fitted linear model.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import TrainingData, in_order_of, is_screened, parameters
from pcovr_gpu.estimators.engine import (
    Choice,
    ComponentMethod,
    Fit,
    Options,
    OutcomeModels,
    Part,
    PlannedFit,
    needs_of_paths,
)
from pcovr_gpu.estimators.methods.wording import (
    CREDIT,
    alpha_sentence,
    chosen,
    folds_phrase,
    source_of,
)
from pcovr_gpu.solver.models import PenaltySearch, fit_published
from pcovr_gpu.solver.routes import N_PROBES, Needs, PreparedX, Splits
from pcovr_gpu.solver.tune import (
    ML_NEEDS_ALL_AXES,
    Estimate,
    Tuned,
    is_saturated,
    predict_from_paths,
)

logger = logging.getLogger("pcovr_gpu")


@dataclass(frozen=True, eq=False)
class Published(ComponentMethod[PenaltySearch]):
    """PcovRnnp, which `solver/models/published.py` fits."""

    # The outcome that each lam is for, if the user gave the lams as a labelled series.
    lam_names: tuple[Any, ...] | None = None

    title = "Principal Covariate Regression with a nuclear norm penalty"
    citation = f"{title} (PcovRnnp; {CREDIT})"
    solve = staticmethod(fit_published)
    solve_permuted = staticmethod(predict_from_paths)

    def needs(
        self, data: TrainingData, options: Options, search: PenaltySearch, splits: Splits
    ) -> Needs:
        # Iterating builds "spaces" of only those directions of X that can be reached from Y. A loss
        # that includes X, or a limit on the number of components, depends on the others too.
        can_iterate = search.loss == "y" and search.max_components is None
        needs = needs_of_paths(data, options, search, splits, can_iterate=can_iterate)
        job = needs.job
        if search.n_leading is not None and needs.required_results:
            needs = replace(needs, required_results=job.components(search.n_leading))
        if obstacle := _why_it_must_factorise(data, options, search):
            return replace(needs, why_no_last_resort=obstacle)
        last_resort = Needs(
            job,
            required_results=job.components(search.n_leading or 0),
            optional_results=0,  # Such results are formed after the spaces have been freed.
            # One space is for all rows. The others serve first the folds, and then the random
            # vectors ("probes") by which the number of components is estimated.
            n_spaces=1 + max(len(splits.folds), math.ceil(N_PROBES / job.n_outcomes)),
            factorises_all_rows=False,
            is_last_resort=True,
        )
        return replace(needs, last_resort=last_resort)

    @property
    def takes_chunks(self) -> bool:
        return self.options.solver in ("auto", "iterative")

    def assemble(self, fit: PlannedFit, X: PreparedX, estimates: list[Estimate[Any]]) -> Fit:
        assembled = super().assemble(fit, X, estimates)
        for part in assembled.parts:
            if part.choice.n_components_error is not None:
                # Data that are already screened are one of many fits, such as an outer fold. Each
                # of those would repeat the warning, so it is only logged as information.
                logger.log(logging.INFO if is_screened() else logging.WARNING, _count_notice(part))
        return assembled

    def search_for(self, n_outcomes: int) -> PenaltySearch:
        if not self.holds_out and self.search.path_length not in (1, n_outcomes):
            allowed = f"a number >= 0, or one for each of the {n_outcomes} outcomes"
            parameters.refuse("lam", allowed, np.ravel(self.search.lams).tolist())
        return self.search

    def searches(self, data: TrainingData) -> list[tuple[slice, PenaltySearch]]:
        return ComponentMethod.searches(self._with_lams_in_order_of(data), data)

    def outcome_models(self, data: TrainingData) -> list[OutcomeModels]:
        return ComponentMethod.outcome_models(self._with_lams_in_order_of(data), data)

    def for_outcome(self, q: int) -> Self:
        if self.holds_out or self.search.path_length == 1:
            return self
        lams = np.ravel(self.search.lams)[q : q + 1]
        return replace(self, search=replace(self.search, lams=lams, lam_per_outcome=False))

    def fixed_at(self, part: Part, *, rotates: bool = False) -> Self:
        return replace(super().fixed_at(part, rotates=rotates), lam_names=None)

    def search_at(self, part: Part) -> PenaltySearch:
        lams = np.atleast_1d(part.setting("lam"))
        return PenaltySearch(
            lams=lams,
            alphas=(part.alpha,),
            ridges=(part.setting("ridge"),),
            adaptives=(part.setting("adaptive"),),
            max_components=self.search.max_components,
            lam_per_outcome=len(lams) > 1,
            n_leading=part.n_formed if part.routes == ["iterative"] and part.structure else None,
        )

    def record(self, tuning: Tuned, search: PenaltySearch) -> Choice:
        [pick], squared = tuning.picks, tuning.squared_losses
        lam_grids = np.stack([np.ravel(each.paths[0].values) for each in tuning.candidates])
        lams = lam_grids[pick.candidate]

        def lam_at(places: np.ndarray) -> Any:
            return lams[places] if search.lam_per_outcome else lams[places].item()

        setting, _ = tuning.chosen(pick)
        adaptive = search.adaptives[pick.path]
        choice = Choice(lam=lam_at(pick.places), ridge=setting.ridge, adaptive=adaptive)
        approximation = tuning.approximation
        if approximation is not None and approximation.count is not None:
            choice = replace(choice, n_components_error=approximation.count.error)
        if squared is None:
            return choice
        # The candidates run over the ridges within each alpha. Users get an axis for each.
        n_ridges = len(search.ridges)
        alphas = [each.setting.alpha.item() for each in tuning.candidates[::n_ridges]]
        losses = np.sqrt(squared.mean(axis=-1))  # (folds, candidates, adaptives, L)
        surface = losses.reshape(len(losses), len(alphas), n_ridges, *losses.shape[2:])
        return replace(
            choice,
            lam_min=lam_at(pick.minimum),
            lam_1se=lam_at(pick.one_se),
            lams=lams,
            n_components_by_lam=None if approximation is None else approximation.counts_on_grid,
            cv_losses=losses[:, pick.candidate, pick.path],
            cv_outcome_losses=np.sqrt(squared[:, pick.candidate, pick.path]),
            alphas=np.array(alphas),
            ridges=np.array(search.ridges),
            adaptives=np.array(search.adaptives),
            lam_grids=lam_grids.reshape(len(alphas), n_ridges, len(lams)),
            cv_surface=np.moveaxis(surface, 0, -2),
        )

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        search = self.search
        yield alpha_sentence(parts, search.alphas)
        yield self._lam_sentence(parts)
        for name, title, values in (
            ("ridge", "ridge penalty", search.ridges),
            ("adaptive", "adaptive exponent", search.adaptives),
        ):
            source = source_of(values)
            if name == "ridge" and len(values) > 1:
                source += ", as the largest within one paired standard error of the best"
            if any(values):
                yield f"The {title} was {source} ({chosen(parts, name)})."
        if search.max_components:
            yield f"At most {search.max_components} components were allowed."
        if any(part.choice.n_components_error is not None for part in parts):
            yield (
                "The model was fitted by Lanczos iteration, which gives the coefficients and the "
                "leading components. The components were counted by stochastic Lanczos quadrature "
                f"with {N_PROBES} random vectors (Ubaru, Chen and Saad 2017), so their number is "
                "an estimate."
            )

    def _lam_sentence(self, parts: Sequence[Part]) -> str:
        """Write the sentence of a methods paragraph that says how lam was set."""
        search, lam = self.search, chosen(parts, "lam")
        if not self.holds_out:
            return f"The nuclear norm penalty lam was fixed ({lam})."
        rule = "minimum rule" if search.rule == "min" else "one-standard-error rule"
        if search.rule == "1se" and search.se == "spread":
            rule += " (taking the folds' SD as the error)"
        loss = "the outcomes" if search.loss == "y" else "outcomes and predictors"
        for_whom = " for each outcome" if search.lam_per_outcome else ""
        return (
            f"The nuclear norm penalty lam ({lam}) was chosen{for_whom} from "
            f"{search.path_length} values by "
            f"{folds_phrase(parts[0].choice, self.options)} of the RMSE of {loss}, with the {rule}."
        )

    def _with_lams_in_order_of(self, data: TrainingData) -> "Published":
        """Match lams that were named after outcomes to the columns of y in `data`."""
        if self.lam_names is None or len(self.lam_names) != self.search.path_length:
            return self
        named = pd.Series(np.ravel(self.search.lams), self.lam_names)
        lams = in_order_of(named, data.y.names, "lam").to_numpy()
        return replace(self, search=replace(self.search, lams=lams), lam_names=None)


def _why_it_must_factorise(data: TrainingData, options: Options, search: PenaltySearch) -> str:
    """Say which setting keeps the last fit from iterating and what to do, or "" if none does."""
    if search.loss != "y":
        return "loss='yx' needs every component of every fold. Use loss='y'."
    if search.max_components is not None:
        return (
            "max_components needs the exact order of all components. Leave it out, or use "
            "CompactPCovR."
        )
    if options.keep == "path":
        return "keep='path' needs every component. Use keep='auto'."
    if options.rotation is not None and options.keep != "coefficients":
        return "a rotation needs all of the model's components. Leave it out, or use CompactPCovR."
    # alpha="ml" needs all of X's factorisation, unless there are so many predictors that they fit
    # any outcome exactly. Constant columns or heavy weights can make this test assume that wrongly.
    # The solver then refuses the fit, once it has standardised X.
    n_rows = min(len(data.rows), float(data.weights.sum()))
    n_confounds = 0 if data.confounds is None else data.confounds.values.shape[1]
    if search.alphas == "ml" and not is_saturated(n_rows - n_confounds, data.X.shape[1]):
        return ML_NEEDS_ALL_AXES
    return ""


def _count_notice(part: Part) -> str:
    """Write the log's line for a fit whose number of components is an estimate."""
    formed = f" The first {part.n_formed} have weights and loadings." if part.n_formed else ""
    return (
        f"The last fit iterated too, so its number of components, {part.n_components}, is an "
        f"estimate with a standard error of {part.choice.n_components_error:.1f}. The "
        f"coefficients stand for all of them.{formed}"
    )
