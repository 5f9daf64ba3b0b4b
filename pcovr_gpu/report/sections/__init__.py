"""The parts of the report. Each has its own tables, pictures, sentences and template."""

from pcovr_gpu.report.sections.accuracy import Accuracy
from pcovr_gpu.report.sections.coefficients import Coefficients
from pcovr_gpu.report.sections.components import ChosenComponents
from pcovr_gpu.report.sections.methods import Methods, exclusion_and_weight_sentences, versions
from pcovr_gpu.report.sections.overview import Overview, join_names
from pcovr_gpu.report.sections.patterns import Patterns
from pcovr_gpu.report.sections.permutation import Permutations
from pcovr_gpu.report.sections.reliability import SplitHalves
from pcovr_gpu.report.sections.sources import Sources
from pcovr_gpu.report.sections.stability import Intervals
from pcovr_gpu.report.sections.unusual import UnusualSubjects
