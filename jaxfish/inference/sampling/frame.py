"""The coordinates that the sampler moves in: unbounded, and standard normal if the fit is right."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxfish.inference.kernels import Call
from jaxfish.inference.laplace import Point
from jaxfish.inference.limits import evaluate_at
from jaxfish.inference.objective import Fixed, Objective, Random
from jaxfish.inference.optimiser import step_units
from jaxfish.inference.priors import Prior
from jaxfish.inference.solver import Solution
from jaxfish.inference.tasks import Task
from jaxfish.inference.uncertainty import expand

Free = Float[Any, " free"]


class Frame(eqx.Module):
    point: Point  # where the origin lies
    select: Float[Any, "free fixed"]
    centre: Free
    root: Float[Any, "free free"]
    mode_slope: Float[Any, "free random"]
    priors: dict[str, Prior]  # what sampling adds to the fit's objective
    marginal: bool = eqx.field(static=True)  # whether the random effects are integrated out

    @property
    def size(self) -> int:
        return len(self.centre) + (0 if self.marginal else self.point.mode.size)

    def locate(self, objective: Objective, position: Free) -> tuple[Fixed, Random, Scalar]:
        """The fixed effects, about where their mode is, and the log density that sampling adds."""
        block = objective.fixed
        lower, upper = (
            jnp.where(self.select, x[None], 0).sum(1) for x in (block.lower, block.upper)
        )
        values, log_slope = _bounded(self.centre + self.root @ position, lower, upper)
        fixed = jnp.where(block.free, values @ self.select, block.start)
        named, free = block.split(fixed), block.split(block.free)
        added = (
            jnp.where(free[n], prior.logpdf(named[n]), 0).sum() for n, prior in self.priors.items()
        )
        return fixed, self.point.mode + position @ self.mode_slope, sum(added, log_slope.sum())


def frame_of(
    objective: Objective, solution: Solution, priors: dict[str, Prior], marginal: bool
) -> Task[Frame]:
    """A fit at a limit is a poor centre for a posterior, so such a fit is first moved inside."""
    block, point, hessian = objective.fixed, solution.point, solution.hessian
    free, units = block.free, step_units(point.fixed)
    slope = np.abs(point.gradient) + np.sqrt(np.abs(np.nan_to_num(np.diagonal(hessian))))
    margin = 0.5 / (slope + 2 / np.minimum(block.upper - block.lower, 2 * units).clip(1e-300))
    bound = np.where(solution.limit_side < 0, block.lower, block.upper)
    lost = (solution.limit_side != 0) & ~(np.abs(point.fixed - bound) < margin)
    inside = np.where(lost, block.start, point.fixed).clip(
        block.lower + margin, block.upper - margin
    )
    if (free & (inside != point.fixed)).any():
        moved = yield from evaluate_at(objective, np.where(free, inside, point.fixed), point.mode)
        if np.isfinite(moved.value):
            point, hessian = moved, (yield Call(expand, objective, moved)).hessian

    lower, upper = block.lower[free], block.upper[free]
    centre, stretch = _unbounded(inside[free], lower, upper)
    # A bound's own Jacobian curves the density, and a flat direction must get some scale.
    floor = np.where(np.isfinite(lower) | np.isfinite(upper), 0.25, 1e-4 / units[free] ** 2)
    floor += (lost | solution.covariance.unidentified())[free] / units[free] ** 2
    precision = np.nan_to_num(hessian[np.ix_(free, free)]) * np.outer(stretch, stretch)
    scale = 1 / np.sqrt(np.abs(np.diagonal(precision)) + floor)
    values, vectors = np.linalg.eigh((precision + np.diag(floor)) * np.outer(scale, scale))
    root = scale[:, None] * vectors / np.sqrt(np.abs(values) + 1e-10)
    mode_slope = (stretch[:, None] * root).T @ point.mode_slope[free]
    return Frame(point, np.eye(free.size)[free], centre, root, mode_slope, priors, marginal)


def _bounded(z: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Values within the bounds, and the logs of their slopes."""
    above, below = jnp.isfinite(lower), jnp.isfinite(upper)
    lower, upper = jnp.where(above, lower, 0), jnp.where(below, upper, 0)
    both, one = above & below, above ^ below
    width, gap = jnp.where(both, upper - lower, 1), jnp.exp(jnp.where(one, z, 0))
    between = lower + width * jax.nn.sigmoid(z)
    values = jnp.where(both, between, jnp.where(one, jnp.where(above, lower + gap, upper - gap), z))
    log_slope = jnp.log(width) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    return values, jnp.where(both, log_slope, jnp.where(one, z, 0))


def _unbounded(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[Free, Free]:
    """The inverse of `_bounded`, and its slope there."""
    up, down = values - lower, upper - values
    cases = [np.isfinite(up + down), np.isfinite(up), np.isfinite(down)]
    with np.errstate(all="ignore"):
        return (
            np.select(cases, [np.log(up / down), np.log(up), np.log(down)], values),
            np.select(cases, [up * down / (up + down), up, -down], 1),
        )
