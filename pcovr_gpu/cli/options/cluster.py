"""The options that say who does the work."""

from dataclasses import dataclass
from typing import Annotated

from pcovr_gpu.cli.options.declare import MOST_WORKERS, Section

_option = Section("Several devices")


@dataclass(frozen=True, kw_only=True)
class ClusterOptions:
    workers: Annotated[
        int | None,
        _option(
            "Start this many Dask workers: one for each GPU, or else on the CPU.",
            "N",
            min=1,
            max=MOST_WORKERS,
        ),
    ] = None
    scheduler: Annotated[
        str | None, _option("Run on this Dask scheduler, such as tcp://node:8786.", "ADDRESS")
    ] = None
