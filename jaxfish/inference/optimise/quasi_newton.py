"""Descent by gradients alone, for an objective with many parameters and no random effects.

The usual search takes the exact curvature at each step, at the cost of a gradient for every
parameter. Here the BFGS update learns it on the way (Nocedal and Wright 2006, chapter 6). The whole
inverse Hessian is kept, since a few hundred parameters make it small, and a refit to nearly the
same data can then start from what is already known. Steps are projected on to the bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from jaxfish.inference.laplace.marginal import Point, Square
from jaxfish.inference.model.objective import Fixed, Objective, Random
from jaxfish.inference.model.parameters import Block
from jaxfish.inference.optimise.descent import Descent
from jaxfish.inference.optimise.optimiser import begin, movable
from jaxfish.inference.optimise.solver import Solution
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task

TOLERANCE, BUDGET = 1e-5, 2000  # for the gradient, and in evaluations
_FIRST_VARIANCE = 0.01  # of each parameter, until more is learnt; too little is safer than too much
_LONGEST_STEP = 1.0  # in any one parameter, most of which are logarithms
_SUFFICIENT_FALL = 1e-4  # Armijo's share of the fall that the gradient promises
_ROUNDING = 1e-13  # of the objective, relative to its size
_SHORTEST = 1e-10  # a share of the step at which the line search gives up


class Descended(NamedTuple):
    fixed: Fixed
    value: Scalar  # infinite if the objective was finite nowhere
    gradient: Fixed
    inverse: Square  # the estimate of the inverse Hessian
    evaluations: Scalar

    def as_point(self) -> Point:
        """Return it as the solver takes it, on the host."""
        point = begin(np.asarray(self.fixed), np.zeros(0)).best
        return point._replace(value=self.value, gradient=self.gradient)


class _State(NamedTuple):
    best: Descended
    step: Fixed
    share: Scalar  # of the step, that is to be tried next


def descend_by_gradient(
    objective: Objective, fixed: Fixed, random: Random, guide: np.ndarray | None = None
) -> Task[Point]:
    """`guide` is the covariance of a fit to nearly the same data, over all slots."""
    inverse = first_inverse(objective.fixed, guide)
    found = yield Call(search_by_gradient, objective, fixed, inverse, often=True)
    return found.as_point()


def guided(descent: Descent, by: Solution) -> Descent:
    """For a refit to nearly the same data, which need not learn their curvature again."""
    if descent is not descend_by_gradient:
        return descent
    return partial(descend_by_gradient, guide=by.covariance.matrix())


def search_by_gradient(objective: Objective, fixed: Fixed, inverse: Square) -> Descended:
    joint = partial(objective.set_up().joint, random=objective.random.start)
    return bfgs(joint, objective.fixed, fixed, inverse, TOLERANCE, BUDGET)


def first_inverse(block: Block, guide: np.ndarray | None = None) -> np.ndarray:
    """Return the inverse Hessian to start from: the guide's, wherever that is known."""
    usual = _FIRST_VARIANCE * np.eye(block.size)
    if guide is None or guide.shape != usual.shape:
        return usual
    return np.where(np.isfinite(guide), guide, usual)


def bfgs(
    function: Callable[[Fixed], Scalar],
    block: Block,
    start: Fixed,
    inverse: Square,
    tolerance: Scalar | float,
    budget: Scalar | int,
) -> Descended:
    """Search until the projected gradient is within `tolerance`, or the `budget` is spent.

    The line search shares the loop, so that the gradient is compiled only once.
    """

    def is_unfinished(state: _State) -> Array:
        best = state.best
        moving = movable(block, best.fixed, best.gradient)
        is_steep = jnp.where(moving, abs(best.gradient), 0).max(initial=0) > tolerance
        may_go_on = is_steep & (state.share > _SHORTEST) & (best.evaluations < budget)
        return (best.evaluations == 0) | may_go_on

    def advance(state: _State) -> _State:
        best = state.best
        trial = jnp.clip(best.fixed + state.share * state.step, block.lower, block.upper)
        value, gradient = jax.value_and_grad(function)(trial)
        promise = best.gradient @ (trial - best.fixed)
        enough = best.value + _SUFFICIENT_FALL * promise + _ROUNDING * abs(best.value)
        is_accepted = (value <= enough) & jnp.isfinite(value + gradient.sum())

        moving = movable(block, trial, gradient)
        change = jnp.where(moving, gradient - best.gradient, 0)
        learnt = _updated(best.inverse, trial - best.fixed, change)
        moved = Descended(trial, value, gradient, learnt, best.evaluations)
        accepted = _State(moved, _newton_step(learnt, gradient, moving), jnp.ones(()))

        # The lowest point of the parabola through the two values and the slope.
        lowest = -promise / (2 * (value - best.value - promise))
        rejected = state._replace(share=state.share * jnp.nan_to_num(lowest).clip(0.1, 0.5))
        state = jax.tree.map(lambda a, b: jnp.where(is_accepted, a, b), accepted, rejected)
        return state._replace(best=state.best._replace(evaluations=best.evaluations + 1))

    zero = jnp.zeros_like(start)
    first = Descended(start, jnp.array(jnp.inf), zero, inverse, jnp.array(0))
    return lax.while_loop(is_unfinished, advance, _State(first, zero, jnp.ones(()))).best


def _updated(inverse: Square, step: Fixed, change: Fixed) -> Square:
    """Return the BFGS update; or the same matrix, where the objective does not curve upward."""
    curvature = step @ change
    weight = jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)
    expected = inverse @ change
    correction = weight * ((1 + weight * change @ expected) * step / 2 - expected)
    return inverse + jnp.outer(step, correction) + jnp.outer(correction, step)


def _newton_step(inverse: Square, gradient: Fixed, moving: Array) -> Fixed:
    step = jnp.where(moving, -inverse @ jnp.where(moving, gradient, 0), 0)
    return step / jnp.maximum(abs(step).max(initial=0) / _LONGEST_STEP, 1)
