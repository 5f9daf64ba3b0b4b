import shutil
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest

from pcovr_gpu import DataWarning, PcovRnnpCV, bootstrap, evaluate, permutation_test
from pcovr_gpu.archive import read_archive
from pcovr_gpu.inference.accuracy import permutation
from pcovr_gpu.inference.running import checkpoint, runner
from pcovr_gpu.inference.structure import resampling
from tests.stored.runs import RUNS
from tests.support import assert_close, make_data

X, Y = make_data(40, 100)
MODEL = PcovRnnpCV(20, cv=3)
STORED = Path(__file__).parents[1] / "stored"


def permuted(X=X, model=MODEL, **options):
    return permutation_test(model, X, Y, **{"cv": 4, "n_permutations": 700} | options)


@pytest.fixture(scope="module")
def local():
    return permuted()


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_a_cluster_gives_the_local_results_from_data_sent_once(client, local, monkeypatch):
    sent, scatter = [], client.scatter
    monkeypatch.setattr(client, "scatter", lambda *a, **k: sent.append(1) or scatter(*a, **k))
    assert_close(permuted(client=client).null, local.null, 1e-10)
    assert len(sent) == 1
    assert_close(
        evaluate(MODEL, X, Y, client=client).predictions, evaluate(MODEL, X, Y).predictions, 1e-10
    )
    there, here = (bootstrap(MODEL, X, Y, n_resamples=30, client=c) for c in (client, None))
    assert_close(there.x_loadings.standard_error, here.x_loadings.standard_error, 1e-10)


@pytest.mark.parametrize("n_killed", [1, 2])
def test_workers_killed_midway(client, local, monkeypatch, n_killed):
    merge, killed = permutation._PermutationJob.merge, []

    def merge_then_kill(job, state, index, result):
        if index == 3:
            for nanny in list(client.cluster.workers.values())[:n_killed]:
                killed.append(psutil.Process(nanny.pid))
                killed[-1].kill()
        return merge(job, state, index, result)

    monkeypatch.setattr(permutation._PermutationJob, "merge", merge_then_kill)
    assert_close(permuted(client=client).null, local.null, 1e-10)
    assert [process.is_running() for process in killed] == [False] * n_killed


def test_a_killed_run_resumes(tmp_path, local, monkeypatch):
    path = tmp_path / "run.npz"
    program = f"from {__name__} import permuted; permuted(checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", program], cwd=STORED.parents[1]) as process:
        while not (path.exists() and read_archive(path, "checkpoint", 2)[0]["tasks_done"]):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    done = read_archive(path, "checkpoint", 2)[0]["tasks_done"]
    ran, run = [], permutation._PermutationJob.run
    monkeypatch.setattr(
        permutation._PermutationJob, "run", lambda job, i: ran.append(i) or run(job, i)
    )
    assert_close(permuted(checkpoint=path).null, local.null, 1e-12)
    assert ran[0] == done > 0


def test_an_interrupted_bootstrap_resumes(tmp_path, monkeypatch, capsys):
    options, run = {"n_resamples": 40, "checkpoint": tmp_path / "run"}, resampling._BootstrapJob.run

    def interrupted(job, index):
        if index == 2:
            raise KeyboardInterrupt
        return run(job, index)

    with monkeypatch.context() as patch:
        patch.setattr(resampling._BootstrapJob, "run", interrupted)
        with pytest.raises(KeyboardInterrupt):
            bootstrap(MODEL, X, Y, **options)
    assert read_archive(tmp_path / "run", "checkpoint", 2)[0]["tasks_done"] == 2
    resumed = bootstrap(MODEL, X, Y, progress=True, **options)
    assert np.array_equal(resumed.coef.upper, bootstrap(MODEL, X, Y, n_resamples=40).coef.upper)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"X": X + np.eye(40, 100)}, "data"),
        ({"confounds": np.arange(40)}, "data"),
        ({"model": PcovRnnpCV(20, cv=3, rule="min")}, "settings"),
        ({"random_state": 1}, "settings"),
        ({"n_permutations": 4}, "settings"),
        ({"blocks": np.arange(40) % 2}, "settings"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, change, part):
    options = {"n_permutations": 3, "checkpoint": tmp_path / "run"}
    permuted(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=f"other {part}"):
        permuted(**options | change)
    permuted(model=PcovRnnpCV(20, cv=3, max_memory="1GB"), **options)
    assert (tmp_path / "run").read_bytes() == before


def test_another_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a pcovr_gpu checkpoint"):
        permuted(checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("kind", "version"), [("evaluation", 1), ("bootstrap", 1), *((kind, 2) for kind in RUNS)]
)
def test_stored_checkpoints_resume(tmp_path, kind, version, monkeypatch):
    path = shutil.copy(STORED / f"checkpoint-{kind}-v{version}.npz", tmp_path)
    expected, ran, run = RUNS[kind](), [], runner.run_task
    monkeypatch.setattr(runner, "run_task", lambda job, i: ran.append(i) or run(job, i))
    assert_close(RUNS[kind](checkpoint=path), expected)
    assert ran[kind == "bootstrap"] == 1  # the bootstrap first fits all rows


def test_a_checkpoint_of_a_corrected_method_is_left_whole(tmp_path):
    stored = STORED / "checkpoint-permutation-v1.npz"
    path = Path(shutil.copy(stored, tmp_path / "run.npz"))
    for _ in range(2):
        with pytest.warns(DataWarning, match="has since been corrected"):
            assert_close(RUNS["permutation"](checkpoint=path), RUNS["permutation"]())
    assert path.read_bytes() == stored.read_bytes()
    assert read_archive(tmp_path / "run-v2.npz", "checkpoint", 2)[0]["tasks_done"] == 3


@pytest.mark.parametrize(
    ("options", "is_corrected"),
    [
        ({}, False),
        ({"confounds": np.arange(40)}, True),
        ({"groups": np.arange(40) ** 2 // 150}, True),
    ],
)
def test_format_1_resumes_only_where_tuning_is_as_it_was(
    tmp_path, monkeypatch, options, is_corrected
):
    run = partial(evaluate, MODEL, X, Y, cv=3, checkpoint=tmp_path / "run.npz", **options)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "CHECKPOINT_VERSION", 1)
        run()
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        run()
    assert (tmp_path / "run-v2.npz").exists() == is_corrected
