"""Functions whose every row of results depends on one number, and their derivatives of any order.

Plain autodiff takes each direction of a Hessian through all of such a function's operations. Here
each derivative is a table that is formed once, and a direction costs one product with it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxfish.inference.distributions.tangents import only_first_moves, plain_jvp

Function = Callable[[Array, PyTree], PyTree]


def rowwise(function: Function, x: Array, others: PyTree) -> PyTree:
    """Return `function(x, others)`, each of whose arrays has the axes of `x` first.

    What they hold at one index of `x` must depend on no other element of `x`.
    """
    return _derivative(function, 0, x, others)


@partial(jax.jit, static_argnums=(0, 1))  # each order is needed many times, and traced once
def _table(function: Function, order: int, x: Array, others: PyTree) -> PyTree:
    if order == 0:
        return function(x, others)
    lower = partial(_table, function, order - 1, others=others)
    return jax.jvp(lower, (x,), (jnp.ones_like(x),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(function: Function, order: int, x: Array, others: PyTree) -> PyTree:
    return _table(function, order, x, others)


@partial(_derivative.defjvp, symbolic_zeros=True)
def _next_order(
    function: Function, order: int, primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]
) -> tuple[PyTree, PyTree]:
    if not only_first_moves(tangents):
        return plain_jvp(partial(_table, function, order), primals, tangents)
    step = tangents[0]

    def along(slope: Array) -> Array:
        return slope * jnp.expand_dims(step, range(step.ndim, slope.ndim))

    slopes = _derivative(function, order + 1, *primals)
    return _derivative(function, order, *primals), jax.tree.map(along, slopes)
