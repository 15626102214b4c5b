"""Descent by gradients alone, for an objective with many parameters and no random effects.

The usual search takes the exact curvature at each step, at the cost of a gradient for every
parameter. Here L-BFGS-B learns it on the way, and the exact Hessian is needed once, at the end.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Scalar

from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Fixed, Objective, Random
from jaxfish.inference.optimise.descent import Descent
from jaxfish.inference.optimise.optimiser import begin
from jaxfish.inference.optimise.solver import Solution
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task

_SETTINGS = {"maxcor": 60, "gtol": 1e-5, "ftol": 0, "maxfun": 800, "maxls": 40}
_GUIDED = _SETTINGS | {"gtol": 1e-7, "maxfun": 200}
_UNDEFINED = 1e10  # stands for NaN, from which the line search could not step back

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


def descend_by_gradient(
    objective: Objective, fixed: Fixed, random: Random, guide: np.ndarray | None = None
) -> Task[Point]:
    """SciPy drives the loop, so its calls cannot be batched with those of other fits.

    `guide` is the covariance of a fit to nearly the same data, over all slots.
    """
    from scipy.optimize import Bounds, minimize  # SciPy is slow to import

    block, fixed = objective.fixed, fixed.copy()
    call = Call(value_and_gradient, objective, fixed, often=True)
    evaluate, lower, upper = call.of_last_leaf(), block.lower[block.free], block.upper[block.free]

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        fixed[block.free] = free
        value, gradient = evaluate(fixed)
        if not np.isfinite(value + gradient.sum()) or ((free < lower) | (free > upper)).any():
            return _UNDEFINED, 0 * free
        return float(value), gradient[block.free]

    start = fixed[block.free]
    if guide is not None and guide.shape == (block.size, block.size):
        start = _nearer(loss, start, guide[np.ix_(block.free, block.free)])
    found = minimize(
        loss, start, (), "L-BFGS-B", True, bounds=Bounds(lower, upper), options=_SETTINGS
    )
    fixed[block.free] = found.x
    value, gradient = yield Call(value_and_gradient, objective, fixed, often=True)
    point = begin(fixed, random).best
    return point._replace(value=value, gradient=gradient) if found.fun < _UNDEFINED else point


def guided(descent: Descent, by: Solution) -> Descent:
    """For a refit to nearly the same data, which need not learn their curvature again."""
    if descent is not descend_by_gradient:
        return descent
    return partial(descend_by_gradient, guide=by.covariance.matrix())


def _nearer(loss: Loss, start: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Search where the covariance is the identity. The bounds are then no box, so only repel."""
    from scipy.optimize import minimize

    if not (known := np.isfinite(np.diagonal(covariance))).any():
        return start
    root = np.zeros((len(start), known.sum()))
    values, vectors = np.linalg.eigh(covariance[np.ix_(known, known)])
    root[known] = vectors * np.sqrt(values.clip(min=0))

    def whitened(scores: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(start + root @ scores)
        return value, gradient @ root

    found = minimize(whitened, np.zeros(known.sum()), (), "L-BFGS-B", True, options=_GUIDED)
    return start + root @ found.x


def value_and_gradient(objective: Objective, fixed: Fixed) -> tuple[Scalar, Fixed]:
    return jax.value_and_grad(objective.set_up().joint)(fixed, objective.random.start)
