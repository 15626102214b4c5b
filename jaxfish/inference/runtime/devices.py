"""Which of the machine's JAX devices a thread uses."""

import collections
import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator

import jax
from threadpoolctl import ThreadpoolController

_jobs: collections.Counter[jax.Device] = collections.Counter()
_lock = threading.Lock()


def current_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return bool(current_device().platform == "cpu")


def usable_cores() -> int:
    """Those that this process may use, which under a batch system are not all there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def load_blas() -> None:
    """JAX imports SciPy's from the inside out, which deadlocks with a thread that imports SciPy."""
    import scipy.linalg  # noqa: F401


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """For small matrices, and busy cores: BLAS's idle threads spin, and slow all the others."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    load_blas()  # it can be limited only once it is loaded
    return ThreadpoolController()


def release_memory() -> None:
    """The compiler frees half a gigabyte in small pieces, which glibc keeps unless it is asked."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def parallel_jobs() -> int:
    """Enough to keep every core, or every accelerator, at work while some wait for a compiler."""
    devices = jax.local_device_count()
    return max(usable_cores() + 2, devices) if on_cpu() else 2 * devices


@contextlib.contextmanager
def on_least_busy_device() -> Iterator[jax.Device]:
    with _lock:
        device = min(jax.local_devices(), key=_jobs.__getitem__)
        _jobs[device] += 1
    try:
        with jax.default_device(device):
            yield device
    finally:
        with _lock:
            _jobs[device] -= 1
