"""What ties the checkpoint of any analysis to its study."""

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
    study: Study

    @abstractmethod
    def identity(self) -> tuple[Any, ...]:
        """What decides the result, beyond the study."""

    @abstractmethod
    def is_as_in_format_1(self) -> bool:
        """Whether a checkpoint of that format holds what this job would compute."""

    def digests(self) -> dict[str, str]:
        study, data = self.study, self.study.data
        confounds = None if data.confounds is None else data.confounds.values
        settings = study.model, study.deconfound, study.seed, self.n_tasks, self.identity()
        names = column_names(data.given) if study.method.traits.runs_other_code else None
        return {
            "data": fingerprint(data.X, study.Y, data.groups, confounds),
            "settings": fingerprint(self.title, *settings),
            "code in its model": fingerprint(study.model, deep=True),
            "names of columns": fingerprint(names),  # by which other code may pick them
        }

    def is_as_stored(self, version: int, digests: dict[str, str]) -> bool:
        if version == 1 and not self.is_as_in_format_1():
            return False
        return "code in its model" in digests or self.is_as_without_code_digest()

    def is_as_without_code_digest(self) -> bool:
        """Such checkpoints cannot tell two functions apart.

        They also took a subclass or a pipeline for another library's model, which got no groups
        and no confounds.
        """
        study, data = self.study, self.study.data
        was_foreign = study.method.core is not None and not is_plain(study.model)
        if was_foreign and (data.groups is not None or data.confounds is not None):
            return False
        return is_plain(study.model) or fingerprint(study.model, deep=True) == fingerprint(
            study.model
        )

    @property
    def calibrates_many_classes(self) -> bool:
        """Such checkpoints also hold the results of one slope for all classes."""
        return (
            self.study.classes is not None
            and self.study.Y.shape[1] > 1
            and bool(self.study.method.core)
        )

    def tunes_as_in_format_1(self, trains: Iterable[np.ndarray]) -> bool:
        """That format had no confounds in inner folds, and counted folds of all sizes alike."""
        data, methods = self.study.data, component_methods(self.study.model)
        try:
            searches = [f for t in trains for m in methods for f in m.inner_folds(data.within(t))]
        except ValueError:  # the estimator sits in another search, so its folds are not known
            return False
        if searches and data.confounds and not self.study.method.traits.runs_other_code:
            return False
        return all(FoldWeights.of(folds, np.ones(len(self.study.Y))).is_plain for folds in searches)
