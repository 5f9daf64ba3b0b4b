"""The head of the report: what was predicted, how well and how surely, and from whom."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators import CountLog
from pcovr_gpu.inference import ClassifierEvaluation, Evaluation
from pcovr_gpu.io import Dataset
from pcovr_gpu.io.subjects import count_exclusions
from pcovr_gpu.report.analysis import Analysis
from pcovr_gpu.report.levels import headline_levels
from pcovr_gpu.report.relevance import verdicts_of
from pcovr_gpu.report.section import Section

_N_NAMES_BEFORE_MORE = 3  # A long list in a sentence is cut to "a, b, c and 5 more".
_MIN_REPORTED_R2 = 0.005  # A smaller R² would be rounded to 0%.


class Overview(Section):
    """The section that opens the report with the main result, the warnings and the data used."""

    tables = ("dropped",)

    def dropped(self) -> pd.DataFrame:
        """Tabulate the subjects who were left out, with the reason for each."""
        return self.data.dropped

    def dropped_ids_by_reason(self) -> dict[str, list[str]]:
        return dict(self.data.dropped.groupby("reason", sort=False)["id"].agg(list))

    def opening(self) -> list[str]:
        """Write the report's first sentences: what was predicted, how well, and how surely."""
        analysis, evaluation = self.analysis, self.analysis.evaluation
        sentences = [self.study_sentence(), *self._sample_sentences()]
        sentences += confound_removal_sentences(analysis)
        if evaluation is None:
            sentences.append("Accuracy was not measured on held-out subjects, so none is claimed.")
        else:
            sentences.append(_accuracy_sentence(analysis, evaluation))
            sentences.append(_uncertainty_sentence(analysis, evaluation))
            sentences += _within_sentences(analysis, evaluation)
            sentences += self.further_findings()
        n_warnings = len(analysis.warnings)
        if n_warnings == 1:
            sentences.append("There is one warning, below: read it before you rely on this.")
        elif n_warnings > 1:
            sentences.append(
                f"There are {n_warnings} warnings, below: read them before you rely on this."
            )
        return sentences

    def study_sentence(self) -> str:
        """Say what was predicted, from how many predictors and subjects, after which confounds."""
        analysis, data = self.analysis, self.data
        outcomes = join_names(analysis.outcomes)
        if analysis.is_classifier:
            outcomes += f" ({', '.join(map(str, analysis.model.classes_))})"
        removal = f", after removing {join_names(analysis.confounds)}" if analysis.confounds else ""
        selection = f" with {data.selection}" if data.selection else ""
        return (
            f"We predicted {outcomes} from {len(data.features):,} {analysis.noun} in "
            f"{analysis.sample}{selection}{removal}."
        )

    def _sample_sentences(self) -> Iterator[str]:
        """Say how many subjects were left out, and whether some of the rest lack an outcome."""
        if left_out := left_out_in_words(self.data):
            yield f"{left_out}."
        counts = self.data.Y.count()
        if counts.min() < len(self.data.Y):
            yield f"Some lack an outcome: {counts.idxmin()} is known for only {counts.min():,}."

    def findings(self) -> Iterator[str]:
        """Write the summary's second paragraph: the components, and the predictors that matter."""
        analysis, verdicts = self.analysis, verdicts_of(self.analysis)
        count = analysis.component_count
        if count == "0":
            yield f"The model found no component of the {analysis.noun} that was worth keeping."
        elif len(analysis.component_sets) > 1:
            yield (
                f"There are {len(analysis.component_sets)} separate models of the {analysis.noun}. "
                f"Their numbers of components are {count}."
            )
        else:
            noun = "component" if count == "1" else "components"
            yield f"The model summarises the {analysis.noun} in {count} {noun}."
        if not verdicts.empty:
            keys = ["set", "component"]
            n_judged = len(verdicts.drop_duplicates(keys))
            n_related = len(verdicts[verdicts["verdict"] == "relates"].drop_duplicates(keys))
            yield (
                f"Of the {n_judged} checked in held-out subjects, {n_related or 'none'} could be "
                "shown to relate to an outcome."
            )
        test = analysis.pattern_test
        if test is not None and not analysis.cannot_decide(test.n_permutations):
            n_found = int(np.sum((test.corrected_p_values <= analysis.level).any(axis=0)))
            yield (
                f"After correction for multiple testing, {n_found:,} of the "
                f"{len(self.data.features):,} {analysis.noun} correlated with an outcome."
            )

    def further_findings(self) -> Iterator[str]:
        """Yield any sentences of the opening that follow those on accuracy."""
        return iter(())

    def embedding_names(self) -> list[str]:
        """List the name of each embedding that was applied, as `--embedding` calls it."""
        steps = self.analysis.embeddings
        return ["log1p" if isinstance(step, CountLog) else "log" for step in steps]

    def summary(self) -> dict[str, Any]:
        analysis, part = self.analysis, self.analysis.fit.parts[0]
        settings = ("alpha", "lam", "lam_min", "lam_1se", "ridge", "adaptive", "n_components")
        # These entries are written only if they have a value.
        optional: dict[str, Any] = {
            "classes": None if part.calibration is None else part.calibration.classes.tolist(),
            "embedding": " and ".join(dict.fromkeys(self.embedding_names())),
            "sources": None if self.data.source_of is None else self.data.source_names,
            "confounds": analysis.confounds,
            "curved": analysis.curved,
            "n_persons": analysis.n_persons,
            "positive": None if analysis.pos_label is None else str(analysis.pos_label),
        }
        if any(each.choice.n_components_error for each in analysis.fit.parts):
            optional["n_components_error"] = analysis.chosen("n_components_error")
        _, first_model = analysis.parts[0]
        return {
            "simulated": analysis.simulated,
            "model": type(first_model).__name__,
            "n_samples": len(self.data.ids),
            "n_features": part.n_features_in,
            "n_dropped": len(self.data.dropped),
            "targets": analysis.outcomes,
            **{name: analysis.chosen(name) for name in settings},
            "intercept": np.ravel(analysis.sign * to_numpy(analysis.model.intercept_)).tolist(),
            **{name: getattr(part, name) for name in ("backend", "device", "dtype", "routes")},
            **{name: value for name, value in optional.items() if value},
        }


