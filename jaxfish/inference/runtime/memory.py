"""Refusing, before it starts, work whose results could not fit in memory."""

import contextlib
import sys
from pathlib import Path

import jax
import psutil
from jaxtyping import PyTree

from jaxfish.errors import InputError

# A container's limit, under versions 2 and 1 of Linux's control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ALWAYS_FITS = 50e6  # bytes; for so little, the system is not asked


def require_memory(name: str, count: int, bytes_each: float) -> None:
    """Refuse a `count` of things, such as draws, that would need more memory than there is."""
    needed = count * bytes_each
    if needed > _ALWAYS_FITS and needed > (room := usable_memory()):
        most = int(room / bytes_each)
        most -= most % 10 ** max(len(str(most)) - 2, 0)  # to two figures, as it is an estimate
        raise InputError(
            f"{name} is {count:,}, which would need about {needed / 1e9:,.1f} GB of memory, and "
            f"there is {room / 1e9:,.1f} GB. Give under {most:,}."
        )


def usable_memory() -> int:
    """Return the bytes that this process could still take, were nothing else running."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # there is no such file, or it says "max"
            limits.append(int(Path(path).read_bytes()))
    if sys.platform != "win32":
        import resource

        soft = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        limits += [limit for limit in soft if limit != resource.RLIM_INFINITY]
    return max(min(limits) - psutil.Process().memory_info().rss, 0)


def bytes_in(tree: PyTree) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))
