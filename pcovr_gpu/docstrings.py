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
    target.__doc__ = _expanded(inspect.cleandoc(target.__doc__ or ""))
    return target


def _expanded(text: str) -> str:
    def texts_of(line: re.Match[str]) -> str:
        return "\n".join(_expanded(_shared_texts()[name[1:]]) for name in line[0].split())

    return re.sub(r"(?m)^\$.*", texts_of, text)


@cache
def _shared_texts() -> dict[str, str]:
    files = Path(__file__).parent.glob("*/docstrings.txt")
    parts = re.split(r"(?m)^\[(\w+)\]$", "".join(file.read_text("utf-8") for file in files))
    return dict(zip(parts[1::2], map(str.strip, parts[2::2]), strict=True))
