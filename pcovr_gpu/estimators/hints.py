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
    """A device or a dtype as an array library has it, such as ``torch.float32``.

    Those share no attribute, so any object will do.
    """


# A fitted array. It is typed as NumPy's, which it is unless another backend computed it. Then it
# stays in that library and on its device, and code that is type-checked must cast it.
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
BlockWeights: TypeAlias = Numbers | Mapping[Any, float]

Rotation: TypeAlias = (
    Literal["varimax", "quartimin", "promax"] | Sequence[Sequence[float]] | SupportsShape
)
Keep: TypeAlias = Literal["auto", "path", "components", "coefficients"]
Solver: TypeAlias = Literal["auto", "gram", "svd", "truncated", "iterative"]
BackendName: TypeAlias = Literal["auto", "numpy", "cupy", "torch", "dpnp"]
Device: TypeAlias = str | int | LibraryObject
Precision: TypeAlias = Literal["float64", "float32"] | LibraryObject
Deconfound: TypeAlias = Literal["both", "x", "y"]
