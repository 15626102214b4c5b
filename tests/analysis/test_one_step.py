import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose
from scipy import stats

import jaxfish as jf

T = 60
RNG = np.random.default_rng(0)
Y = RNG.normal(0, 0.3, T).cumsum() + RNG.normal(0, 0.4, T)
Y[20] += 3
Y[7] = np.nan
START = {"log_step": -1.0, "log_error": -1.0, "u": np.zeros(T)}


def walk_model(transform=lambda y: y, jacobian=lambda y: 0):
    def nll(p, data):
        seen = ~jnp.isnan(data["y"])
        y = jnp.where(seen, data["y"], 1)
        terms = norm.logpdf(transform(y), p["u"], jnp.exp(p["log_error"])) + jacobian(y)
        process = jf.densities.RandomWalk().logpdf(p["u"], jnp.exp(p["log_step"]))
        return {"process": -process, "y": -jnp.where(seen, terms, 0)}

    return jf.Model(nll, START, ["u"])


def kalman_residuals(step, error):
    mean, variance, residuals = 0.0, 0.0, []
    for y in Y:
        variance += step**2
        residuals.append((y - mean) / np.sqrt(variance + error**2))
        if not np.isnan(y):
            gain = variance / (variance + error**2)
            mean, variance = mean + gain * (y - mean), variance * (1 - gain)
    return residuals


@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("real", walk_model()),
        ("positive", walk_model(jnp.log)),
        ("positive", walk_model(jnp.log, lambda y: -jnp.log(y))),
    ],
    ids=["normal", "normal logs", "lognormal"],
)
def test_residuals_match_the_kalman_filter(kind, model):
    fit = jf.fit(model, {"y": Y if kind == "real" else np.exp(Y)})
    expected = kalman_residuals(*np.exp(list(fit.fixed_effects.values())))
    assert_allclose(jf.one_step_residuals(fit, "y", kind=kind)["residual"], expected, atol=1e-4)


def test_residuals_of_counts_are_randomised_quantiles():
    means = np.tile([0.3, 4, 900], 6)
    y = np.random.default_rng(1).poisson(means)
    model = jf.Model(lambda p, d: {"y": -poisson.logpmf(d["y"], means * jnp.exp(p["a"]))}, {"a": 0})
    fit = jf.fit(model, {"y": y})
    fitted, share = (
        stats.poisson(means * np.exp(fit.estimate["a"])),
        np.random.default_rng(5).uniform(size=18),
    )
    expected = stats.norm.ppf(fitted.cdf(y - 1) + share * fitted.pmf(y))
    assert_allclose(
        jf.one_step_residuals(fit, "y", kind="count", seed=5)["residual"], expected, atol=2e-3
    )
    with pytest.raises(jf.InputError, match="Give the right kind"):
        jf.one_step_residuals(fit, "y")
    with pytest.raises(jf.InputError, match=r"need data\['x'\]"):
        jf.one_step_residuals(fit, "x")
