"""A command's help as plain text in sections, which is much quicker to print than Rich's panels."""

from collections import defaultdict
from typing import Any

from typer.core import TyperCommand

FIRST_HEADING = "For a first run"
# The help of these commands opens with the few options that most runs need, in this order.
_FIRST_OPTIONS = {
    "fit": ("x", "y", "targets", "predictors", "out", "method", "groups", "confounds"),
    "evaluate": (
        "x", "y", "targets", "predictors", "out", "method", "groups", "confounds", "n_permutations",
    ),
    "validate": ("model", "x", "y", "out", "groups"),
    "predict": ("model", "x", "out", "interval"),
}  # fmt: skip


class SectionedCommand(TyperCommand):
    """A command whose help lists its options as plain text, under the heading of each."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Keep positional arguments out of the usage line, since all of them are hidden."""
        return ["[OPTIONS]"]

    def options_by_heading(self, ctx: Any) -> dict[str, list[tuple[str, str]]]:
        """Group each option's flags and help text under the heading that it is listed with."""
        first = _FIRST_OPTIONS.get(self.name or "", ())
        options = {parameter.name: parameter for parameter in self.get_params(ctx)}
        entries_by_heading = defaultdict(list)
        for name in dict.fromkeys([*first, *options]):
            if help_entry := options[name].get_help_record(ctx):  # A hidden parameter has none.
                heading = getattr(options[name], "rich_help_panel", None) or "Options"
                entries_by_heading[FIRST_HEADING if name in first else heading].append(help_entry)
        return entries_by_heading

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the options' help, one heading after the other."""
        for heading, help_entries in self.options_by_heading(ctx).items():
            with formatter.section(heading):
                formatter.write_dl(help_entries)
