import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import jaxfish as jf
from jaxfish.densities import AR1, RandomWalk, Separable, SparsePrecision
from jaxfish.inference.hessian.banded import BorderedBand
from tests import cases

X = np.random.default_rng(0).normal(size=(5, 4))
STEPS = np.arange(5)
AR1_COVARIANCE = 0.6 ** abs(STEPS - STEPS[:, None])
WALK_COVARIANCE = 1.0 + np.minimum(STEPS, STEPS[:, None])
RING = np.eye(4) * 2 - np.roll(np.eye(4), 1, 0) - np.roll(np.eye(4), -1, 0)
RINGS = SparsePrecision(sparse.eye_array(4), RING)


@pytest.mark.parametrize(
    ("field", "covariance"),
    [
        (lambda: AR1(0.6), np.kron(AR1_COVARIANCE, np.eye(4))),
        (RandomWalk, np.kron(WALK_COVARIANCE, np.eye(4))),
        (
            lambda: Separable(AR1(0.6), RandomWalk()),
            np.kron(AR1_COVARIANCE, WALK_COVARIANCE[:4, :4]),
        ),
        (
            lambda: Separable(AR1(0.6), RINGS(0.5, 2)),
            np.kron(AR1_COVARIANCE, np.linalg.inv(0.5 * np.eye(4) + 2 * RING)),
        ),
    ],
)
def test_fields_match_a_multivariate_normal(field, covariance):
    expected = stats.multivariate_normal(cov=0.49 * covariance).logpdf(X.ravel())
    assert float(jax.jit(lambda x: field().logpdf(x, sd=0.7))(X)) == pytest.approx(expected)


def test_a_field_of_the_wrong_size_is_explained():
    with pytest.raises(jf.InputError, match="5 rows, but the precision matrix has 4"):
        RINGS(1, 1).logpdf(X)
    with pytest.raises(jf.InputError, match="symmetric"):
        SparsePrecision(np.tri(3))


@pytest.mark.slow
def test_a_sparse_precision_gives_tmbs_autoregression():
    case = cases.load("engine", "gompertz_200")
    interior = sparse.diags_array(np.r_[0, np.ones(198), 0])
    lag = sparse.eye_array(200, k=1)
    family = SparsePrecision(sparse.eye_array(200), interior, lag + lag.T)

    def nll(p, data):
        mean, rho, sigma = p["theta"][0], jnp.tanh(p["theta"][1]), jnp.exp(p["theta"][2])
        counts = jf.densities.negative_binomial_logpmf(data["y"], jnp.exp(p["u"]), 1e14).sum()
        return -family(1, rho**2, -rho).logpdf(p["u"] - mean, sigma) - counts

    fit = jf.fit(jf.Model(nll, {"theta": case["start"], "u": np.zeros(200)}, ["u"]), case["data"])
    assert isinstance(fit._problem.objective.structure, BorderedBand)
    assert fit.nll == pytest.approx(case["expected"]["nll"], abs=1e-6)
    assert_allclose(fit.se["theta"], case["expected"]["fixed_se"], rtol=1e-4)


def test_count_densities_match_scipy():
    counts = np.array([0, 3, 40, -1])
    actual = jax.jit(jf.densities.negative_binomial_logpmf)(counts, 7.0, 2.5)
    assert_allclose(actual, stats.nbinom.logpmf(counts, 2.5, 2.5 / 9.5))
    assert jf.densities.negative_binomial_logpmf(0, 0.0, 2.5) == 0
    table = np.array([[3, 1, 0], [0, 9, 0]])
    actual = jax.jit(jf.densities.dirichlet_multinomial_logpmf)(
        table, np.array([[0.3, 0.7, 0]]), 5.0
    )
    assert_allclose(actual, stats.dirichlet_multinomial.logpmf(table[:, :2], [1.5, 3.5], [4, 9]))
