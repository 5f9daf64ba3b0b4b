"""Warn where the data suggest repeated scans that were declared only as groups, or not at all.

Groups may be persons, families or sites. Permutations shuffle the rows within a group, which suits
a family or a site, but not the scans of one person.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats

from pcovr_gpu.estimators.checks import TrainingData
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.inference.design.persons import places_within
from pcovr_gpu.inference.design.scheme import Scheme

# Larger groups are sites, whose rows are often sorted by an outcome without any harm.
_MOST_SCANS_ON_AVERAGE = 10
_MIN_GROUPS = 8  # Fewer cannot show an effect of the order.
_SIGNIFICANCE_LEVEL = 0.01  # of the tests of all outcomes together
_NEGLIGIBLE_SHARE = 1e-9  # of an outcome's SD. A smaller difference within groups is rounding.


def warn_of_order_effects(data: TrainingData, outcomes: Sequence[str], group_name: str) -> None:
    """Warn if an outcome changes systematically from one row of a group to the next."""
    groups = data.groups
    if groups is None or len(groups) > _MOST_SCANS_ON_AVERAGE * (groups.max() + 1):
        return
    places = places_within(groups)
    # A steady rise and a step after the first visit are the usual kinds of drift.
    shapes = places, np.minimum(places, 1)
    Y = data.y.values - data.effect(data.y.values)
    for name, y in zip(outcomes, Y.T, strict=True):
        least_p = min(_p_of_drift(y, shape, groups) for shape in shapes)
        if least_p <= _SIGNIFICANCE_LEVEL / (len(shapes) * len(outcomes)):
            warn_user(
                f"Within each {group_name}, {name!r} differs systematically between the first row "
                "and the later ones, as it would between a person's visits. Permutations shuffle "
                "the rows of a group, so a drift in the predictors can pass for a finding. If the "
                "groups are persons, pass them as persons= (--session). Otherwise swap the groups "
                "whole (exchange='whole', --exchange whole)."
            )
            return


def _p_of_drift(y: np.ndarray, shape: np.ndarray, groups: np.ndarray) -> float:
    """Return the p-value of `y` (N,) following `shape` (N,) within groups. Each counts once."""
    table = pd.DataFrame({"y": y, "shape": shape, "group": groups}).dropna()
    centred = table[["y", "shape"]] - table.groupby("group")[["y", "shape"]].transform("mean")
    products = (centred["y"] * centred["shape"]).groupby(table["group"]).sum().to_numpy()
    products = products[np.abs(products) > _NEGLIGIBLE_SHARE * table["y"].std()]
    if len(products) < _MIN_GROUPS:
        return 1.0
    # Shuffling within a group makes either sign equally likely, which gives this variance.
    return float(2 * scipy.stats.norm.sf(abs(products.sum()) / np.linalg.norm(products)))


def warn_of_split_copies(scheme: Scheme, data: TrainingData, copies: Sequence[np.ndarray]) -> None:
    """Warn if sets of nearly equal rows, the `copies`, are shuffled among others of their group.

    A set that spans several groups is skipped, since the check of the data has warned of it.
    """
    groups = data.groups
    if groups is None or (scheme.exchange == "whole" and scheme.level == "groups"):
        return
    sizes = np.bincount(groups)
    n_split = sum(
        not np.ptp(groups[rows]) and len(rows) < sizes[groups[rows[0]]] for rows in copies
    )
    if n_split:
        warn_user(
            f"In {n_split:,} {'case' if n_split == 1 else 'cases'}, some rows of one group are far "
            "more alike than the others, as the scans of one person are. Permutations separate "
            "them, which makes p-values too small. Say whose scan each row is, with persons= "
            "(--session), and keep the groups as they are."
        )