def join_names(names: list[str]) -> str:
    """Join names as in "a, b and c", and shorten a long list to "a, b, c and 5 more"."""
    n_more = len(names) - _N_NAMES_BEFORE_MORE
    if n_more > 1:  # "1 more" would be no shorter than the name itself.
        names = [*names[:_N_NAMES_BEFORE_MORE], f"{n_more} more"]
    all_but_last, last = ", ".join(names[:-1]), names[-1]
    return " and ".join(text for text in (all_but_last, last) if text)


def left_out_in_words(data: Dataset) -> str:
    """Write a clause such as "A further 3 were left out", or "" if nobody was."""
    count = int(count_exclusions(data.dropped, data.selection).sum())
    if count == 0:
        return ""
    unit = ""
    if data.persons is not None:  # A row is then a scan, and not a subject.
        unit = " scan" if count == 1 else " scans"
    return f"A further {count:,}{unit} {'was' if count == 1 else 'were'} left out"


def confound_removal_sentences(analysis: Analysis) -> Iterator[str]:
    """Say which confounds were removed along a straight line, and which along a curve.

    A categorical confound, or a number with only two values, needs no sentence: each of its levels
    has its own mean, so no shape is assumed.
    """
    removed, values = analysis.fit.parts[0].confounds, analysis.data.confounds
    if removed is None:
        return
    linear = []
    for name in removed.coding.numeric:
        if name in analysis.curved:
            continue
        is_binary = values is not None and name in values and values[name].nunique() <= 2
        if not is_binary:
            linear.append(name)
    if linear:
        yield f"The removal of {join_names(linear)} was along a straight line."
    if analysis.curved:
        yield f"The removal of {join_names(analysis.curved)} was along a curve (a natural spline)."


def _accuracy_sentence(analysis: Analysis, evaluation: Evaluation) -> str:
    """State the held-out AUC, or the variance explained in the best outcome and in the others."""
    where = (
        "In the new cohort" if analysis.validation else "In subjects that the model had not seen"
    )
    if isinstance(evaluation, ClassifierEvaluation):
        return f"{where}, the AUC was {evaluation.auc:.2f}, where 0.5 is chance and 1 is perfect."
    r2 = evaluation.r2
    best = int(np.argmax(r2))
    if r2[best] < _MIN_REPORTED_R2:
        return f"{where}, it did no better than the mean."
    removed = analysis.fit.parts[0].confounds
    are_outcomes_deconfounded = removed is not None and removed.deconfound != "x"
    variance = "remaining variance" if are_outcomes_deconfounded else "variance"
    return (
        f"{where}, it explained {r2[best]:.0%} of the "
        f"{variance} in {evaluation.targets[best]}{_other_outcomes_clause(np.delete(r2, best))}."
    )


