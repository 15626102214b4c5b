import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxfish.inference.distributions.mixtures import Mixture


def test_derivatives_to_the_third_are_those_of_the_plain_sum():
    rng = np.random.default_rng(0)
    weights, key, counts = (
        rng.uniform(size=(2, 3)),
        rng.uniform(size=(3, 5)),
        rng.uniform(size=(2, 5)),
    )

    def term(mixed, counts):
        return counts * jnp.log(mixed)

    def derivatives(total):
        return jax.jit(jax.jacrev(jax.hessian(total), (0, 1)))(weights, key)

    ours = derivatives(lambda x, key: Mixture.of(key).total(term, x, counts).sum())
    for found, plain in zip(
        ours, derivatives(lambda x, key: term(x @ key, counts).sum()), strict=True
    ):
        assert_allclose(found, plain, rtol=1e-10, atol=1e-12)
