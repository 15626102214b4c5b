"""Σ f(weights @ key, counts) over many bins, where the weights are few.

Plain autodiff takes each Hessian-vector product through every bin. Here the weights' own small
Hessian, key · diag f″ · keyᵀ, is formed once, and the products never see the bins.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.inference.distributions.tangents import only_first_moves, plain_jvp

Elementwise = Callable[[Array, Array], Array]

MOST_WEIGHTS = 48  # beyond this, their Hessian costs more than it saves


class Mixture(NamedTuple):
    """Made apart from its use, so that loops need not make it again."""

    key: Float[Array, "weight bin"]
    pairs: Float[Array, "bin weight weight"]

    @classmethod
    def of(cls, key: Float[Array, "weight bin"]) -> "Mixture":
        return cls(key, key.T[:, :, None] * key.T[:, None])

    def total(
        self, f: Elementwise, weights: Float[Array, "... weight"], counts: Float[Array, "... bin"]
    ) -> Float[Array, "..."]:
        if len(self.key) > MOST_WEIGHTS:
            return _plain(f, 0, weights, *self, counts)
        return by_orders(_plain, f, 0, weights, *self, counts)


def _plain(
    f: Elementwise, order: int, weights: Array, key: Array, pairs: Array, counts: Array
) -> Array:
    """The sum, or its gradient or its Hessian in the weights."""
    values = slope_of(f, weights @ key, counts, order)
    if order == 0:
        return values.sum(-1)
    return jnp.tensordot(values, key.T if order == 1 else pairs, 1)


def slope_of(f: Elementwise, values: Array, counts: Array, order: int) -> Array:
    """Return a derivative of each element of `f(values, counts)` in its own value."""
    if order == 0:
        return f(values, counts)
    lower = partial(slope_of, f, counts=counts, order=order - 1)
    return jax.jvp(lower, (values,), (jnp.ones_like(values),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def by_orders(plain: Callable[..., Array], f: Elementwise, order: int, *arrays: Array) -> Array:
    """Return `plain` of this order, whose next order is its derivative in the first array."""
    return plain(f, order, *arrays)


@partial(by_orders.defjvp, symbolic_zeros=True)
def _next_order(
    plain: Callable[..., Array],
    f: Elementwise,
    order: int,
    primals: tuple[Array, ...],
    tangents: tuple[Array, ...],
) -> tuple[Array, Array]:
    if not only_first_moves(tangents):
        return plain_jvp(partial(plain, f, order), primals, tangents)
    value = by_orders(plain, f, order, *primals)
    if order == 0:
        gradient = by_orders(plain, f, 1, *primals)
        return value, jnp.einsum("...a,...a->...", gradient, tangents[0])
    return value, jnp.einsum("...ab,...b->...a", plain(f, 2, *primals), tangents[0])
