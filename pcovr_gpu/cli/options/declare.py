"""Declare an option under a heading of the help, and say what any option may hold."""

from dataclasses import dataclass
from typing import Any

import typer

from pcovr_gpu.comma_lists import split_list

# Counts beyond these are typing errors, which would otherwise fill the memory or run for years.
MOST_PERMUTATIONS = 10_000_000
MOST_RESAMPLES = 1_000_000  # Of the bootstrap, and of splits into halves.
MOST_REPEATS = 10_000
MOST_ROWS = 10_000_000  # So also of folds, of components, and of rows to skip.
MOST_NODES = 100_000
MOST_PENALTIES = 100_000
MOST_WORKERS = 1024

_LISTS = ("COLUMNS", "CODES", "NUMBERS")  # The metavar of a list ends in one of these.


def takes_list(option: Any) -> bool:
    """Whether the option's value is a comma-separated list."""
    return (option.metavar or "").endswith(_LISTS)


def is_empty(option: Any, text: str) -> bool:
    """Whether `text` gives the option nothing."""
    if takes_list(option) and set(text) <= set(',"\n\r\t '):
        return not split_list(text)
    return not text.strip()


@dataclass(frozen=True)
class Section:
    title: str

    def __call__(self, text: str, metavar: str | None = None, *names: str, **options: Any) -> Any:
        """The help text states any default, which often depends on other options."""
        return typer.Option(
            *names,
            help=text,
            metavar=metavar,
            rich_help_panel=self.title,
            show_default=False,
            **options,
        )
