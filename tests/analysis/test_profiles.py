import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxfish as jf
from tests.inference.test_laplace import ONE_WAY, exact_nll
from tests.inference.test_laplace import Y as GROUPED

Y = np.random.default_rng(0).normal(5, 2, 12)
HEIGHT = stats.chi2.ppf(0.95, 1) / 2


def two_samples(p, y):
    terms = -norm.logpdf(y, p["mean"], jnp.exp(p["log_sd"]))
    return {"early": terms[:4], "late": terms[4:].sum()}


@pytest.fixture(scope="module")
def normal_fit():
    model = jf.Model(
        two_samples,
        {"mean": 0.0, "log_sd": 0.0},
        derived=lambda p, y: {"cv": jnp.exp(p["log_sd"]) / p["mean"]},
    )
    return jf.fit(model, Y)


def test_a_parameters_profile_and_components_match_the_closed_form(normal_fit):
    profile = normal_fit.profile("mean", values=[3, 6])
    half_width = Y.std() * np.sqrt(np.expm1(2 * HEIGHT / len(Y)))
    assert_allclose([profile.lower, profile.upper], Y.mean() + half_width * np.array([-1, 1]), 1e-4)
    for row in profile.table.itertuples():
        terms = -stats.norm.logpdf(Y, row.value, np.sqrt(((Y - row.value) ** 2).mean()))
        assert_allclose(
            [row.early, row.late, row.nll], [terms[:4].sum(), terms[4:].sum(), terms.sum()], 1e-6
        )


def test_a_derived_quantitys_profile_matches_reparameterising(normal_fit):
    def nll_at(cv):
        return optimize.minimize_scalar(
            lambda m: -stats.norm.logpdf(Y, m, cv * m).sum(), bounds=(1, 20)
        ).fun

    profile = normal_fit.profile("cv", values=[0.15, 0.3, 0.8])
    assert_allclose(profile.table["nll"], [nll_at(cv) for cv in (0.15, 0.3, 0.8)], atol=2e-3)
    assert_allclose(
        [nll_at(profile.lower), nll_at(profile.upper)], normal_fit.nll + HEIGHT, atol=1e-3
    )
    assert profile.lower < profile.estimate < profile.upper


def test_a_surface_matches_the_likelihood(normal_fit):
    table = jf.profile_surface(normal_fit, "mean", "log_sd")
    expected = -stats.norm.logpdf(Y[:, None], table["mean"], np.exp(table["log_sd"])).sum(0)
    assert len(table) == 121
    assert_allclose(table["nll"], expected)


def test_a_profile_integrates_out_the_random_effects():
    table = jf.fit(ONE_WAY, GROUPED).profile("log_between", values=[-1, 1]).table
    best = [optimize.minimize(lambda x, b=b: exact_nll(x[0], b, x[1]), [0, 0]).fun for b in (-1, 1)]
    assert_allclose(table["nll"], best, atol=1e-6)
    assert_allclose(table["likelihood"] + table["log determinant"], table["nll"])


@pytest.mark.parametrize("label", ["contrast", "u[2]"])
def test_with_known_variances_a_random_effects_interval_is_walds(label):
    fit = jf.fit(ONE_WAY, GROUPED, fix={"log_between": 0.0, "log_within": 0.0})
    profile, wald = fit.profile(label), fit.table(label.split("[")[0]).iloc[-6:].iloc[0]
    assert_allclose(
        [profile.lower, profile.upper], wald[["lower", "upper"]].astype(float), atol=2e-4
    )


def test_a_profile_that_never_rises_says_so():
    level = GROUPED - GROUPED.mean(1, keepdims=True)
    fit = jf.fit(ONE_WAY, level)
    with pytest.warns(UserWarning, match="did not rise enough to give its lower limit"):
        profile = fit.profile("log_between")
    assert profile.lower == -np.inf
    held = jf.fit(ONE_WAY, level, fix={"log_between": profile.upper})
    assert held.nll == pytest.approx(fit.nll + HEIGHT, abs=1e-3)


def test_jitter_and_a_profile_both_find_a_better_optimum():
    fit = jf.fit(jf.Model(lambda p, _: (p["a"] ** 2 - 1) ** 2 + p["a"] / 4, {"a": 1.0}))
    with pytest.warns(UserWarning, match="found a better optimum"):
        fits = jf.jitter(fit, starts=12, sd=2)
    optima = sorted(np.roots([4, 0, -4, 0.25]))
    assert_allclose(np.unique(fits.table("a")["estimate"].round(4)), optima[::2], atol=1e-4)
    assert fits.summary()["converged"].all()
    assert "not the best optimum" in fit.profile("a").warnings[0]


@pytest.mark.parametrize(
    ("label", "message"),
    [("u", r"one from u\[0\] to u\[7\]"), ("mean", "held or undefined"), ("maen", "Did you mean")],
)
def test_bad_names_are_explained(label, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(ONE_WAY, GROUPED, fix={"mean": 1.0}).profile(label)
