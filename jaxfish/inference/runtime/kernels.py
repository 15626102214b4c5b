"""Calls to compiled code: each kernel is compiled once for a model and a set of shapes."""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped
from jaxtyping import Array, PyTree, PyTreeDef

from jaxfish.inference.runtime import cache
from jaxfish.inference.runtime.devices import current_device, load_blas, on_cpu, release_memory

_Options = dict[str, str | bool | int]

logger = logging.getLogger("jaxfish")
COMPILING = "Preparing the model. This can take a minute, and later runs of this size will skip it."
_lock = threading.Lock()
_tracing = threading.RLock()  # tracing holds the interpreter, so in turns one can compile sooner

# XLA's older CPU code generator compiles these kernels in 60% of the time, and they run as fast.
_CPU_OPTIONS: _Options = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 12) else {}
)
_MANY_NUMBERS = 10_000  # in arguments this large, the newer one's gathers and scatters repay it
# XLA's library of kernels is fast at products, but can take twenty times too long over a sum.
_LARGE_ARRAYS: _Options = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
}
# A built-in model's arrays are too small to share between threads, and cores take whole fits.
_SMALL_ARRAYS: _Options = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# A rough kernel compiles in a third of the time, and runs at two fifths of the speed. Leave XLA's
# simplifiers on: without them it compiles 30% sooner, but crashed on the kernels of `assess`.
_ROUGH: _Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_PATIENCE = 3.0  # the seconds that a rough kernel may run before a fast one would have paid
_COMPILED_IN = (
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)
_quick = threading.Event()


class Signature(NamedTuple):
    """Calls with equal signatures run the same executable, and can run as one batch."""

    kernel: Callable[..., PyTree]
    structure: PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], str], ...]  # shape and type
    persistent: bool  # whether jaxfish's own source determines the code
    often: bool = False  # it runs so many times that a rough compilation would never pay


class Call:
    """A request to run `kernel(*arguments)`. Calls of like `effort` batch well."""

    def __init__(
        self,
        kernel: Callable[..., PyTree],
        *arguments: PyTree,
        effort: int = 0,
        often: bool = False,
    ) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        self.leaves = [np.asarray(leaf) for leaf in leaves]
        types = tuple((leaf.shape, leaf.dtype.str) for leaf in self.leaves)
        persistent = all(map(_is_cacheable, arguments))
        self.signature = Signature(kernel, structure, types, persistent, often)
        self.effort = effort

    def run(self) -> PyTree:
        compiled, start = executable(self.signature, None), time.perf_counter()
        with jax.enable_x64(True):
            result = jax.device_get(compiled(self.leaves))
        _slot(self.signature, None, current_device()).seconds += time.perf_counter() - start
        return result

    def of_last_leaf(self) -> Callable[[np.ndarray], PyTree]:
        """For many calls that differ in that alone: the others go to the device only once."""
        compiled = executable(self.signature, None)
        with jax.enable_x64(True):
            others = jax.device_put(self.leaves[:-1])

        def run(leaf: np.ndarray) -> PyTree:
            with jax.enable_x64(True):
                return jax.device_get(compiled([*others, leaf.copy()]))

        return run

    def prepare(self) -> None:
        """Have another core compile or load a built-in model's kernel, which `run` will need."""
        device = current_device()

        def make() -> None:
            with jax.default_device(device), contextlib.suppress(Exception):  # `run` will raise it
                executable(self.signature, None)

        slot = _slot(self.signature, None, device)
        if not self.signature.persistent or slot.compiled is not None:
            return
        # Tracing holds the interpreter, so it is done here, and only the compiler works apart.
        stored_as = _descriptions(self.signature, None, _is_rough(self.signature))
        if not any(map(cache.holds, stored_as.values())):
            slot.lowered = _lower(self.signature, None)
        load_blas()
        threading.Thread(target=make).start()


@contextlib.contextmanager
def quick_compilation() -> Iterator[None]:
    """For a process that makes one fit and ends, so waits for the compiler and not for the fit."""
    _quick.set()
    try:
        yield
    finally:
        _quick.clear()


