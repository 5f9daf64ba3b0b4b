"""Which array library and device do the work. Nothing else in the package knows CuPy or torch."""

from pcovr_gpu.backend.choice import Backend, list_backends, resolve_backend
from pcovr_gpu.backend.host import format_bytes, free_host_memory, parse_bytes
from pcovr_gpu.backend.library import Array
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

__all__ = [
    "Array",
    "Backend",
    "as_like",
    "device_of",
    "format_bytes",
    "free_host_memory",
    "in_kind",
    "is_foreign_array",
    "is_read_through_host",
    "library_of",
    "list_backends",
    "namespace",
    "parse_bytes",
    "resolve_backend",
    "take",
    "to_numpy",
]
