"""Derivatives that come from tables are those of plain autodiff."""

import functools

import jax
import jax.numpy as jnp
from numpy.testing import assert_allclose

from jaxfish.inference.distributions.rowwise import rowwise


def waves(x, others):
    bins = jnp.arange(4.0)[None]
    return jnp.sin(others["rate"] * x[:, None] + bins), x ** others["power"]


def test_mixed_derivatives_to_the_fourth_order_are_autodiffs():
    def total(evaluate, x, rate):
        by_bin, by_row = evaluate(jnp.cumsum(x), {"rate": rate, "power": 3})
        return jnp.log(by_row @ by_bin**2).sum()

    def derivatives(evaluate):
        hessian = jax.hessian(functools.partial(total, evaluate))

        def determinant(x, rate):
            return jnp.linalg.det(hessian(x, rate))

        return jax.jit(jax.hessian(determinant, (0, 1)))(jnp.array([0.4, 0.3]), 1.3)

    ours, plain = derivatives(functools.partial(rowwise, waves)), derivatives(waves)
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(plain), strict=True):
        assert_allclose(one, other, rtol=1e-9)
