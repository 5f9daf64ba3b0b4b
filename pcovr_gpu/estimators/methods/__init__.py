"""The kinds of `Method`: the three component models, wrappers around those, and other code.

A `Method` is the object that does an estimator's fitting. The component models are the published,
the classical and the compact one. Their mathematics is in `solver/models/`, in files of the same
names. Here they say what memory they need, what they record, and how a report describes them.
"""

from pcovr_gpu.estimators.methods.after_steps import AfterSteps
from pcovr_gpu.estimators.methods.calibrated import Calibrated
from pcovr_gpu.estimators.methods.classical import Classical
from pcovr_gpu.estimators.methods.compact import USUAL_MOST_COMPONENTS, Compact
from pcovr_gpu.estimators.methods.crossed import CrossedCompact
from pcovr_gpu.estimators.methods.each_outcome import EachOutcome
from pcovr_gpu.estimators.methods.foreign import Foreign, take_rows
from pcovr_gpu.estimators.methods.own_code import OwnCode
from pcovr_gpu.estimators.methods.published import Published
from pcovr_gpu.estimators.methods.stacked import Stacked
from pcovr_gpu.estimators.methods.wording import shown
