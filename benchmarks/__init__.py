"""Benchmarks. Every target is a ratio between measurements of one run."""
