"""Standard errors by the generalised delta method (Kass and Steffey 1989).

For any g(θ, u), with J the total derivative of g(θ, û(θ)) and H the inner Hessian,

    Var g = J Cov(θ) Jᵀ + (∂g/∂u) H⁻¹ (∂g/∂u)ᵀ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfish.inference.covariance import Covariance
from jaxfish.inference.laplace import Point, Square, outer_hessian
from jaxfish.inference.objective import Fixed, Objective, Random


class Linearised(NamedTuple):
    """One reported array near the optimum."""

    value: Any
    slopes: Any  # J, with the fixed effects along its first axis
    conditional_variance: Any  # given the fixed effects

    def standard_error(self, covariance: Covariance) -> np.ndarray:
        slopes = self.slopes.reshape(len(self.slopes), self.value.size)
        variance = covariance.propagate(slopes, self.conditional_variance.ravel())
        known = np.isfinite(self.value)
        return np.where(known, np.sqrt(variance).reshape(self.value.shape), np.nan)


class Expansion(NamedTuple):
    hessian: Square
    quantities: dict[str, Linearised]


def expand(objective: Objective, point: Point) -> Expansion:
    """The outer Hessian, and every parameter and derived quantity to first order."""
    objective = objective.set_up()
    hessian, inner = outer_hessian(objective, point)

    def report(fixed: Fixed, random: Random) -> dict[str, Any]:
        return objective.parameters(fixed, random) | objective.derived(fixed, random)

    # Forward mode keeps a NaN in the element where it arose. One loop serves both terms:
    # along the fixed effects first, then along the rows of a square root of H⁻¹.
    values, linear = jax.linearize(report, point.fixed, point.mode)
    p, n = point.mode_slope.shape
    root = objective.structure.factor(inner).correlate(jnp.eye(n)).T
    directions = jnp.eye(p + n, p), jnp.concatenate([point.mode_slope, root])
    changes = lax.map(lambda direction: linear(*direction), directions)
    quantities = {
        name: Linearised(values[name], change[:p], (change[p:] ** 2).sum(0))
        for name, change in changes.items()
    }
    return Expansion(hessian, quantities)
