"""
A diagnosis
===========

This tutorial tells patients from controls by their connectomes, and checks whether the model's
probabilities can be trusted.
"""

# %%
# The data
# --------
# We simulate 300 subjects with 595 :term:`edges <edge>` each. About a third are patients.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pcovr_gpu as pc
from pcovr_gpu.report import plot_calibration, plot_roc
from pcovr_gpu.simulate import connectome_study

study = connectome_study(n_samples=300, n_nodes=35, n_targets=1)
severity = study.Y[:, 0]
diagnosis = pd.Series(np.where(severity > np.quantile(severity, 0.65), "patient", "control"))
diagnosis.name = "diagnosis"
print(diagnosis.value_counts().to_dict())

# %%
# How well are they told apart?
# -----------------------------
# ``pos_label`` names the class that we want to detect.
model = pc.PCovRClassifier()
result = pc.evaluate(model, study.X, diagnosis, cv=5, pos_label="patient")
result.summary[["auc", "sensitivity", "specificity", "brier", "brier_of_shares"]].round(2)

# %%
# The AUC is the chance that the model ranks a random patient above a random control, so 0.5 would
# be guessing. Sensitivity is the share of patients that it finds, and specificity is the share of
# controls that it gets right. Patients are the smaller class, so the model misses more of them.
# ``PCovRClassifier(class_weight="balanced")`` would make both classes count equally.
#
# The Brier score is the mean squared error of the probabilities. It should be below
# ``brier_of_shares``, which you would get by giving everyone the same probability.
_, (left, right) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
plot_roc(result, ax=left)
plot_calibration(result, ax=right)
plt.show()

# %%
# The left curve shows how many patients you would find, for each share of controls that you are
# willing to misjudge. On the right, each dot stands for subjects with a similar predicted
# probability, and shows how many are patients. The dots lie near the diagonal, so a probability of
# 0.6 does mean about six patients in ten.
#
# Is it better than chance?
# -------------------------
pc.permutation_test(model, study.X, diagnosis, cv=5, n_permutations=199)

# %%
# No shuffle of the diagnoses did as well as the real ones, so p is 1 in 200: the 199 shuffles and
# the real order.
#
# Apply it to new subjects
# ------------------------
# We fit the model to all but three subjects, who stand in for new ones.
model.fit(study.X[3:], diagnosis[3:])
pd.DataFrame(model.predict_proba(study.X[:3]), columns=model.classes_).round(2)

# %%
# Each row gives one subject's probability of each class. These probabilities hold only where
# patients are about as common as in your study.
#
# On the command line, an outcome that is text is classified without further options::
#
#     pcovr evaluate --x matrices/ --y subjects.csv --targets diagnosis --positive patient \
#         --permutations 1000 --out results
