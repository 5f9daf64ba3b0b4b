"""Declare an option under a heading of the help, and say what any option may hold."""

from dataclasses import dataclass
from typing import Any

import typer

from pcovr_gpu.comma_lists import split_list

# Counts beyond these are typing errors, which would otherwise fill the memory or run for years.
MOST_PERMUTATIONS = 10_000_000
MOST_RESAMPLES = 1_000_000  # This limits bootstrap resamples, and splits into halves.
MOST_REPEATS = 10_000
MOST_ROWS = 10_000_000  # This also limits folds, components, and rows to skip.
MOST_NODES = 100_000
MOST_PENALTIES = 100_000
MOST_WORKERS = 1024

# An option takes a list if its metavar, the placeholder in the help, ends in one of these.
_LIST_METAVAR_ENDINGS = ("COLUMNS", "CODES", "NUMBERS")


def takes_list(option: Any) -> bool:
    """Whether the option's value is a comma-separated list."""
    return (option.metavar or "").endswith(_LIST_METAVAR_ENDINGS)


def is_empty(option: Any, text: str) -> bool:
    """Whether `text` is blank, or is a list of nothing but commas and empty quotes."""
    if takes_list(option) and set(text) <= set(',"\n\r\t '):
        return not split_list(text)
    return not text.strip()


@dataclass(frozen=True)
class Section:
    """A heading of the help. Calling it declares an option under that heading."""

    title: str

    def __call__(
        self, help_text: str, metavar: str | None = None, *flags: str, **settings: Any
    ) -> Any:
        """Declare an option. Without `flags`, its flag is spelt like its field.

        Typer shows no default. The help text states it, as it often depends on other options.
        """
        return typer.Option(
            *flags,
            help=help_text,
            metavar=metavar,
            rich_help_panel=self.title,
            show_default=False,
            **settings,
        )
