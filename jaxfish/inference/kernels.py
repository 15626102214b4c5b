"""Calls to compiled code: each kernel is compiled once for a model and a set of shapes."""

import contextlib
import dataclasses
import functools
import logging
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.stages import Compiled, Wrapped

from jaxfish.inference import cache
from jaxfish.inference.devices import current_device, on_cpu

logger = logging.getLogger("jaxfish")
_lock = threading.Lock()

# XLA's older CPU code generator compiles these kernels in 60% of the time, and they run as fast.
_CPU_OPTIONS: dict[str, str | bool] = {"xla_cpu_use_fusion_emitters": False}


class Signature(NamedTuple):
    """Calls with equal signatures run the same executable, and can run as one batch."""

    kernel: Callable[..., Any]
    structure: Any
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # shape and type
    persistent: bool


class Call:
    """A request to run `kernel(*arguments)`. Calls of like `effort` batch well."""

    def __init__(self, kernel: Callable[..., Any], *arguments: Any, effort: int = 0) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        self.leaves = [np.asarray(leaf) for leaf in leaves]
        types = tuple((leaf.shape, leaf.dtype.str) for leaf in self.leaves)
        # An argument that carries a user's code says so, and keeps the kernel off the disk.
        persistent = all(getattr(argument, "built_in", True) for argument in arguments)
        self.signature = Signature(kernel, structure, types, persistent)
        self.effort = effort

    def run(self) -> Any:
        return jax.device_get(executable(self.signature, None)(self.leaves))

    def prepare(self) -> None:
        """Have another core compile or load a built-in model's kernel, which `run` will need."""
        device = current_device()

        def make() -> None:
            with jax.default_device(device), contextlib.suppress(Exception):  # `run` will raise it
                executable(self.signature, None)

        if self.signature.persistent and _slot(self.signature, None, device).compiled is None:
            threading.Thread(target=make).start()


def jitted(signature: Signature, batch: int | None) -> tuple[Wrapped, list[jax.ShapeDtypeStruct]]:
    """The kernel as a function of a flat list, vmapped if `batch` is a size; and that list."""

    def flat(leaves: list[Any]) -> Any:
        return signature.kernel(*jax.tree.unflatten(signature.structure, leaves))

    lead = () if batch is None else (batch,)
    leaves = [jax.ShapeDtypeStruct(lead + shape, kind) for shape, kind in signature.leaves]
    return jax.jit(flat if batch is None else jax.vmap(flat)), leaves


def executable(signature: Signature, batch: int | None) -> Compiled:
    """For this thread's device. Threads that want the same one wait for the first to make it."""
    slot = _slot(signature, batch, current_device())
    with slot.lock:
        slot.compiled = slot.compiled or _compile(signature, batch)
        return slot.compiled


@dataclasses.dataclass
class _Slot:
    lock: Any = dataclasses.field(default_factory=threading.Lock)
    compiled: Compiled | None = None


def _slot(*key: Any) -> _Slot:
    with _lock:
        return _remembered_slot(*key)


@functools.lru_cache(maxsize=64)
def _remembered_slot(*key: Any) -> _Slot:
    return _Slot()


def _compile(signature: Signature, batch: int | None) -> Compiled:
    name = f"{signature.kernel.__module__}.{signature.kernel.__qualname__}"
    description = repr((name, signature.structure, signature.leaves, batch))
    if signature.persistent and (stored := cache.load(description)):
        return stored
    logger.info(
        "Compiling %s, which later runs of this size will reuse...", signature.kernel.__name__
    )
    function, leaves = jitted(signature, batch)
    lowered = function.lower(leaves)
    try:
        compiled = lowered.compile(_CPU_OPTIONS if on_cpu() else None)
    except jax.errors.JaxRuntimeError:  # an XLA that has dropped the option
        compiled = lowered.compile()
    if signature.persistent:
        cache.store(description, compiled)
    return compiled
