"""The methods paragraph, and the versions that it cites."""

import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.estimators import CountLog
from pcovr_gpu.estimators.methods import shown
from pcovr_gpu.io import Dataset
from pcovr_gpu.report.section import Section
from pcovr_gpu.report.sections.overview import manner_of_removal

_SIDES = {"both": "predictors and outcomes", "x": "predictors", "y": "outcomes"}


class Methods(Section):
    def paragraph(self, sections: Sequence[Section]) -> str:
        """The data and the model, and then what each of the report's `sections` has to say."""
        analysis, parts = self.analysis, self.analysis.fit.parts
        sentences = [
            self._opening(),
            *_who_was_left_out(self.data),
            *self._preparation(),
            *analysis.method.describe(parts, has_groups=analysis.groups is not None),
            f"The number of components was {shown(analysis.chosen('n_components'))}.",
        ]
        rotation = analysis.core.options.rotation
        if rotation is not None and any(part.n_components > 1 and part.structure for part in parts):
            kind = rotation if isinstance(rotation, str) else "toward a target"
            sentences.append(f"Loadings were rotated ({kind}).")
        return " ".join([*sentences, *(s for section in sections for s in section.sentences())])

    def sentences(self) -> Iterator[str]:
        part = self.analysis.fit.parts[0]
        used = ", ".join(f"{name} {number}" for name, number in versions(part.backend).items())
        yield from self.analysis.design
        yield f"Computations ran in {part.dtype} on {part.backend} ({part.device}), with {used}."

    def summary(self) -> dict[str, Any]:
        analysis = self.analysis
        notes = {"notes": self.data.notes + analysis.design, "warnings": analysis.warnings}
        return notes | {"versions": versions(analysis.fit.parts[0].backend)}

    def _opening(self) -> str:
        analysis, what = self.analysis, ", ".join(self.analysis.outcomes)
        if len(analysis.outcomes) > 1:
            what += " jointly" if len(analysis.parts) == 1 else " one by one"
        return (
            f"We predicted {what} from {len(self.data.features):,} predictors in "
            f"{len(self.data.ids):,} {'simulated ' * analysis.simulated}subjects by "
            f"{analysis.core.citation}."
        )

    def _preparation(self) -> Iterator[str]:
        part, options = self.analysis.fit.parts[0], self.analysis.core.options
        if self.data.source_of is not None:
            sizes = zip(np.bincount(self.data.source_of), self.data.source_titles, strict=True)
            yield f"Of the predictors, {', '.join(f'{n:,} came from {t}' for n, t in sizes)}."
        for embedding in self.analysis.embeddings:
            source = ""
            if self.data.source_of is not None and hasattr(embedding, "columns_"):
                source = (
                    f" in {self.data.source_titles[self.data.source_of[embedding.columns_[0]]]}"
                )
            if isinstance(embedding, CountLog):
                yield f"Each count{source} was replaced by log(1 + count)."
                continue
            source += " (from Fisher z)" * embedding.fisher_z
            yield (
                f"Each subject's correlation matrix{source} was "
                f"shrunk toward the identity by {embedding.shrinkage:g} and replaced by its matrix "
                "logarithm, as in log-Euclidean and tangent-space connectivity (Dadi et al. 2019; "
                "Pervaiz et al. 2020)."
            )
        if options.impute:
            yield "Any missing predictors were set to the training mean."
        if (removed := part.confounds) is not None:
            kinds = zip(removed.confound_names, removed.confound_levels, strict=True)
            names = ", ".join(f"{name} (categorical)" if levels else name for name, levels in kinds)
            yield (
                f"We regressed {names} out of the {_SIDES[removed.deconfound]}, using only the "
                "training rows of each fit."
            )
            yield from manner_of_removal(self.analysis)
            for name, knots in removed.coding.knots.items():
                yield f"The knots of {name} were at {', '.join(f'{knot:.4g}' for knot in knots)}."
        scaled = "and outcomes were" if options.scale else "were centred, and outcomes"
        yield f"Predictors {scaled} standardised on the training rows of each fit."
        if options.blocks is not None:
            titles = self.analysis.block_titles
            blocks = ", ".join(titles.get(n, n) for n in part.block_names or ["of predictors"])
            weights = "equally" if options.block_weights is None else f"as {options.block_weights}"
            yield f"The blocks {blocks} were weighted {weights}."


def versions(backend: str = "numpy") -> dict[str, str]:
    found = {"pcovr_gpu": __version__, "Python": platform.python_version()}
    packages = ["numpy", "scipy", "scikit-learn", "array-api-compat"]
    packages += [] if backend == "numpy" else metadata.packages_distributions().get(backend, [])
    return found | {name: metadata.version(name) for name in packages}


def _who_was_left_out(data: Dataset) -> Iterator[str]:
    if len(data.dropped):
        counts = data.dropped["reason"].value_counts(sort=False)
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in counts.items())
        verb = "was" if len(data.dropped) == 1 else "were"
        yield f"A further {len(data.dropped):,} {verb} left out ({reasons})."
    if data.Y.isna().any(axis=None):
        counts = ", ".join(f"{name}: {count:,}" for name, count in data.Y.count().items())
        yield f"Each outcome was analysed in the subjects who had it ({counts})."
    if data.n_dropped_predictors:
        yield f"Predictors with missing values were left out ({data.n_dropped_predictors:,})."
    if data.weights is not None:
        unused = np.sum(data.weights == 0)
        yield f"Subjects were weighted{f', {unused:,} of them by 0' * bool(unused)}."
