"""Numbered tasks, run here or on Dask, and resumable from a checkpoint."""

from pcovr_gpu.inference.running.digests import fingerprint
from pcovr_gpu.inference.running.job import Job, State
from pcovr_gpu.inference.running.runner import Runner
