"""The densities that need a series or an integral, against mpmath."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jaxfish import densities
from jaxfish.inference.distributions.special import log_gamma


def tweedie(x, mean, dispersion, power):
    """A Poisson number of gamma amounts, summed over far more terms than matter."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    peak = float(x ** (2 - power) / (dispersion * (2 - power)))
    reach = 14 * peak**0.5 + 40

    def term(n):
        count = n * mpmath.log(rate) - rate - mpmath.loggamma(n + 1)
        amount = n * shape * mpmath.log(x / scale) - x / scale - mpmath.loggamma(n * shape)
        return mpmath.exp(count + amount) / x

    return mpmath.log(sum(map(term, range(max(int(peak - reach), 1), int(peak + reach)))))


def test_tweedie_matches_its_definition_from_tiny_to_huge_catches():
    grid = list(itertools.product([1e-6, 0.7, 30, 4e3], [5.0], [0.03, 0.4, 9], [1.02, 1.5, 1.97]))
    with mpmath.workdps(30):
        expected = [float(tweedie(*map(mpmath.mpf, each))) for each in grid]
    actual = jax.jit(densities.tweedie_logpdf)(*np.transpose(grid))
    assert_allclose(actual, expected, rtol=1e-11, atol=2e-9)


def test_tweedie_derivatives_match_mpmath():
    at = (12.0, 5.0, 0.1, 1.4)
    hessian = jax.jit(jax.hessian(lambda p: densities.tweedie_logpdf(at[0], *p)))(np.array(at[1:]))
    with mpmath.workdps(25):
        for i, j in itertools.combinations_with_replacement(range(3), 2):
            orders = np.bincount([i + 1, j + 1], minlength=4).tolist()
            assert hessian[i, j] == pytest.approx(float(mpmath.diff(tweedie, at, orders)), rel=1e-7)


def test_tweedie_at_its_edges():
    logpdf = jax.jit(densities.tweedie_logpdf)
    x, mean = np.array([0, 0, 1, -1, np.nan, 0, 1]), np.array([4, 0, 0, 4, 4, -1, -1])
    assert_allclose(logpdf(x, mean, 2.0, 1.5), [-2, 0, -np.inf, -np.inf, np.nan, np.nan, np.nan])
    assert np.isnan(logpdf(x[:3], np.ones(3), 2.0, 2.5)).all()
    assert np.isfinite(jax.jit(jax.grad(logpdf, (1, 2, 3)))(0.0, 4.0, 2.0, 1.5)).all()


def conway_maxwell_poisson(count, mean, nu):
    counts = np.arange(int(60 * mean + 200))

    def log_chances(log_rate):
        return special.log_softmax(counts * log_rate - nu * special.gammaln(counts + 1))

    miss = lambda log_rate: np.exp(log_chances(log_rate)) @ counts - mean  # noqa: E731
    return log_chances(optimize.brentq(miss, -30, 400, xtol=1e-14))[count]


def test_conway_maxwell_poisson_matches_the_whole_sum():
    grid = [
        (int(1.2 * mean) + 1, mean, nu)
        for mean, nu in itertools.product([1e-4, 0.5, 3.3, 25, 100, 3e3], [0.01, 0.2, 1, 3, 20])
    ]
    actual = jax.jit(densities.conway_maxwell_poisson_logpmf)(*np.transpose(grid))
    assert_allclose(actual, [conway_maxwell_poisson(*each) for each in grid], atol=1e-8, rtol=1e-9)
    assert_allclose(actual[2::5], [stats.poisson.logpmf(*each[:2]) for each in grid[2::5]])


@pytest.mark.slow
def test_conway_maxwell_poisson_has_the_derivatives_that_laplace_needs():
    def logpmf(p):
        return densities.conway_maxwell_poisson_logpmf(7.0, jnp.exp(p[0]), jnp.exp(p[1]))

    function, at = logpmf, np.array([2.5, -0.9])
    for _ in range(4):
        lower, function = jax.jit(function), jax.jacfwd(function)
        steps = [(lower(at + h) - lower(at - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
        assert_allclose(jax.jit(function)(at), np.stack(steps, -1), rtol=1e-6, atol=1e-7)
    assert_allclose(jax.grad(logpmf)(at), jax.jacfwd(logpmf)(at))


def test_matern_matches_the_bessel_function():
    x, v = (a.ravel() for a in np.meshgrid(np.logspace(-7, 2.5, 9), [0.1, 0.5, 1, 2.5, 7, 25]))
    expected = 2 ** (1 - v) * x**v * special.kv(v, x) / special.gamma(v)
    assert_allclose(jax.jit(densities.matern_correlation)(3 * x, 3.0, v), expected, rtol=1e-9)
    for exact in (0.5, 2.5):
        actual = densities.matern_correlation(x[v == exact], 1.0, exact)
        assert_allclose(actual, expected[v == exact], rtol=1e-12)


def test_matern_is_smooth_in_its_parameters_where_the_distance_is_zero():
    correlation = jax.jit(lambda *p: densities.matern_correlation(np.array([0, 0.2, 3]), *p))
    assert correlation(1.3, 0.8)[0] == 1
    check_grads(correlation, (1.3, 0.8), order=2, modes=["rev"])


@pytest.mark.parametrize("order", range(1, 5))
def test_log_gamma_has_the_polygamma_functions_as_derivatives(order):
    x, function = np.logspace(-6, 9, 12), log_gamma
    for _ in range(order):
        function = jax.grad(function)
    assert_allclose(jax.jit(jax.vmap(function))(x), special.polygamma(order - 1, x), rtol=1e-11)
