"""The class of every command. It sees the flags as they were typed, so that none is lost."""

import re
from collections import Counter
from typing import Any

import typer

from pcovr_gpu.cli.options import TYPED_FLAGS, StudyFile, is_empty, takes_list
from pcovr_gpu.cli.terminal import SectionedCommand, tell

_EMPTY_ITEM = re.compile(r"^\s*,|,[ \t]*,|,\s*$")
_CAN_BE_CLEARED = ("COLUMN", "COLUMNS", "[COLUMNS=]CODES")  # These are the options' metavars.


class CheckedCommand(SectionedCommand):
    """A command that points out a flag that is empty, or that a later one overrules."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if ctx.resilient_parsing:  # A shell is only asking how to complete a word.
            return super().parse_args(ctx, args)
        values, _, parameters = self.make_parser(ctx).parse_args(args=list(args))
        counts = Counter(p for p in parameters if p.param_type_name == "option")
        ctx.meta[TYPED_FLAGS] = {option.name: values[option.name] for option in counts}
        if "help" not in ctx.meta[TYPED_FLAGS]:
            for option in counts:
                if option.metavar not in _CAN_BE_CLEARED:
                    _refuse_empty(ctx, option, values[option.name])
        rest = super().parse_args(ctx, args)
        for option, count in counts.items():
            _check_flag(ctx, option, values[option.name], count)
        return rest


def _check_flag(ctx: Any, option: Any, value: Any, count: int) -> None:
    flag, study_file = option.opts[0], ctx.params.get("config")
    if count > 1 and not option.multiple and not option.is_flag:
        tell(f"Warning: {flag} was given {count} times, and only the last is used: {value}")
    in_file = isinstance(study_file, StudyFile) and option.name in study_file.replaced
    if in_file and all(is_empty(option, text) for text in _texts(value)):
        tell(f"Warning: {flag} is empty, so the study file's value is not used, and no other is.")
        return
    _refuse_empty(ctx, option, value)
    if takes_list(option):
        for text in filter(_EMPTY_ITEM.search, _texts(value)):
            tell(f"Warning: {flag} has an empty item, which was passed over: {text!r}")


def _refuse_empty(ctx: Any, option: Any, value: Any) -> None:
    if any(is_empty(option, text) for text in _texts(value)):
        raise typer.BadParameter(
            "it is empty. Give it a value, or leave it out. In a script, a variable may be unset.",
            ctx,
            option,
        )


def _texts(value: Any) -> list[str]:
    """The values of a flag, of which a switch has none."""
    return [
        text for text in (value if isinstance(value, list) else [value]) if isinstance(text, str)
    ]
