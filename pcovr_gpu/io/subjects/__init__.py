"""Who each row is: IDs, the roles of columns, and the pairing of rows."""

from pcovr_gpu.io.subjects.ids import Labels, match_labels, repeated_labels
from pcovr_gpu.io.subjects.pairing import Pairing, pair_rows, require_sound
from pcovr_gpu.io.subjects.phenotypes import (
    Phenotypes,
    category_labels,
    finite_numbers,
    read_phenotypes,
)
from pcovr_gpu.io.subjects.roles import choose_measures, id_candidates

__all__ = [
    "Labels",
    "Pairing",
    "Phenotypes",
    "category_labels",
    "choose_measures",
    "finite_numbers",
    "id_candidates",
    "match_labels",
    "pair_rows",
    "read_phenotypes",
    "repeated_labels",
    "require_sound",
]
