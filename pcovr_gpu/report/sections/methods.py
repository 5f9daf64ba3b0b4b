"""The methods paragraph, and the versions that it cites."""

import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from typing import Any

import numpy as np

from pcovr_gpu._version import __version__
from pcovr_gpu.estimators import CountLog
from pcovr_gpu.io import Dataset, exclusion_clause
from pcovr_gpu.io.subjects import count_exclusions
from pcovr_gpu.report.component_sets import count_in_words
from pcovr_gpu.report.section import Section
from pcovr_gpu.report.sections.overview import confound_removal_sentences, left_out_in_words

# What the confounds were removed from, in words, for each value of `deconfound`.
_DECONFOUNDED = {"both": "predictors and outcomes", "x": "predictors", "y": "outcomes"}


class Methods(Section):
    """The section that describes the whole analysis in one paragraph, as a paper would."""

    def paragraph(self, sections: Sequence[Section]) -> str:
        """Write the paragraph: the data and the model, and then the sentences of all `sections`."""
        analysis, parts = self.analysis, self.analysis.fit.parts
        sentences = [
            self._opening_sentence(),
            *exclusion_and_weight_sentences(self.data),
            *self._preprocessing_sentences(),
            *analysis.method.describe(parts, has_groups=analysis.groups is not None),
            self._count_sentence(),
        ]
        rotation = analysis.core.options.rotation
        can_rotate = any(part.n_components > 1 and part.structure is not None for part in parts)
        if rotation is not None and can_rotate:
            rotation_name = rotation if isinstance(rotation, str) else "toward a target"
            sentences.append(
                f"To ease their interpretation, the loadings were rotated ({rotation_name})."
            )
        for section in sections:
            sentences.extend(section.sentences())
        return " ".join(sentences)

    def sentences(self) -> Iterator[str]:
        yield from self.analysis.design
        yield self.computation_sentence()

    def computation_sentence(self) -> str:
        """Say where and with which versions the results were computed."""
        part = self.analysis.fit.parts[0]
        return (
            f"Computations ran in {part.dtype} on {part.backend} ({part.device}), with "
            f"{self.tools(part.backend)}."
        )

    @staticmethod
    def tools(backend: str) -> str:
        """List the packages that this `backend` uses, with their versions."""
        return ", ".join(f"{name} {number}" for name, number in versions(backend).items())

    def summary(self) -> dict[str, Any]:
        analysis = self.analysis
        notes = {"notes": self.data.notes + analysis.design, "warnings": analysis.warnings}
        return notes | {"versions": versions(analysis.fit.parts[0].backend)}

    def _opening_sentence(self) -> str:
        """Say what was predicted, from how many predictors and subjects, and by which method."""
        analysis = self.analysis
        *all_but_last, last = analysis.outcomes
        outcomes = f"{', '.join(all_but_last)} and {last}" if all_but_last else last
        if len(analysis.outcomes) > 1:
            outcomes += " jointly" if len(analysis.parts) == 1 else " one by one"
        return (
            f"We predicted {outcomes} from {len(self.data.features):,} predictors in "
            f"{analysis.sample} by {analysis.core.citation}."
        )

    def _count_sentence(self) -> str:
        """Say how many components were kept, for each outcome or source if they have their own."""
        sets = self.analysis.component_sets
        counts = [count_in_words(each.part) for each in sets]
        if len(sets) > 1:
            owners = (each.block or each.outcome for each in sets)
            counts = [f"{count} for {owner}" for count, owner in zip(counts, owners, strict=True)]
        return f"The number of components in the final model was {', '.join(counts)}."

    def _preprocessing_sentences(self) -> Iterator[str]:
        """Say where the predictors came from, and what was done to the data before the fit."""
        part, options = self.analysis.fit.parts[0], self.analysis.core.options
        if self.data.source_of is not None:
            sizes = zip(np.bincount(self.data.source_of), self.data.source_titles, strict=True)
            origins = ", ".join(f"{size:,} came from {title}" for size, title in sizes)
            yield f"Of the predictors, {origins}."
        yield from self.embedding_sentences()
        if options.impute:
            yield "Any missing predictors were set to the training mean."
        yield from self._confound_sentences()
        if options.scale:
            yield "Predictors and outcomes were standardised within each training sample."
        else:
            yield (
                "Predictors were centred, and outcomes standardised, within each training sample."
            )
        if options.blocks is not None:
            titles = self.analysis.block_titles
            names = part.block_names or ["of predictors"]
            blocks = ", ".join(titles.get(name, name) for name in names)
            weights = "equally" if options.block_weights is None else f"as {options.block_weights}"
            yield f"The sources {blocks} were weighted {weights}."

    def embedding_sentences(self) -> Iterator[str]:
        """Say which predictors were replaced by logarithms, of counts or of whole matrices."""
        for embedding in self.analysis.embeddings:
            origin = ""
            if self.data.source_of is not None and hasattr(embedding, "columns_"):
                source = self.data.source_of[embedding.columns_[0]]
                origin = f" in {self.data.source_titles[source]}"
            if isinstance(embedding, CountLog):
                yield f"Each count{origin} was replaced by log(1 + count)."
                continue
            if embedding.fisher_z:
                origin += " (from Fisher z)"
            yield (
                f"Each subject's correlation matrix{origin} was "
                f"shrunk toward the identity by {embedding.shrinkage:g} and replaced by its matrix "
                "logarithm, as in log-Euclidean and tangent-space connectivity (Dadi et al. 2019; "
                "Pervaiz et al. 2020)."
            )

    def _confound_sentences(self) -> Iterator[str]:
        """Say which confounds were removed, from what, and how."""
        removed = self.analysis.fit.parts[0].confounds
        if removed is None:
            return
        names = ", ".join(
            f"{name} (categorical)" if levels else name
            for name, levels in zip(removed.confound_names, removed.confound_levels, strict=True)
        )
        yield (
            f"We regressed {names} out of the {_DECONFOUNDED[removed.deconfound]}, using only the "
            "training sample of each fit."
        )
        yield from confound_removal_sentences(self.analysis)
        for name, knots in removed.coding.knots.items():
            yield f"The knots of {name} were at {', '.join(f'{knot:.4g}' for knot in knots)}."


