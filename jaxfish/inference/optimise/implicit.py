"""A whole fit as a pure function of some leaves of its objective, with implicit derivatives.

With L the Lagrangian of `marginal`, a change ẋ in those leaves moves the mode, at fixed θ, by
u₀ = −H⁻¹ (∂²f/∂u∂x) ẋ. With a = ∇²L (0, u₀, ẋ), the optimum then moves by

    θ̇ = −Cov(θ) (a_θ + (dû/dθ) a_u),    u̇ = u₀ + θ̇ dû/dθ.

That is linear in ẋ, so JAX transposes it for reverse mode; and every part of it is computed from
the optimum by differentiable steps, so derivatives of higher order are right too.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxfish.inference.hessian.linalg import eigh, inverse_root
from jaxfish.inference.laplace.marginal import Square, at_mode, lagrangian, outer_hessian, point_at
from jaxfish.inference.laplace.uncertainty import Linearised, expand
from jaxfish.inference.model.assumptions import with_leaves
from jaxfish.inference.model.objective import Fixed, Objective, Random
from jaxfish.inference.model.parameters import Block
from jaxfish.inference.optimise.limits import bound_side
from jaxfish.inference.optimise.optimiser import begin, minimise, movable, step_units
from jaxfish.inference.optimise.solver import GRADIENT_TOLERANCE, MAX_EVALUATIONS, SAME_OPTIMUM

Leaves = Mapping[str, Array]
Start = tuple[Fixed, Random]

_FADED = 1e-4  # a curvature this small, with Newton's step still long, is that of an asymptote
_ROUNDING, _DOUBTFUL, _LOADING = 1e-12, 1e-5, 1e-5  # as in `Covariance`, but a wider rounding


def is_level(block: Block, fixed: Fixed, gradient: Fixed) -> Scalar:
    """Whether the projected gradient is small enough for a fit to have converged."""
    return jnp.abs(gradient * movable(block, fixed, gradient)).max(initial=0) < GRADIENT_TOLERANCE


class Shape(NamedTuple):
    """What the objective is like around an optimum. None of it changes with a small step."""

    active: Bool[Array, " fixed"]  # free, and not at a limit
    scale: Fixed  # gives the Hessian a unit diagonal; 0 for a slot that is not active
    flat: Square  # projects onto the directions of the scaled Hessian that have no curvature
    converged: Scalar

    @classmethod
    def of(cls, block: Block, fixed: Fixed, gradient: Fixed, hessian: Square) -> "Shape":
        units, curvature = step_units(fixed), jnp.abs(jnp.diagonal(hessian))
        slope, bend = jnp.abs(gradient) * units, curvature * units**2
        asymptote = (bend < _FADED) & (slope < _FADED) & (slope > 0.1 * bend)
        active = block.free & (bound_side(block, fixed, gradient, curvature) == 0) & ~asymptote
        scale = jnp.where(active, lax.rsqrt(jnp.where(curvature > 0, curvature, 1)), 0)
        values, vectors = eigh(_scaled(hessian, active, scale))

        # Along a ridge, what looks like curvature is in proportion to the gradient.
        noise = jnp.clip(jnp.abs(gradient * scale).max(initial=0), _ROUNDING, _DOUBTFUL)
        is_flat = values < noise
        flat = (vectors * is_flat[None]) @ vectors.T
        expected = block.saturates | (block.ridge != 0)
        identified = ((jnp.diagonal(flat) < _LOADING**2) | expected).all()
        gain = jnp.where(is_flat, 0, ((gradient * scale) @ vectors) ** 2 / values).sum() / 2
        level = is_level(block, fixed, gradient)
        curves_down = (values < -_DOUBTFUL) & (values < -1e-3 * (scale**2 @ vectors**2))
        converged = level & (gain < SAME_OPTIMUM) & identified & ~curves_down.any()
        return cls(active, scale, flat, converged)

    def root(self, hessian: Square) -> Square:
        """R, where RᵀR is the covariance of the fixed effects, without its flat directions."""
        rest = jnp.eye(len(hessian)) - self.flat
        matrix = rest @ _scaled(hessian, self.active, self.scale) @ rest + self.flat
        return inverse_root(matrix) @ rest * self.scale[None]


class Outcome(NamedTuple):
    estimate: dict[str, Array]
    se: dict[str, Array]
    nll: Scalar
    converged: Scalar


@partial(jax.jit, static_argnames="with_se")
def refit(objective: Objective, start: Start, leaves: Leaves, with_se: tuple[str, ...]) -> Outcome:
    """The fit from `start`, with these leaves replaced. Its arrays keep their padding."""
    (fixed, mode), shape = _optimum(objective, start, leaves)
    changed = with_leaves(objective, leaves).set_up()
    nll, se = at_mode(changed, fixed, mode)[0], {}
    if with_se:
        asked = dataclasses.replace(changed, reach=changed.reach._replace(wanted=with_se))
        hessian, quantities = expand(asked, point_at(changed, fixed, mode))
        errors = partial(_standard_error, objective.fixed, shape, shape.root(hessian))
        se = {name: errors(quantities[name]) for name in with_se}
    return Outcome(changed.report(fixed, mode), se, nll, shape.converged & jnp.isfinite(nll))


@jax.custom_jvp
def _optimum(objective: Objective, start: Start, leaves: Leaves) -> tuple[Start, Shape]:
    objective = with_leaves(objective, leaves).set_up()
    point, block = minimise(objective, begin(*start), MAX_EVALUATIONS).best, objective.fixed
    hessian, _ = outer_hessian(objective, point)
    shape = Shape.of(block, point.fixed, point.gradient, hessian)
    # One exact Newton step, so that even a tiny change in an input shows in the result.
    root = shape.root(hessian)
    step = -(root @ point.gradient) @ root
    step = jnp.where(
        shape.converged & (jnp.abs(step / step_units(point.fixed)) < 1e-2).all(), step, 0
    )
    step = jnp.clip(step, block.lower - point.fixed, block.upper - point.fixed)
    found = point.fixed + step, point.mode + step @ point.mode_slope
    failed = jnp.isinf(point.value)
    fixed, mode = (jnp.where(failed, jnp.nan, each) for each in found)
    return (fixed, mode), shape


@_optimum.defjvp
def _optimum_jvp(
    primals: tuple[Objective, Start, Leaves], tangents: tuple[Objective, Start, Leaves]
) -> tuple[tuple[Start, Shape], tuple[Start, Shape]]:
    (objective, _, leaves), change = primals, tangents[2]
    (fixed, mode), shape = _optimum(*primals)
    changed = with_leaves(objective, leaves).set_up()
    point = point_at(changed, fixed, mode)
    hessian, inner = outer_hessian(changed, point)

    def score(leaves: Leaves) -> Random:
        return jax.grad(with_leaves(objective, leaves).set_up().joint, 1)(fixed, mode)

    def slopes(random: Random, leaves: Leaves) -> tuple[Fixed, Random]:
        function = partial(lagrangian, with_leaves(objective, leaves).set_up(), point.multiplier)
        return jax.grad(function, (0, 1), has_aux=True)(fixed, random)[0]

    push = jax.jvp(score, (leaves,), (change,))[1]
    shift = -objective.structure.solve(inner, push)
    by_fixed, by_random = jax.jvp(slopes, (mode, leaves), (shift, change))[1]
    root = shape.root(hessian)
    step = -(root @ (by_fixed + point.mode_slope @ by_random)) @ root
    still = jax.tree.map(lambda x: jnp.zeros_like(x, jax.typeof(x).to_tangent_aval().dtype), shape)
    return ((fixed, mode), shape), ((step, shift + step @ point.mode_slope), still)


def _scaled(hessian: Square, active: Array, scale: Fixed) -> Square:
    inside = jnp.where(active[:, None] & active[None], hessian, 0)
    return inside * jnp.outer(scale, scale) + jnp.diag(1.0 - active)


def _standard_error(block: Block, shape: Shape, root: Square, quantity: Linearised) -> Array:
    """`Linearised.standard_error`, in JAX."""
    slopes: Float[Array, "fixed element"] = quantity.slopes.reshape(len(root), quantity.value.size)
    scaled = jnp.where(shape.active[:, None], slopes, 0)
    variance = ((root @ scaled) ** 2).sum(0) + quantity.conditional_variance.ravel().clip(min=0)

    at_limit = block.free & ~shape.active
    ridge = block.ridge * block.free
    runs_off = (at_limit & (ridge > 0)).any() | (ridge**2 @ jnp.diagonal(shape.flat) > _LOADING)
    drift = (at_limit & block.essential) @ slopes**2 + runs_off * (ridge @ slopes) ** 2
    scaled *= shape.scale[:, None]
    along_flat = ((shape.flat @ scaled) ** 2).sum(0) > _LOADING**2 * ((scaled**2).sum(0) + variance)
    pinned = (variance == 0) & (at_limit @ slopes**2 > 0)
    unknown = (drift > 1e-4 * variance) | along_flat | pinned

    se = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    return jnp.where(unknown, jnp.nan, se).reshape(quantity.value.shape)
