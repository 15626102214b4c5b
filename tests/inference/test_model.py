"""Bounds, priors, shared parameters, sizes and the checks on a model of one's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxfish as jf

Y = np.array([1.0, 2.0, 4.0, 7.0])


def unit_errors(p, y):
    return -norm.logpdf(y, p["a"]).sum()


def means(**options):
    return jf.Model(unit_errors, {"a": np.full(4, 0.5)}, **options)


def test_elements_are_held_and_shared():
    fit = jf.fit(means(share={"a": [0, 1, 0, 2]}), Y, fix={"a": [None, None, None, 5]})
    assert_allclose(fit.estimate["a"], [2.5, 2, 2.5, 5])
    assert_allclose(fit.se["a"], [0.5**0.5, 1, 0.5**0.5, 0])
    assert fit.aic == pytest.approx(2 * fit.nll + 4)


def test_shared_random_effects_are_one_effect():
    model = means(random=["a"], share={"a": list("xxyy")}, priors={"a": jf.priors.Normal(0, 2)})
    expected = -stats.multivariate_normal([0, 0], 4 + np.eye(2)).logpdf(Y.reshape(2, 2)).sum()
    assert jf.fit(model, Y).nll == pytest.approx(expected)


def test_a_parameter_at_a_bound_is_named_and_held():
    fit = jf.fit(means(bounds={"a": (0, 5)}), Y)
    assert fit.converged
    assert_allclose(fit.estimate["a"], [1, 2, 4, 5])
    assert_allclose(fit.se["a"], [1, 1, 1, np.nan])
    assert [w.split(",")[0] for w in fit.warnings] == ["a[3] ran to its upper limit"]
    assert_allclose(fit.table("a")["lower"][:2], [0, 2 - 1.959964], atol=1e-6)


def test_a_normal_prior_gives_the_conjugate_posterior():
    fit = jf.fit(means(priors={"a": jf.priors.Normal(1, 2)}), Y)
    mode = (Y + 1 / 4) / (1 + 1 / 4)
    assert_allclose(fit.estimate["a"], mode)
    assert_allclose(fit.se["a"], 1.25**-0.5)
    joint = stats.norm.logpdf(Y, mode) + stats.norm.logpdf(mode, 1, 2)
    assert fit.nll == pytest.approx(-joint.sum())


def test_a_uniform_prior_bounds_its_parameter():
    fit = jf.fit(means(priors={"a": jf.priors.Uniform(0, 3)}), Y)
    assert_allclose(fit.estimate["a"], [1, 2, 3, 3])


@pytest.mark.parametrize(
    ("prior", "peer"),
    [
        (jf.priors.Normal(-1, 2), stats.norm(-1, 2)),
        (jf.priors.LogNormal(-1, 0.5), stats.lognorm(0.5, scale=np.exp(-1))),
        (jf.priors.InverseGamma(3, 2), stats.invgamma(3, scale=2)),
        (jf.priors.Uniform(0.2, 4), stats.uniform(0.2, 3.8)),
        (jf.priors.Beta(2, 5), stats.beta(2, 5)),
        (jf.priors.Gamma(3, 2), stats.gamma(3, scale=0.5)),
    ],
)
def test_priors_match_scipy(prior, peer):
    x = np.array([-0.5, 0.1, 0.7, 3.0])
    assert_allclose(prior.logpdf(jnp.asarray(x)), peer.logpdf(x), rtol=1e-12)


def test_a_model_with_no_parameters_at_all():
    fit = jf.fit(jf.Model(lambda p, y: y.sum(), {}, derived=lambda p, y: {"none": y[:0]}), Y)
    assert (fit.converged, fit.nll, fit.aic) == (True, 14, 28)
    assert fit.se["none"].shape == (0,)
    assert fit.identifiability().n_identifiable == 0


def test_one_random_effect_and_an_empty_array():
    def nll(p, y):
        return -norm.logpdf(p["u"]) - norm.logpdf(y, p["u"]) + p["empty"].sum()

    model = jf.Model(nll, {"u": 0.0, "empty": np.zeros(0)}, "u")
    fit = jf.fit(model, 3.0)
    assert_allclose([fit.estimate["u"], fit.se["u"]], [1.5, 0.5**0.5])
    assert fit.nll == pytest.approx(-stats.norm.logpdf(3, 0, 2**0.5))
    assert jf.marginal_nll(model, 3.0)({}) == pytest.approx(fit.nll)


def test_a_nan_stays_in_its_own_quantity():
    model = means(derived=lambda p, y: {"root": jnp.sqrt(p["a"] - 3), "grid": p["a"].reshape(2, 2)})
    fit = jf.fit(model, Y)
    assert_allclose(fit.se["root"], [np.nan, np.nan, 0.5, 0.25])
    table = fit.table("grid")
    assert list(table) == ["index_0", "index_1", "estimate", "se", "lower", "upper"]
    assert_allclose(table[["index_1", "estimate", "se"]].T, [[0, 1, 0, 1], Y, np.ones(4)])


def test_data_may_hold_frames_lists_and_text():
    def nll(p, data):
        weights = data["weights"] if data["kind"] == "weighted" else 1
        return (weights * (data["frame"]["y"] - p["a"]) ** 2).sum()

    data = {"frame": pd.DataFrame({"y": Y}), "weights": [1, 0, 0, 1], "kind": "weighted"}
    model = jf.Model(nll, {"a": 0})
    assert jf.fit(model, data).estimate["a"] == pytest.approx(4)
    assert jf.fit(model, data | {"kind": "plain"}).estimate["a"] == pytest.approx(3.5)


def test_a_changed_outer_variable_is_not_served_old_code():
    outer = {"scale": 1.0, "y": Y.copy()}
    model = jf.Model(lambda p, _: ((outer["scale"] * outer["y"] - p["a"]) ** 2).sum(), {"a": 0})
    assert jf.fit(model).estimate["a"] == pytest.approx(3.5)
    outer["scale"] = 2.0
    assert jf.fit(model).estimate["a"] == pytest.approx(7)
    outer["y"][0] = 5
    fit = jf.fit(model)
    assert fit.estimate["a"] == pytest.approx(9)
    outer["scale"] = 3.0
    with pytest.raises(jf.InputError, match="has changed since this fit"):
        fit.profile("a")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: means(random=["b"]), "Unknown parameter in random: 'b'"),
        (lambda: means(random=["a"], bounds={"a": (0, 1)}), "cannot bound"),
        (lambda: means(bounds={"a": 3}), "Give a pair"),
        (lambda: means(priors={"a": (0, 1)}), "Give one from jaxfish.priors"),
        (lambda: jf.priors.Normal(0, -1), "sd of the Normal prior is -1"),
        (lambda: jf.priors.Uniform(2, 1), "low below high"),
        (lambda: jf.fit(means(bounds={"a": (1, 2)}), Y), "set to 0.5, but its range is 1 to 2"),
        (lambda: jf.fit(means(), Y, fix={"aa": 1}), "Did you mean 'a'"),
        (lambda: jf.fit(means(), Y, fix={"a": [1, 2]}), r"shape \(2,\)"),
        (lambda: jf.fit(means(), Y, fix={"a": np.nan}), "no number to hold"),
        (lambda: jf.fit(means(share={"a": 0}), Y, fix={"a": Y}), "held at different values"),
        (lambda: jf.fit(means(derived=lambda p, y: {"a": y}), Y), "both a parameter and derived"),
        (lambda: jf.fit(jf.Model(lambda p, y: y, {}), Y), "must return one number"),
        (lambda: jf.fit(jf.Model(lambda p, y: np.exp(p["a"]), {"a": 1})), "Use jax.numpy"),
        (lambda: jf.fit(means(), np.array(["x"])), "does not hold numbers"),
        (lambda: jf.fit(means(), Y * np.nan), "not finite at the starting values"),
        (lambda: jf.fit(jf.LIME, Y), "Give a jaxfish.Model"),
    ],
)
def test_bad_input_is_explained(attempt, message):
    with pytest.raises(jf.InputError, match=message):
        attempt()


def test_single_precision_is_refused():
    with jax.enable_x64(False), pytest.raises(jf.InputError, match="64-bit"):
        jf.fit(means(), Y)


def test_nor_is_a_constant_inside_an_inner_jit_or_a_rule_for_a_derivative():
    def inner(y):
        return jax.jit(lambda mean: ((y - mean) ** 2).sum() / 2)

    def with_rule(y):
        misfit = jax.custom_jvp(lambda mean: ((np.arange(5.0) + 100 - mean) ** 2).sum() / 2)
        misfit.defjvp(lambda x, dx: (misfit(*x), (x[0] - y).sum() * dx[0]))
        return misfit

    model = jf.Model(lambda p, _: misfit(p["mean"]), {"mean": 0.0})
    for make in (inner, with_rule):
        for shift in (0, 100):
            misfit = make(np.arange(5.0) + shift)
            fit = jf.fit(model)
        assert fit.estimate["mean"] == pytest.approx(102)


@pytest.mark.parametrize(
    "effects",
    [
        lambda u, group: u[group],
        lambda u, group: u @ jnp.zeros((3, 6)).at[group, np.arange(6)].set(1),
    ],
)
def test_indices_that_count_from_one_are_named(effects):
    def nll(p, data):
        return ((data["y"] - effects(p["u"], data["group"])) ** 2).sum() + (p["u"] ** 2).sum()

    model, group = jf.Model(nll, {"u": np.zeros(3)}), np.arange(6) // 2
    right, wrong = jf.fit_many(model, [{"y": np.arange(6.0), "group": group + k} for k in (0, 1)])
    assert_allclose(right.estimate["u"], np.array([1, 5, 9]) / 3)
    assert right.warnings == []
    assert any("index that is out of range" in warning for warning in wrong.warnings)


def test_a_derived_quantity_that_is_not_finite_is_named():
    def derived(p, _):
        return {"twice": 2 * p["x"], "root": jnp.sqrt(-p["x"])}

    fit = jf.fit(jf.Model(lambda p, _: (p["x"] - 1) ** 2, {"x": 0.0}, derived=derived))
    assert [("'root'" in text, "twice" in text) for text in fit.warnings] == [(True, False)]


def test_a_lognormal_from_its_median_and_cv():
    prior = jf.priors.LogNormal.from_median(600, cv=0.5)
    peer = stats.lognorm(prior.sdlog, scale=np.exp(prior.meanlog))
    assert_allclose([peer.median(), peer.std() / peer.mean()], [600, 0.5])
