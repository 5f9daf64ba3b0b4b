"""The options that describe the model. Each has the name of the estimator's parameter."""

import inspect
from dataclasses import dataclass, fields
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

import typer

from pcovr_gpu.cli.shell import split
from pcovr_gpu.estimators import IndividualModels, PCovR, PcovRnnp, PcovRnnpCV, parameters
from pcovr_gpu.io import Dataset, read_table


def _model(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Model", show_default=False)


def _tuning(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Tuning", show_default=False)


def _compute(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Computing", show_default=False)


_NUMBERS = ("lam", "lams", "alpha", "ridge", "adaptive", "n_components")
_NOT_PARAMETERS = ("method", "individual", "block", "block_weights", "random_state")


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    method: Annotated[str, _model("pcovrnnp (default), or the unpenalised pcovr.")] = "pcovrnnp"
    lam: Annotated[
        str | None, _model("A fixed penalty, or one for each outcome. Default: tuned.")
    ] = None
    alpha: Annotated[str | None, _model("ml (default), cv, or numbers in 0..1.")] = None
    ridge: Annotated[str | None, _model("0 (default), cv, or numbers. Use cv to predict well.")] = (
        None
    )
    adaptive: Annotated[
        str | None, _model("0 (default), cv, or numbers. 2 keeps fewer components.")
    ] = None
    n_components: Annotated[
        str | None, _model("For pcovr: cv or numbers. Default: the scree test.")
    ] = None
    max_components: Annotated[int | None, _model("The most components to keep.")] = None
    individual: Annotated[bool, _model("Fit each outcome by itself.", "--individual")] = False
    scale: Annotated[
        bool | None, _model("Whether to scale the predictors. Default: yes.", "--scale/--no-scale")
    ] = None
    rotation: Annotated[
        str | None, _model("varimax, quartimin, promax, or a table with a target.")
    ] = None
    block: Annotated[
        list[str] | None, _model("NAME=PATTERN,...: a block of predictors. Repeat it.")
    ] = None
    block_weights: Annotated[str | None, _model("A number for each block. Default: equal.")] = None
    cv: Annotated[int | None, _tuning("Folds for tuning. Default: 10.")] = None
    lams: Annotated[str | None, _tuning("How many penalties to try (100), or their values.")] = None
    rule: Annotated[str | None, _tuning("1se (default) or min.")] = None
    loss: Annotated[str | None, _tuning("y (default) or yx.")] = None
    se: Annotated[str | None, _tuning("The error of the 1se rule: mean (default) or spread.")] = (
        None
    )
    lam_per_outcome: Annotated[
        bool | None, _tuning("Tune a lam for each outcome.", "--lam-per-outcome")
    ] = None
    random_state: Annotated[
        int, _tuning("The seed of folds and resamples. Default: 0.", "--random-state", "--seed")
    ] = 0
    backend: Annotated[str, _compute("auto (default), numpy, cupy or torch.")] = "auto"
    device: Annotated[str | None, _compute("Such as cuda:1.")] = None
    dtype: Annotated[str | None, _compute("float64 (default) or float32.")] = None
    max_memory: Annotated[str | None, _compute("Such as 8GB. Default: what is free.")] = None
    solver: Annotated[str | None, _compute("auto (default), gram, svd or truncated.")] = None
    keep: Annotated[str | None, _compute("auto (default), path, components or coefficients.")] = (
        None
    )

    def __post_init__(self) -> None:
        self._estimator()  # fail before any file is read

    def build(self, data: Dataset, *, impute: bool) -> Any:
        model = self._estimator().set_params(impute=impute, blocks=self._blocks(data))
        if self.block_weights:
            model.set_params(
                block_weights=[_number("block_weights", w) for w in split(self.block_weights)]
            )
        if self.rotation and Path(self.rotation).is_file():
            model.set_params(rotation=_target(Path(self.rotation), data.features))
        return IndividualModels(model) if self.individual else model

    def _estimator(self) -> Any:
        kind: Any = PcovRnnp if self.lam else PcovRnnpCV
        if parameters.one_of("--method", self.method, ("pcovrnnp", "pcovr")) == "pcovr":
            kind = PCovR
        accepted = inspect.signature(kind).parameters
        given = {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NOT_PARAMETERS
        }
        given = {name: value for name, value in given.items() if value is not None}
        for name in given.keys() - accepted.keys():
            context = "a fixed --lam" if kind is PcovRnnp else f"--method {self.method}"
            raise ValueError(f"--{name.replace('_', '-')} does not go with {context}.")
        given |= {name: _numbers(name, given[name]) for name in _NUMBERS if name in given}
        if isinstance(given.get("lams"), float):
            given["lams"] = [given["lams"]]
        if "random_state" in accepted:
            given["random_state"] = parameters.integer("--random-state", self.random_state, least=0)
        return kind(**given)

    def _blocks(self, data: Dataset) -> Any:
        if not self.block:
            return None if data.source_of is None else [f"x{k + 1}" for k in data.source_of]
        blocks = {}
        for item in self.block:
            name, _, patterns = item.partition("=")
            wanted = [pattern.casefold() for pattern in split(patterns)]
            blocks[name] = [
                j
                for j, feature in enumerate(data.features)
                if any(fnmatchcase(feature.casefold(), p) for p in wanted)
            ]
            if not blocks[name]:
                raise ValueError(
                    f"--block {item!r} matches no predictor. Write it as NAME=PATTERN."
                )
        return blocks


def _numbers(name: str, text: str) -> Any:
    if text in ("ml", "cv"):
        return text
    values = [_number(name, item) for item in split(text)]
    return values[0] if len(values) == 1 else values


def _number(name: str, text: str) -> float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise ValueError(f"--{name.replace('_', '-')}: {text!r} is not a number.") from None


def _target(path: Path, features: list[str]) -> Any:
    """A row for each predictor: by name if the first column is text, else in order."""
    table = read_table(path)
    numbers = table.select_dtypes("number")
    if numbers.shape[1] < table.shape[1]:
        numbers = numbers.set_axis(table.iloc[:, 0]).reindex(features)
    return numbers.to_numpy()