def _other_outcomes_clause(other_r2: np.ndarray) -> str:
    """Write the end of the accuracy sentence, from the R² of all outcomes but the best one."""
    if len(other_r2) == 0:
        return ""
    highest = other_r2.max()
    if highest < _MIN_REPORTED_R2:
        share = "none"
    elif len(other_r2) > 1:
        share = f"up to {highest:.0%}"
    else:
        share = f"{highest:.0%}"
    outcomes = "outcomes" if len(other_r2) > 1 else "outcome"
    return f", and {share} in the other {outcomes}"


def _uncertainty_sentence(analysis: Analysis, evaluation: Evaluation) -> str:
    """State the interval and any p-value of the AUC, or of the best outcome's R²."""
    has_several_outcomes = len(evaluation.targets) > 1
    if analysis.is_classifier:
        best, metric = 0, "the AUC"
    else:
        best = int(np.argmax(evaluation.r2))
        metric = f"R² of {evaluation.targets[best]}" if has_several_outcomes else "R²"
    lower, upper = evaluation.interval(analysis.confidence).loc[best, ["lower", "upper"]]
    interval = (
        f"The {100 * analysis.confidence:g}% interval for {metric} is {lower:.2f} to {upper:.2f}"
    )
    interval = interval.replace(" -0.", " −0.")  # The hyphen becomes a true minus sign.
    test = analysis.permutation
    if test is None:
        return f"{interval}; no permutation test was run."
    remarks = []
    if analysis.is_tested_apart:
        remarks.append("from a separate model of that outcome alone")
    if has_several_outcomes:
        remarks.append("corrected for testing several outcomes")
    if analysis.validation and not analysis.is_classifier:
        remarks.append(f"for the correlation of {test.observed[best]:.2f}".replace("-", "−"))
    if analysis.cannot_decide(len(test.null)):
        remarks.append("too few permutations to decide")
    in_brackets = f" ({', '.join(remarks)})" if remarks else ""
    return (
        f"{interval}, and {len(test.null):,} permutations give p = "
        f"{test.corrected_p_values[best]:.2g}{in_brackets}."
    )


def _within_sentences(analysis: Analysis, evaluation: Evaluation) -> Iterator[str]:
    """State the best outcome's accuracy within each site, person or other kind of label.

    Also say if the accuracy among all subjects comes mostly from differences between the labels.
    """
    best = 0 if analysis.is_classifier else int(np.argmax(evaluation.r2))
    for level, row in headline_levels(analysis.levels, best):
        if not level.is_measured[best]:
            continue
        if analysis.is_classifier:
            sentence = f"Within each {level.name}, the AUC was {row['auc']:.2f}"
        else:
            share = f"{row['r2']:.0%}" if row["r2"] >= _MIN_REPORTED_R2 else "none"
            sentence = (
                f"Within each {level.name}, with its means subtracted, the model explained {share} "
                "of the variance"
            )
            if len(evaluation.targets) > 1:
                sentence += f" in {evaluation.targets[best]}"
        if level.are_sites and 2 * row["n_below_chance"] > row["n_labels"]:
            rival = (
                "chance"
                if analysis.is_classifier
                else f"guessing that {level.name}’s own mean, if nothing was subtracted"
            )
            count = f"{row['n_below_chance']} of the {row['n_labels']}"
            sentence += f". In {count}, the predictions did worse than {rival}"
        yield f"{sentence}."
    for level in analysis.levels:
        if outcomes := [evaluation.targets[q] for q in np.flatnonzero(level.is_mostly_between)]:
            of_outcomes = f" for {join_names(outcomes)}" if len(evaluation.targets) > 1 else ""
            yield (
                f"The accuracy{of_outcomes} among all subjects together comes mostly from "
                f"differences between one {level.name} and another."
            )
