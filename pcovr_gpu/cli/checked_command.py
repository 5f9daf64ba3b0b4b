"""The class of every command, which warns of typed flags that would be lost in silence."""

import re
from collections import Counter
from typing import Any

import typer

from pcovr_gpu.cli.options import TYPED_FLAGS, StudyFile, is_empty, takes_list
from pcovr_gpu.cli.terminal import SectionedCommand, tell

# A comma that starts a list, follows another comma, or ends the list.
_EMPTY_ITEM = re.compile(r"^\s*,|,[ \t]*,|,\s*$")
# A flag with one of these placeholders in the help may be empty, to cancel the value that a study
# file (--config) gives it.
_CLEARABLE_METAVARS = ("COLUMN", "COLUMNS", "[COLUMNS=]CODES")


class CheckedCommand(SectionedCommand):
    """A command that points out a flag that is empty, or that a later one overrules."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the command line as usual, and check the flags as they were typed."""
        if ctx.resilient_parsing:  # A shell is only asking how to complete a word.
            return super().parse_args(ctx, args)
        typed_values, _, typed_parameters = self.make_parser(ctx).parse_args(args=list(args))
        times_typed = Counter(p for p in typed_parameters if p.param_type_name == "option")
        ctx.meta[TYPED_FLAGS] = {option.name: typed_values[option.name] for option in times_typed}
        if "help" not in ctx.meta[TYPED_FLAGS]:
            for option in times_typed:
                if option.metavar not in _CLEARABLE_METAVARS:
                    _refuse_empty(ctx, option, typed_values[option.name])
        # This also loads the study file, which the remaining checks need.
        leftover_args = super().parse_args(ctx, args)
        for option, count in times_typed.items():
            _check_flag(ctx, option, typed_values[option.name], count)
        return leftover_args


def _check_flag(ctx: Any, option: Any, value: Any, times_typed: int) -> None:
    """Warn if a flag is repeated in vain, or if its list has an empty item.

    An empty flag is refused, unless it cancels a value of the study file.
    """
    flag, study_file = option.opts[0], ctx.params.get("config")
    if times_typed > 1 and not option.multiple and not option.is_flag:
        tell(f"Warning: {flag} was given {times_typed} times, and only the last is used: {value}")
    replaces_file_value = (
        isinstance(study_file, StudyFile) and option.name in study_file.replaced_options
    )
    if replaces_file_value and all(is_empty(option, text) for text in _typed_texts(value)):
        tell(f"Warning: {flag} is empty, so the study file's value is not used, and no other is.")
        return
    _refuse_empty(ctx, option, value)
    if takes_list(option):
        for text in filter(_EMPTY_ITEM.search, _typed_texts(value)):
            tell(f"Warning: {flag} has an empty item, which was passed over: {text!r}")


def _refuse_empty(ctx: Any, option: Any, value: Any) -> None:
    """Raise a usage error if any text that was typed for this option is empty."""
    if any(is_empty(option, text) for text in _typed_texts(value)):
        raise typer.BadParameter(
            "it is empty. Give it a value, or leave it out. In a script, a variable may be unset.",
            ctx,
            option,
        )


def _typed_texts(value: Any) -> list[str]:
    """List the texts in a flag's parsed value. An on/off switch has none."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, str)]
