import multiprocessing
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from pcovr_gpu import CompactPCovR, PcovRnnpCV, bootstrap, evaluate, permutation_test
from pcovr_gpu.archive import read_archive
from pcovr_gpu.backend import Chunks
from pcovr_gpu.inference.accuracy import permutation
from pcovr_gpu.inference.running import cluster
from pcovr_gpu.inference.structure import resampling
from tests.support import ON_FREE_PORTS, assert_close, make_data

X, Y = make_data(40, 100)
MODEL = PcovRnnpCV(20, cv=3)
STORED = Path(__file__).parents[1] / "stored"


def permuted(X=X, model=MODEL, **options):
    return permutation_test(model, X, Y, **{"cv": 4, "n_permutations": 190} | options)


@pytest.fixture(scope="module")
def local():
    return permuted()


@pytest.fixture(scope="module")
def start_method():
    """How workers start. Forks of one server need not import the slow libraries again."""
    if sys.platform != "linux":
        return "spawn"
    from multiprocessing import forkserver

    # The package itself is not among them, so that a new worker still has to import it.
    multiprocessing.set_forkserver_preload(
        ["dask.array", "distributed", "numba", "sklearn.linear_model", "sklearn.model_selection"]
    )
    forkserver.ensure_running()  # Otherwise Dask starts it, with a list of its own.
    return "forkserver"


@pytest.fixture
def client(start_method):
    distributed = pytest.importorskip("distributed")
    options = ON_FREE_PORTS | {"host": "127.0.0.1", "silence_logs": 50}
    with (
        pytest.importorskip("dask").config.set(
            {"distributed.worker.multiprocessing-method": start_method}
        ),
        distributed.LocalCluster(threads_per_worker=1, **options) as workers,
        distributed.Client(workers) as client,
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


def kill(nanny):
    """Return once its worker is dead. A signal takes time, and only the nanny may reap it."""
    process = psutil.Process(nanny.pid)
    process.kill()
    with suppress(psutil.NoSuchProcess):
        while process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.01)


@pytest.mark.parametrize("n_killed", [1, 2])
def test_workers_killed_midway(client, local, monkeypatch, n_killed):
    merge, submit, events = permutation._PermutationJob.merge, client.submit, []

    def merge_then_kill(job, state, index, result):
        if index == 0:
            for nanny in list(client.cluster.workers.values())[:n_killed]:
                kill(nanny)
                events.append("killed")
        return merge(job, state, index, result)

    monkeypatch.setattr(permutation._PermutationJob, "merge", merge_then_kill)
    monkeypatch.setattr(client, "submit", lambda *a, **k: events.append("sent") or submit(*a, **k))
    monkeypatch.setattr(cluster, "_BATCHES_PER_THREAD", 1)  # or all tasks could end before the kill
    assert_close(permuted(client=client).null, local.null, 1e-10)
    assert (events.count("killed"), events[-1]) == (n_killed, "sent")


def test_a_dask_array_survives_a_killed_worker_and_a_send_that_fails(client, monkeypatch):
    passes, summed, scatter = [], Chunks.summed, client.scatter

    def sum_then_kill(*arguments):
        passes.append(summed(*arguments))
        if len(passes) == 12:
            kill(next(iter(client.cluster.workers.values())))
        return passes[-1]

    monkeypatch.setattr(Chunks, "summed", sum_then_kill)
    model = CompactPCovR(1, ridge=1, cv=2, solver="iterative")
    found = model.fit(pytest.importorskip("dask.array").from_array(X, (10, 100)), Y).coef_
    assert len(passes) > 12
    assert_close(found, model.fit(X, Y).coef_)
    errors = [ConnectionResetError()]

    def fail_once(*arguments, **options):
        if errors:
            raise errors.pop()
        return scatter(*arguments, **options)

    monkeypatch.setattr(client, "scatter", fail_once)
    assert_close(*(evaluate(model, X, Y, cv=2, client=c).r2 for c in (client, None)))


def test_a_folds_permutations_stay_together_unless_workers_would_idle():
    job = SimpleNamespace(n_tasks=12, n_alike=4)
    assert list(cluster._task_batches(job, 1, 2)) == [range(1, 4), range(4, 8), range(8, 12)]
    assert list(cluster._task_batches(job, 8, 2)) == [range(8, 10), range(10, 12)]


def test_a_killed_run_resumes(tmp_path, local, monkeypatch):
    path = tmp_path / "run.npz"
    program = f"from {__name__} import permuted; permuted(checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", program], cwd=STORED.parents[1]) as process:
        while not (path.exists() and read_archive(path, "checkpoint", 2)[0]["tasks_done"]):
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    done = read_archive(path, "checkpoint", 2)[0]["tasks_done"]
    ran, run = [], permutation._PermutationJob.run_together
    monkeypatch.setattr(
        permutation._PermutationJob, "run_together", lambda job, i: ran.extend(i) or run(job, i)
    )
    assert_close(permuted(checkpoint=path).null, local.null, 1e-12)
    assert ran[0] == done > 0


def test_an_interrupted_bootstrap_resumes(tmp_path, monkeypatch, capsys):
    options = {"n_resamples": 40, "checkpoint": tmp_path / "run"}
    run = resampling._BootstrapJob.run_together

    def interrupted(job, indices):
        if 2 in indices:
            raise KeyboardInterrupt
        return run(job, indices)

    with monkeypatch.context() as patch:
        patch.setattr(resampling._BootstrapJob, "run_together", interrupted)
        with pytest.raises(KeyboardInterrupt):
            bootstrap(MODEL, X, Y, **options)
    assert read_archive(tmp_path / "run", "checkpoint", 2)[0]["tasks_done"] == 2
    resumed = bootstrap(MODEL, X, Y, progress=True, **options)
    assert np.array_equal(resumed.coef.upper, bootstrap(MODEL, X, Y, n_resamples=40).coef.upper)
    assert "4/4" in capsys.readouterr().err
