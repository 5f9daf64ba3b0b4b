"""The components that were found together, and so are shown together.

A stack is a weighted sum of models, one for each block of predictors.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pcovr_gpu.estimators.engine import Part
from pcovr_gpu.extend import Regressor


@dataclass(frozen=True, eq=False)
class ComponentSet:
    """The components of one fit: of a whole model, of one outcome, or of one block of a stack."""

    model: Any  # The fitted estimator that found these components.
    part: Part  # That estimator's fitted values.
    targets: list[str]  # The names of what the components predict.
    columns: np.ndarray  # The positions in X of the predictors that they are made of.
    outcome: str | None = None  # The outcome's name, if each outcome has its own set.
    block: str | None = None  # The name of the block of predictors, if each block has its own set.

    @property
    def names(self) -> list[str]:
        """The components' names in tables, such as "component 1" or "age: component 1"."""
        owner = self.outcome or self.block
        prefix = f"{owner}: " if owner else ""
        return [f"{prefix}component {r + 1}" for r in range(self.part.n_formed)]


def component_sets_of(
    model: Any, part: Part, targets: list[str], is_per_outcome: bool
) -> Iterator[ComponentSet]:
    """Yield a fitted model's only set of components, or a set for each block if it is a stack.

    `is_per_outcome` says that this model is one of several, which each predict a single outcome.
    """
    while isinstance(model, Regressor):  # The components are those of a user's inner model.
        model = model.estimator_
    stacking = part.stacking
    if stacking is None:
        outcome = targets[0] if is_per_outcome else None
        yield ComponentSet(model, part, targets, np.arange(part.n_features_in), outcome)
        return
    for k, (name, member) in enumerate(zip(stacking.names, stacking.members, strict=True)):
        # In a stack of classifiers, the stack's calibration turns predictions into log-odds.
        block_part = replace(member, calibration=part.calibration)
        columns = np.flatnonzero(stacking.of_column == k)
        yield ComponentSet(model.estimators_[k], block_part, targets, columns, block=name)


def count_in_words(part: Part) -> str:
    """Write the number of components, such as "4", or "about 412 (SE 9)" for an estimate."""
    if (error := part.choice.n_components_error) is None:
        return str(part.n_components)
    return f"about {part.n_components} (SE {math.ceil(error)})"
