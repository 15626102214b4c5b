"""Descent by gradients alone, for an objective with many parameters and no random effects.

The usual search takes the exact curvature at each step, at the cost of a gradient for every
parameter. Here L-BFGS-B learns it on the way, and the exact Hessian is needed once, at the end.
"""

import jax
import numpy as np
from jaxtyping import Scalar

from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Fixed, Objective, Random
from jaxfish.inference.optimise.optimiser import begin
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task

_SETTINGS = {"maxcor": 60, "gtol": 1e-5, "ftol": 0, "maxfun": 800, "maxls": 40}
_UNDEFINED = 1e10  # stands for NaN, from which the line search could not step back


def descend_by_gradient(objective: Objective, fixed: Fixed, random: Random) -> Task[Point]:
    """SciPy drives the loop, so its calls cannot be batched with those of other fits."""
    from scipy.optimize import Bounds, minimize  # SciPy is slow to import

    block, fixed = objective.fixed, fixed.copy()

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        fixed[block.free] = free
        value, gradient = Call(value_and_gradient, objective, fixed).run()
        if not np.isfinite(value + gradient.sum()):
            return _UNDEFINED, 0 * free
        return float(value), gradient[block.free]

    bounds = Bounds(block.lower[block.free], block.upper[block.free])
    found = minimize(
        loss, fixed[block.free], (), "L-BFGS-B", True, bounds=bounds, options=_SETTINGS
    )
    fixed[block.free] = found.x
    value, gradient = yield Call(value_and_gradient, objective, fixed)
    point = begin(fixed, random).best
    return point._replace(value=value, gradient=gradient) if found.fun < _UNDEFINED else point


def value_and_gradient(objective: Objective, fixed: Fixed) -> tuple[Scalar, Fixed]:
    return jax.value_and_grad(objective.set_up().joint)(fixed, objective.random.start)
