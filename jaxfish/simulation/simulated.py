"""Simulated data sets with their truth, and the keys that make them repeatable."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxfish.errors import InputError, require_count
from jaxfish.inference.quantities import Quantity

_WIDTH = 16


class Simulated(Sequence[Any]):
    """Data sets, as `fit` and `fit_many` take them.

    Attributes:
        truth: arrays by name, with a row for each data set. NaN where it is not known.
    """

    def __init__(
        self, datasets: list[Any], truth: Mapping[str, Any], quantities: Mapping[str, Quantity]
    ) -> None:
        self._datasets, self._quantities = datasets, quantities
        self.truth = {name: np.asarray(values) for name, values in truth.items()}

    def __getitem__(self, index: Any) -> Any:
        return self._datasets[index]

    def __len__(self) -> int:
        return len(self._datasets)

    def __repr__(self) -> str:
        return f"<{len(self)} simulated data sets>"


def require_seed(seed: Any) -> int:
    if require_count("seed", seed, 0) >= 2**63:
        raise InputError(f"seed is {seed}. Give one below 2**63.")
    return int(seed)


def stream(seed: int, name: str = "") -> Array:
    """The key from which all replicates of the scenario `name` descend."""
    key = jax.random.key(require_seed(seed), impl="threefry2x32")
    return jax.random.fold_in(key, zlib.crc32(name.encode()))


def replicate_keys(key: Array, numbers: Sequence[int]) -> Array:
    return jax.vmap(jax.random.fold_in, (None, 0))(key, np.asarray(numbers, np.uint32))


def in_batches(function: Callable[[Array], Any], key: Array, replicates: range) -> Any:
    """`function`'s rows for these replicates, as NumPy arrays.

    A replicate always has the same place in a batch of the same width, so not even its rounding
    depends on which others were asked for.
    """
    first = replicates.start - replicates.start % _WIDTH
    batches = [
        jax.device_get(function(replicate_keys(key, range(start, start + _WIDTH))))
        for start in range(first, replicates.stop, _WIDTH)
    ]
    wanted = slice(replicates.start - first, replicates.stop - first)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[wanted], *batches)


def rows(batch: Any, count: int) -> list[Any]:
    leaves, structure = jax.tree.flatten(batch)
    return [structure.unflatten([leaf[row] for leaf in leaves]) for row in range(count)]