def versions(backend: str = "numpy") -> dict[str, str]:
    """Look up the versions of this library, Python, and the packages that a backend uses."""
    packages = ["numpy", "scipy", "scikit-learn", "array-api-compat"]
    if backend != "numpy":
        # A backend may be installed under another name than its module's, such as cupy-cuda12x.
        packages += metadata.packages_distributions().get(backend, [])
    package_versions = {name: metadata.version(name) for name in packages}
    return {"pcovr_gpu": __version__, "Python": platform.python_version()} | package_versions


def exclusion_and_weight_sentences(data: Dataset) -> Iterator[str]:
    """Say which subjects and predictors were left out, and whether the subjects were weighted."""
    if data.selection:
        yield f"We analysed only the subjects with {data.selection}."
    counts = count_exclusions(data.dropped, data.selection)
    if len(counts):
        clauses = [exclusion_clause(str(reason), count) for reason, count in counts.items()]
        yield f"{left_out_in_words(data)}: {'; '.join(clauses)}."
    # The other dropped subjects did not meet the `selection`, or are not in the table at all.
    if n_unselected := len(data.dropped) - int(counts.sum()):
        yield f"Another {n_unselected:,} had predictors, but no record with {data.selection}."
    if data.Y.isna().any(axis=None):
        counts = ", ".join(f"{name}: {count:,}" for name, count in data.Y.count().items())
        yield f"Each outcome was analysed in the subjects who had it ({counts})."
    if data.n_dropped_predictors:
        yield f"Predictors with missing values were left out ({data.n_dropped_predictors:,})."
    if data.weights is not None:
        n_zero_weights = np.sum(data.weights == 0)
        if n_zero_weights:
            yield f"Subjects were weighted, {n_zero_weights:,} of them by 0."
        else:
            yield "Subjects were weighted."
