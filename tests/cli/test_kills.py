"""Whenever a run is killed or cannot write, the inputs and the earlier results stay whole."""

import errno
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from pcovr_gpu.io import load_dataset
from pcovr_gpu.io.writing import Outputs, open_destination
from tests.cli.conftest import TABLE
from tests.cli.killing import to_resume

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="It needs fork and signals."),
    pytest.mark.usefixtures("brief_report"),
]

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(ROOT),
    "PYTHONDONTWRITEBYTECODE": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}
STUDY = "--x x.csv --y y.csv --targets age --backend numpy --quiet --out out --overwrite"
# Each has an earlier run, and the run that is killed. Each writes files that the other lacks.
RUNS = {
    "fit": (f"fit {STUDY} --lams 3 --cv 2 --outer-cv 0", f"fit {STUDY} --lam 0.2 --outer-cv 0"),
    "evaluate": (
        f"fit {STUDY} --lams 3 --cv 2 --outer-cv 0",
        f"evaluate {STUDY} --lam 0.2 --outer-cv 2 --checkpoint progress",
    ),
    "pack": (
        "pack --x m --workers 1 --quiet --out out --overwrite",
        "pack --x m --workers 1 --quiet --out out --overwrite --embedding log",
    ),
}


def write_matrices(n_subjects=34):
    Path("m").mkdir()
    rng = np.random.default_rng(0)
    for name in TABLE["id"][:n_subjects]:
        np.save(f"m/{name}.npy", np.corrcoef(rng.normal(size=(4, 30))))


def contents(folder):
    """What a reader finds under each name. Two equal models differ in their archive's dates."""
    files = [path for path in folder.iterdir() if path.is_file() and path.name[0] != "."]
    return {
        path.name: np.load(path)["header"].tobytes() if path.suffix == ".npz" else path.read_bytes()
        for path in files
    }


def hidden(folder):
    return {path.name for path in folder.rglob(".*")} - {".pcovr-written.json"}


@pytest.mark.parametrize("command", RUNS)
def test_a_kill_before_any_write_leaves_one_whole_set(
    pcovr, command, tmp_path_factory, monkeypatch
):
    earlier_line, line = RUNS[command]
    write_matrices(34 if command == "pack" else 0)  # That makes two batches.
    pcovr(earlier_line)
    Path("out/notes.txt").write_text("mine")
    template, target = Path.cwd(), tmp_path_factory.mktemp("killed")
    arguments = [sys.executable, "-m", "tests.cli.killing", template, target, *line.split()]
    subprocess.run(arguments, env=ENVIRONMENT, check=True)

    copies = [target / str(k) for k in range(len(list(target.iterdir())))]
    earlier, new = contents(template / "out"), contents(copies[-1] / "out")
    assert earlier != new
    is_new = []
    for copy in copies:
        assert contents(copy) == contents(template)
        assert contents(copy / "m") == contents(template / "m")
        found = contents(copy / "out")
        assert found in (earlier, new), copy
        is_new.append(found == new)
        # The next run is not blocked, and tidies up even if it is then refused.
        monkeypatch.chdir(copy)
        assert "--overwrite" in pcovr(line.replace(" --overwrite", ""), 2).output
        assert contents(copy / "out") == found
        assert not hidden(copy)
        assert not any(path.is_symlink() for path in (copy / "out").iterdir())
    assert is_new == sorted(is_new)
    assert is_new.count(False) > 20
    for copy in to_resume(copies):
        monkeypatch.chdir(copy)
        pcovr(line)
        assert contents(copy / "out").keys() == new.keys()
        if command == "pack":
            assert contents(copy / "out") == new


@pytest.mark.parametrize("has_links", [True, False])
def test_an_error_at_any_step_of_the_switch_is_told_truly(tmp_path, monkeypatch, has_links):
    outputs = Outputs("results", ["a", "b", "c"], lambda folder: ())

    def write(folder, names, text):
        with open_destination(folder, outputs, overwrite=True) as destination:
            for name in names:
                (destination.scratch / name).write_text(text)
            destination.commit()

    def refuse(*arguments, **options):
        raise PermissionError(errno.EPERM, "This file system has no links")

    if not has_links:
        monkeypatch.setattr(os, "symlink", refuse)
        monkeypatch.setattr(os, "link", refuse)
    for n_renames in itertools.count():
        write(folder := tmp_path / str(n_renames), "ab", "earlier")
        counter = itertools.count(-n_renames)

        def replace(source, target, counter=counter, real=os.replace):
            if next(counter) == 0:
                raise OSError(errno.ENOSPC, "No space left on device")
            real(source, target)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", replace)
            try:
                write(folder, "ac", "new")
                break
            except OSError as error:
                [note] = error.__notes__
        with open_destination(folder, outputs, overwrite=True):
            pass
        expected = (
            dict.fromkeys("ab", b"earlier") if "untouched" in note else dict.fromkeys("ac", b"new")
        )
        assert contents(folder) == expected, n_renames
        assert not hidden(folder)
    assert n_renames > 5


def test_a_full_disk_claims_nothing(pcovr, monkeypatch):
    line = f"fit {STUDY} --lam 0.2 --outer-cv 0"
    pcovr(line)
    before = sorted(Path().rglob("*")), contents(Path("out"))

    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("pcovr_gpu.cli.commands.results.save", fail)
    message = pcovr(f"{line} --lam 0.3", 1).stderr
    assert "could not be saved" in message
    assert "Earlier results are untouched" in message
    assert (sorted(Path().rglob("*")), contents(Path("out"))) == before


# This command waits for ever once its workers have written the batches.
NEVER_ENDING = """
import time
from pcovr_gpu import cli
from pcovr_gpu.io import packing
packing.describe_pack = lambda *arguments: time.sleep(600)
cli.main()
"""


def wait_until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.01)


@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL"])
def test_no_worker_outlives_a_pack_and_a_living_run_blocks_another(pcovr, ending):
    write_matrices()
    line = "pack --x m --workers 2 --quiet --out out"
    arguments = [sys.executable, "-c", NEVER_ENDING, *line.split()]
    with psutil.Popen(arguments, env=ENVIRONMENT, stderr=subprocess.DEVNULL) as run:
        try:
            wait_until(Path("out/pack.unfinished/flaws-17.json").exists)
            workers = run.children(recursive=True)
            assert "Another run of pcovr is writing to out" in pcovr(line, 2).output
        finally:
            run.send_signal(getattr(signal, ending))
    assert len(workers) >= 2

    def is_gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_gone, workers)), 20)
    assert bool(hidden(Path("out"))) == (ending == "SIGKILL")
    pcovr(line.replace("2", "1"))
    assert not hidden(Path("out"))
    assert np.array_equal(*(load_dataset(x, "y.csv", targets=["age"]).X for x in ("m", "out")))
