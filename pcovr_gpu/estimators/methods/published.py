"""The published method: components shrunk by a nuclear norm penalty."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pcovr_gpu.estimators.checks import TrainingData, in_order_of, parameters
from pcovr_gpu.estimators.engine import (
    Choice,
    ComponentMethod,
    Options,
    OutcomeModels,
    Part,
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
from pcovr_gpu.solver.routes import Needs, Splits
from pcovr_gpu.solver.tune import Tuned, predict_from_paths


@dataclass(frozen=True, eq=False)
class Published(ComponentMethod[PenaltySearch]):
    """PcovRnnp, which `solver/models/published.py` fits."""

    lam_names: tuple[Any, ...] | None = None  # of the outcomes, if a series gave a lam for each

    title = "Principal Covariate Regression with a nuclear norm penalty"
    citation = f"{title} (PcovRnnp; {CREDIT})"
    solve = staticmethod(fit_published)
    solve_permuted = staticmethod(predict_from_paths)

    def needs(
        self, data: TrainingData, options: Options, search: PenaltySearch, splits: Splits
    ) -> Needs:
        # Other losses, and a limit on the components, depend on axes of X that Y need not reach.
        can_iterate = search.loss == "y" and search.max_components is None
        return needs_of_paths(data, options, search, splits, can_iterate=can_iterate)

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
            ("ridge", "ridge term", search.ridges),
            ("adaptive", "adaptive exponent", search.adaptives),
        ):
            source = source_of(values)
            if name == "ridge" and len(values) > 1:
                source += ", as the largest within one paired standard error of the best"
            if any(values):
                yield f"The {title} was {source} ({chosen(parts, name)})."
        if search.max_components:
            yield f"At most {search.max_components} components were allowed."

    def _lam_sentence(self, parts: Sequence[Part]) -> str:
        """Write the sentence of a methods paragraph that says how lam was set."""
        search, lam = self.search, chosen(parts, "lam")
        if not self.holds_out:
            return f"The penalty lam was fixed ({lam})."
        rule = "minimum rule" if search.rule == "min" else "one-standard-error rule"
        if search.rule == "1se" and search.se == "spread":
            rule += " (taking the folds' SD as the error)"
        loss = "the outcomes" if search.loss == "y" else "outcomes and predictors"
        for_whom = " for each outcome" if search.lam_per_outcome else ""
        return (
            f"The penalty lam ({lam}) was chosen{for_whom} from {search.path_length} values by "
            f"{folds_phrase(parts[0].choice, self.options)} of the RMSE of {loss}, with the {rule}."
        )

    def _with_lams_in_order_of(self, data: TrainingData) -> "Published":
        """Match lams that were named after outcomes to the columns of y in `data`."""
        if self.lam_names is None or len(self.lam_names) != self.search.path_length:
            return self
        named = pd.Series(np.ravel(self.search.lams), self.lam_names)
        lams = in_order_of(named, data.y.names, "lam").to_numpy()
        return replace(self, search=replace(self.search, lams=lams), lam_names=None)
