"""The classical method: a number of components, none of them shrunk."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pcovr_gpu.estimators.engine import Choice, ComponentMethod, Part
from pcovr_gpu.estimators.methods.wording import alpha_sentence, folds_phrase, source_of
from pcovr_gpu.solver.tune import CountSearch, Tuned


class Counted(ComponentMethod[CountSearch]):
    def search_at(self, part: Part) -> CountSearch:
        return replace(self.search, counts=(part.n_components,), alphas=(part.alpha,))

    def record(self, tuned: Tuned, search: CountSearch) -> Choice:
        if tuned.squared_losses is None:
            return Choice()
        surface = np.sqrt(tuned.squared_losses.mean(axis=-1))[:, :, 0].transpose(1, 0, 2)
        return Choice(
            alphas=np.array([c.setting.alpha.item() for c in tuned.candidates]),
            counts=np.ravel(tuned.candidates[0].paths[0].values).tolist(),
            cv_surface=surface,
            cv_losses=surface[tuned.picks[0].candidate],
        )

    def describe(self, parts: Sequence[Part], *, has_groups: bool) -> Iterator[str]:
        counts = self.search.counts
        yield alpha_sentence(parts, self.search.alphas)
        rule = "chosen by the scree test" if counts == "scree" else source_of(counts)
        yield f"The count of components was {rule}."
        if self.holds_out:
            yield f"Settings were compared by {folds_phrase(parts[0].choice, self.options)}."
