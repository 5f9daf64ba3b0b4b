import shlex

import numpy as np
import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

from pcovr_gpu.cli import app
from tests.support import make_data

COMMAND = get_command(app)
X, Y = make_data(60, 15)
TABLE = pd.DataFrame(Y, columns=["age", "iq"]).assign(
    id=[f"s{i:02}" for i in range(60)],
    family=np.arange(60) // 2,
    motion=np.sin(np.arange(60)),
    site=[1, 2, 3] * 20,
)
ITEMS = pd.DataFrame(X, columns=[f"q{j}" for j in range(15)]).assign(id=TABLE["id"])


@pytest.fixture
def pcovr(tmp_path, monkeypatch, undrawn_pictures):
    """Run the command in a folder that holds x.npy, x.csv (in another order) and y.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)  # It only waits for the disk.
    np.save("x.npy", X)
    ITEMS[::-1].to_csv("x.csv", index=False)
    TABLE.to_csv("y.csv", index=False)

    def run(line, code=0):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def brief_report(monkeypatch):
    """The report is one line, for tests that do not read it. Its plots take most of a small run."""

    def write_report(analysis, path):
        path.write_text("Made by pcovr_gpu 0.")

    monkeypatch.setattr("pcovr_gpu.cli.commands.results.write_report", write_report)
