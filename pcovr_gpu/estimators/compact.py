"""The compact model: ridge regression's accuracy from a handful of components."""

from dataclasses import KW_ONLY
from typing import Any

from pcovr_gpu.estimators.base import BasePCovR, ComponentModel, with_init
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Method, Options
from pcovr_gpu.estimators.methods import Compact
from pcovr_gpu.solver.tune import COMPACT_RIDGES, CompactSearch


@with_init
class CompactBase(ComponentModel):
    """What the compact regressor and the classifier share."""

    n_components: Any = "auto"
    alpha: float = 0.5
    _: KW_ONLY
    ridge: Any = "cv"
    ridge_per_outcome: bool = False
    cv: Any = None
    random_state: Any = 0

    def _compact(self, *, takes_gaps: bool = False) -> Compact:
        ridges = parameters.searched("ridge", self.ridge, COMPACT_RIDGES)[::-1]
        if ridges[-1] == 0:
            parameters.refuse("ridge", "'cv', or one or more numbers above 0", self.ridge)
        is_open = parameters.is_word(self.n_components, "auto", "cv")
        search = CompactSearch(
            () if is_open else parameters.counts(self.n_components, "'auto', 'cv'"),
            parameters.number("alpha", self.alpha, "a number in [0, 1]", most=1),
            ridges,
            parameters.flag("ridge_per_outcome", self.ridge_per_outcome),
            is_frugal=parameters.is_word(self.n_components, "auto"),
        )
        return Compact(
            Options.of(self),
            search,
            takes_gaps,
            self._most_components,
            has_built_in_ridges=parameters.is_word(self.ridge, "cv"),
        )


@with_init
class CompactPCovR(CompactBase, BasePCovR):
    """Principal Covariate Regression with a ridge term and few components, from one factorisation.

    This model is pcovr_gpu's own, not the published method. A ridge term does all the shrinking,
    so its predictions are close to those of ridge regression by construction. It equals
    ``PcovRnnp(0, alpha, ridge=ridge_, max_components=n_components_)``.

    Parameters
    ----------
    $compact_counts $partial_outcomes $compact_ridge $fold_seed $shared_parameters

    Attributes
    ----------
    $shared_attributes $compact_attributes

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 300, 2, vaf=0.5)
    >>> CompactPCovR().fit(study.X, study.Y).n_components_
    6
    """

    _: KW_ONLY
    partial_outcomes: bool = False

    def _method(self) -> Method:
        return self._compact(takes_gaps=parameters.flag("partial_outcomes", self.partial_outcomes))
