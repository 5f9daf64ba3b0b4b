"""A stored model, made ready for new subjects' files by `pcovr predict` and `pcovr validate`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from pcovr_gpu.cli.options import IntervalOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.cli.translate import embed_new_subjects, warn_of_idle
from pcovr_gpu.estimators import Embedding, fit_of, outcome_models, split_embeddings, target_names
from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.inference.cohorts import HeldOutErrors, IntervalRule
from pcovr_gpu.io import NewSubjects, find_missing, load, load_metadata

_MAX_IDS_SHOWN = 8  # This many are enough as examples of the subjects who lack predictors.


@dataclass(frozen=True, eq=False)
class StoredModel:
    """The contents of a model's file."""

    path: Path
    embeddings: list[Embedding]
    fitted: Any  # the estimator after the embeddings
    features: list[str] | None  # None if the model knows its predictors by position only
    metadata: dict[str, Any]

    @classmethod
    def open(cls, model: Path) -> "StoredModel":
        """Read the value of `--model`: a model's file, or the folder that holds it."""
        path = model / "model.npz" if model.is_dir() else model
        embeddings, fitted = split_embeddings(load(path))
        # The reader puts the columns in the model's order. The names are taken off the model, so
        # that it does not check them again on the bare array that it then gets.
        steps: list[Any] = [*embeddings, *outcome_models(fitted)]
        names = [step.__dict__.pop("feature_names_in_", None) for step in steps]
        features = None if names[0] is None else list(names[0])
        return cls(path, embeddings, fitted, features, load_metadata(path))

    @property
    def part(self) -> Part:
        """The fitted values of the first outcome's model. All share confounds and imputation."""
        return fit_of(self.fitted).parts[0]

    @property
    def outcomes(self) -> list[str]:
        """The names of the outcomes. A classifier has one, however many classes there are."""
        names = target_names(self.fitted)
        if is_classifier(self.fitted):  # It names its targets "OUTCOME: CLASS".
            return [(names or ["y"])[-1].removesuffix(f": {self.fitted.classes_[-1]}")]
        n_outcomes = sum(len(part.y_mean) for part in fit_of(self.fitted).parts)
        return names or [f"y{q}" for q in range(n_outcomes)]

    @property
    def is_categorical(self) -> dict[str, bool]:
        """For each confound that the model removes, whether it is categorical."""
        if (removal := self.part.confounds) is None:
            return {}
        return dict(zip(removal.confound_names, map(bool, removal.confound_levels), strict=True))

    def prepare(self, new: NewSubjects, advice: str) -> np.ndarray:
        """Return the new predictors as the estimator takes them. Gaps are refused with `advice`."""
        if self.features is None:
            tell("The model knows its predictors by position only, so they are taken in order.")
        incomplete_ids = [new.ids[i] for i in np.flatnonzero(find_missing(new.X)[0])]
        if incomplete_ids:
            examples = ", ".join(incomplete_ids[:_MAX_IDS_SHOWN])
            if len(incomplete_ids) > _MAX_IDS_SHOWN:
                examples += f" and {len(incomplete_ids) - _MAX_IDS_SHOWN} more"
            message = f"{len(incomplete_ids)} subjects have missing predictors: {examples}."
            if not self.part.impute:
                raise ValueError(f"{message} {advice}, or fit with --missing-predictors impute.")
            tell(f"{message} They get the training means.")
        return embed_new_subjects(self.embeddings, new)

    def intervals(
        self, options: IntervalOptions, *, by_default: bool
    ) -> tuple[HeldOutErrors | None, IntervalRule]:
        """Return the held-out errors if intervals are wanted, and the rule to make them by.

        With `by_default`, intervals are wanted wherever the model can give them.
        """
        errors = HeldOutErrors.from_metadata(self.metadata, self.outcomes)
        rule = IntervalRule(options.interval or 0.9, options.new_group, options.interval_width)
        if options.interval and errors is None:
            reason = "holds no held-out residuals. Fit it with --outer-cv above 0, and unweighted"
            if is_classifier(self.fitted):
                reason = "has classes, whose probabilities say how sure it is"
            raise ValueError(f"--interval cannot be given: the model in {self.path} {reason}.")
        if errors is not None and (options.interval or by_default):
            if options.new_group and "held_out" not in self.metadata:
                raise ValueError(
                    f"--new-group needs the errors at each site, which {self.path} is too old to "
                    "hold. Fit the model again, with the sites as --groups."
                )
            return errors, rule
        reason = "the model gives no intervals" if by_default else "there is no --interval"
        if options.new_group:
            warn_of_idle("new_group", reason)
        if options.interval_width != "constant":
            warn_of_idle("interval_width", reason)
        return None, rule


def columns_by_source(new: NewSubjects) -> dict[str, np.ndarray]:
    """Return the column numbers of each source of predictors, by its name."""
    if len(new.sources) == 1:
        return {"all": np.arange(new.X.shape[1])}
    return {each.name: np.flatnonzero(new.source_of == k) for k, each in enumerate(new.records)}
