"""Classical Principal Covariate Regression, with no penalty."""

from dataclasses import KW_ONLY
from typing import Any

from pcovr_gpu.estimators.base import BasePCovR, with_init
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.estimators.engine import Method, Options
from pcovr_gpu.estimators.methods import Counted
from pcovr_gpu.solver.tune import CountSearch


@with_init
class PCovR(BasePCovR):
    """Principal Covariate Regression as de Jong and Kiers defined it, and as R's PCovR fits it.

    Parameters
    ----------
    n_components : None, int, list of int or "cv", default None
        None applies the scree test; a list or "cv" is searched by cross-validation. A number
        above the rank of the data gives as many components as there are. The scree test and "cv"
        go up to `max_components`, or else to a third of the predictors, and "cv" to 100 at most.
    $searched_alpha $tuning_cv $fold_seed $fit_progress $shared_parameters

    Attributes
    ----------
    $shared_attributes
    alphas_, counts_ : array (alphas,), list
        What was tried. These and the losses exist only after cross-validation.
    cv_surface_, cv_losses_ : array (alphas, folds, counts), (folds, counts)
        The held-out RMSE of the standardised outcomes: all of it, and at the chosen alpha.

    Examples
    --------
    >>> from pcovr_gpu.simulate import gaussian_study
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> PCovR(rotation="varimax").fit(study.X, study.Y).x_loadings_.shape
    (25, 4)
    """

    n_components: Any = None
    alpha: Any = "ml"
    _: KW_ONLY
    cv: Any = 10
    random_state: Any = 0
    progress: bool = False

    def _method(self) -> Method:
        counts = "scree" if self.n_components is None else self.n_components
        if not (self.n_components is None or parameters.is_word(counts, "cv")):
            counts = parameters.counts(counts, "None, 'cv'")
        alphas = parameters.searched_alphas(self.alpha)
        return Counted(Options.of(self), CountSearch(counts, alphas, self._most_components))  # type: ignore[arg-type]
