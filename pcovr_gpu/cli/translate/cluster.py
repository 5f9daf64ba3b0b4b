"""Start the Dask cluster of `--workers`, or join that of `--scheduler`."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pcovr_gpu.backend import free_host_memory, visible_cards
from pcovr_gpu.cli.options import ClusterOptions, ModelOptions
from pcovr_gpu.cli.terminal import tell
from pcovr_gpu.exceptions import warn_user

# These environment variables limit the threads of the libraries for linear algebra.
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# Dask settings that let a worker reuse freed memory. By default Dask has glibc hand it back to the
# system at once, so each new array waits for fresh pages. Here glibc keeps up to 64 MiB, and takes
# arrays of up to 32 MiB from it.
KEEP_FREED_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": str(2**26),
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": str(2**25),
}
# The scheduler and the workers each start a web server that no key guards, so it gets no pages.
_NO_WEB_PAGES: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


@contextmanager
def client_of(cluster_options: ClusterOptions, options: ModelOptions) -> Iterator[Any]:
    """Yield an open Dask client, or None if this process is to do the work itself."""
    if cluster_options.workers is None and cluster_options.scheduler is None:
        yield None
        return
    if cluster_options.workers is not None and cluster_options.scheduler is not None:
        raise ValueError("--workers starts a cluster, and --scheduler joins one. Give one of them.")
    try:
        import distributed
    except ImportError as error:
        raise ImportError(
            "--workers and --scheduler need Dask. Install pcovr-gpu with the extra 'dask'."
        ) from error
    if cluster_options.workers is None:
        with (
            distributed.Client(cluster_options.scheduler, set_as_default=False) as client,
            _quiet_if_interrupted(),
        ):
            yield client
        return
    environments = worker_environments(cluster_options.workers, options)
    with (
        _local_cluster(distributed, environments) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        _quiet_if_interrupted(),
    ):
        yield client


@contextmanager
def _quiet_if_interrupted() -> Iterator[None]:
    """After an interruption, hide the tracebacks of the waits for results that Dask abandons."""

    def is_worth_showing(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        return type(error).__name__ != "AllExit"

    try:
        yield
    except KeyboardInterrupt:
        # The tracebacks come at garbage collection, so the filter stays until the command exits.
        logging.getLogger("asyncio").addFilter(is_worth_showing)
        raise


def worker_environments(n_workers: int, options: ModelOptions) -> list[dict[str, str]]:
    """Return the environment variables that give each worker one GPU and its share of the cores.

    Where GPUs are used, there are no more workers than GPUs.
    """
    may_use_cuda = options.backend not in ("numpy", "dpnp") and options.device != "cpu"
    gpus = visible_cards() if may_use_cuda else []
    if gpus and options.device not in (None, "cuda"):
        raise ValueError(
            "--workers gives each worker a GPU of its own. Leave out --device, and choose the "
            "cards by CUDA_VISIBLE_DEVICES."
        )
    if gpus:
        n_workers = min(n_workers, len(gpus))
    noun = "workers" if n_workers > 1 else "worker"
    tell(f"{n_workers} {noun}, {'a GPU each' if gpus else 'on the CPU'}.")
    from dask.system import CPU_COUNT

    users_limit = os.environ.get("OMP_NUM_THREADS", "")
    n_cores = int(users_limit) if users_limit.isdecimal() else CPU_COUNT
    thread_limits = dict.fromkeys(_THREAD_VARIABLES, str(max(1, n_cores // n_workers)))
    if gpus:
        return [thread_limits | {"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus[:n_workers]]
    return [dict(thread_limits) for _ in range(n_workers)]


def _local_cluster(distributed: Any, environments: list[dict[str, str]]) -> Any:
    """Start a cluster on this machine, with one worker process for each of the `environments`.

    It listens on the loopback interface only, and answers only to this process. `distributed` is
    Dask's module of that name.
    """
    import dask

    security = _keys_for_this_run(distributed)
    loopback: dict[str, Any] = {"host": "127.0.0.1"}
    if security is not None:
        loopback |= {"protocol": "tls://", "security": security}
    worker_options = loopback | {
        "nthreads": 1,
        "memory_limit": free_host_memory() // len(environments),
        "silence_logs": logging.ERROR,
    }
    workers = {
        k: {"cls": distributed.Nanny, "options": worker_options | {"env": environment}}
        for k, environment in enumerate(environments)
    }
    scheduler_options = loopback | {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": distributed.Scheduler, "options": scheduler_options}
    # BLAS reads its number of threads as the process starts, before `env` is applied.
    thread_settings = {
        f"distributed.nanny.pre-spawn-environ.{name}": environments[0][name]
        for name in _THREAD_VARIABLES
    }
    with dask.config.set(thread_settings | KEEP_FREED_MEMORY | _NO_WEB_PAGES):
        return distributed.SpecCluster(
            workers, scheduler, security=security, silence_logs=logging.ERROR
        )


def _keys_for_this_run(distributed: Any) -> Any:
    """Make TLS keys that last for one run, or warn and return None if that is not possible.

    A Dask cluster runs any code that reaches it, and all users of a node can reach its loopback
    interface. With keys, it accepts a connection only from a process that holds them.
    """
    try:
        return distributed.Security.temporary()
    except ImportError:
        warn_user(
            "The workers accept connections from every user of this machine, who could read your "
            "data and run code as you. Install the package cryptography, which the extra 'dask' "
            "includes, to close them."
        )
        return None
