import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import jaxfish as jf
from tests.inference.test_laplace import ONE_WAY, START, Y, one_way


def binary(p, data):
    logits = p["mean"] + p["u"][:, None]
    trials = data["y"] * logits - jax.nn.softplus(logits)
    return -norm.logpdf(p["u"], 0, jnp.exp(p["log_sd"])).sum() - trials.sum()


def simulate_binary(key, p, data):
    first, second = jax.random.split(key)
    u = jnp.exp(p["log_sd"]) * jax.random.normal(first, (len(data["y"]), 1))
    return {"y": jax.random.bernoulli(second, jax.nn.sigmoid(p["mean"] + u), data["y"].shape) * 1.0}


def binary_fit(groups):
    """Two yes-or-no trials a group: the textbook case of a poor approximation."""
    rng = np.random.default_rng(1)
    y = rng.random((groups, 2)) < special.expit(rng.normal(0, 2, (groups, 1)))
    start = {"mean": 0.0, "log_sd": 0.0, "u": np.zeros(groups)}
    return jf.fit(jf.Model(binary, start, ["u"], simulate=simulate_binary), {"y": y * 1.0}), y


def test_importance_sampling_is_exact_for_a_gaussian_model():
    fit = jf.fit(ONE_WAY, Y)
    sample = jf.importance_sampling(fit, draws=300)
    assert (sample.nll, sample.se, sample.effective_draws) == pytest.approx(
        (fit.nll, 0, 300), abs=1e-8
    )


def test_importance_sampling_finds_the_error_that_quadrature_does():
    fit, y = binary_fit(60)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    chance = special.expit(fit.estimate["mean"] + np.exp(fit.estimate["log_sd"]) * nodes)
    likelihoods = stats.bernoulli.pmf(y[..., None], chance).prod(1) @ weights / weights.sum()
    exact = -np.log(likelihoods).sum()
    sample = jf.importance_sampling(fit, draws=40_000)
    assert abs(sample.nll - exact) < 4 * sample.se < abs(fit.nll - exact) / 2


def test_the_score_test_rejects_a_poor_approximation():
    result = jf.score_test(binary_fit(300)[0], simulations=60)
    assert result.p_value < 1e-6
    assert result.table.set_index("parameter").loc["log_sd", "bias"] < -0.1  # as is well known


def test_the_score_test_passes_an_exact_one_whatever_its_priors():
    def simulate(key, p, y):
        first, second = jax.random.split(key)
        u = p["mean"] + jnp.exp(p["log_between"]) * jax.random.normal(first, (len(y), 1))
        return u + jnp.exp(p["log_within"]) * jax.random.normal(second, y.shape)

    priors = {"log_within": jf.priors.Normal(1, 0.2)}
    result = jf.score_test(
        jf.fit(jf.Model(one_way, START, ["u"], priors=priors, simulate=simulate), Y)
    )
    assert result.p_value > 0.01
    assert result.failed == 0
    with pytest.raises(jf.InputError, match="Give the Model a simulate"):
        jf.score_test(jf.fit(ONE_WAY, Y))
