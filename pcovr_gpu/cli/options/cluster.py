"""The options that spread the work over several processes or machines."""

from dataclasses import dataclass
from typing import Annotated

from pcovr_gpu.cli.options.declare import MOST_WORKERS, Section

_cluster_option = Section("Several devices")


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    """Which Dask cluster to start or to join, if any."""

    workers: Annotated[
        int | None,
        _cluster_option(
            "Spread the work over this many processes (Dask workers). Each gets a GPU of its own, "
            "or the CPU if there is no GPU.",
            "N",
            min=1,
            max=MOST_WORKERS,
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        _cluster_option("Run on this Dask scheduler, such as tcp://node:8786.", "ADDRESS"),
    ] = None
