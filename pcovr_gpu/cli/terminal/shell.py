"""What every command shares: groups of options, messages, and errors without a traceback."""

import dataclasses
import functools
import inspect
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import typer

from pcovr_gpu.exceptions import BackendUnavailableError, DataWarning

_EXIT_MACHINE_FAILED = 1
_EXIT_USER_MISTAKE = 2
_EXIT_SIGNAL_BASE = 128  # By convention, a signal ends a process with 128 plus its number.
# These errors point to a mistake in the options or the files, and not to a fault of the machine.
_USER_MISTAKES = (
    ValueError,
    FileNotFoundError,
    FileExistsError,
    IsADirectoryError,
    NotADirectoryError,
)


def tell(message: str) -> None:
    """Print a note on standard error, so that standard output holds only results."""
    typer.echo(message, err=True)


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function` into a command that prints its errors plainly.

    Each field of a parameter that is a dataclass becomes an option of its own.
    """
    option_groups: dict[str, Any] = {}  # The dataclass of each parameter that has one.
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(function).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            option_groups[name] = parameter.annotation
            parameters += inspect.signature(option_groups[name]).parameters.values()
        else:
            parameters.append(parameter)
    # Only if they are keyword-only may a required parameter follow one that has a default.
    parameters = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]

    @functools.wraps(function)
    def command(**values: Any) -> None:
        with _plain_errors(), _stopping_cleanly():
            for name, group in option_groups.items():
                group_values = {f.name: values.pop(f.name) for f in dataclasses.fields(group)}
                values[name] = group(**group_values)
            function(**values)

    # Typer makes the options from these two attributes.
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


class _StopSignal(KeyboardInterrupt):
    """A request to end, as from a cluster's scheduler. The command cleans up as after Ctrl-C."""

    def __init__(self, signal_number: int) -> None:
        super().__init__()
        self.signal_number = signal_number


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Turn the signals that would end the process at once into an exception."""

    def raise_stop_signal(number: int, frame: Any) -> None:
        signal.signal(number, signal.SIG_DFL)  # A second signal then ends the process at once.
        raise _StopSignal(number)

    signals = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, or that a calling program handles, stays so.
    signals = [number for number in signals if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        signals = []  # Python lets only the main thread set handlers.
    for number in signals:
        signal.signal(number, raise_stop_signal)
    try:
        yield
    finally:
        for number in signals:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Print an expected error as a message, and exit with the code that says whose fault it is."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        tell(" ".join(["Interrupted.", *getattr(interruption, "__notes__", ())]))
        signal_number = getattr(interruption, "signal_number", signal.SIGINT)
        raise typer.Exit(_EXIT_SIGNAL_BASE + signal_number) from None
    except (ValueError, OSError, MemoryError, ImportError, BackendUnavailableError) as error:
        if os.environ.get("PCOVR_TRACEBACK"):
            raise
        fallback = "Out of memory." if isinstance(error, MemoryError) else type(error).__name__
        tell(f"Error: {str(error) or fallback}")
        if isinstance(error, _USER_MISTAKES):
            raise typer.Exit(_EXIT_USER_MISTAKE) from error
        for note in getattr(error, "__notes__", ()):  # These say what was saved.
            tell(note)
        raise typer.Exit(_EXIT_MACHINE_FAILED) from error


@dataclass
class Warnings:
    """The warnings that a run has printed. Once `data` is set, outliers are named by their IDs."""

    messages: list[str] = field(default_factory=list)
    data: Any = None  # The run's `Dataset`, once it is read.
    categories_shown: set[type] = field(default_factory=set)

    def show(self, warning: Any, category: type, *location: Any) -> None:
        """Print a warning unless it repeats one. This stands in for `warnings.showwarning`."""
        text = str(warning)
        if hasattr(warning, "describe") and self.data is not None:
            text = warning.describe(self.data.ids, self.data.features)
        # Each fold repeats the warnings of a fit with slightly different figures, so one of each
        # category is enough. Only a `DataWarning` stands for many unrelated problems.
        is_repeat = text in self.messages or (
            category in self.categories_shown and category is not DataWarning
        )
        if not is_repeat and not issubclass(category, DeprecationWarning):
            self.messages.append(text)
            self.categories_shown.add(category)
            tell(f"Warning: {text}")


@contextmanager
def collected_warnings() -> Iterator[Warnings]:
    """Print each distinct warning as it comes, and keep it for the report."""
    collected = Warnings()
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collected.show  # type: ignore[assignment]
        yield collected
