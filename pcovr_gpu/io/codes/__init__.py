"""Point out missing-value codes that were not declared, and declared ones that hit real values."""

from pcovr_gpu.io.codes.erased import (
    warn_of_erased_edges,
    warn_of_erased_values,
    warn_of_values_rounded_to_codes,
)
from pcovr_gpu.io.codes.undeclared import warn_of_codes
