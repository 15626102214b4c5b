"""A fit as a JAX function: against closed forms, refits and `sensitivity`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose

import jaxfish as jf
from tests import cases

pytestmark = pytest.mark.xdist_group("as function")
RNG = np.random.default_rng(3)
Y = RNG.normal(1, 2, 12)


def normal_means(p, data):
    """The marginal distribution is N(mean, sigma² + tau²), so the fit has a closed form."""
    effects = norm.logpdf(p["u"], p["mean"], jnp.exp(p["log_sigma"]))
    return -effects.sum() - norm.logpdf(data["y"], p["u"], data["tau"]).sum()


def closed_form(y, tau):
    sigma = jnp.sqrt(y.var() - tau**2)
    nll = y.size * (jnp.log(2 * jnp.pi * y.var()) + 1) / 2
    first = y.mean() + (y[0] - y.mean()) * sigma**2 / y.var()
    return jnp.array([y.mean(), jnp.log(sigma), first, nll, jnp.sqrt(y.var() / y.size)])


@pytest.fixture(scope="module")
def solve():
    start = {"mean": 0.0, "log_sigma": 0.0, "u": np.zeros(12)}
    fit = jf.fit(jf.Model(normal_means, start, "u"), {"y": Y, "tau": 0.8})
    return jf.as_function(fit, se="mean")


@pytest.fixture(scope="module")
def outputs(solve):
    def function(y, tau):
        out = solve(y=y, tau=tau)
        found = [out.estimate[name] for name in ("mean", "log_sigma")]
        return jnp.array([*found, out.estimate["u"][0], out.nll, out.se["mean"]])

    return function


def test_values_match_the_closed_form_under_jit_and_vmap(outputs):
    ys, taus = RNG.normal(0, 3, (3, 12)), np.array([0.3, 0.8, 1.2])
    assert_allclose(jax.jit(jax.vmap(outputs))(ys, taus), jax.vmap(closed_form)(ys, taus), 1e-8)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_match_the_closed_form(outputs, mode):
    for found, expected in zip(
        *(mode(f, (0, 1))(Y, 0.5) for f in (outputs, closed_form)), strict=True
    ):
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives_match_the_closed_form(outputs):
    assert_allclose(*(jax.hessian(f, 1)(Y, 0.5) for f in (outputs, closed_form)), atol=1e-7)


def test_a_failure_is_a_value(solve):
    out = solve(y=Y * np.nan, tau=0.8)
    assert not out.converged
    assert np.isnan(out.estimate["mean"])
    assert solve(y=Y, tau=0.8).converged


def test_it_leaves_a_limit_that_the_fit_was_at():
    start = {"mean": 0.0, "log_sigma": 0.0, "u": np.zeros(12)}
    fit = jf.fit(jf.Model(normal_means, start, "u"), {"y": Y, "tau": 5.0})
    assert fit.estimate["log_sigma"] < -5
    out = jf.as_function(fit, se="mean")(y=Y, tau=0.5)
    assert out.converged
    assert out.estimate["log_sigma"] == pytest.approx(closed_form(Y, 0.5)[1])


def test_bounds_held_values_priors_and_flat_directions():
    def nll(p, data):
        return ((data["y"] - p["a"] - data["x"] * p["b"] - p["c"]) ** 2).sum() / 2

    x = np.arange(4.0)
    start, data = dict.fromkeys("abc", 0.0), {"x": x, "y": 1 + 2 * x}
    solve = jf.as_function(jf.fit(jf.Model(nll, start, bounds={"b": (0, 3)}), data, fix={"c": 0.5}))
    assert solve(c=0.25).estimate["a"] == pytest.approx(0.75)
    jacobian = jax.jacobian(lambda y: solve(y=y).estimate)
    assert_allclose(jacobian(2 * x)["b"], (x - 1.5) / 5)  # as in least squares
    slopes = jacobian(5 * x)
    assert_allclose(slopes["b"], 0)  # on its bound
    assert_allclose(slopes["a"], 0.25)
    assert not solve(x=np.ones(4), y=np.full(4, 3.0)).converged  # only a + b is known

    prior = {"a": jf.priors.Normal(0, 0.5)}
    solve = jf.as_function(jf.fit(jf.Model(nll, start, priors=prior), data, fix={"b": 2, "c": 0}))
    assert solve(**{"prior on a: mean": 3}).estimate["a"] == pytest.approx(2)


def test_bad_arguments_are_named(solve):
    with pytest.raises(jf.InputError, match="tau"):
        solve(tua=1.0)
    with pytest.raises(jf.InputError, match=r"shape \(12,\)"):
        solve(y=Y[:5])


@pytest.mark.slow
def test_a_sparse_model_matches_refits_and_keeps_its_pattern():
    def nll(p, data):
        walk = jf.densities.AR1(0.7).logpdf(p["u"], jnp.exp(p["log_sigma"]))
        rate = data["effort"] * jnp.exp(p["mean"] + p["u"][data["at"]] + p["u"][data["at"] - 1])
        return -walk - poisson.logpmf(data["y"], rate).sum()

    model = jf.Model(nll, {"mean": 0.0, "log_sigma": -1.0, "u": np.zeros(200)}, "u")
    counts = RNG.poisson(np.exp(2 + np.sin(np.arange(199) / 4)))
    data = {"y": counts, "at": np.arange(1, 200), "effort": np.ones(199)}
    solve, step = jf.as_function(jf.fit(model, data)), 1e-3 * RNG.normal(size=199)
    slope = jax.grad(lambda e: solve(effort=e).estimate["log_sigma"])(data["effort"])
    ends = [jf.fit(model, data | {"effort": 1 + s}).estimate["log_sigma"] for s in (-step, step)]
    assert slope @ step == pytest.approx((ends[1] - ends[0]) / 2, rel=1e-3)
    with pytest.raises(jf.InputError, match="which random effects are linked"):
        solve(at=data["at"][::-1])


@pytest.mark.slow
def test_lime_matches_a_refit_and_sensitivity_and_lowers_for_cuda(lime_fit):
    fit, rng = lime_fit("medium_rich"), np.random.default_rng(0)
    solve, data = jf.as_function(fit, se="spr"), fit.data
    counts = rng.poisson(data.lengths.counts).astype(float)
    lengths = dataclasses.replace(data.lengths, tallies=counts[None, None, None])
    catch, index = 1.2 * data.catch, data.index * rng.lognormal(0, 0.1, len(data.index))
    out = solve(m=0.4, lengths=counts, catch=catch, index=index)
    life = dataclasses.replace(fit.model.life, m=0.4, max_age=fit.model.life.traits().max_age)
    again = jf.fit(dataclasses.replace(fit.model, life=life), jf.StockData(lengths, catch, index))
    assert out.converged
    assert out.nll == pytest.approx(again.nll, abs=1e-6)
    assert_allclose(out.estimate["spr"], again.estimate["spr"], 1e-5)
    assert_allclose(out.se["spr"], again.se["spr"], 1e-4)

    solve = jf.as_function(fit)  # standard errors would double the size of what follows

    def last_spr(values):
        return solve(**values).estimate["spr"][-1]

    expected = jf.sensitivity(fit, "spr[2020]").set_index("input")["derivative"]
    inputs = {"m": fit.model.life.m, "linf": float(fit.model.life.linf), "sigma_f": 0.2}
    for name, slope in jax.grad(last_spr)(inputs).items():
        assert slope == pytest.approx(expected[name], rel=1e-4)

    batch = jax.jit(jax.vmap(lambda m: solve(m=m)))
    text = batch.trace(np.ones(4)).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert "callback" not in text
    with pytest.raises(jf.InputError, match="same years"):
        solve(catch=np.r_[0, catch[1:]])
    with pytest.raises(jf.InputError, match=r"m is -0\.1"):
        solve(m=-0.1)


@pytest.mark.slow
def test_the_aspm_matches_a_refit_far_from_the_fit():
    fit = cases.monkfish().fit()
    index = fit.data.index * np.random.default_rng(0).lognormal(0, 0.1, fit.data.index.shape)
    out = jf.as_function(fit)(index=index, linf=0.9 * fit.model.life.linf)
    life = dataclasses.replace(fit.model.life, linf=0.9 * fit.model.life.linf)
    model = dataclasses.replace(fit.model, life=life)
    again = jf.fit(model, dataclasses.replace(fit.data, index=index))
    assert out.converged
    assert_allclose(out.estimate["depletion"], again.estimate["depletion"], 1e-4)
