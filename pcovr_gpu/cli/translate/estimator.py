"""Make the estimator that the options describe."""

import inspect
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.backend import resolve_backend
from pcovr_gpu.cli.options import MOST_PENALTIES, MOST_ROWS, EmbeddingOptions, ModelOptions
from pcovr_gpu.comma_lists import split_list
from pcovr_gpu.estimators import (
    CompactPCovR,
    IndividualModels,
    PCovR,
    PCovRClassifier,
    PcovRnnp,
    PcovRnnpCV,
    StackedBlocks,
)
from pcovr_gpu.estimators.checks import parameters
from pcovr_gpu.exceptions import warn_user
from pcovr_gpu.io import Dataset, read_table
from pcovr_gpu.io.tables import Columns

_NUMBERS = ("lam", "lams", "alpha", "ridge", "adaptive", "n_components")
_TUNING_SWITCHES = ("lam_per_outcome", "ridge_per_outcome")
_NOT_PARAMETERS = {"method", "individual", "stack", "block", "block_weights", "random_state"}
_NOT_PARAMETERS |= {field.name for field in fields(EmbeddingOptions)}


def check_options(options: ModelOptions) -> None:
    """Refuse options that fit no model, before any file is read.

    It is still open then whether the outcome has classes, so both cases are tried.
    """
    if options.stack and (options.individual or options.method not in (None, "compact")):
        raise ValueError("--stack takes the compact model. Leave out --method and --individual.")
    if options.stack and options.block_weights:
        raise ValueError("--stack chooses the weights itself. Leave out --block-weights.")
    try:
        _make_estimator(options, has_classes=False)
    except ValueError as error:
        try:
            _make_estimator(options, has_classes=True)
        except ValueError:
            raise error from None


def _kind(options: ModelOptions, *, has_classes: bool) -> tuple[Any, str]:
    """The estimator's class, and the words for the option that led to it."""
    if has_classes:
        if options.individual or options.method not in (None, "compact"):
            raise ValueError(
                "Classes are predicted by the compact model. Leave out --method and --individual."
            )
        return PCovRClassifier, "an outcome of classes"
    method = options.method or ("compact" if options.stack else "pcovrnnp")
    if method == "pcovrnnp" and options.lam:
        return PcovRnnp, "a fixed --lam"
    kinds = {"pcovrnnp": PcovRnnpCV, "compact": CompactPCovR, "pcovr": PCovR}
    return kinds[method], f"--method {method}"


def _make_estimator(options: ModelOptions, *, has_classes: bool) -> Any:
    """The estimator with the parameters that need no data. An option that it lacks is refused."""
    kind, context = _kind(options, has_classes=has_classes)
    accepted = inspect.signature(kind).parameters
    given = {
        f.name: getattr(options, f.name) for f in fields(options) if f.name not in _NOT_PARAMETERS
    }
    given = {name: value for name, value in given.items() if value is not None}
    for name in _TUNING_SWITCHES:  # One that is turned off goes with any model.
        if given.get(name) is False:
            del given[name]
    for name in given.keys() - accepted.keys():
        context = "a numeric outcome, without --classify" if name == "class_weight" else context
        raise ValueError(f"--{name.replace('_', '-')} does not go with {context}.")
    given |= {name: _numbers(name, given[name]) for name in _NUMBERS if name in given}
    for name, most in (("lams", MOST_PENALTIES), ("n_components", MOST_ROWS)):
        counts = given[name] if isinstance(given.get(name), list) else [given.get(name)]
        is_count = name != "lams" or len(counts) == 1  # Several lams are the penalties themselves.
        if is_count and any(isinstance(count, int) and count > most for count in counts):
            raise ValueError(f"--{name.replace('_', '-')} can be at most {most:,}.")
    if isinstance(given.get("lams"), float):
        given["lams"] = [given["lams"]]
    if "random_state" in accepted:
        given["random_state"] = parameters.integer("--random-state", options.random_state, least=0)
    return kind(**given)


def check_device(options: ModelOptions) -> None:
    """Refuse a backend or a device that does not work here, before any file is read."""
    if options.device is not None or options.backend != "auto":
        resolve_backend(np.empty(0), options.backend, options.device)


def make_estimator(options: ModelOptions, data: Dataset, *, impute: bool) -> Any:
    """The whole model for these data, with its blocks, rotation and any wrapper."""
    estimator = _make_estimator(options, has_classes=data.has_classes)
    if (blocks := _blocks(options, data)) is None and options.stack:
        raise ValueError("--stack needs several sources (--x), or blocks of predictors (--block).")
    model = estimator.set_params(impute=impute, blocks=None if options.stack else blocks)
    if options.block_weights:
        model.set_params(
            block_weights=[_number("block_weights", w) for w in split_list(options.block_weights)]
        )
    if options.rotation and Path(options.rotation).is_file():
        model.set_params(rotation=_target(Path(options.rotation), data.features))
    is_partial = bool(data.Y.isna().any(axis=None))
    if options.individual:
        return IndividualModels(model, partial_outcomes=is_partial)
    if is_partial and not isinstance(model, CompactPCovR):
        raise ValueError("--missing-outcomes keep needs --method compact or --individual.")
    model = model.set_params(partial_outcomes=True) if is_partial else model
    return StackedBlocks(model, blocks) if options.stack else model


def _blocks(options: ModelOptions, data: Dataset) -> Any:
    """The `blocks` parameter: from `--block`, or else one block for each source, or None."""
    if not options.block:
        names = data.source_names
        return None if data.source_of is None else [names[k] for k in data.source_of]
    blocks, columns = {}, Columns(data.features, "The list of predictors")
    for item in options.block:
        name, _, listed = item.partition("=")
        # A block may list a predictor that was dropped. One that is in no block is an error later.
        items = columns.rejoined(split_list(listed))
        for unknown in [each for each in items if not columns.knows(each)]:
            items.remove(unknown)
            if items:
                warn_user(f"--block {name}: {unknown!r} matches no predictor, and was ignored.")
        if name in blocks:
            warn_user(f"--block names {name!r} twice, and only the last is used.")
        blocks[name] = sorted(columns.select(items, starts_with_all=True))
        if not blocks[name]:
            raise ValueError(f"--block {item!r} matches no predictor. Write it as NAME=PATTERN.")
    return blocks


def _numbers(name: str, text: str) -> Any:
    """The value of an option that takes a word, a number or a list of numbers."""
    if text in ("ml", "cv", "auto"):
        return text
    values = [_number(name, item) for item in split_list(text)]
    return values[0] if len(values) == 1 else values


def _number(name: str, text: str) -> float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise ValueError(f"--{name.replace('_', '-')}: {text!r} is not a number.") from None


def _target(path: Path, features: list[str]) -> Any:
    """Read the target of a rotation, with a row for each predictor.

    The rows are matched by name if the first column is text, and otherwise taken in order.
    """
    table = read_table(path)
    numbers = table.select_dtypes("number")
    if numbers.shape[1] < table.shape[1]:
        numbers = numbers.set_axis(table.iloc[:, 0]).reindex(features)
    return numbers.to_numpy()
