"""The cluster of `--workers` answers only to the run that started it."""

import os
from http.client import HTTPConnection

import pytest

from pcovr_gpu import DataWarning
from pcovr_gpu.cli.options import ClusterOptions, ModelOptions
from pcovr_gpu.cli.translate import client_of, cluster

distributed = pytest.importorskip("distributed")


def status_of_page(port, path):
    connection = HTTPConnection("127.0.0.1", port, timeout=10)
    try:
        connection.request("GET", path)
        return connection.getresponse().status
    finally:
        connection.close()


def test_no_other_client_is_served_and_no_page_is_shown():
    with client_of(ClusterOptions(workers=1), ModelOptions(backend="numpy")) as client:
        assert client.submit(os.getpid).result() != os.getpid()
        scheduler, [worker] = client.cluster.scheduler, client.cluster.workers.values()
        addresses = [scheduler.address, worker.address, worker.worker_address]
        assert all(address.startswith("tls://127.0.0.1:") for address in addresses)
        with pytest.raises(OSError, match=r"Timed out|SSL|TLS"):
            distributed.Client(
                scheduler.address, security=distributed.Security.temporary(), timeout=1
            )
        [worker_port] = client.run(lambda dask_worker: dask_worker.http_server.port).values()
        assert status_of_page(scheduler.http_server.port, "/json/identity.json") == 404
        assert status_of_page(worker_port, "/health") == 404


def test_a_cluster_without_keys_is_warned_of(monkeypatch):
    def lacking():
        raise ImportError

    monkeypatch.setattr(distributed.Security, "temporary", lacking)
    with pytest.warns(DataWarning, match="every user of this machine"):
        assert cluster._keys_for_this_run(distributed) is None
