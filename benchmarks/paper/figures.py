"""The simulations' figures: a row for each VAF, and for each Q a panel of N > P and of N < P."""

import itertools
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks.paper.simulations import with_regime

_NOT_DRAWN = ("1sd, Y", "glmnet grid, 1se")
_TITLES = {
    "outcome": "RMSE of the outcomes",
    "coefficient": "RMSE of the coefficients",
    "components": "Components",
}


def draw(runs: pd.DataFrame, number: int, folder: Path) -> None:
    runs = with_regime(runs[~runs["method"].isin(_NOT_DRAWN)])
    colours = dict(
        zip(runs["method"].unique(), matplotlib.colormaps["Paired"](np.arange(10)), strict=False)
    )
    panels = list(itertools.product(sorted(runs["Q"].unique()), ("N > P", "N < P")))
    for measure, title in _TITLES.items():
        shown = runs.dropna(subset=measure)
        methods = list(shown["method"].unique())
        figure = Figure(figsize=(12, 6.5))
        grid = figure.subplots(
            3, len(panels), sharey="row", gridspec_kw={"left": 0.06, "right": 0.99, "bottom": 0.08}
        )
        for row, (vaf, of_vaf) in zip(grid, shown.groupby("VAF"), strict=True):
            row[0].set_ylabel(f"VAF {vaf}")
            for ax, (q, regime) in zip(row, panels, strict=True):
                cell = of_vaf[(of_vaf["Q"] == q) & (of_vaf["regime"] == regime)]
                _panel(
                    ax,
                    [cell.loc[cell["method"] == m, measure] for m in methods],
                    [colours[m] for m in methods],
                )
                if measure == "coefficient":
                    ax.set_yscale("log")
                if measure == "components":
                    ax.set_yscale("symlog", linthresh=10)
                    ax.set_yticks([0, 4, 10, 100], ["0", "4", "10", "100"])
                    for rank, style in ((4, "--"), (10, ":"))[:number]:
                        ax.axhline(rank, color="black", linestyle=style, linewidth=0.8)
        for ax, (q, regime) in zip(grid[0], panels, strict=True):
            ax.set_title(f"Q = {q}, {regime}", fontsize=10)
        figure.suptitle(f"Simulation {number}: {title}")
        handles = [Patch(color=colours[method], label=method) for method in methods]
        figure.legend(handles=handles, loc="lower center", ncols=len(methods), frameon=False)
        figure.savefig(folder / f"simulation{number}-{measure}.png", dpi=90)


def _panel(ax: Axes, values: list[pd.Series], colours: list[np.ndarray]) -> None:
    boxes = ax.boxplot(
        values, patch_artist=True, showfliers=False, showcaps=False, widths=0.75,
        manage_ticks=False, medianprops={"color": "black"},
    )  # fmt: skip
    for box, colour in zip(boxes["boxes"], colours, strict=True):
        box.set(facecolor=colour, linewidth=0.5)
    ax.set_xticks([])
    ax.spines[["top", "right"]].set_visible(False)
