"""Models whose years stand alone: each is differentiated alone, and searched alone."""

import dataclasses
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Fixed, Functions, Objective
from jaxfish.inference.model.parameters import Block, Parameters
from jaxfish.inference.optimise.descent import OwnSearch
from jaxfish.inference.optimise.optimiser import begin, minimise
from jaxfish.inference.runtime.devices import on_cpu
from jaxfish.inference.runtime.identity import Named
from jaxfish.models.common.problem import as_stock

OfYear = Callable[[Parameters, PyTree, Array], PyTree]

_BUDGET = 200
# Shifts of log F, log S50 and log(S95 − S50). Light fishing of small fish and heavy fishing of
# large ones are often separate optima.
_STARTS = np.array([[0.0, 0.0, 0.0], [0.0, -0.5, -0.5], [1.5, 0.2, 0.7]])


def each_year(function: OfYear, p: Parameters, constants: PyTree) -> PyTree:
    """`function(p, constants, year)` for every year. A parameter with no axis serves them all.

    Derivatives in `p` are found within each year, so cost no more for there being other years.
    """
    by_year = dict(zip(p, jnp.broadcast_arrays(*p.values()), strict=True))
    return _with_own_slopes(by_year, constants, function=function)


def _mapped(p: Parameters, constants: PyTree, *, function: OfYear) -> PyTree:
    years = jnp.arange(len(next(iter(p.values()))))
    return jax.vmap(function, (0, None, 0))(p, constants, years)


_with_own_slopes = eqx.filter_custom_jvp(_mapped)


@_with_own_slopes.def_jvp
def _by_own_slopes(primals: PyTree, tangents: PyTree, *, function: OfYear) -> tuple[PyTree, PyTree]:
    if jax.tree.leaves(tangents[1]):
        return eqx.filter_jvp(partial(_mapped, function=function), primals, tangents)
    values = _with_own_slopes(*primals, function=function)
    slopes = _with_own_slopes(*primals, function=jax.jacfwd(function))
    moves = {name: move for name, move in tangents[0].items() if move is not None}

    def change(value: Array, slope: Parameters) -> Array:
        shape = (-1, *[1] * (value.ndim - 1))
        return sum(
            (slope[n] * move.reshape(shape) for n, move in moves.items()), jnp.zeros_like(value)
        )

    return values, jax.tree.map(change, values, slopes)


def search_each_year(objective: Objective, fixed: Fixed) -> Fixed:
    objective, one_year = objective.set_up(), as_stock(objective.functions).one_year
    assert one_year is not None
    shapes = tuple((name, ()) for name, _ in objective.fixed.shapes)

    # Under vmap all searches wait for the slowest, which a CPU's few lanes do not repay.
    each = partial(lax.map, batch_size=None if on_cpu() else 0)

    def by_year(vector: Array) -> Array:
        return vector.reshape(len(shapes), -1).T

    def search(block: Block, start: Fixed, year: Array, shift: Fixed) -> Point:
        alone = dataclasses.replace(
            objective,
            functions=Functions("one year", lambda p, data: one_year(p, *data)),
            data=(objective.data, year),
            fixed=block,
        )
        start = jnp.clip(start + shift * block.free, block.lower, block.upper)
        return minimise(alone, begin(start, jnp.zeros(0)), jnp.asarray(_BUDGET)).best

    def best_of_starts(year: tuple[Block, Fixed, Array]) -> Fixed:
        points = each(partial(search, *year), _STARTS)
        return points.fixed[jnp.argmin(points.value)]

    blocks = dataclasses.replace(jax.tree.map(by_year, objective.fixed), shapes=shapes)
    best = each(best_of_starts, (blocks, by_year(fixed), jnp.arange(len(blocks.start))))
    return best.T.ravel()


descend_by_year = OwnSearch(Named(search_each_year))
