"""How many fits a device takes at once, in one vmapped batch."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish.inference.runtime.devices import current_device

WIDEST = 1024
_BYTES_OF_A_LANE = 2**24  # a first guess; a batch that runs out of memory corrects it

_limits: dict[jax.Device, int] = {}


def widest_batch() -> int:
    """Return the most fits that this thread's device should take at once.

    On a CPU that is 1: fits differ tenfold in their steps, so its few lanes lose more by waiting
    than they gain, and each core takes whole fits instead.
    """
    device = current_device()
    if device not in _limits:
        memory = (device.memory_stats() or {}).get("bytes_limit", WIDEST * _BYTES_OF_A_LANE)
        lanes = 1 if device.platform == "cpu" else min(memory // _BYTES_OF_A_LANE, WIDEST)
        _limits[device] = 2 ** (max(lanes, 1).bit_length() - 1)
    return _limits[device]


def width_for(count: int) -> int:
    """Return a power of two, so that few widths are compiled, and less than half is padding."""
    return min(2 ** (max(count, 1) - 1).bit_length(), widest_batch())


def in_batches_that_fit(run: Callable[[np.ndarray], PyTree], count: int) -> Iterator[PyTree]:
    """Yield the result for each of `count` items, from `run` of the numbers in each batch.

    A batch that is not full repeats its items. One that runs out of memory is halved, for good.
    """
    done = 0
    while done < count:
        width = width_for(count - done)
        numbers = np.arange(done, min(done + width, count))
        try:
            results = run(np.resize(numbers, width))
        except jax.errors.JaxRuntimeError as error:
            if width == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                raise
            _limits[current_device()] = width // 2
            continue
        leaves, structure = jax.tree.flatten(results)
        for row in range(len(numbers)):
            yield jax.tree.unflatten(structure, [leaf[row] for leaf in leaves])
        done += len(numbers)
