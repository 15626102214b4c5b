import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxfish as jf
from jaxfish.inference.mcmc import diagnostics
from jaxfish.priors import Beta, Gamma, InverseGamma, LogNormal, Normal, Uniform

LEVELS = np.array([0.05, 0.5, 0.95])
Y = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2, -1.5, 3.1])


@pytest.mark.slow
def test_without_data_it_returns_the_priors():
    priors = {
        "normal": (Normal(-3, 2), stats.norm(-3, 2)),
        "lognormal": (LogNormal(5, 0.8), stats.lognorm(0.8, scale=np.exp(5))),
        "gamma": (Gamma(0.7, 3), stats.gamma(0.7, scale=1 / 3)),
        "inverse_gamma": (InverseGamma(3, 0.01), stats.invgamma(3, scale=0.01)),
        "beta": (Beta(2, 5), stats.beta(2, 5)),
        "uniform": (Uniform(-10, 2), stats.uniform(-10, 12)),
    }

    # Two more: one with only an upper bound, and one that follows the bounded `uniform`.
    def nll(p, data):
        return -p["below"] - norm.logpdf(p["follower"], p["uniform"], 0.1)

    start = {name: peer.median() for name, (_, peer) in priors.items()} | {
        "below": 0,
        "follower": 0,
    }
    given = {name: prior for name, (prior, _) in priors.items()}
    model = jf.Model(nll, start, priors=given, bounds={"below": (None, 1)})
    posterior = jf.sample(model, draws=2500)
    assert posterior.converged
    draws = posterior.draws
    shares = {name: peer.cdf(draws[name]) for name, (_, peer) in priors.items()}
    shares["below"] = np.exp(draws["below"] - 1)
    shares["follower"] = stats.norm.cdf(draws["follower"], draws["uniform"], 0.1)
    for name, share in shares.items():
        assert_allclose(np.quantile(share, LEVELS), LEVELS, atol=0.025, err_msg=name)
    assert len(posterior.plot("priors").axes) == 6


def groups(p, data):
    effects = norm.logpdf(p["u"], p["mean"], p["sigma"]).sum()
    return -effects - norm.logpdf(data["y"], p["u"], 0.5).sum()


GROUPS = jf.Model(
    groups,
    {"mean": 0.0, "sigma": 1.0, "u": np.zeros(10)},
    ["u"],
    lambda p, data: {"variance": p["sigma"] ** 2},
    priors={"sigma": LogNormal(0, 0.5)},
)


@pytest.mark.parametrize("laplace", [False, True])
def test_a_hierarchical_model_matches_quadrature(laplace):
    mean, sigma = np.meshgrid(np.linspace(-4, 6, 401), np.linspace(0.01, 6, 600))
    likelihood = stats.norm.pdf(Y, mean[..., None], np.hypot(sigma, 0.5)[..., None]).prod(-1)
    weights = likelihood * stats.lognorm.pdf(sigma, 0.5)
    pull = sigma**2 / (sigma**2 + 0.25)
    first = mean + pull * (Y[0] - mean)
    exact = {"mean": mean, "sigma": sigma, "variance": sigma**2, "u[0]": first}

    summary = jf.sample(GROUPS, {"y": Y}, laplace=laplace).summary()
    for name, values in exact.items():
        row = summary.loc[name]
        error = row["sd"] / np.sqrt(row["ess_bulk"])
        assert row["mean"] == pytest.approx(np.average(values, weights=weights), abs=4 * error)
    variance = (
        np.average(first**2 + 0.25 * pull, weights=weights)
        - np.average(first, weights=weights) ** 2
    )
    assert summary.loc["u[0]", "sd"] == pytest.approx(np.sqrt(variance), rel=0.06)


def test_draws_have_their_shape_follow_the_seed_and_reach_arviz():
    def drawn(seed):
        return jf.sample(GROUPS, {"y": Y}, draws=130, chains=3, seed=seed)

    with pytest.warns(UserWarning, match=r"only \d+ effective draws"):
        posterior = drawn(1)
    assert posterior.draws["u"].shape == (3, 130, 10)
    assert_array_equal(posterior.draws["u"], drawn(1).draws["u"])
    assert np.intersect1d(posterior.draws["mean"], drawn(2).draws["mean"]).size == 0
    assert np.intersect1d(*posterior.draws["mean"][:2]).size == 0
    assert posterior.table("mean")["upper"][0] == np.quantile(posterior.draws["mean"], 0.975)
    converted = posterior.to_arviz()
    assert_array_equal(converted.posterior["u"], posterior.draws["u"])
    assert converted.sample_stats["diverging"].sum() == posterior.divergences


def test_an_improper_posterior_is_named():
    model = jf.Model(lambda p, data: np.e ** p["x"] + p["y"] ** 2, {"x": 0.0, "y": 1.0})
    with pytest.warns(UserWarning, match="no limit on x, and there is no prior"):
        posterior = jf.sample(model, draws=100, warmup=100, chains=2)
    assert not posterior.converged


@pytest.mark.parametrize(
    ("fault", "divergent", "usable", "message"),
    [
        (0, 0, True, None),
        (0, 3, True, "3 of 4000 transitions diverged"),
        (0, 40, False, "40 of 4000 transitions diverged.*Do not use"),
        (np.arange(4)[:, None], 0, False, "chains disagree: R-hat is .* for x.*Do not use"),
        (0.6 * (np.arange(1000) < 100), 0, True, "x drifts .*Geweke"),
    ],
)
def test_bad_chains_are_told_from_good(fault, divergent, usable, message):
    draws = np.random.default_rng(0).normal(size=(1, 4, 1000)) + fault
    statistics = {"diverging": np.arange(4000) < divergent, "n_steps": np.ones(4000)}
    converged, notes = diagnostics.verdict(
        pd.DataFrame(diagnostics.measures(draws), ["x"]), statistics
    )
    assert converged == usable
    assert pd.Series(notes, dtype=str).str.contains(message).any() if message else notes == []


def test_geweke_and_effective_size_allow_for_autocorrelation():
    series = np.random.default_rng(0).normal(size=(150, 2, 2000))
    for t in range(1, 2000):
        series[..., t] += 0.6 * series[..., t - 1]
    measured = diagnostics.measures(series)
    assert measured["geweke_z"].std() == pytest.approx(1, abs=0.15)
    assert measured["ess_bulk"].mean() == pytest.approx(4000 * 0.4 / 1.6, rel=0.05)
    assert np.isfinite(diagnostics.measures(series[:1, :1])["r_hat"]).all()
