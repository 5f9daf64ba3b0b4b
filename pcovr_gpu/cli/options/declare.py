"""Declare an option under a heading of the help."""

from dataclasses import dataclass
from typing import Any

import typer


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
