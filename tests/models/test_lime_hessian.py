"""LIME's inner Hessian by the chain rule, against autodiff's."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfish as jf
from jaxfish.inference.laplace.mode import derivatives
from jaxfish.inference.model.problem import Request
from tests import cases

CASE = cases.load("lime", "medium_rich")
DATA = cases.lime_data(CASE)
# A young plus group holds many fish, so an error in its share of the Hessian would show.
LIFE = jf.LifeHistory(**CASE["life_history"] | {"max_age": 4, "steepness": 0.6})
GAPS = dataclasses.replace(
    DATA._until(CASE["years"][-4], None),
    catch=DATA.catch.where(DATA.catch.index != CASE["years"][5], 0.0).iloc[2:],
    index=DATA.index.to_frame("a").assign(b=DATA.index[::2] ** 1.1),
)
HELD = {"log_relative_recruitment": np.where(np.arange(20) == 7, 0.3, np.nan)}


@pytest.mark.parametrize(
    "problem",
    [
        lambda: Request(jf.LIME(LIFE), DATA, HELD).build_problem(),
        lambda: (
            Request(jf.LIME(LIFE, composition="multinomial"), GAPS).build_problem().for_many([])
        ),
        lambda: Request(
            jf.LIME.recommended(LIFE, f_degrees=4, early_years=3), GAPS
        ).build_problem(),
    ],
    ids=["published", "multinomial with gaps", "recommended with gaps"],
)
def test_the_hessian_and_its_slope_are_autodiffs(problem):
    objective, noise = problem().objective, np.random.default_rng(0)
    starts = objective.fixed.start, objective.random.start
    point, direction = (
        tuple(centre * x + noise.normal(0, 0.3, x.shape) for x in starts) for centre in (1, 0)
    )

    @jax.jit
    def both(objective):
        objective = objective.set_up()
        assert objective.known_derivatives(*point) is not None
        functions = dataclasses.replace(objective.functions, inner_derivatives=None)
        return [
            jax.jvp(lambda *x, each=each: derivatives(each, *x), point, direction)
            for each in (objective, dataclasses.replace(objective, functions=functions))
        ]

    for ours, autodiffs in zip(*map(jax.tree.leaves, both(objective)), strict=True):
        assert_allclose(ours, autodiffs, rtol=1e-9, atol=1e-10 * np.abs(autodiffs).max())
