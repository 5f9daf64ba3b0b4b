"""`pcovr evaluate`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pcovr_gpu import inference
from pcovr_gpu.cli.commands.results import keeping_finished, output_folder, print_gist
from pcovr_gpu.cli.options.inference import InferenceOptions
from pcovr_gpu.cli.options.inputs import StudyOptions
from pcovr_gpu.cli.options.model import ModelOptions
from pcovr_gpu.cli.options.output import OutputOptions
from pcovr_gpu.cli.terminal import collected_warnings
from pcovr_gpu.cli.translate import (
    Design,
    check_device,
    check_options,
    embed_study,
    load_study,
    make_estimator,
    reading_options,
    ridge_baseline,
)
from pcovr_gpu.estimators import CompactBase
from pcovr_gpu.inference.design import make_scheme, make_study
from pcovr_gpu.inference.running import call_once
from pcovr_gpu.inference.structure import curves_of_study, fit_to_all_rows
from pcovr_gpu.io import Dataset
from pcovr_gpu.report import Analysis


def run(
    study: StudyOptions, output: OutputOptions, wanted: InferenceOptions, model: ModelOptions
) -> None:
    for option, count in (("bootstrap", wanted.n_resamples), ("split-half", wanted.split_half)):
        if count and model.individual:
            raise ValueError(
                f"--{option} does not go with --individual. Run it for one outcome at a time."
            )
    if wanted.n_resamples == 1:
        raise ValueError("--bootstrap needs at least 2 resamples.")
    check_options(model)
    design = Design(
        wanted.outer_cv,
        wanted.repeats,
        model.random_state,
        study.groups,
        study.deconfound,
        study.by,
    )
    with (
        output_folder(output) as folder,
        collected_warnings() as warned,
        _cluster(wanted.scheduler) as client,
    ):
        if client is None:
            check_device(model)
        data = warned.data = load_study(study, model, [wanted.exchange_blocks])
        data, embedding = embed_study(data, study, model, is_local=client is None)
        estimator = make_estimator(model, data, impute=study.missing_predictors == "impute")
        with keeping_finished(output.out, reading_options(study)) as finished:
            for analysis in _Run(data, estimator, design, wanted, client, not output.quiet).steps():
                sentences = design.sentences(analysis) + _exchange_sentences(
                    analysis, wanted, study
                )
                finished.analysis = replace(
                    analysis, warnings=warned.messages, design=sentences, embedding=embedding
                )
            finished.write(folder)
    print_gist(finished.analysis, output.out)


@dataclass(frozen=True, eq=False)
class _Run:
    data: Dataset
    model: Any
    design: Design
    wanted: InferenceOptions
    client: Any
    progress: bool

    def steps(self) -> Iterator[Analysis]:
        """The analysis so far, after each step. What can fail early comes first."""
        wanted = self.wanted
        if wanted.calibration and self.data.has_classes:
            raise ValueError("--calibration judges R², so it does not go with classes.")
        study = make_study(self.model, **self.design.study_arguments(self.data))
        if wanted.n_permutations:
            make_scheme(study, wanted.n_permutations, given=None, **self._exchange)
        found = Analysis(
            self.data,
            fit_to_all_rows(study, self.client),
            groups=study.groups,
            labels=self.design.labels(self.data),
            confidence=wanted.confidence,
        )
        evaluation = inference.evaluate(self.model, **self._nested("evaluation"))
        yield (found := replace(found, evaluation=evaluation))
        further: dict[str, tuple[Any, Callable[[], Any]]] = {
            "curves": (
                isinstance(study.core, CompactBase),
                partial(call_once, self.client, curves_of_study, study),
            ),
            "bootstrap": (wanted.n_resamples, self._bootstrap),
            "permutation": (wanted.n_permutations, self._permutation),
            "pattern_test": (wanted.n_permutations, self._patterns),
            "reliability": (wanted.split_half, self._split_half),
            "comparison": (wanted.baseline, partial(self._comparison, evaluation)),
            "replication": (wanted.calibration, self._replication),
        }
        for name, (is_wanted, step) in further.items():
            if is_wanted:
                yield (found := replace(found, **{name: step()}))

    def _comparison(self, evaluation: inference.Evaluation) -> pd.DataFrame:
        ridge = inference.evaluate(ridge_baseline(self.data), **self._nested("baseline"))
        table = inference.compare(evaluation, ridge)
        metric = "auc" if self.data.has_classes else "r2"
        table.insert(1, f"baseline_{metric}", getattr(ridge, metric))
        return table

    def _replication(self) -> pd.DataFrame:
        options: dict[str, Any] = {
            "calibration": self.wanted.calibration,
            "cv": self.design.outer_cv,
        }
        return inference.calibrate_and_validate(self.model, **options, **self._common)

    def _permutation(self) -> inference.PermutationTest:
        options = self._nested("permutation") | self._exchange
        return inference.permutation_test(
            self.model, n_permutations=self.wanted.n_permutations, **options
        )

    def _patterns(self) -> inference.PatternTest:
        options = self.design.study_arguments(self.data) | self._exchange
        return inference.pattern_test(
            self.model,
            feature_sets=self.data.network_pairs,
            n_permutations=self.wanted.n_permutations,
            client=self.client,
            **options,
        )

    def _split_half(self) -> inference.Reliability:
        options: dict[str, Any] = self._common | {"checkpoint": self._checkpoint("split-half")}
        return inference.split_half(self.model, n_splits=self.wanted.split_half, **options)

    def _bootstrap(self) -> inference.Bootstrap:
        return inference.bootstrap(
            self.model,
            n_resamples=self.wanted.n_resamples,
            confidence=self.wanted.confidence,
            method=self.wanted.resampling,
            checkpoint=self._checkpoint("bootstrap"),
            **self._common,
        )

    @property
    def _common(self) -> dict[str, Any]:
        running = {"client": self.client, "progress": self.progress}
        return self.design.study_arguments(self.data) | running

    @property
    def _exchange(self) -> dict[str, Any]:
        blocks = self.data.labels.get(self.wanted.exchange_blocks)
        return {"blocks": blocks, "exchange": self.wanted.exchange}

    def _nested(self, stage: str) -> dict[str, Any]:
        folds = {"cv": self.design.outer_cv, "repeats": self.design.repeats}
        return self._common | folds | {"checkpoint": self._checkpoint(stage)}

    def _checkpoint(self, stage: str) -> Path | None:
        if (folder := self.wanted.checkpoint) is None:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{stage}.npz"


def _exchange_sentences(
    analysis: Analysis, wanted: InferenceOptions, study: StudyOptions
) -> list[str]:
    sentences, groups, blocks = [], study.groups, wanted.exchange_blocks or study.groups
    if analysis.permutation and blocks:
        manner = {
            "within": f"subjects with the same {blocks}",
            "whole": f"whole blocks of {blocks}, of equal size",
            "both": f"subjects with the same {blocks}, and whole such blocks of equal size",
        }[wanted.exchange or ("within" if wanted.exchange_blocks else "both")]
        sentences.append(f"Permutations exchanged {manner}.")
    if analysis.bootstrap and groups:
        sentences.append(f"Subjects with the same {groups} were resampled together.")
    return sentences


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError(
            "--scheduler needs Dask. Install pcovr-gpu with the extra 'dask'."
        ) from error
    with Client(address, set_as_default=False) as client:
        yield client
