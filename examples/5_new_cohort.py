"""
A new cohort, with sites and repeated scans
===========================================

A model is more convincing if it works in a second cohort. This tutorial fits a model to the data of
five sites, where each person was scanned twice, and then validates it at four other sites.
"""

# %%
# The files
# ---------
# Each cohort has one table, with a row for each scan. The predictors are the thickness of 30 brain
# regions. The sites differ a little in their scanners, and in how well their subjects remember.
import shlex
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

folder = Path(tempfile.mkdtemp())
rng = np.random.default_rng(0)
usual_thickness, effects = rng.uniform(2, 3.5, 30), rng.normal(0, 0.03, 30)


def simulate_site(site: str) -> pd.DataFrame:
    """Simulate two scans of each of 30 persons."""
    ability = np.repeat(rng.normal(rng.normal(0, 0.4), 1, 30), 2)
    own = np.repeat(rng.normal(0, 0.12, (30, 30)), 2, axis=0) + rng.normal(0, 0.05, (60, 30))
    thickness = usual_thickness + rng.normal(0, 0.02, 30) + np.outer(ability, effects) + own
    table = pd.DataFrame({"id": [f"{site}{k // 2:02}" for k in range(60)], "visit": [1, 2] * 30})
    table = table.assign(site=site, memory=100 + 10 * ability + rng.normal(0, 5, 60))
    return table.join(pd.DataFrame(thickness).add_prefix("region_"))


pd.concat(map(simulate_site, "ABCDE")).to_csv(folder / "first.csv", index=False)
second = pd.concat(map(simulate_site, "WXYZ"))
second.to_csv(folder / "second.csv", index=False)
second.iloc[:4, :6].round(2)

# %%
# These two small functions let this page run the command and show its figures.


def pcovr(arguments: str) -> None:
    """Run the command as you would in a terminal, and print what it says."""
    command = ["pcovr", *shlex.split(arguments), "--quiet"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    print(done.stderr + done.stdout)
    done.check_returncode()


def show(*wildcards: str) -> None:
    """Show, side by side, the first figure file that matches each wildcard."""
    _, axes = plt.subplots(1, len(wildcards), figsize=(4.2 * len(wildcards), 4), squeeze=False)
    for ax, wildcard in zip(axes[0], wildcards, strict=True):
        ax.imshow(plt.imread(min(folder.glob(wildcard))))
        ax.set_axis_off()
    plt.tight_layout()
    plt.show()


# %%
# Fit the first cohort
# --------------------
# ``--session visit`` says that rows with the same ID are scans of one person. ``--groups site``
# holds out whole sites, so the accuracy is measured at sites that the model has not seen.
pcovr("""
    fit --y first.csv --predictors region_* --targets memory --id id --session visit
    --groups site --method compact --out model
""")

# %%
# The first R² is for all scans together. The R² within each site shows that the model does more
# than tell the sites apart. The R² within each person shows whether the model also predicts the
# change from one visit to the next. It does not, since that change is only noise here.
#
# Validate it in the second
# -------------------------
# The model is not fitted again. ``--new-group`` asks for
# :term:`prediction intervals <prediction interval>` that hold at a new site.
pcovr("validate --model model --y second.csv --groups site --new-group --figures png --out new")

# %%
# The command has checked that no training subject is in the new cohort. It also compared the new
# predictors with the old ones, and would have warned if their units seemed to differ.
pd.read_csv(folder / "new/accuracy_intervals.csv").round(2)

# %%
# Each figure has a 95% confidence interval. ``mae`` is the mean absolute error, in points of the
# memory score. A ``mean_error`` near 0 and a ``calibration_slope`` near 1 mean that the predictions
# have the right level and the right spread. ``coverage`` is the share of scans whose memory lay
# within their prediction interval, and should be about 0.9.
show("new/*held-out-predictions*", "new/*trends-within-each-site*")

# %%
# On the left, each dot is one scan of the new cohort. On the right, each dot is the mean of one
# site, and its line is the trend within that site. All lines rise, so the model works at each site.
