"""Check that a model and its results describe the columns of a data set, in the same order."""

from collections.abc import Mapping, Sequence
from typing import Any

from pcovr_gpu.estimators import outcome_models, split_embeddings, target_names
from pcovr_gpu.io import Dataset


def require_same_order(
    data: Dataset, outcomes: list[str], model: Any, results: Mapping[str, Any]
) -> None:
    """Refuse a `model` or one of the `results` that has the columns of `data` in another order.

    The report takes its names from `data` by position, so it would mislabel their figures.
    `outcomes` are the names of the data's outcomes, and `results` are keyed by the argument of
    `Analysis` that holds each.
    """
    for argument, result in results.items():
        _require_order(argument, getattr(result, "targets", None), outcomes)
    if model is None:
        return
    embeddings, estimator = split_embeddings(model)
    _require_order("model", target_names(estimator), outcomes)
    # Only the step that received the predictors knows their names.
    first_step = embeddings[0] if embeddings else outcome_models(estimator)[0]
    _require_order("model", getattr(first_step, "feature_names_in_", None), data.features)


def _require_order(argument: str, names: Sequence[str] | None, expected: list[str]) -> None:
    """Raise if `names` are those `expected`, but in another order."""
    if names is None or sorted(names) != sorted(expected):
        return
    for name, name_in_data in zip(names, expected, strict=True):
        if name != name_in_data:
            raise ValueError(
                f"{argument} has {name!r} where data has {name_in_data!r}. Give both their "
                "columns in one order."
            )
