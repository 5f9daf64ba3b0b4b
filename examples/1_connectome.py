"""
A connectome study
==================

You have a connectivity matrix for each subject, and a table with a memory score. This tutorial
asks whether the connections predict memory, and which ones do. It uses the command ``pcovr``.
"""

# %%
# The files
# ---------
# First we simulate such a study, in a temporary folder. With your own data, you would skip this.
import shlex
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pcovr_gpu.io import EdgeLayout
from pcovr_gpu.simulate import connectome_study

folder = Path(tempfile.mkdtemp())
study = connectome_study(n_samples=240, n_nodes=35, n_targets=1)
(folder / "matrices").mkdir()
for number, matrix in enumerate(EdgeLayout.of(study.nodes).to_matrix(study.X), start=1):
    np.savetxt(folder / f"matrices/sub-{number:03}_conn.txt", matrix)
pd.DataFrame({"name": study.nodes, "network": study.networks}).to_csv(
    folder / "nodes.csv", index=False
)

subjects = pd.DataFrame({"participant_id": range(1, 241), "memory": study.Y[:, 0]})
subjects["motion"] = np.random.default_rng(0).gamma(4, 0.05, 240)
subjects.to_csv(folder / "subjects.csv", index=False)
subjects.head(3)

# %%
# The table has a row for each subject. The folder ``matrices`` has a text file for each, and
# ``nodes.csv`` says which network each brain region belongs to.
#
# These two small functions let this page run the command and show its figures. In a terminal,
# you would just type ``pcovr`` and the arguments.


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
# The analysis
# ------------
# We choose the compact model, which keeps only a few components, and remove the effect of head
# motion. Permutations, which shuffle memory between subjects, give p-values. Fitting two halves of
# the sample separately shows which components are reliable.
pcovr("""
    evaluate --x matrices --y subjects.csv --targets memory --node-labels nodes.csv
    --method compact --confounds motion --permutations 999 --split-half 10
    --figures png --out results
""")

# %%
# The first line says how the files were matched to the table: ``sub-001`` is subject 1. Always
# check that. The line for ``memory`` gives R², the share of its variance that the model explains
# in subjects that it has not seen. The p-value is 0.001, the least that 999 permutations allow.
#
# Everything below is also in ``results/report.html``.
#
# Does the model predict?
# -----------------------
show("results/*held-out-predictions*", "results/*permutation-null*")

# %%
# On the left, each dot is one subject. Those with a better memory get higher predictions. On the
# right, the grey bars show the R² that the model reaches when memory is shuffled between the
# subjects. The real R², at the orange line, lies far beyond all of them.
#
# Which connections matter?
# -------------------------
show("results/*strongest-edges-of-memory*")

# %%
# Each dot on the circle is a brain region, and each line is one of the 40 connections that go
# most strongly with the prediction. Red ones are stronger in subjects with a better memory, and
# blue ones are weaker. Single connections, or edges, are noisy, so it helps to average them by
# pairs of networks:
networks = pd.read_csv(folder / "results/network_patterns.csv")
networks.sort_values("correlation", key=abs, ascending=False).head(4).round(3)

# %%
# ``correlation`` is the correlation between memory and the mean of the edges that join the two
# networks. Report ``corrected_p_value``, which allows for having tested all pairs.
#
# Can I interpret the components?
# -------------------------------
reliability = pd.read_csv(folder / "results/reliability.csv").query("kind == 'component'")
held_out = pd.read_csv(folder / "results/held_out_components.csv")
held_out[["component", "r", "verdict"]].assign(reliability=reliability["reliability"].array).round(
    2
)

# %%
# Interpret a component only if it passes both checks. Its ``verdict`` should be "relates", which
# means that it correlates with memory in held-out subjects. Its ``reliability`` should be above
# about 0.85, which means that two separate halves of the sample find the same component. Here only
# the first one passes. The sign of ``r`` says nothing, since a component means the same if all its
# signs are reversed.
#
# If your subjects come from several sites or families, read :doc:`/sites-and-scans` next.
