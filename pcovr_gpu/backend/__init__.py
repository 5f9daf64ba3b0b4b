"""Which array library and device do the work. Nothing else in the package knows CuPy or torch."""

from pcovr_gpu.backend.choice import (
    Backend,
    dtype_name,
    list_backends,
    portable_device,
    resolve_backend,
    visible_cards,
)
from pcovr_gpu.backend.chunks import Chunks, is_dask_array, on_workers_of, without_mask
from pcovr_gpu.backend.cuda import Launch
from pcovr_gpu.backend.host import (
    allocate,
    cache_bytes_per_thread,
    format_bytes,
    free_host_memory,
    parse_bytes,
    would_make_worker_spill,
)
from pcovr_gpu.backend.library import Array
from pcovr_gpu.backend.linalg import eigh_descending, row_products, stacks_eigh, svd, try_solve
from pcovr_gpu.backend.threads import map_in_threads
from pcovr_gpu.backend.transfer import (
    as_like,
    device_of,
    in_kind,
    is_foreign_array,
    is_read_through_host,
    library_of,
    namespace,
    take,
    to_numpy,
)
from pcovr_gpu.backend.travelling import HeldChunk, PartialSums, SharedArrays, add_terms, on_host
from pcovr_gpu.backend.trials import (
    MATRICES_BEFORE_TRIAL,
    TRIAL_MATRICES,
    findings_for,
    size_class,
    timed,
)
