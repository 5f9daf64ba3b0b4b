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


def tell(message: str) -> None:
    """Progress and notes go to standard error, so that standard output holds only results."""
    typer.echo(message, err=True)


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function` into a command that prints its errors plainly.

    Each field of a parameter that is a dataclass becomes an option of its own.
    """
    own = inspect.signature(function).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters.values() for name, group in groups.items()}
    listed = (each for name, parameter in own.items() for each in members.get(name, [parameter]))
    flat = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in listed]

    @functools.wraps(function)
    def command(**values: Any) -> None:
        with _plain_errors(), _stopping_cleanly():
            for name, group in groups.items():
                values[name] = group(
                    **{f.name: values.pop(f.name) for f in dataclasses.fields(group)}
                )
            function(**values)

    command.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return command


class _StopSignal(KeyboardInterrupt):
    """A request to end, as from a cluster's scheduler. The command cleans up as after Ctrl-C."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.number = number


@contextmanager
def _stopping_cleanly() -> Iterator[None]:
    """Turn the signals that would end the process at once into an exception."""

    def stop(number: int, frame: Any) -> None:
        signal.signal(number, signal.SIG_DFL)  # Whoever asks a second time will not wait.
        raise _StopSignal(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is ignored, as under nohup, or that a calling program handles, stays so.
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Print an expected error as a message, and exit with the code that says whose fault it is."""
    try:
        yield
    except KeyboardInterrupt as interruption:
        tell(" ".join(["Interrupted.", *getattr(interruption, "__notes__", ())]))
        # By convention, a shell reports 128 plus the number of the signal.
        raise typer.Exit(128 + getattr(interruption, "number", signal.SIGINT)) from None
    except (ValueError, OSError, MemoryError, ImportError, BackendUnavailableError) as error:
        if os.environ.get("PCOVR_TRACEBACK"):
            raise
        unexplained = "Out of memory." if isinstance(error, MemoryError) else type(error).__name__
        tell(f"Error: {str(error) or unexplained}")
        wrong_paths = FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError
        if isinstance(error, (ValueError, *wrong_paths)):
            raise typer.Exit(2) from error
        for note in getattr(error, "__notes__", ()):  # These say what was saved.
            tell(note)
        raise typer.Exit(1) from error


@dataclass
class Warnings:
    """The warnings that a run has printed. Once `data` is set, outliers are named by their IDs."""

    messages: list[str] = field(default_factory=list)
    data: Any = None
    kinds: set[type] = field(default_factory=set)

    def show(self, warning: Any, category: type, *where: Any) -> None:
        """Print a warning unless it repeats one. This stands in for `warnings.showwarning`."""
        text = str(warning)
        if hasattr(warning, "describe") and self.data is not None:
            text = warning.describe(self.data.ids, self.data.features)
        # Each fold repeats the warnings of a fit, with slightly different figures.
        is_repeat = text in self.messages or (
            category in self.kinds and category is not DataWarning
        )
        if not is_repeat and not issubclass(category, DeprecationWarning):
            self.messages.append(text)
            self.kinds.add(category)
            tell(f"Warning: {text}")


@contextmanager
def collected_warnings() -> Iterator[Warnings]:
    """Print each distinct warning as it comes, and keep it for the report."""
    collected = Warnings()
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = collected.show  # type: ignore[assignment]
        yield collected
