"""How a command splits and adjusts the subjects, as arguments and in words.

A pack is a folder from `pcovr pack`, from which workers can read X themselves. A fit either
factorises X exactly, or iterates, which needs less memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from shlex import quote
from typing import Any

from pcovr_gpu.cli.options import InferenceOptions, ModelOptions, StudyOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.comma_lists import split_list
from pcovr_gpu.estimators import method_of
from pcovr_gpu.estimators.checks import check_positive, looks_like_controls
from pcovr_gpu.estimators.engine import can_factorise
from pcovr_gpu.inference.design import Study, make_study
from pcovr_gpu.inference.running import Runner
from pcovr_gpu.io import Dataset, Pack
from pcovr_gpu.io.tables import Columns
from pcovr_gpu.report import MIN_ROWS_PER_SITE, Analysis
from pcovr_gpu.solver.routes import notice_of_iterating

_LONG_JOB = 1.5e12  # This many multiplications take about a minute on two cores.
_SEVERALFOLD = 2.5  # A smaller gain in speed is not worth a suggestion.
_NOTE_IF_X_IS_SPREAD = "Each worker reads and holds its own part of X, for the iterative route."
_NOTE_IF_X_IS_WHOLE = (
    "The workers share the folds and the resamples, and each holds all of X. One fit is spread "
    "over them if --x is a pack, and either X is too large to factorise or you give --method "
    "compact and --solver iterative."
)


@dataclass(frozen=True)
class Design:
    """The options that say how subjects are split into folds, permuted and adjusted."""

    wanted: InferenceOptions
    seed: int = 0
    groups: str | None = None
    deconfound: str = "both"
    by: str | None = None
    curved: tuple[str, ...] = ()
    positive: str | None = None
    has_default_model: bool = False  # whether the user left the choice of the method to us

    @classmethod
    def of(cls, wanted: InferenceOptions, model: ModelOptions, files: StudyOptions) -> "Design":
        curved = tuple(split_list(files.curved))
        return cls(
            wanted,
            model.random_state,
            files.groups,
            files.deconfound,
            files.by,
            curved,
            files.positive,
            has_default_model=model.method is None and not model.stack,
        )

    def study(self, model: Any, data: Dataset, runner: Runner) -> Study:
        """Join the model with its checked data for inference, and print how the fit will run."""
        design = data.labels.get(self.groups), data.confounds, self.deconfound, self.seed
        curved = self._curved_among(data)
        pack = _readable_pack(data) if runner.client is not None else None
        is_spread = pack is not None and self._spreads(model, data, runner)
        X = pack.as_dask_array() if pack and is_spread else data.X
        study = make_study(
            model,
            X,
            data.Y,
            *design,
            runner,
            sample_weight=data.weights,
            curved=curved,
            persons=data.persons,
        )
        study.open_x = pack.open if pack and not is_spread else None
        if runner.client is not None:
            tell(_NOTE_IF_X_IS_SPREAD if is_spread else _NOTE_IF_X_IS_WHOLE)
        classes = study.classes
        if self.pos_label(study) is None and classes is not None and looks_like_controls(classes):
            tell(
                f"Sensitivity, the ROC curve and all signs refer to {classes[1]}, which looks like "
                f"a control group. For {classes[0]}, add --positive {quote(str(classes[0]))}."
            )
        if runner.client is None:  # On a cluster, only the workers know their memory.
            self._tell_of_route(study)
        return study

    def _spreads(self, model: Any, data: Dataset, runner: Runner) -> bool:
        """Whether one fit is spread over the workers, each with its own rows of X.

        A spread fit iterates. So a fit is spread only if it would iterate on a single device too,
        which keeps the results the same.
        """
        method = method_of(model)
        if not method.takes_chunks or self.wanted.baseline:
            return False
        assert method.core is not None
        options = method.core.options
        is_asked_to_iterate = options.solver == "iterative" and method.core.iterates_to_the_end
        if is_asked_to_iterate and not self.wanted.n_permutations:
            return True
        return not runner.call(can_factorise, options, (*data.X.shape, data.Y.shape[1]))

    def _tell_of_route(self, study: Study) -> None:
        """Say if the fit must iterate for lack of memory, or would be much faster if it did."""
        if (preview := study.preview()) is None or study.options.solver != "auto":
            return
        planner, plan = preview
        # An outer fold has fewer rows, and costs about half as much as the fit of all rows.
        multiplications = planner.work_to_factorise * (1 + self.wanted.outer_cv / 2)
        is_worth_iterating = multiplications > _LONG_JOB and planner.speed_up >= _SEVERALFOLD
        if plan.cannot_factorise:
            assert study.method.core is not None  # Only a model with a `core` has a plan.
            tell(notice_of_iterating(could_leave_one_out=study.method.core.uses_one_basis))
        elif is_worth_iterating and not self.wanted.n_permutations:
            tell(f"--solver iterative should make this about {planner.speed_up:.0f} times faster.")

    def _curved_among(self, data: Dataset) -> list[str]:
        """Name the confounds that `--curved` picks, which are removed as curves and not lines."""
        columns = Columns(data.table_columns, "The table")
        return [data.table_columns[j] for j in columns.select(self.curved)]

    def pos_label(self, study: Study) -> Any:
        """The class that `--positive` names, or None if it was not given."""
        return check_positive(self.positive, study.classes, "--positive")

    def described(self, analysis: Analysis) -> Analysis:
        """Add to `analysis` the sentences on its design, for the methods paragraph."""
        return replace(analysis, design=list(self._sentences(analysis)))

    def _sentences(self, analysis: Analysis) -> Iterator[str]:
        """Sentences on the folds, permutations and resamples that the analysis used."""
        wanted, is_evaluated = self.wanted, analysis.evaluation is not None
        if is_evaluated:
            kind = "nested cross-validation" if analysis.is_tuned else "cross-validation"
            repeated = f", repeated {wanted.repeats} times" if wanted.repeats > 1 else ""
            tuning = "with tuning confined to each training set, " if analysis.is_tuned else ""
            yield (
                f"Accuracy was measured by {wanted.outer_cv}-fold {kind}{repeated} (seed "
                f"{self.seed}), {tuning}from the held-out predictions"
                f"{'' if analysis.is_classifier else ' of all folds taken together'}."
            )
        if self.groups and (is_evaluated or analysis.is_tuned):
            yield f"Subjects with the same {self.groups} shared a fold in every split."
        if analysis.n_persons and (is_evaluated or analysis.is_tuned):
            yield "All scans of a person shared a fold in every split."
        if analysis.bootstrap and (self.groups or analysis.n_persons):
            units = f"Subjects with the same {self.groups}" if self.groups else "A person's scans"
            yield f"{units} were resampled together."


def labels_for_accuracy(data: Dataset, by: str | None, groups: str | None) -> Any:
    """The column by which to break the accuracy down: `--by`, or else groups that are large."""
    if by or not groups:
        return data.labels.get(by)
    column = data.labels[groups]
    return column if column.nunique() * MIN_ROWS_PER_SITE <= len(column) else None


def _readable_pack(data: Dataset) -> Pack | None:
    """Return the pack that holds exactly `data.X`, so that workers can read it, or else None."""
    pack = data.packs.get(0) if data.source_of is None else None
    return None if pack is None or pack.rows is None else pack
