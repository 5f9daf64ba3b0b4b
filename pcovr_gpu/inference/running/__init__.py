"""Numbered tasks, run here or on Dask, and resumable from a checkpoint."""

from pcovr_gpu.inference.running.runner import Job, State, call_once, run_job
