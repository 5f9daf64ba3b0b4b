"""
A questionnaire
===============

You have 18 items and a stress score. This tutorial finds a few components that you can name, and
shows how they relate to stress. It uses Python.
"""

# %%
# The data
# --------
# We simulate 300 people. Each of three traits drives six items, which are rated from 1 to 5, and
# a few answers are missing. Read your own table with ``pandas`` or ``pcovr_gpu.io.read_table``.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pcovr_gpu as pc
from pcovr_gpu.report import plot_cv_curve, plot_loadings

rng = np.random.default_rng(0)
traits = rng.normal(size=(300, 3))
answers = np.clip(np.round(3 + np.repeat(traits, 6, axis=1) + rng.normal(size=(300, 18))), 1, 5)
names = [f"{scale}_{k}" for scale in ("worry", "support", "sleep") for k in range(1, 7)]
items = pd.DataFrame(answers, columns=names).mask(rng.random(answers.shape) < 0.01)
stress = pd.Series(traits @ [0.7, -0.4, 0.4] + rng.normal(scale=0.6, size=300), name="stress")
items.iloc[:3, :8]

# %%
# Fit the model
# -------------
# In the published model, a penalty decides how many components to keep. ``adaptive=2`` makes the
# model keep few. The :term:`rotation` makes the components easier to name, and ``impute`` fills in
# the missing answers.
model = pc.PcovRnnpCV(adaptive=2, rotation="varimax", impute=True).fit(items, stress)
print(f"The model kept {model.n_components_} components.")
plot_cv_curve(model)
plt.show()

# %%
# The curve shows the prediction error at each penalty, and the top axis counts the components
# that are left. The model takes the largest penalty whose error is nearly as low as the lowest.
# The orange line marks that penalty.
#
# Name the components
# -------------------
ax = plot_loadings(model.x_correlations_, names, label="Correlation")
plt.show()

# %%
# Each column is a component, and each row is an item. A dark cell marks a strong correlation.
# Each component has the six items of one scale, so we can name it after that scale.
#
# The next table gives the share of the variance that each component explains, in the items and
# in stress. These shares refer to the people that the model was fitted to.
shares = {"items": model.x_explained_, "stress": model.y_explained_[0]}
pd.DataFrame(shares, index=range(1, model.n_components_ + 1)).round(2)

# %%
# How well does it predict new people?
# ------------------------------------
# ``evaluate`` fits the model again without some of the people, and then predicts their stress.
result = pc.evaluate(model, items, stress, cv=5)
result.interval().round(2)

# %%
# ``r2`` is the share of the variance in stress that the model explains in people it has not seen.
# ``lower`` and ``upper`` are its 95% confidence interval. Report this R², and not the shares above.
#
# Would another sample give the same components?
# ----------------------------------------------
pc.split_half(model, items, stress, n_splits=10)

# %%
# The model was fitted to two separate halves of the people, ten times. A ``reliability`` above
# about 0.85 means that both halves found the same component.
#
# This command runs the same analysis, and writes a report::
#
#     pcovr evaluate --y survey.csv --predictors 'worry_*,support_*,sleep_*' --targets stress \
#         --adaptive 2 --rotation varimax --missing-predictors impute --split-half 10 --out results
