"""Make the estimator that the options describe."""

import inspect
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from pcovr_gpu.backend import resolve_backend
from pcovr_gpu.cli.options import MOST_PENALTIES, MOST_ROWS, EmbeddingOptions, ModelOptions
from pcovr_gpu.cli.translate.idle import flag_of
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

# These arrive as text, which holds a number, a list of numbers, or a word such as "cv".
_NUMERIC_OPTIONS = ("lam", "lams", "alpha", "ridge", "adaptive", "n_components")
_TUNING_SWITCHES = ("lam_per_outcome", "ridge_per_outcome")
# Every other option is passed to the estimator as the parameter of the same name.
_HANDLED_SEPARATELY = {"method", "individual", "stack", "block", "block_weights", "random_state"}
_HANDLED_SEPARATELY |= {field.name for field in fields(EmbeddingOptions)}


def check_options(options: ModelOptions) -> None:
    """Refuse options that fit no model, before any file is read.

    It is not yet known whether the outcome has classes, so both cases are tried.
    """
    if options.stack and (options.individual or options.method not in (None, "compact")):
        raise ValueError("--stack takes the compact model. Leave out --method and --individual.")
    if options.stack and options.block_weights:
        raise ValueError("--stack chooses the weights itself. Leave out --block-weights.")
    try:
        _bare_estimator(options, has_classes=False)
    except ValueError as error:
        try:
            _bare_estimator(options, has_classes=True)
        except ValueError:
            raise error from None


def _estimator_class(options: ModelOptions, *, has_classes: bool) -> tuple[Any, str]:
    """Choose the estimator's class. Also return the reason for that choice, for messages."""
    if has_classes:
        if options.individual or options.method not in (None, "compact"):
            raise ValueError(
                "Classes are predicted by the compact model. Leave out --method and --individual."
            )
        return PCovRClassifier, "an outcome of classes"
    method = options.method or ("compact" if options.stack else "pcovrnnp")
    if method == "pcovrnnp" and options.lam:
        return PcovRnnp, "a fixed --lam"
    class_of_method = {"pcovrnnp": PcovRnnpCV, "compact": CompactPCovR, "pcovr": PCovR}
    return class_of_method[method], f"--method {method}"


def _bare_estimator(options: ModelOptions, *, has_classes: bool) -> Any:
    """Make the estimator, with the parameters that need no data. Refuse an option that it lacks."""
    estimator_class, chosen_by = _estimator_class(options, has_classes=has_classes)
    accepted = inspect.signature(estimator_class).parameters
    keywords = {
        name: value
        for name, value in vars(options).items()
        if name not in _HANDLED_SEPARATELY and value is not None
    }
    for name in _TUNING_SWITCHES:  # A switch that is off suits any model, so it is dropped.
        if keywords.get(name) is False:
            del keywords[name]
    for name in keywords.keys() - accepted.keys():
        if name == "class_weight":
            chosen_by = "a numeric outcome, without --classify"
        raise ValueError(f"{flag_of(name)} does not go with {chosen_by}.")
    for name in _NUMERIC_OPTIONS:
        if name in keywords:
            keywords[name] = _parse_numbers(name, keywords[name])
    # A single whole number in --lams says how many penalties to try. Other values are penalties.
    if isinstance(keywords.get("lams"), int):
        _refuse_count_above(MOST_PENALTIES, "lams", keywords["lams"])
    elif isinstance(keywords.get("lams"), float):
        keywords["lams"] = [keywords["lams"]]
    _refuse_count_above(MOST_ROWS, "n_components", keywords.get("n_components"))
    if "random_state" in accepted:
        seed = parameters.integer("--random-state", options.random_state, least=0)
        keywords["random_state"] = seed
    return estimator_class(**keywords)


