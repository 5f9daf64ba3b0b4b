"""What is done to each value of X before it enters a product, written against the Array API."""

from dataclasses import dataclass
from typing import Any, Literal

from pcovr_gpu.backend import Array, namespace
from pcovr_gpu.solver.primitives import keep_where


@dataclass(frozen=True, eq=False)
class Reading:
    """A transformation of X (N, P), value by value, into the type `dtype` of the products.

    Any `centre` is subtracted first, in its own type. The result is cast, and raised to the power
    `exponent`. Then `gaps` decides about NaN: "keep" leaves it, "zero" replaces it by 0, and "mark"
    replaces it by 1 and every other value by 0.
    """

    dtype: Any
    centre: Array | None = None  # (P,), in a type that holds the values of X exactly
    exponent: Literal[1, 2, 4] = 1
    gaps: Literal["keep", "zero", "mark"] = "keep"

    @property
    def changes_no_value(self) -> bool:
        """Whether this only casts X."""
        return self.centre is None and self.exponent == 1 and self.gaps == "keep"

    def of(self, block: Array, columns: slice) -> Array:
        """Transform `block`, which holds these `columns` of X. The result may be `block` itself.

        This is the reference for the compiled kernels, and what runs wherever they cannot.
        """
        xp = namespace(block)
        if self.gaps == "mark":
            return xp.astype(xp.isnan(block), self.dtype)
        values = block if self.centre is None else block - self.centre[columns]
        values = xp.astype(values, self.dtype, copy=False)
        if self.exponent > 1:
            values = values**self.exponent
        if self.gaps == "zero":
            values = keep_where(~xp.isnan(values), values)
        return values
