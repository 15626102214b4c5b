"""Σ f(weights @ key, counts) over many bins, where the weights are few.

Plain autodiff takes each Hessian-vector product through every bin. Here the weights' own small
Hessian, key · diag f″ · keyᵀ, is formed once, and the products never see the bins.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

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
        few = len(self.key) <= MOST_WEIGHTS
        return (_derivative if few else _plain)(f, 0, weights, *self, counts)


def _plain(
    f: Elementwise, order: int, weights: Array, key: Array, pairs: Array, counts: Array
) -> Array:
    """The sum, or its gradient or its Hessian in the weights."""

    def by_bin(order: int, mixed: Array) -> Array:
        if order == 0:
            return f(mixed, counts)
        return jax.jvp(partial(by_bin, order - 1), (mixed,), (jnp.ones_like(mixed),))[1]

    values = by_bin(order, weights @ key)
    if order == 0:
        return values.sum(-1)
    return jnp.tensordot(values, key.T if order == 1 else pairs, 1)


_derivative = jax.custom_jvp(_plain, nondiff_argnums=(0, 1))


@partial(_derivative.defjvp, symbolic_zeros=True)
def _next_order(
    f: Elementwise, order: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    if moving != [0]:

        def of_moving(*values: Array) -> Array:
            changed = dict(zip(moving, values, strict=True))
            return _plain(f, order, *(changed.get(i, x) for i, x in enumerate(primals)))

        return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])
    value = _derivative(f, order, *primals)
    if order == 0:
        return value, jnp.einsum("...a,...a->...", _derivative(f, 1, *primals), tangents[0])
    return value, jnp.einsum("...ab,...b->...a", _plain(f, 2, *primals), tangents[0])