def jitted(signature: Signature, batch: int | None) -> tuple[Wrapped, list[jax.ShapeDtypeStruct]]:
    """The kernel as a function of a flat list, vmapped if `batch` is a size; and that list."""

    def flat(leaves: list[Array]) -> PyTree:
        return signature.kernel(*jax.tree.unflatten(signature.structure, leaves))

    lead = () if batch is None else (batch,)
    leaves = [jax.ShapeDtypeStruct(lead + shape, kind) for shape, kind in signature.leaves]
    # A program's text does not say which arguments were dropped, and that text may be its key.
    function = flat if batch is None else jax.vmap(flat)
    return jax.jit(function, keep_unused=not signature.persistent), leaves


def executable(signature: Signature, batch: int | None) -> Compiled:
    """For this thread's device. Threads that want the same one wait for the first to make it."""
    slot = _slot(signature, batch, current_device())
    with slot.lock, jax.enable_x64(True):  # a caller's own context does not reach other threads
        if slot.compiled is None:
            slot.compiled, slot.rough = _obtain(
                signature, batch, _is_rough(signature), slot.lowered
            )
            slot.lowered = None
        elif slot.rough and (slot.seconds > _PATIENCE or not _quick.is_set()):
            slot.compiled, slot.rough = _obtain(signature, batch, rough=False)
        return slot.compiled


@dataclasses.dataclass
class _Slot:
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    lowered: Lowered | None = None
    compiled: Compiled | None = None
    rough: bool = False
    seconds: float = 0.0


def _slot(*key: Hashable) -> _Slot:
    with _lock:
        return _remembered_slot(*key)


@functools.lru_cache(maxsize=64)
def _remembered_slot(*key: Hashable) -> _Slot:
    return _Slot()


def _is_cacheable(argument: PyTree) -> bool:
    """A module can hold a user's code, so it goes to the disk only if it says that it may."""
    return getattr(argument, "cacheable", not isinstance(argument, eqx.Module))


def _is_rough(signature: Signature) -> bool:
    return _quick.is_set() and on_cpu() and not signature.often


def _descriptions(
    signature: Signature, batch: int | None, rough: bool, lowered: Lowered | None = None
) -> dict[bool, str]:
    """Of the stored kernels that would serve, by whether they are rough. A fast one comes first.

    A built-in model is known by its name, which saves tracing it. A user's is known only by its
    whole program, constants and all; unless that calls back to Python, which it cannot describe.
    """
    if signature.persistent or lowered is None:
        name = f"{signature.kernel.__module__}.{signature.kernel.__qualname__}"
        code = (name, signature.structure)
    elif "callback" in (text := lowered.as_text()):
        return {}
    else:
        code = (hashlib.sha256(text.encode()).hexdigest(), lowered.out_tree)
    settings = [jax.config.values.get(setting) for setting in _COMPILED_IN]
    description = repr((code, signature.leaves, batch, settings))
    return {kind: f"{description} {kind}" for kind in (False, rough)}


def _obtain(
    signature: Signature, batch: int | None, rough: bool, lowered: Lowered | None = None
) -> tuple[Compiled, bool]:
    """From the disk, or else from the compiler; and whether it is rough."""
    if not signature.persistent:
        lowered = lowered or _lower(signature, batch)
    descriptions = _descriptions(signature, batch, rough, lowered)
    for kind, description in descriptions.items():
        if stored := cache.load(description):
            return stored, kind
    if not signature.persistent:
        logger.info(COMPILING)
    compiled = _compile(lowered or _lower(signature, batch), _options(signature, rough))
    if descriptions:
        cache.store(descriptions[rough], compiled)
    if not signature.persistent:
        release_memory()
    return compiled, rough


def _options(signature: Signature, rough: bool) -> _Options:
    if not on_cpu():
        return {}
    if signature.persistent:
        options = _CPU_OPTIONS | _SMALL_ARRAYS
    else:
        numbers = sum(math.prod(shape) for shape, _ in signature.leaves)
        options = _CPU_OPTIONS if numbers < _MANY_NUMBERS else _LARGE_ARRAYS
    return options | (_ROUGH if rough else {})


def _lower(signature: Signature, batch: int | None) -> Lowered:
    if signature.persistent:
        logger.info(COMPILING)
    logger.debug("Compiling %s", signature.kernel.__qualname__)
    function, leaves = jitted(signature, batch)
    with _tracing, jax.enable_x64(True):
        return function.lower(leaves)


def _compile(lowered: Lowered, options: _Options) -> Compiled:
    """With those of the options that this XLA still has."""
    try:
        return lowered.compile(options or None)  # type: ignore[arg-type]  # XLA takes ints
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return _compile(lowered, known)
