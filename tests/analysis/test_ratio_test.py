"""The likelihood-ratio test, against the closed forms of a balanced one-way layout."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxfish as jf

GROUPS, SIZE = 20, 4


def layout(seed, sd):
    rng = np.random.default_rng(seed)
    return {"y": rng.normal(0, sd, (GROUPS, 1)) + rng.normal(0, 1, (GROUPS, SIZE))}


def plain_nll(p, data):
    return -norm.logpdf(data["y"], p["mean"], jnp.exp(p["log_error"])).sum()


@functools.cache
def grouped(sd="log_sigma"):
    def nll(p, data):
        shifted = data["y"] - jnp.exp(p[sd]) * p["u"][:, None]
        return plain_nll(p, {"y": shifted}) - norm.logpdf(p["u"]).sum()

    return jf.Model(nll, START | {sd: -1.0, "u": np.zeros(GROUPS)}, ["u"])


START = {"mean": 0.0, "log_error": 0.0}
PLAIN, DATA = jf.Model(plain_nll, START), layout(0, 0.5)


def exact_statistic(y):
    within, between = y.var(1).mean(), y.mean(1).var()
    error, of_means = within * SIZE / (SIZE - 1), SIZE * between
    gain = y.size * np.log(y.var()) - GROUPS * ((SIZE - 1) * np.log(error) + np.log(of_means))
    return gain if of_means > error else 0.0


@pytest.fixture(scope="module")
def fuller():
    return jf.fit(grouped(), DATA)


def test_a_variance_is_on_its_boundary_whether_it_is_absent_or_held_low(fuller):
    exact = exact_statistic(DATA["y"])
    assert exact > 1
    for simpler in (jf.fit(PLAIN, DATA), jf.fit(grouped(), DATA, fix={"log_sigma": -9.0})):
        test = jf.likelihood_ratio(simpler, fuller)
        assert (test.df, test.boundary, test.warnings) == (1, 1, [])
        assert test.statistic == pytest.approx(exact, abs=1e-4)
        assert test.p_value == pytest.approx(stats.chi2.sf(exact, 1) / 2, rel=1e-3)
    assert jf.likelihood_ratio(simpler, fuller, boundary=0).p_value == 2 * test.p_value


def test_ordinary_parameters_add_whole_degrees_of_freedom(fuller):
    far = jf.likelihood_ratio(jf.fit(grouped(), DATA, fix={"mean": -7.0}), fuller)
    assert (far.df, far.boundary) == (1, 0)
    both = jf.likelihood_ratio(jf.fit(PLAIN, DATA, fix={"mean": 0.0}), fuller)
    assert (both.df, both.boundary) == (2, 1)
    assert both.p_value == pytest.approx(stats.chi2.sf(both.statistic, [1, 2]).mean())


def test_a_parameter_that_is_held_at_its_bound():
    model, data = jf.Model(plain_nll, START, bounds={"mean": (0, None)}), {"y": DATA["y"] + 0.3}
    test = jf.likelihood_ratio(jf.fit(model, data, fix={"mean": 0.0}), jf.fit(model, data))
    exact = data["y"].size * np.log((data["y"] ** 2).mean() / data["y"].var())
    assert (test.boundary, test.statistic) == (1, pytest.approx(exact))


def test_data_sets_with_no_variance_are_all_answered():
    """In over half of them the variance runs to 0, where the fuller fit is flat."""
    exact = []
    for data in (layout(seed, 0) for seed in range(20)):
        exact.append(exact_statistic(data["y"]))
        test = jf.likelihood_ratio(jf.fit(PLAIN, data), jf.fit(grouped(), data))
        assert test.statistic == pytest.approx(exact[-1], abs=3e-3)
        assert exact[-1] > 0 or test.p_value == 1
    assert 5 < np.count_nonzero(exact) < 15


def test_what_cannot_be_tested_is_refused(fuller):
    plain = jf.fit(PLAIN, DATA)
    held = functools.partial(jf.fit, grouped(), DATA)
    with_prior = jf.Model(plain_nll, START, priors={"mean": jf.priors.Normal(0, 1)})
    stopped = held()
    stopped.converged = False
    for simpler, other, message in [
        (fuller, plain, "Give the simpler fit first"),
        (plain, plain, "no more fixed effects"),
        (plain, jf.fit(grouped(), layout(1, 0.5)), "different data"),
        (plain, held(fix={"mean": 0.1}), "estimates more of 'mean'"),
        (jf.fit(PLAIN, DATA, fix={"mean": 0.0}), held(fix={"mean": 0.1}), "holds 'mean'"),
        (jf.fit(with_prior, DATA), fuller, "prior on mean differs"),
        (jf.fit(jf.Model(plain_nll, START, ["mean"]), DATA), fuller, "as REML does"),
        (plain, stopped, "fuller fit did not converge"),
        (plain, "fit", "needs what jaxfish.fit returns"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            jf.likelihood_ratio(simpler, other)
    with pytest.raises(jf.InputError, match="at most the 1"):
        jf.likelihood_ratio(plain, fuller, boundary=2)


def test_an_sd_with_an_unusual_name_is_not_guessed():
    plain, other = jf.fit(PLAIN, DATA), jf.fit(grouped("log_step"), DATA)
    with pytest.raises(jf.InputError, match="Give their number as boundary"):
        jf.likelihood_ratio(plain, other)
    assert jf.likelihood_ratio(plain, other, boundary=1).boundary == 1


def test_a_fuller_fit_that_is_worse_draws_a_warning():
    worse = jf.fit(grouped(), DATA)
    worse.nll += 50
    with pytest.warns(UserWarning, match="missed its optimum"):
        assert jf.likelihood_ratio(jf.fit(PLAIN, DATA), worse).p_value == 1


@pytest.mark.long
def test_limes_further_processes():
    stock = jf.OperatingModel("medium")
    data = stock.simulate(1, jf.Sampling(catch=True, index=True))[0]

    def fitted(composition="multinomial", **options):
        return jf.fit(jf.LIME(stock.life, composition=composition, **options), data)

    plain, walk = fitted(), fitted(varying={"s50": jf.varying.RandomWalk()})
    returning = fitted(varying={"s50": jf.varying.AR1()})
    for fuller, df in [(walk, 1), (fitted("dirichlet_multinomial"), 1), (returning, 2)]:
        test = jf.likelihood_ratio(plain, fuller)
        assert (test.df, test.boundary) == (df, 1)
    assert "unidentified_under_null" in [warning.code for warning in test.warnings]
    assert jf.compare([plain, walk, returning]).table["delta_aic"].notna().all()
    with pytest.raises(jf.InputError, match="a process varies in the simpler"):
        jf.likelihood_ratio(walk, returning)
    with pytest.raises(jf.InputError, match="different values of sigma_f"):
        jf.likelihood_ratio(fitted(sigma_f=0.3), walk)

    integrated = fitted(fishing="integrated")
    assert jf.compare([plain, integrated]).table["delta_aic"].isna().all()
    with pytest.raises(jf.InputError, match="as REML does"):
        jf.likelihood_ratio(plain, integrated)
