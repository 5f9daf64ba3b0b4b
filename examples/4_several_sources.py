"""
Several sources
===============

You have connectomes, cortical thickness and blood values for the same subjects. This tutorial
combines them, and asks what each one adds.
"""

# %%
# The data
# --------
# In our simulation, the connections (edges) and the thickness each tell something about age. The
# blood values are only noise. We put all three side by side, and note which source each column is
# from.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pcovr_gpu as pc
from pcovr_gpu.report import plot_blocks
from pcovr_gpu.simulate import connectome_study

study, rng = connectome_study(n_samples=300, n_nodes=35, n_targets=1), np.random.default_rng(0)
age = pd.Series(50 + 10 * study.Y[:, 0] / study.Y.std(), name="age")
sources = {
    "edges": study.X,
    "thickness": 2.5 - 0.003 * age.to_numpy()[:, None] + rng.normal(0, 0.15, (300, 20)),
    "blood": rng.normal(size=(300, 40)),
}
X = np.hstack(list(sources.values()))
source_of_column = np.repeat(list(sources), [each.shape[1] for each in sources.values()])
print({name: each.shape for name, each in sources.items()})

# %%
# Stack them
# ----------
# A stack fits one model to each source, and then adds up their predictions with weights.
stack = pc.StackedBlocks(pc.CompactPCovR(), source_of_column)
result = pc.evaluate(stack, X, age, cv=5)
result

# %%
# ``r2`` is the share of the variance in age that all sources together explain in held-out
# subjects. ``r`` is the correlation of predicted and real age, and ``mae`` the mean absolute error
# in years.
#
# What does each source add?
# --------------------------
result.by_block()[["block", "alone", "added", "weight"]].round(2)

# %%
# ``alone`` is the R² of that source by itself. ``added`` is how much R² the stack loses without
# it. The edges and the thickness each add less than they explain alone, because they hold partly
# the same information. The blood values add nothing. Do not read ``weight`` as importance: the
# model of the blood values predicts almost a constant, so its weight hardly matters.
plot_blocks(result)
plt.show()

# %%
# The bars are 95% confidence intervals. A source has been shown to add something only if its
# orange bar lies wholly above 0.
#
# On the command line, name each source and add ``--stack``::
#
#     pcovr fit --x edges=matrices/ --x thickness=thickness.tsv --x blood=blood.csv \
#         --y subjects.csv --targets age --stack --out results
