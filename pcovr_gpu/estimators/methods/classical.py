"""The classical method: a number of components, none of them shrunk."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.estimators.engine import Choice, ComponentMethod, Options, Part, needs_of_paths
from pcovr_gpu.estimators.methods.wording import alpha_sentence, folds_phrase, source_of
from pcovr_gpu.solver.models import CountSearch, fit_classical
from pcovr_gpu.solver.routes import Needs, Splits
from pcovr_gpu.solver.tune import Tuned, predict_from_paths


class Classical(ComponentMethod[CountSearch]):
    """Classical PCovR, which `solver/models/classical.py` fits."""

    solve = staticmethod(fit_classical)
    solve_permuted = staticmethod(predict_from_paths)

    def needs(
        self, data: TrainingData, options: Options, search: CountSearch, splits: Splits
    ) -> Needs:
        # It cannot iterate. Iterating explores only the directions of X that can be reached from Y,
        # and this model's strongest components may lie in others.
        return needs_of_paths(data, options, search, splits, can_iterate=False)

    def search_at(self, part: Part) -> CountSearch:
        return replace(self.search, counts=(part.n_components,), alphas=(part.alpha,))

    def record(self, tuning: Tuned, search: CountSearch) -> Choice:
        if tuning.squared_losses is None:
            return Choice()
        # The surface has the axes (alphas, folds, counts).
        surface = np.sqrt(tuning.squared_losses.mean(axis=-1))[:, :, 0].transpose(1, 0, 2)
        return Choice(
            alphas=np.array([each.setting.alpha.item() for each in tuning.candidates]),
            counts=np.ravel(tuning.candidates[0].paths[0].values).tolist(),
            cv_surface=surface,
            cv_losses=surface[tuning.picks[0].candidate],
        )

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        counts = self.search.counts
        yield alpha_sentence(parts, self.search.alphas)
        rule = "chosen by the scree test" if counts == "scree" else source_of(counts)
        yield f"The number of components was {rule}."
        if self.holds_out:
            yield f"Settings were compared by {folds_phrase(parts[0].choice, self.options)}."
