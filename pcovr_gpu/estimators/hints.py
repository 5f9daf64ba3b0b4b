"""The types of the estimators' parameters and attributes, as an editor shows them."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray


class SupportsShape(Protocol):
    """An array of any library, or a series or a data frame."""

    @property
    def shape(self) -> Any: ...


class Splitter(Protocol):
    """A cross-validator of scikit-learn, such as `GroupKFold`."""

    def split(self, *arguments: Any, **options: Any) -> Iterable[tuple[Any, Any]]: ...


class LibraryObject(Protocol):
    """An array library's own object for a device or a dtype, such as ``torch.float32``.

    Such objects have no attribute in common, so this protocol accepts any object.
    """


# An array that `fit` stores on an estimator. It is typed as NumPy's. If another backend computed
# it, it stays in that library and on its device, and code that is type-checked must cast it.
FittedArray: TypeAlias = NDArray[np.floating[Any]]

Numbers: TypeAlias = Sequence[float] | SupportsShape
Counts: TypeAlias = Sequence[int] | SupportsShape
# A number of shuffled folds, a splitter, or pairs of training rows and held-out rows.
Folds: TypeAlias = int | Splitter | Iterable[tuple[Any, Any]]
Seed: TypeAlias = int | np.random.RandomState | None
# Some columns of X: a slice, a mask, or their positions or names.
ColumnChoice: TypeAlias = slice | Sequence[int] | Sequence[str] | SupportsShape
# A label for each column of X, or the columns of each block under its name.
BlockChoice: TypeAlias = Sequence[Hashable] | Mapping[Any, ColumnChoice] | SupportsShape
# A weight for each block of predictors, in the blocks' order or by their names.
BlockWeights: TypeAlias = Numbers | Mapping[Any, float]

# The name of a criterion, or a target matrix to rotate the loadings toward.
Rotation: TypeAlias = (
    Literal["varimax", "quartimin", "promax"] | Sequence[Sequence[float]] | SupportsShape
)
# How much of a fitted model to store.
Keep: TypeAlias = Literal["auto", "path", "components", "coefficients"]
Solver: TypeAlias = Literal["auto", "gram", "svd", "truncated", "iterative"]
BackendName: TypeAlias = Literal["auto", "numpy", "cupy", "torch", "dpnp"]
Device: TypeAlias = str | int | LibraryObject
Precision: TypeAlias = Literal["float64", "float32"] | LibraryObject
# Whether confounds are removed from the predictors, from the outcomes, or from both.
Deconfound: TypeAlias = Literal["both", "x", "y"]
