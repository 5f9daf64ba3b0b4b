"""Text that several public docstrings share, so that each stands alone and none repeats another.

Each package keeps its texts in `docstrings.txt`, under headings such as ``[groups]``.
"""

import inspect
import re
from functools import cache
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def documented(target: T) -> T:
    """Replace each docstring line such as ``$X $y`` by the shared texts of those names."""
    text = inspect.cleandoc(target.__doc__ or "")
    target.__doc__ = re.sub(r"(?m)^\$.*", lambda line: _expanded(line[0]), text)
    return target


def _expanded(line: str) -> str:
    return "\n".join(_shared_texts()[name.removeprefix("$")] for name in line.split())


@cache
def _shared_texts() -> dict[str, str]:
    files = Path(__file__).parent.glob("*/docstrings.txt")
    parts = re.split(r"(?m)^\[(\w+)\]$", "".join(file.read_text("utf-8") for file in files))
    return dict(zip(parts[1::2], map(str.strip, parts[2::2]), strict=True))
