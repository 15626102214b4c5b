"""The approximation against a closed form, and its derivatives against differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfish as jf
from tests import cases

GROUPS, EACH = 8, 5
Y = np.random.default_rng(1).normal(size=(GROUPS, EACH)) + np.linspace(0, 4, GROUPS)[:, None]


def one_way(p, y):
    between = norm.logpdf(p["u"], p["mean"], jnp.exp(p["log_between"])).sum()
    return -between - norm.logpdf(y, p["u"][:, None], jnp.exp(p["log_within"])).sum()


START = {"mean": 0.0, "log_between": 0.0, "log_within": 0.0, "u": np.zeros(GROUPS)}
ONE_WAY = jf.Model(one_way, START, ["u"], lambda p, y: {"contrast": p["u"][0] - p["u"][1]})


def exact_nll(mean, log_between, log_within):
    covariance = np.exp(2 * log_between) + np.exp(2 * log_within) * np.eye(EACH)
    return -stats.multivariate_normal(np.full(EACH, mean), covariance).logpdf(Y).sum()


def differences(function, x, step=1e-4):
    shifts = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in shifts])


def test_marginal_is_exact_for_a_linear_gaussian_model():
    points = np.random.default_rng(2).normal(size=(3, 4))
    nll = jax.jit(jax.vmap(jf.marginal_nll(ONE_WAY, Y)))
    values = nll(dict(zip(START, points, strict=False)))
    assert_allclose(values, [exact_nll(*point) for point in points.T], rtol=1e-12)


def test_fit_is_exact_for_a_linear_gaussian_model():
    fit = jf.fit(ONE_WAY, Y)
    means = Y.mean(1)
    within = Y.var(1, ddof=1).mean()
    best = np.array([Y.mean(), np.log(means.var() - within / EACH) / 2, np.log(within) / 2])
    assert_allclose(list(fit.fixed_effects.values()), best, atol=1e-6)
    assert fit.nll == pytest.approx(exact_nll(*best), abs=1e-9)
    assert fit.aic == pytest.approx(2 * exact_nll(*best) + 6)

    hessian = differences(lambda x: differences(lambda z: exact_nll(*z), x), best)
    covariance = np.linalg.inv(hessian)
    assert_allclose([fit.se[name] for name in fit.fixed_effects], np.diag(covariance) ** 0.5, 1e-5)

    def posterior(x):
        prior, data = np.exp(-2 * x[1]), EACH * np.exp(-2 * x[2])
        return (prior * x[0] + data * means) / (prior + data), 1 / (prior + data)

    mode, variance = posterior(best)
    slopes = differences(lambda x: posterior(x)[0], best)
    total = slopes.T @ covariance @ slopes + variance * np.eye(GROUPS)
    assert_allclose(fit.estimate["u"], mode, atol=1e-6)
    assert_allclose(fit.se["u"], np.diag(total) ** 0.5, rtol=1e-5)
    assert_allclose(fit.se["contrast"] ** 2, total[0, 0] + total[1, 1] - 2 * total[0, 1], rtol=1e-5)


@pytest.mark.slow
def test_gradient_and_hessian_match_differences():
    case = cases.load("engine", "schaefer_50")
    model = cases.engine_model(case)
    marginal = jf.marginal_nll(model, case["data"])

    def nll(theta):
        return marginal({"theta": theta})

    gradient, hessian = jax.jit(jax.grad(nll)), jax.jit(jax.hessian(nll))
    away = np.array(case["expected"]["fixed"]) + np.array([0.05, 0.1, -0.1, 0.5, 0.2])
    assert_allclose(gradient(away), differences(nll, away, 1e-5), rtol=1e-6)
    assert_allclose(hessian(away), differences(gradient, away, 1e-5), rtol=1e-5)

    # The fit takes another route to the same Hessian.
    fit = jf.fit(model, case["data"])
    at_optimum = differences(gradient, fit.estimate["theta"], 1e-5)
    assert_allclose(fit.identifiability().eigenvalues[::-1], np.linalg.eigvalsh(at_optimum), 1e-4)


def test_marginal_differentiates_with_respect_to_the_data():
    point = {"mean": 1.0, "log_between": 0.3, "log_within": -0.2}
    slope = jax.grad(lambda y: jf.marginal_nll(ONE_WAY, y)(point))(Y)
    covariance = np.exp(0.6) + np.exp(-0.4) * np.eye(EACH)
    assert_allclose(slope, np.linalg.solve(covariance, (Y - 1).T).T, rtol=1e-9)


def test_marginal_names_a_missing_or_unknown_parameter():
    nll = jf.marginal_nll(ONE_WAY, Y, fix={"log_within": 0.1})
    assert nll({"mean": 1.0, "log_between": 0.3}) == pytest.approx(exact_nll(1.0, 0.3, 0.1))
    with pytest.raises(jf.InputError, match="No value is given for 'log_between'"):
        nll({"mean": 1.0})
    with pytest.raises(jf.InputError, match="Did you mean 'mean'"):
        nll({"maen": 1.0, "log_between": 0.3})


def test_holding_parameters_matches_the_closed_form_and_compiles_nothing(compilations):
    jf.fit(ONE_WAY, Y)
    with compilations() as events:
        fit = jf.fit(ONE_WAY, Y, fix={"log_between": -1.0})
    best = optimize.minimize(lambda x: exact_nll(x[0], -1.0, x[1]), [0, 0])
    assert events == []
    assert fit.nll == pytest.approx(best.fun, abs=1e-7)
    assert fit.aic == pytest.approx(2 * best.fun + 4)
    assert (fit.estimate["log_between"], fit.se["log_between"]) == (-1, 0)


def test_a_held_random_effect_is_conditioned_on():
    held = np.r_[0.7, np.full(GROUPS - 1, np.nan)]
    fit = jf.fit(ONE_WAY, Y, fix={"mean": 1.0, "log_between": 0.0, "log_within": 0.0, "u": held})
    others = stats.multivariate_normal(np.ones(EACH), 1 + np.eye(EACH)).logpdf(Y[1:]).sum()
    first = stats.norm.logpdf(0.7, 1) + stats.norm.logpdf(Y[0], 0.7).sum()
    assert fit.converged
    assert fit.nll == pytest.approx(-others - first)
    assert (fit.estimate["u"][0], fit.se["u"][0]) == (0.7, 0)


def test_a_variance_that_runs_to_zero_is_named_and_held():
    level = Y - Y.mean(1, keepdims=True)
    with pytest.warns(UserWarning, match="log_between ran to its lower limit"):
        fit = jf.fit(ONE_WAY, level)
    assert fit.converged
    assert np.isnan(fit.se["log_between"])
    assert fit.se["mean"] == pytest.approx(level.std() / np.sqrt(level.size), rel=1e-4)
    assert np.isfinite(fit.se["u"]).all()


@pytest.mark.parametrize("power", [1, 0.5], ids=["standard deviation", "variance"])
def test_a_bound_is_reached_even_if_the_objective_is_undefined_on_it(power):
    def nll(p, y):
        return one_way(p | {"log_between": power * jnp.log(p["spread"])}, y)

    start = {"mean": 0.0, "spread": 1.0, "log_within": 0.0, "u": np.zeros(GROUPS)}
    level = Y - Y.mean(1, keepdims=True)
    fit = jf.fit(jf.Model(nll, start, ["u"], bounds={"spread": (0, None)}), level)
    assert fit.converged
    assert fit.warnings[0].startswith("spread ran to its lower limit")
    assert fit.se["mean"] == pytest.approx(level.std() / np.sqrt(level.size), rel=1e-4)


def test_a_start_on_a_plateau_is_not_taken_for_a_limit():
    fit = jf.fit(ONE_WAY, Y, start={"log_between": -12.0})
    assert fit.warnings == []
    assert fit.nll == pytest.approx(jf.fit(ONE_WAY, Y).nll, abs=1e-8)


def test_bias_correction_gives_the_exact_mean_of_a_square():
    model = jf.Model(one_way, START, ["u"], lambda p, y: {"square": p["u"] ** 2})
    fit = jf.fit(model, Y, bias_correct=True)
    precision = np.exp(-2 * fit.estimate["log_between"]) + EACH * np.exp(
        -2 * fit.estimate["log_within"]
    )
    assert_allclose(fit.table("square")["bias_corrected"], fit.estimate["u"] ** 2 + 1 / precision)


def test_declaring_the_mean_random_gives_reml():
    fit = jf.fit(jf.Model(one_way, START, ["u", "mean"]), Y)
    within = Y.var(1, ddof=1).mean()
    between = Y.mean(1).var(ddof=1) - within / EACH  # the analysis of variance's estimates
    assert_allclose(np.exp(2 * np.array(list(fit.fixed_effects.values()))), [between, within], 1e-5)
    assert fit.se["mean"] == pytest.approx(Y.mean(1).std(ddof=1) / GROUPS**0.5, rel=1e-5)
