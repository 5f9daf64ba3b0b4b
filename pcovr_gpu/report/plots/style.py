"""What the plots share: colours, clean axes, and labels that are never read as markup."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY, DARK = "#1f6aa5", "#c8571b", "#9aa3ab", "#30363b"
DIVERGING = "RdBu_r"  # This colour map is red for positive values and blue for negative ones.

_MAX_LABEL_LENGTH = 48  # In characters. A longer label would leave little room for its plot.


def axes_or_new(ax: "Axes | None") -> "Axes":
    """Return the given axes, or those of a new pyplot figure, without a top or right border."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain_label(text: object, max_length: int = _MAX_LABEL_LENGTH) -> str:
    """Turn a name from the user's data into a label of one line that Matplotlib draws as it is.

    A long name loses its middle. Dollar signs are escaped, or they would start a formula.
    """
    line = "".join(character if character.isprintable() else " " for character in str(text))
    if len(line) > max_length:
        line = f"{line[: max_length // 2]}…{line[1 - max_length // 2 :]}"
    return line.replace("$", r"\$")
