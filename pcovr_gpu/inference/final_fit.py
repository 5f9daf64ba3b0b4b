"""The model of all rows, which resampling starts from."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from pcovr_gpu.estimators import parameters
from pcovr_gpu.estimators.base import ComponentModel
from pcovr_gpu.estimators.embedding import split_embedding
from pcovr_gpu.estimators.screening import warn_of_constant_folds
from pcovr_gpu.inference.runner import call_once
from pcovr_gpu.inference.study import Study


def require_joint_model(model: Any) -> None:
    if not isinstance(split_embedding(model)[1], ComponentModel):
        parameters.refuse("model", "one of this library's, other than IndividualModels", model)


def fit_to_all_rows(study: Study, client: Any = None) -> Any:
    folds = study.inner_folds(np.arange(len(study.Y)))
    warn_of_constant_folds(study.data.y, [fold.train for each in folds for fold in each])
    return call_once(client, fit_study, study)


def fit_study(study: Study) -> Any:
    model = clone(study.model)
    if getattr(model, "random_state", 0) is None:
        model.random_state = study.seed
    y = replace(study.data.y, names=np.array(study.output_names, dtype=object))
    return model._fit_checked(replace(study.placed, y=y), study.groups)
