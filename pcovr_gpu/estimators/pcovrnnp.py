"""Principal Covariate Regression with a nuclear norm penalty, at a given lam."""

from dataclasses import KW_ONLY
from typing import Any

from pcovr_gpu.estimators.base import BasePCovR, with_init
from pcovr_gpu.estimators.checks import labelled_as_pandas, parameters
from pcovr_gpu.estimators.engine import Method, Options
from pcovr_gpu.estimators.methods import Penalised
from pcovr_gpu.estimators.path import FittedPath, fitted_path
from pcovr_gpu.solver.tune import Alphas, PenaltySearch


@with_init
class PcovRnnp(BasePCovR):
    """A few components that summarise X and predict y; the penalty `lam` decides how many.

    The method is from "Principal Covariate Regression with Nuclear Norm Penalty" by Liu, Verbeij,
    Weeda and de Rooij. `PcovRnnpCV` chooses `lam` by cross-validation.

    Parameters
    ----------
    lam : float, or one for each outcome, default 0.01
        Components with a singular value above `lam` are kept, and shrunk. All lie in [0, 1].
    alpha : "ml" or float in [0, 1], default "ml"
        The weight of summarising X: 0 is reduced-rank regression and 1 is PCA. "ml" estimates it.
    ridge : float, default 0
        A ridge term, relative to the mean non-zero eigenvalue of X'X. Needed when N is near P.
    adaptive : float, default 0
        Shrinks strong components less. 2 selects their number well.
    $shared_parameters

    Attributes
    ----------
    $shared_attributes $penalties

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> PcovRnnp(lam=0.15).fit(study.X, study.Y).n_components_
    4
    """

    lam: Any = 0.01
    alpha: float | str = "ml"
    _: KW_ONLY
    ridge: float = 0.0
    adaptive: float = 0.0

    def path(self, lams: Any) -> FittedPath:
        """Give the model at other penalties, without refitting.

        Parameters
        ----------
        lams : float or array (L,)
            The penalties.

        Returns
        -------
        $path
        """
        return fitted_path(self, lams)

    def _method(self) -> Method:
        given = labelled_as_pandas(self.lam)
        lams = parameters.numbers("lam", given, "a number >= 0, or one for each outcome")
        searching = " (PcovRnnpCV searches over several)"
        alphas: Alphas = "ml"
        if not parameters.is_word(self.alpha, "ml"):
            allowed = f"'ml' or a number in [0, 1]{searching}"
            alphas = (parameters.number("alpha", self.alpha, allowed, 1),)
        search = PenaltySearch(
            lams,
            alphas,
            ridges=(parameters.number("ridge", self.ridge, f"a number >= 0{searching}"),),
            adaptives=(parameters.number("adaptive", self.adaptive, f"a number >= 0{searching}"),),
            max_components=self._most_components,
            lam_per_outcome=len(lams) > 1,
        )
        names = tuple(given.index) if hasattr(given, "iloc") and len(lams) > 1 else None
        return Penalised(Options.of(self), search, lam_names=names)
