"""What the plots share: colours, clean axes, and labels that are never read as markup."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY, DARK = "#1f6aa5", "#c8571b", "#9aa3ab", "#30363b"
DIVERGING = "RdBu_r"

_LONGEST_LABEL = 48


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: object, longest: int = _LONGEST_LABEL) -> str:
    """A user's name as a label: one line, not too long, and with no dollar sign read as maths."""
    line = "".join(character if character.isprintable() else " " for character in str(text))
    if len(line) > longest:
        line = f"{line[: longest // 2]}…{line[1 - longest // 2 :]}"
    return line.replace("$", r"\$")
