import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from pcovr_gpu import PcovRnnpCV, bootstrap, evaluate, permutation_test
from pcovr_gpu.archive import read_archive
from pcovr_gpu.inference.accuracy import permutation
from pcovr_gpu.inference.structure import resampling
from tests.support import assert_close, make_data

X, Y = make_data(40, 100)
MODEL = PcovRnnpCV(20, cv=3)
STORED = Path(__file__).parents[1] / "stored"


def permuted(X=X, model=MODEL, **options):
    return permutation_test(model, X, Y, **{"cv": 4, "n_permutations": 190} | options)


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
