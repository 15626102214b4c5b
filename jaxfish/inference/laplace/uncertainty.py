"""Standard errors by the generalised delta method (Kass and Steffey 1989), and bias correction.

For any g(θ, u), with J the total derivative of g(θ, û(θ)) and H the inner Hessian,

    Var g = J Cov(θ) Jᵀ + (∂g/∂u) H⁻¹ (∂g/∂u)ᵀ.

The epsilon method (Thorson and Kristensen 2016) differentiates the Laplace objective of f + εg
at ε = 0. With the multiplier λ of `laplace`, that is g + ½ trace(H⁻¹ ∂²g/∂u²) − λ·∂g/∂u.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxfish.inference.hessian.structure import Factor
from jaxfish.inference.laplace.covariance import Covariance
from jaxfish.inference.laplace.marginal import Point, Square, inner_factor, outer_hessian
from jaxfish.inference.model.objective import Objective, Random

Arrays = dict[str, Array]

_SOLVES_AT_ONCE, _FITS_IN_CACHE = 16, 300_000


class Linearised(NamedTuple):
    """One reported array near the optimum."""

    value: PyTree
    slopes: PyTree  # J, with the fixed effects along its first axis; None if not wanted
    conditional_variance: PyTree  # given the fixed effects

    def standard_error(
        self, covariance: Covariance, arbitrary: np.ndarray, at_limit: np.ndarray
    ) -> np.ndarray:
        """NaN for what changes along a row of `arbitrary`, a direction that has no curvature; and
        for what only the parameters `at_limit` move, where 0 would claim certainty.
        """
        if self.slopes is None:
            return np.full(self.value.shape, np.nan)
        slopes = self.slopes.reshape(len(self.slopes), self.value.size)
        variance = covariance.propagate(slopes, self.conditional_variance.ravel().clip(min=0))
        drifts = (np.einsum("di,ij->dj", arbitrary, slopes) ** 2 > 1e-4 * variance).any(0)
        pinned = (variance == 0) & (slopes[at_limit] != 0).any(0)
        known = np.isfinite(self.value) & ~(drifts | pinned).reshape(self.value.shape)
        return np.where(known, np.sqrt(variance).reshape(self.value.shape), np.nan)


class Expansion(NamedTuple):
    hessian: Square
    quantities: dict[str, Linearised]


def expand(objective: Objective, point: Point) -> Expansion:
    """The outer Hessian, and every parameter and derived quantity to first order."""
    objective = objective.set_up()
    hessian, inner = outer_hessian(objective, point)
    factor = objective.structure.factor(inner)
    left, right = objective.structure.trace_probes(factor)

    # Forward mode keeps a NaN in the element where it arose. One loop serves both terms.
    values, linear = jax.linearize(objective.report, point.fixed, point.mode)
    random_parts = jnp.concatenate([point.mode_slope, left, right])
    directions = jnp.eye(len(random_parts), point.fixed.size), random_parts
    wanted = [name for name in values if name in (objective.reach.wanted or values)]
    small = len(random_parts) * sum(value.size for value in values.values()) < _FITS_IN_CACHE

    def change(direction: PyTree) -> Arrays:
        return {name: x for name, x in linear(*direction).items() if name in wanted}

    changes = jax.vmap(change)(directions) if small else lax.map(change, directions)

    def linearised(name: str) -> Linearised:
        if name not in wanted:
            return Linearised(values[name], None, None)
        slopes, a, b = jnp.split(changes[name], np.cumsum([point.fixed.size, len(left)]))
        if objective.reach.covers_slope(name):
            return Linearised(values[name], slopes, (a * b).sum(0))
        alone = _variance_by_solves(
            lambda u: objective.report(point.fixed, u)[name], point.mode, factor
        )
        return Linearised(values[name], slopes, alone)

    return Expansion(hessian, {name: linearised(name) for name in values})


def correct_bias(objective: Objective, point: Point) -> Arrays:
    """Each reported quantity's mean over the random effects, to the order of the approximation."""
    objective = objective.set_up()
    report, mode, structure = (
        partial(objective.report, point.fixed),
        point.mode,
        objective.structure,
    )
    factor = inner_factor(objective, point)
    values, shifts = jax.jvp(report, (mode,), (point.multiplier,))
    local = [name for name in values if objective.reach.covers_curvature(name)]
    distant = [name for name in values if name not in local]

    def trace(
        names: list[str], count: int, probes: Callable[[Array], tuple[Random, Random]]
    ) -> Arrays:
        def add(number: Array, total: Arrays) -> Arrays:
            a, b = probes(number)
            second = jax.jvp(lambda u: jax.jvp(report, (u,), (a,))[1], (mode,), (b,))[1]
            return {name: total[name] + second[name] for name in names}

        zeros = {name: jnp.zeros_like(values[name]) for name in names}
        return lax.fori_loop(0, count, add, zeros) if names and count else zeros

    def column_of_inverse(number: Array) -> tuple[Random, Random]:
        unit = jax.nn.one_hot(number, mode.size)
        return factor.solve(unit[:, None])[:, 0], unit

    left, right = structure.trace_probes(factor)
    traces = trace(local, len(left), lambda number: (left[number], right[number]))
    traces |= trace(distant, mode.size, column_of_inverse)
    return {name: values[name] + traces[name] / 2 - shifts[name] for name in values}


def draw_parameters(objective: Objective, point: Point, fixed: Array, scores: Array) -> Arrays:
    """For each row of `fixed` and column of normal `scores`, from the joint approximation."""
    objective = objective.set_up()
    spread = inner_factor(objective, point).correlate(scores).T
    random = point.mode[None] + (fixed - point.fixed[None]) @ point.mode_slope + spread
    return jax.vmap(objective.parameters)(fixed, random)


def _variance_by_solves(quantity: Callable[[Random], Array], mode: Random, factor: Factor) -> Array:
    """One solve for each element: for a quantity that spans effects which H does not link."""
    value, pull_back = jax.vjp(quantity, mode)

    def variance(element: Array) -> Array:
        (slope,) = pull_back(jax.nn.one_hot(element, value.size).reshape(value.shape))
        return slope @ factor.solve(slope[:, None])[:, 0]

    return lax.map(variance, jnp.arange(value.size), batch_size=_SOLVES_AT_ONCE).reshape(
        value.shape
    )