def _refuse_count_above(limit: int, option: str, value: Any) -> None:
    """Raise an error if the `value` of an option is, or lists, a whole number above `limit`."""
    counts = value if isinstance(value, list) else [value]
    if any(isinstance(count, int) and count > limit for count in counts):
        raise ValueError(f"{flag_of(option)} can be at most {limit:,}.")


def check_device(options: ModelOptions) -> None:
    """Refuse a backend or a device that does not work here, before any file is read."""
    if options.device is not None or options.backend != "auto":
        resolve_backend(np.empty(0), options.backend, options.device)


def make_estimator(options: ModelOptions, data: Dataset, *, impute: bool) -> Any:
    """Make the whole model for these data, with its blocks, its rotation and any wrapper."""
    estimator = _bare_estimator(options, has_classes=data.has_classes)
    blocks = _predictor_blocks(options, data)
    if blocks is None and options.stack:
        raise ValueError("--stack needs several sources (--x), or blocks of predictors (--block).")
    model = estimator.set_params(impute=impute, blocks=None if options.stack else blocks)
    if options.block_weights:
        weights = [_parse_number("block_weights", w) for w in split_list(options.block_weights)]
        model.set_params(block_weights=weights)
    if options.rotation and Path(options.rotation).is_file():
        model.set_params(rotation=_read_rotation_target(Path(options.rotation), data.features))
    lacks_outcomes = bool(data.Y.isna().any(axis=None))
    if options.individual:
        return IndividualModels(model, partial_outcomes=lacks_outcomes)
    if lacks_outcomes and not isinstance(model, CompactPCovR):
        raise ValueError("--missing-outcomes keep needs --method compact or --individual.")
    if lacks_outcomes:
        model.set_params(partial_outcomes=True)
    return StackedBlocks(model, blocks) if options.stack else model


def _predictor_blocks(options: ModelOptions, data: Dataset) -> Any:
    """Make the estimator's `blocks` parameter, which sorts the predictors into groups.

    The blocks are those of `--block`. Without that option, each `--x` is a block, and a single
    `--x` gives None.
    """
    if not options.block:
        if data.source_of is None:
            return None
        return [data.source_names[k] for k in data.source_of]
    blocks, columns = {}, Columns(data.features, "The list of predictors")
    for block_text in options.block:
        name, _, pattern_list = block_text.partition("=")
        # A block may list a predictor that was dropped, so an unknown name is only warned of. A
        # predictor that is in no block causes an error later.
        patterns = columns.rejoined(split_list(pattern_list))
        for unknown in [pattern for pattern in patterns if not columns.knows(pattern)]:
            patterns.remove(unknown)
            if patterns:  # With none left, the block is refused below.
                warn_user(f"--block {name}: {unknown!r} matches no predictor, and was ignored.")
        if name in blocks:
            warn_user(f"--block names {name!r} twice, and only the last is used.")
        blocks[name] = sorted(columns.select(patterns, starts_with_all=True))
        if not blocks[name]:
            raise ValueError(
                f"--block {block_text!r} matches no predictor. Write it as NAME=PATTERN."
            )
    return blocks


def _parse_numbers(name: str, text: str) -> Any:
    """Parse the text of the option `name`, which is a word, a number or a list of numbers."""
    if text in ("ml", "cv", "auto"):
        return text
    values = [_parse_number(name, item) for item in split_list(text)]
    return values[0] if len(values) == 1 else values


def _parse_number(name: str, text: str) -> float:
    """Parse one number of the option `name`. Plain digits give an int, which may be a count."""
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise ValueError(f"{flag_of(name)}: {text!r} is not a number.") from None


def _read_rotation_target(path: Path, features: list[str]) -> Any:
    """Read the target of a rotation, with a row for each predictor.

    The rows are matched by name if the first column is text, and otherwise taken in order.
    """
    table = read_table(path)
    numbers = table.select_dtypes("number")
    if numbers.shape[1] < table.shape[1]:
        numbers = numbers.set_axis(table.iloc[:, 0]).reindex(features)
    return numbers.to_numpy()
