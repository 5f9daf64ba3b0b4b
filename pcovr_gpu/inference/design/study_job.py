"""The base of all jobs on a study: their checkpoint digests, and which old checkpoints are valid.

A digest is a hash of a job's data or settings, which ties a checkpoint to its run.

There are two generations of old checkpoints: those of format 1, and those that lack the digest of
the model's code. Some methods were corrected after each, so such a file is resumed only if the
corrections do not affect the job.
"""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from pcovr_gpu.estimators import component_methods, is_plain
from pcovr_gpu.estimators.checks import column_names
from pcovr_gpu.inference.design.study import Study
from pcovr_gpu.inference.running import Job, fingerprint
from pcovr_gpu.solver.tune import FoldWeights


class StudyJob(Job):
    """A job that analyses a `Study`."""

    study: Study

    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """Return what decides the result besides the study, such as the folds, for the digest."""

    @abstractmethod
    def can_resume_format_1(self) -> bool:
        """Say whether a checkpoint of format 1 holds what this job would compute."""

    def digests(self) -> dict[str, str]:
        study, data = self.study, self.study.data
        confounds = None if data.confounds is None else data.confounds.values
        settings = study.model, study.deconfound, study.seed, self.n_tasks, self.identity()
        # Column names matter only to code that is not ours, which may select columns by name.
        names = column_names(data.given) if study.method.traits.runs_other_code else None
        return {
            "data": fingerprint(data.X, study.Y, data.groups, confounds),
            "settings": fingerprint(self.title, *settings),
            "code in its model": fingerprint(study.model, deep=True),
            "names of columns": fingerprint(names),
        }

    def can_resume(self, version: int, digests: dict[str, str]) -> bool:
        if version == 1 and not self.can_resume_format_1():
            return False
        return "code in its model" in digests or self.can_resume_without_code_digest()

    def can_resume_without_code_digest(self) -> bool:
        """Say whether a checkpoint that has no digest of the model's code is valid for this job.

        Such a file cannot tell two user functions apart. Its release also treated a subclass or a
        pipeline of our estimators as another library's model, which got no groups or confounds.
        """
        study, data = self.study, self.study.data
        if is_plain(study.model):
            return True
        wraps_our_estimator = study.method.core is not None
        if wraps_our_estimator and (data.groups is not None or data.confounds is not None):
            return False
        # The two digests agree only if the model holds no code of the user's.
        return fingerprint(study.model, deep=True) == fingerprint(study.model)

    @property
    def calibrates_many_classes(self) -> bool:
        """Whether the model is our classifier, with more than two classes.

        Releases without the code digest calibrated its probabilities with one slope for all
        classes, so their results differ from ours.
        """
        return (
            self.study.classes is not None
            and self.study.Y.shape[1] > 1
            and bool(self.study.method.core)
        )

    def tunes_as_in_format_1(self, training_sets: Iterable[np.ndarray]) -> bool:
        """Say whether tuning on these sets of rows gives what it gave in checkpoints of format 1.

        That release removed no confounds in the inner folds, and weighted folds of all sizes alike.
        """
        data = self.study.data
        methods = component_methods(self.study.model)
        try:
            searches = [
                folds
                for rows in training_sets
                for method in methods
                for folds in method.inner_folds(data.within(rows))
            ]
        except ValueError:  # The estimator sits in another search, so its folds are not known.
            return False
        if searches and data.confounds and not self.study.method.traits.runs_other_code:
            return False
        return all(FoldWeights.of(folds, np.ones(len(self.study.Y))).is_plain for folds in searches)
