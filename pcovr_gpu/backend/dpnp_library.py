"""dpnp on a SYCL device: Intel's GPUs, or a CPU through OpenCL."""

from typing import Any

import numpy as np

from pcovr_gpu.backend.host import free_host_memory
from pcovr_gpu.backend.library import Array, Library


class DpnpLibrary(Library):
    """The `Library` for dpnp's arrays. Even on a CPU they are treated as arrays on a device."""

    name = "dpnp"

    def __init__(self) -> None:
        import dpctl
        import dpnp

        super().__init__(dpnp)
        self.dpctl = dpctl
        self.linalg_errors = (dpnp.linalg.LinAlgError,)

    def parse_device(self, device: Any) -> Any:
        return self.xp.empty(0, device=device).device

    def default_device(self) -> Any:
        return self.parse_device(None)

    def devices(self) -> list[Any]:
        return [self.parse_device(device) for device in self.dpctl.get_devices()]

    def is_host(self, device: Any) -> bool:
        return False

    def is_gpu(self, device: Any) -> bool:
        return bool(device.sycl_device.is_gpu)

    def device_name(self, device: Any) -> str:
        return str(device.sycl_device.filter_string)

    def hardware(self, device: Any) -> str:
        return str(device.sycl_device.name)

    def has_float64(self, device: Any) -> bool:
        return bool(device.sycl_device.has_aspect_fp64)

    def to_numpy(self, array: Array) -> np.ndarray:
        return self.xp.asnumpy(array)

    def free_memory(self, device: Any) -> int:
        """Return the device's total memory, since SYCL does not tell how much of it is free.

        On a busy GPU this is an overestimate. A fit that then runs out of memory tries again with
        smaller batches.
        """
        total = int(device.sycl_device.global_mem_size)
        return total if self.is_gpu(device) else min(total, free_host_memory())

    def is_out_of_memory(self, error: BaseException) -> bool:
        return super().is_out_of_memory(error) or type(error).__name__ == "USMAllocationError"

    def synchronize(self, device: Any) -> None:
        device.sycl_queue.wait()
