import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxfish.inference.distributions import densities
from jaxfish.inference.distributions.special import log_rising

COUNTS, SHARES = np.array([3.0, 0, 12, 5]), np.array([0.2, 0.1, 0.4, 0.3])


@pytest.mark.parametrize("order", range(5))
def test_log_rising_and_its_derivatives_match_high_precision(order):
    starts, steps = (x.ravel() for x in np.meshgrid(np.logspace(-28, 28, 15), [0.25, 1, 7, 1e6]))
    function = log_rising
    for _ in range(order):
        function = jax.grad(function)
    exact = mpmath.loggamma if order == 0 else lambda x: mpmath.polygamma(order - 1, x)
    with mpmath.workdps(80):
        pairs = zip(map(mpmath.mpf, starts), steps, strict=True)
        expected = [float(exact(start + step) - exact(start)) for start, step in pairs]
    actual = jax.jit(jax.vmap(function))(starts, steps)
    assert_allclose(actual, expected, rtol=1e-11, atol=1e-12 * (order == 0))


def test_log_rising_differentiates_in_its_second_argument():
    assert jax.grad(log_rising, 1)(2.5, 3.0) == pytest.approx(special.digamma(5.5))


@pytest.mark.parametrize(
    ("concentration", "peer"),
    [(7.0, stats.dirichlet_multinomial(7 * SHARES, 20)), (1e15, stats.multinomial(20, SHARES))],
)
def test_dirichlet_multinomial_matches_scipy_up_to_its_limit(concentration, peer):
    kernel = densities.dirichlet_multinomial_kernel(COUNTS, SHARES, jnp.asarray(concentration))
    value = kernel + densities.log_multinomial_coefficient(COUNTS)
    assert value == pytest.approx(peer.logpmf(COUNTS), abs=1e-11)
