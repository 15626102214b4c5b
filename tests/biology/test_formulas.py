"""The public formulas against plain loops, and through JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfish as jf
from jaxfish import biology

LIFE = {"linf": 60.0, "k": 0.2, "t0": -0.5, "m": 0.3, "l50": 30.0, "max_age": 8}
EDGES, AGES = np.arange(10.0, 61, 10), np.arange(9)
MATURE, FISHING = 1.0 * (AGES >= 3), 0.4 * (AGES >= 2)


def results(m, linf):
    life = jf.LifeHistory(**LIFE | {"m": m, "linf": linf})
    stock = biology.schedule(life, MATURE)
    caught = biology.baranov_catch(biology.numbers_per_recruit(stock, FISHING), FISHING, m)
    spr = biology.spawning_potential_ratio(stock, FISHING)
    return jnp.append(caught @ biology.age_length_key(life, EDGES), spr)


def by_a_loop(m, linf):
    alive, unfished, caught, eggs, most = 1.0, 1.0, 0, 0, 0
    for age in range(300):
        group = min(age, 8)
        length, f = linf * (1 - np.exp(-0.2 * (group + 0.5))), FISHING[group]
        shares = np.diff([0, *stats.norm.cdf(EDGES[1:-1], length, 0.1 * length), 1])
        caught += alive * f / (m + f) * (1 - np.exp(-m - f)) * shares
        eggs += alive * MATURE[group] * length**3
        most += unfished * MATURE[group] * length**3
        alive, unfished = alive * np.exp(-m - f), unfished * np.exp(-m)
    return np.append(caught, eggs / most)


def test_values_and_derivatives_through_a_traced_life_history():
    points, step = np.array([[0.3, 60.0], [0.2, 55.0]]), 1e-6
    both = jax.jit(jax.vmap(lambda x: (results(*x), jax.jacrev(lambda x: results(*x))(x))))
    for point, value, slopes in zip(points, *both(points), strict=True):
        assert_allclose(value, by_a_loop(*point), rtol=1e-9)
        changes = [by_a_loop(*point + x) - by_a_loop(*point - x) for x in step * np.eye(2)]
        assert_allclose(slopes.T, np.array(changes) / (2 * step), atol=1e-7)


def test_the_catch_has_a_slope_where_nothing_dies():
    assert jax.jit(jax.value_and_grad(biology.baranov_catch, 1))(10.0, 0.0, 0.0) == (0, 10)


def test_wrong_shapes_are_refused():
    life = jf.LifeHistory(**LIFE)
    with pytest.raises(jf.InputError, match="rising lengths"):
        biology.age_length_key(life, EDGES[::-1])
    with pytest.raises(jf.InputError, match="each of the 9 ages"):
        biology.spawning_potential_ratio(biology.Schedule(*[MATURE] * 3, 1, 8), np.ones((2, 9)))
