"""A command's help as plain text in sections, which is much quicker to print than Rich's panels."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand


class SectionedCommand(TyperCommand):
    """A command whose help lists its options as plain text, under the heading of each."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Keep positional arguments out of the usage line, since all of them are hidden."""
        return ["[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the options' help, grouped by the heading that each was declared with."""
        entries_by_heading = defaultdict(list)
        for parameter in self.get_params(ctx):
            if help_entry := parameter.get_help_record(ctx):  # A hidden parameter has none.
                heading = getattr(parameter, "rich_help_panel", None) or "Options"
                entries_by_heading[heading].append(help_entry)
        for heading, help_entries in entries_by_heading.items():
            with formatter.section(heading):
                formatter.write_dl(help_entries)
