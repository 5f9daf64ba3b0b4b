"""The held-out errors of a study, from which the intervals of new subjects are made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pcovr_gpu.backend import to_numpy
from pcovr_gpu.estimators.checks import as_dense, column_names, loaded_frame, places_by_name
from pcovr_gpu.inference.accuracy import Evaluation


class OutcomeErrors(NamedTuple):
    """The held-out results of one outcome, with the n rows of all repeats in one array."""

    residuals: np.ndarray  # (n,)
    predictions: np.ndarray | None  # (n,)
    groups: np.ndarray | None  # (n,)
    n_repeats: int  # Repeats smooth the quantiles, but do not count as more subjects.
    scans_per_person: float

    @property
    def n_subjects(self) -> int:
        return len(self.residuals) // self.n_repeats


@dataclass(frozen=True, eq=False)
class HeldOutErrors:
    """Held-out residuals, with their predictions and groups if those are known.

    Each array is (repeats, N, Q). Its rows may be in another order for each repeat and outcome.
    """

    residuals: np.ndarray
    predictions: np.ndarray | None = None  # with the effect of any confounds
    groups: np.ndarray | None = None
    scans_per_person: float = 1.0
    targets: Any = None  # the outcomes' names, if they have any

    @classmethod
    def of(cls, held_out: Any) -> "HeldOutErrors":
        """Take the errors from an `Evaluation`, or from bare residuals."""
        if isinstance(held_out, cls):
            return held_out
        if not isinstance(held_out, Evaluation):
            held_out = loaded_frame(as_dense(held_out))
            residuals = to_numpy(getattr(held_out, "residuals", held_out)).astype(np.float64)
            if residuals.ndim < 3:
                residuals = residuals.reshape(1, len(residuals), -1)
            targets = getattr(held_out, "targets", None) or column_names(held_out)
            return cls(residuals, targets=targets)
        residuals, groups, persons = held_out.residuals, held_out.groups, held_out.persons
        return cls(
            residuals,
            held_out.unadjusted_predictions,
            None if groups is None else np.broadcast_to(groups[:, None], residuals.shape),
            1.0 if persons is None else len(persons) / len(np.unique(persons)),
            held_out.targets,
        )

    def as_metadata(self) -> dict[str, Any]:
        """Return the entries for a model's file, sorted by residual so as to hide who is who."""
        order = np.argsort(self.residuals, axis=1)

        def in_order(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else np.take_along_axis(values, order, axis=1)

        return {
            "residuals": in_order(self.residuals),
            "held_out": {
                "predictions": in_order(self.predictions),
                "groups": in_order(self.groups),
                "scans_per_person": self.scans_per_person,
            },
        }

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, Any], targets: Any) -> "HeldOutErrors | None":
        """Read what `as_metadata` has stored, if anything. Older files have only the residuals."""
        if "residuals" not in metadata:
            return None
        return cls(metadata["residuals"], **metadata.get("held_out", {}), targets=targets)

    def places_of(self, names: Any, n_outcomes: int) -> np.ndarray:
        """Return the column of the errors for each outcome of a model, by `names` or position."""
        places = places_by_name(names, self.targets, "The model")
        if places is None and n_outcomes != self.residuals.shape[-1]:
            raise ValueError(
                f"The model has {n_outcomes} outcomes, but held_out has {self.residuals.shape[-1]}."
            )
        return np.arange(n_outcomes) if places is None else places

    def of_outcome(self, q: int) -> OutcomeErrors:
        """Select the rows that have outcome `q`."""
        is_known = ~np.isnan(self.residuals[..., q])
        predictions, groups = (
            None if values is None else values[..., q][is_known]
            for values in (self.predictions, self.groups)
        )
        residuals = self.residuals[..., q][is_known]
        return OutcomeErrors(residuals, predictions, groups, len(is_known), self.scans_per_person)
