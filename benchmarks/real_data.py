"""The real data sets, from the folder that PCOVR_DATA names."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

Data = tuple[np.ndarray, pd.DataFrame]


def is_available() -> bool:
    return "PCOVR_DATA" in os.environ


def read_set(name: str, columns: list[str] | None = None, *, complete: bool = True) -> Data:
    """X and these columns of `Y.csv`, for the rows that have them all if `complete`."""
    if not is_available():
        raise SystemExit(
            "Set PCOVR_DATA to the folder of real data sets; docs/contributing.md lists them."
        )
    folder = Path(os.environ["PCOVR_DATA"]) / name
    X = (
        np.load(folder / "X.npy")
        if (folder / "X.npy").exists()
        else pd.read_csv(folder / "X.csv").to_numpy()
    )
    table = pd.read_csv(folder / "Y.csv", usecols=columns).dropna(how="any" if complete else "all")
    return X[table.index], table.reset_index(drop=True)
