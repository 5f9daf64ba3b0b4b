"""The model of all rows, which resampling starts from."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from pcovr_gpu.estimators import ComponentModel, split_embedding
from pcovr_gpu.estimators.checks import parameters, warn_of_constant_folds
from pcovr_gpu.inference.design import Study
from pcovr_gpu.inference.running import call_once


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
