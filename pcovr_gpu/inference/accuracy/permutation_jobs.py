"""The jobs that refit a model to permuted outcomes in every outer fold, for a permutation test."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

import numpy as np

from pcovr_gpu.backend import parse_bytes
from pcovr_gpu.estimators import is_plain
from pcovr_gpu.estimators.engine import Method, TrainingSet
from pcovr_gpu.estimators.methods import EachOutcome
from pcovr_gpu.inference.accuracy.metrics import CHANCE_AUC, ratio_or_nan, weighted_auc
from pcovr_gpu.inference.design import (
    OuterFolds,
    Scheme,
    Study,
    StudyJob,
)
from pcovr_gpu.inference.running import State
from pcovr_gpu.solver import slices

# Checkpoints count tasks, so these sizes are part of their format.
_PERMUTATIONS_PER_TASK = 64  # for our own models, which reuse one factorisation
_PERMUTATIONS_PER_SLOW_TASK = 8  # for other code, which is refitted for each permutation
# A GPU loses time on each small operation, so this many tasks of one fold run as one batch there.
_TASKS_TOGETHER_ON_DEVICE = 4
# About this many copies of the permuted outcomes exist at once. Together they may take this share
# of max_memory.
_COPIES_OF_OUTCOMES, _SHARE_FOR_OUTCOMES = 4, 0.1
_LEAST_AT_ONCE = 2


class _PermutationJob(StudyJob):
    """Computes a regressor's held-out R² in the data as they are and in each of B permutations.

    There is a task for each outer fold and batch of permutations. Permutation 0 is the unpermuted
    data. The state holds three sums over the held-out rows, each (repeats, 1 + B, columns):
    "errors" of the squared errors, "totals" of the centred outcomes, and "squares" of those
    outcomes squared.

    The columns are the Q outcomes in the user's model. With `adds_separate_fits`, Q more follow,
    each from a model that is fitted to that outcome alone.
    """

    title = "Permutations"

    def __init__(
        self, study: Study, folds: OuterFolds, scheme: Scheme, *, adds_separate_fits: bool
    ) -> None:
        self.study = study
        self.outer_folds = folds
        self.folds = folds.numbered
        self.n_repeats = len(folds.repeats)
        self.scheme = scheme
        self.adds_separate_fits = adds_separate_fits
        self.n_models = 2 if adds_separate_fits else 1
        self.is_slow = study.method.traits.runs_other_code
        batch_size = _PERMUTATIONS_PER_SLOW_TASK if self.is_slow else _PERMUTATIONS_PER_TASK
        self.batches = list(slices(scheme.count + 1, batch_size))
        self.n_tasks = len(self.folds) * len(self.batches)
        self.n_alike = 1 if self.is_slow else len(self.batches)
        if study.runs_on_device:
            self.n_together = min(len(self.batches), _TASKS_TOGETHER_ON_DEVICE)
        self.confound_effect = study.data.effect(study.Y)
        # The latest fold's position in `folds`, and its training set with its factorisations.
        self._cached_fold: tuple[int, TrainingSet] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached_fold": None}  # Each worker factorises for itself.

    def identity(self) -> tuple[Any, ...]:
        scheme = self.scheme
        folds = self.outer_folds.identity
        values: list[Any] = [
            folds,
            scheme.count,
            scheme.exchange,
            scheme.tables,
            scheme.user_orders,
        ]
        # The rest is added only if present, so that simpler schemes keep their earlier digests.
        if scheme.strata is not None:
            values.append(scheme.strata)
        if scheme.outer_scheme is not None:
            values.append(scheme.outer_scheme.tables)
        values += [outcome_scheme.tables for _, outcome_scheme in scheme.outcome_schemes]
        schemes = (each for _, each in scheme.by_outcomes(self.study.Y.shape[1]))
        values += [each.scans.rows for each in schemes if each.scans is not None]
        return tuple(values)

    def can_resume_format_1(self) -> bool:
        is_classifier = self.study.classes is not None
        if is_classifier or self.adds_separate_fits or self.scheme.strata is not None:
            return False
        return self.tunes_as_in_format_1(fold.train for _, _, fold in self.folds)

    def can_resume_without_code_digest(self) -> bool:
        study, scheme = self.study, self.scheme
        # Old checkpoints have no hash of the model's code. The releases that wrote them drew other
        # permutations in two cases. Given both groups, such as families, and blocks, such as sites,
        # they did not keep a group together. And outcomes that are missing in different rows shared
        # one permutation.
        if scheme.has_two_levels or scheme.outcome_schemes or self.calibrates_many_classes:
            return False
        # Those releases stored a second set of sums if a pipeline's first steps were followed by a
        # model that fits each outcome separately.
        if study.steps and study.method.traits.fits_apart and len(study.targets) > 1:
            return False
        # They also gave subclasses of our estimators the smaller tasks that `is_slow` models get.
        if not self.is_slow and not is_plain(study.model):
            return False
        return super().can_resume_without_code_digest()

    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1] * self.n_models
        return {name: np.zeros(shape) for name in ("errors", "totals", "squares")}

    def run(self, index: int) -> State:
        return self.run_together(range(index, index + 1))[0]

    def run_together(self, indices: range) -> list[State]:
        results = []
        for fold_index, tasks in groupby(indices, key=lambda index: index // len(self.batches)):
            # The permutations of consecutive tasks are consecutive too, and so make one batch.
            batches = [self.batches[index % len(self.batches)] for index in tasks]
            first, training_set = batches[0].start, self._training_set(fold_index)
            pieces = [
                self._sums_of_fold(training_set, slice(first + piece.start, first + piece.stop))
                for piece in slices(batches[-1].stop - first, self._most_at_once)
            ]
            sums = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
            for batch in batches:
                rows = slice(batch.start - first, batch.stop - first)
                results.append({name: values[rows] for name, values in sums.items()})
        return results

    @property
    def _most_at_once(self) -> int:
        """How many permutations of Y `max_memory` allows to be held beside a fit."""
        if self.is_slow or self.study.options.max_memory is None:
            return self.scheme.count + 1
        room = _SHARE_FOR_OUTCOMES * parse_bytes(self.study.options.max_memory)
        # A fit that has to start anew for each permutation warns of that, but only if it is given
        # several at once. Hence the lower limit.
        return max(_LEAST_AT_ONCE, int(room // (_COPIES_OF_OUTCOMES * self.study.Y.nbytes)))

    def _sums_of_fold(self, training_set: TrainingSet, batch: slice) -> State:
        """Return one fold's sums (batch, columns), for the permutations numbered by `batch`."""
        method, n_outcomes = self.study.method, self.study.Y.shape[1]
        Y = self._permuted_outcomes([(np.arange(n_outcomes), self.scheme)], batch)
        sums = self._sums(method, training_set, Y)
        if not self.adds_separate_fits:
            return sums
        # The separate models get the same training set, and so reuse its factorisation.
        separate = method if method.traits.fits_apart else EachOutcome(method)
        Y = self._permuted_outcomes(self.scheme.by_outcomes(n_outcomes), batch)
        separate_sums = self._sums(separate, training_set, Y)
        return {name: np.hstack([sums[name], separate_sums[name]]) for name in sums}

    def _training_set(self, fold_index: int) -> TrainingSet:
        """Return the training set of a fold, with the factorisations of its earlier tasks."""
        _, _, fold = self.folds[fold_index]
        if self._cached_fold is None or self._cached_fold[0] != fold_index:
            self._cached_fold = fold_index, self.study.training_set(fold, for_many=True)
        return self._cached_fold[1]

    def _permuted_outcomes(
        self, schemes: Iterable[tuple[np.ndarray, Scheme]], batch: slice
    ) -> np.ndarray:
        """Return outcomes (batch, N, Q) in which each set of columns is permuted by its scheme.

        Only the residuals from the confounds are permuted, as Freedman and Lane proposed.
        """
        residuals = self.study.Y - self.confound_effect
        permuted = np.empty((batch.stop - batch.start, *residuals.shape))
        for columns, scheme in schemes:
            permuted[..., columns] = residuals[:, columns][scheme.orders(batch, len(residuals))]
        return np.asarray(self.confound_effect + permuted)

    def _sums(self, method: Method, training_set: TrainingSet, Y: np.ndarray) -> State:
        """Fit to each of `Y` (batch, N, Q), and return the sums (batch, Q) over the test rows."""
        observed = training_set.data.without_confounds(Y)[:, training_set.rows_to_predict]
        predicted = method.predict_permuted(training_set, Y)
        centred = np.nan_to_num(observed - np.nanmean(self.study.Y, axis=0))
        errors = np.where(np.isnan(observed), 0, observed - predicted)
        terms = {"errors": errors**2, "totals": centred, "squares": centred**2}
        return {name: values.sum(axis=1) for name, values in terms.items()}

    def merge(self, state: State, index: int, result: State) -> State:
        fold_index, batch_index = divmod(index, len(self.batches))
        repeat, _, _ = self.folds[fold_index]
        # Adding to a copy keeps an interrupted task from being counted twice.
        merged = {name: sums.copy() for name, sums in state.items()}
        for name, sums in merged.items():
            sums[repeat, self.batches[batch_index]] += result[name]
        return merged

    def statistics(self, sums: State) -> np.ndarray:
        """Return the pooled R² (1 + B, columns) from the final state, averaged over the repeats."""
        n_observed = np.tile(np.sum(~np.isnan(self.study.Y), axis=0), self.n_models)
        total_squares = sums["squares"] - sums["totals"] ** 2 / n_observed
        return np.asarray(np.mean(1 - sums["errors"] / total_squares, axis=0))


class _AucPermutationJob(_PermutationJob):
    """Computes a classifier's held-out AUC in the data as they are and in each permutation.

    The state holds two sums over the folds: "wins" of the weighted AUCs, and their "weights".
    """

    def start(self) -> State:
        shape = self.n_repeats, self.scheme.count + 1, self.study.Y.shape[1]
        return {name: np.zeros(shape) for name in ("wins", "weights")}

    def _sums_of_fold(self, training_set: TrainingSet, batch: slice) -> State:
        permuted = self.study.Y[self.scheme.orders(batch, len(self.study.Y))]
        scores = self.study.method.predict_permuted(training_set, permuted)
        wins, weights = weighted_auc(permuted[:, training_set.rows_to_predict], scores)
        return {"wins": wins, "weights": weights}

    def statistics(self, sums: State) -> np.ndarray:
        """Return the AUC (1 + B, 1). A permutation in which no fold mixes classes is at chance."""
        has_pairs = sums["weights"] > 0
        auc = np.where(has_pairs, ratio_or_nan(sums["wins"], sums["weights"]), CHANCE_AUC)
        return np.asarray(auc.mean(axis=(0, 2))[:, None])
