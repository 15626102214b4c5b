"""The leaves of a pytree, by names such as "data.life.linf"."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import PyTree

Leaves = dict[str, PyTree]


def leaf_name(path: KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def leaves_of(tree: PyTree) -> Leaves:
    return {leaf_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def changes_in(function: Callable[[PyTree], PyTree], value: float) -> dict[str, np.ndarray]:
    """Return the derivative of each leaf of `function(value)` that the value reaches at all."""

    def reached(value: PyTree) -> Leaves:
        leaves = leaves_of(function(value)).items()
        return {n: x for n, x in leaves if isinstance(x, jax.core.Tracer) and x.dtype.kind == "f"}

    with jax.ensure_compile_time_eval():  # the caller may itself be traced
        return jax.device_get(jax.jvp(reached, (np.float64(value),), (np.float64(1),))[1])


def with_leaves(tree: PyTree, leaves: Mapping[str, PyTree]) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: leaves.get(leaf_name(path), leaf), tree)
