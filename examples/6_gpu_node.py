"""
A GPU node
==========

This tutorial shows the settings for a large study on a node, which here means one computer of a
cluster. The same script runs on a GPU if there is one, and on the CPU if there is not. The outputs
below are from the machine that built this page.

We have not yet run this library on a GPU ourselves. So first run ``pcovr doctor --require-gpu`` on
your node, which checks the card's results against those of the CPU.
"""

# %%
# Keep the data on disk
# ---------------------
# We store the edges in float16, which takes a quarter of the space of the usual float64, and open
# the file as a memory map. It is then read piece by piece, and never has to fit in memory. For real
# files, ``pcovr pack --dtype float16`` makes such an array.
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from distributed import Client

import pcovr_gpu as pc
from pcovr_gpu.report import plot_ridge_curve
from pcovr_gpu.simulate import connectome_study

folder = Path(tempfile.mkdtemp())
study = connectome_study(n_samples=1500, n_nodes=100, n_targets=1)
np.save(folder / "edges.npy", study.X.astype(np.float16))
X, y = np.load(folder / "edges.npy", mmap_mode="r"), study.Y[:, 0]
print(f"{X.shape[0]} subjects and {X.shape[1]} edges take {X.nbytes / 1e6:.0f} MB.")

# %%
# Fit it
# ------
# ``backend="auto"`` takes a GPU if one works. The iterative solver approaches the answer step by
# step. It needs little memory, and is the fastest from a few thousand subjects on. ``max_memory``
# limits the memory used in addition to the predictors, X.
model = pc.CompactPCovR(backend="auto", solver="iterative", dtype="float32", max_memory="200MB")
model.fit(X, y)
print(f"It ran on {model.backend_} ({model.device_}), and read X {model.n_passes_} times.")
plot_ridge_curve(model)
plt.show()

# %%
# The fit needs few passes, because each reading of X serves all penalties and all tuning
# :term:`folds <fold>` at once. The curve shows the prediction error at each strength of the
# :term:`ridge penalty`, and the dashed line marks the best.
#
# Does it give the same answer?
# -----------------------------
# This study is small enough to compare with an exact fit, in full precision on the CPU.
exact = pc.CompactPCovR(cv=5).fit(study.X, y)
difference = np.abs(model.predict(X) - exact.predict(study.X)).max() / y.std()
print(f"The predictions differ by at most {difference:.4f} SDs of the outcome.")

# %%
# That difference is far smaller than the model's own prediction error.
#
# Use several GPUs
# ----------------
# A :term:`Dask` cluster divides the folds among its workers. Here its two workers are threads on
# the CPU. On a GPU node, start one worker for each card, as ``pcovr evaluate --workers 4`` does.
# With a :term:`checkpoint`, the same call resumes if your job is stopped.
with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
    result = pc.evaluate(model, X, y, cv=4, client=client, checkpoint=folder / "run.npz")
result

# %%
# ``r2`` is the share of the outcome's variance that the model explains in held-out subjects. It
# does not depend on the number of workers.
#
# :doc:`/gpus` has the installation, containers, and a script for Slurm.
