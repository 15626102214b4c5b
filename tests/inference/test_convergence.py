"""Fits that are hard, or cannot succeed, say so."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxfish as jf

Y = np.random.default_rng(3).normal(3, 0.5, 40)


@pytest.mark.parametrize(
    "combine",
    [lambda a, b: a + b, lambda a, b: a * b, lambda a, b: jnp.exp(a) + jnp.exp(b)],
    ids=["sum", "product", "sum of rates"],
)
def test_a_flat_direction_is_named_and_what_depends_on_it_has_no_error(combine):
    def derived(p, y):
        return {"mean": combine(p["a"], p["b"]), "difference": p["a"] - p["b"]}

    def nll(p, y):
        return -norm.logpdf(y, derived(p, y)["mean"], jnp.exp(p["log_sd"])).sum()

    with pytest.warns(UserWarning, match="flat along a direction that involves a, b, so"):
        fit = jf.fit(jf.Model(nll, {"a": 0.4, "b": 0.9, "log_sd": 0.0}, derived=derived), Y)
    assert not fit.converged
    assert "Check that each start suits the units" in fit.warnings[0]
    assert np.isnan([fit.se[name] for name in ("a", "b", "difference")]).all()
    assert fit.se["mean"] == pytest.approx(Y.std() / 40**0.5, rel=1e-4)
    assert fit.se["log_sd"] == pytest.approx(80**-0.5, rel=1e-4)
    report = fit.identifiability()
    assert report.n_identifiable == 2
    assert set(report.weak_directions["parameter"]) == {"a", "b"}


def test_the_culprits_are_those_at_a_limit_or_vaguer_than_their_bounds_and_no_bystander():
    def nll(p, y):
        return ((p["sound"] - p["edge"]) ** 2 + (p["vague"] - 0.5) ** 2 - 3 * p["edge"] ** 2) / 2

    start, bounds = {"sound": 0.0, "edge": 0.5, "vague": 0.4}, {"edge": (0, 1), "vague": (0, 1)}
    report = jf.fit(jf.Model(nll, start, bounds=bounds)).identifiability()
    assert sorted(report.culprits) == ["edge", "vague"]
    assert_allclose(report.eigenvalues, [1, 1, 0], atol=1e-9)


def test_an_unused_parameter_is_flat_and_not_at_a_limit():
    fit = jf.fit(jf.Model(lambda p, y: ((y - p["a"]) ** 2).sum() / 2, {"a": 0, "unused": 0}), Y)
    assert not fit.converged
    assert len(fit.warnings) == 1
    assert "involves unused," in fit.warnings[0]
    assert_allclose([fit.se["a"], fit.se["unused"]], [40**-0.5, np.nan])


def test_strong_correlation_is_not_taken_for_flatness():
    design = np.c_[np.ones(40), 1e5 + np.arange(40)]
    model = jf.Model(lambda p, y: ((y - design @ p["b"]) ** 2).sum() / 2, {"b": np.zeros(2)})
    fit = jf.fit(model, Y)
    assert fit.converged
    assert_allclose(fit.estimate["b"], np.linalg.lstsq(design, Y)[0], rtol=1e-5)
    assert_allclose(fit.se["b"], np.diag(np.linalg.inv(design.T @ design)) ** 0.5, rtol=1e-5)
    assert fit.identifiability().correlations.loc[0, "correlation"] == pytest.approx(-1, abs=1e-6)


def test_parameters_in_very_different_units():
    def nll(p, y):
        return ((jnp.log(p["k"] / 3e7) / 0.2) ** 2 + (jnp.log(p["q"] / 2e-6) / 0.1) ** 2) / 2

    fit = jf.fit(jf.Model(nll, {"k": 1e7, "q": 1e-5}))
    assert (fit.converged, fit.warnings) == (True, [])
    assert_allclose([fit.estimate["k"], fit.estimate["q"]], [3e7, 2e-6], rtol=1e-3)
    assert_allclose([fit.se["k"], fit.se["q"]], [6e6, 2e-7], rtol=1e-3)


def test_a_start_on_a_saddle_is_retried_the_same_way_each_time():
    model = jf.Model(lambda p, _: (p["a"] ** 2 - 1) ** 2, {"a": 0.0})
    fit = jf.fit(model)
    assert fit.converged
    assert abs(fit.estimate["a"]) == pytest.approx(1)
    assert "converged after 1 retry" in fit.warnings[0]
    assert jf.fit(model).estimate["a"] == fit.estimate["a"]


def test_an_objective_with_no_minimum_does_not_converge():
    with pytest.warns(UserWarning, match="did not converge, even after 10 retries"):
        fit = jf.fit(jf.Model(lambda p, _: jnp.abs(p["a"] - 1 / 3) + p["a"] / 2, {"a": 1.0}))
    assert not fit.converged
    assert fit.max_gradient > 0.1
    assert "NOT CONVERGED" in fit.summary()


def test_a_stationary_point_is_preferred_to_a_lower_one_that_is_not():
    def nll(p, _):
        cusp = 100 * jnp.abs(p["a"] + 1 / 300) + p["a"] - 5
        return jnp.minimum(cusp, (p["a"] - 1) ** 2)

    fit = jf.fit(jf.Model(nll, {"a": 0.0}))
    assert fit.converged
    assert fit.estimate["a"] == pytest.approx(1)
    assert "reached a lower objective" in fit.warnings[-1]


def test_random_effects_without_a_mode_are_an_error():
    model = jf.Model(lambda p, _: p["a"] ** 2 - p["u"] ** 2, {"a": 1.0, "u": 0.0}, ["u"])
    with pytest.raises(jf.InputError, match="every random effect has a density"):
        jf.fit(model)
    assert np.isnan(jf.marginal_nll(model)({"a": 1.0}))


def test_the_mode_is_found_from_where_the_objective_is_concave():
    model = jf.Model(lambda p, _: 3 * jnp.log1p((p["u"] - 20) ** 2), {"u": 0.0}, ["u"])
    fit = jf.fit(model)
    assert_allclose([fit.estimate["u"], fit.se["u"]], [20, 6**-0.5])


def test_a_start_on_a_plateau_is_left_behind_or_named():
    metres = np.linspace(1e4, 1e5, 40)

    def nll(p, y):
        return ((y - jnp.exp(-metres / jnp.exp(p["log_range"]))) ** 2).sum() * 1e3

    model, y = jf.Model(nll, {"log_range": 0.0}), np.exp(-metres / 3e4)
    assert jf.fit(model, y).estimate["log_range"] == pytest.approx(np.log(3e4))
    assert "Check its start" in jf.fit(model, y, start={"log_range": -30}).warnings[0]
