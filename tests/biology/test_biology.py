"""The biology against closed forms, quadrature and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxfish as jf
from jaxfish.biology import cohorts, equilibrium, growth, ogives, recruitment

LIFE = {"linf": 64.6, "k": 0.21, "m": 0.43, "l50": 34}
M, OLDEST = 0.3, 5
ONES = np.ones(8)  # two ages of padding
UNIFORM = equilibrium.Schedule(M * ONES, ONES, ONES, 1.0, OLDEST)


def test_length_is_positive_before_t0():
    traits = jf.LifeHistory(**LIFE, t0=1.5).traits()
    length = growth.length_at_age(traits, jnp.arange(4.0))
    assert 0 < length[0] == length[1] < 1e-3
    assert length[3] == pytest.approx(64.6 * (1 - np.exp(-0.21 * 1.5)))


def test_the_key_keeps_its_far_tails():
    key = growth.age_length_key(np.array([10.0]), np.ones(1), np.array([-1e4, 0, 10, 20, 1e4]))
    assert_allclose(key[0], [stats.norm.sf(10), 0.5, 0.5, stats.norm.sf(10)], rtol=1e-12)


@pytest.mark.parametrize("spread", [0.01, 2.9, 12.0, 60.0])
def test_mean_maturity_matches_quadrature(spread):
    def integrand(x):
        return stats.norm.pdf(x, 30, 4) * special.expit(np.log(19) * (x - 34) / spread)

    expected = integrate.quad(integrand, -10, 70, points=[33.9, 34, 34.1], epsabs=1e-12)[0]
    actual = ogives.mean_logistic(jnp.array([30.0]), jnp.array([4.0]), 34, spread)
    assert actual[0] == pytest.approx(expected, abs=1e-9)


def test_steepness_is_recruitment_at_a_fifth_of_spawners():
    assert_allclose(recruitment.beverton_holt(jnp.array([0.2, 1]), 0.7), [0.7, 1])
    recruits = recruitment.equilibrium_recruitment(jnp.asarray(0.4), 0.7)
    assert recruitment.beverton_holt(0.4 * recruits, 0.7) == pytest.approx(recruits)
    assert recruitment.equilibrium_recruitment(jnp.asarray(0.05), 0.7) == 0


def test_numbers_at_age_match_a_population_with_no_plus_group():
    rng = np.random.default_rng(0)
    mortality, recruits = rng.uniform(0.2, 0.8, (9, 8)), rng.lognormal(size=9)
    rates = mortality[:, np.minimum(np.arange(300), OLDEST)]
    numbers, expected = recruits[0] * np.exp(-np.r_[0, rates[0, :-1].cumsum()]), []
    for year in range(9):
        expected.append([*numbers[:OLDEST], numbers[OLDEST:].sum(), 0, 0])
        numbers = np.r_[recruits[(year + 1) % 9], (numbers * np.exp(-rates[year]))[:-1]]
    assert_allclose(cohorts.numbers_at_age(recruits, jnp.asarray(mortality), OLDEST), expected)


def test_f_at_spr_and_its_derivative_match_the_closed_form():
    # With all ages alike, SPR = (1 − exp(−M)) / (1 − exp(−M − F)).
    def closed_form(m):
        return -jnp.log(1 + jnp.expm1(-m) / 0.4) - m

    def solved(m):
        return equilibrium.f_at_spr(UNIFORM._replace(natural_mortality=m * ONES), ONES, 0.4)

    assert_allclose(jax.value_and_grad(solved)(M), jax.value_and_grad(closed_form)(M), rtol=1e-10)


def test_reference_points_that_do_not_exist_are_nan():
    assert np.isnan(equilibrium.f_at_spr(UNIFORM, ONES, 0.1))
    assert np.isnan(equilibrium.f_at_msy(UNIFORM, ONES))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"l50": 70}, r"l50 \(70\) is not below linf \(64.6\)"),
        ({"l95": 30}, r"l95 \(30\) is not above l50"),
        ({"l95": 400}, "one unit"),
        ({"k": -0.2}, "k is -0.2. Give a number above 0"),
        ({"m": float("nan")}, "m is nan"),
        ({"m": "0.4"}, "without quotes"),
        ({"linf": None}, "linf is None"),
        ({"m": 0.001}, "per year"),
        ({"steepness": 0.2}, "steepness is 0.2"),
        ({"cv_length": 10}, "as a fraction"),
        ({"max_age": 7.5}, "whole number"),
        ({"t0": 20}, r"t0 \(20\)"),
    ],
)
def test_a_bad_life_history_is_explained(change, message):
    with pytest.raises(jf.InputError, match=message):
        jf.LifeHistory(**LIFE | change)


def test_derivatives_through_a_life_history_are_those_of_the_formulas():
    def life(k=0.4, m=0.3, **others):
        return jf.LifeHistory(linf=60, k=k, m=m, l50=30, l95=35, **others)

    def length_at_one(k):
        return jf.biology.length_at_age(life(k, male={"k": k}), np.ones(1))[0]

    def survival_to_three(m, **others):
        return jax.numpy.exp(-jf.biology.schedule(life(m=m, **others)).natural_mortality[:3].sum())

    rates = np.array([0.2, 0.4])
    assert jax.grad(length_at_one)(0.4) == pytest.approx(60 * np.exp(-0.4))
    assert jax.vmap(jax.grad(length_at_one))(rates) == pytest.approx(60 * np.exp(-rates))
    slope = jax.jit(jax.grad(lambda m: survival_to_three(m, max_age=9)))(0.3)
    assert slope == pytest.approx(-3 * np.exp(-0.9))
    assert jax.grad(survival_to_three)(0.3) == pytest.approx(slope)
    with pytest.raises(jf.InputError, match="Give max_age"):
        jax.jit(survival_to_three)(0.3)


@pytest.mark.parametrize(
    "set_up",
    [
        lambda x, life: jf.LIME(jf.LifeHistory(**life | {"m": x})),
        lambda x, life: jf.LBSPR(jf.LifeHistory(**life, male={"m": x})),
        lambda x, life: jf.LIME(jf.LifeHistory(**life), sigma_f=x),
        lambda x, life: jf.priors.Normal(0, x),
        lambda x, life: jf.fit(jf.Model(lambda p, _: p["a"] ** 2, {"a": 0}), fix={"a": x}),
    ],
)
def test_a_derivative_through_setting_up_a_fit_is_refused_with_the_way_to_get_it(set_up):
    life = {"linf": 60, "k": 0.4, "m": 0.3, "l50": 30}
    with pytest.raises(jf.InputError, match="as_function"):
        jax.grad(set_up)(0.3, life)
