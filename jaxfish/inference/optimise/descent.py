"""One search for the optimum from one start, as the host asks for it."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxfish.inference.backends import Array, namespace
from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Fixed, Objective, Random
from jaxfish.inference.model.parameters import Block
from jaxfish.inference.optimise.limits import RISE, path_of
from jaxfish.inference.optimise.optimiser import Search, begin, minimise
from jaxfish.inference.optimise.verdict import DIVERGING, max_gradient
from jaxfish.inference.runtime.identity import Named
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task

MAX_EVALUATIONS = 400
ROUND = 20  # evaluations between checks for divergence, and chances to leave a batch

Descent = Callable[[Objective, Fixed, Random], Task[Point]]


def descend(
    objective: Objective,
    fixed: Fixed,
    random: Random,
    kernel: Callable[..., PyTree] = minimise,
    *extra: PyTree,
) -> Task[Point]:
    """Run the usual trust-region search."""
    search = begin(fixed, random)
    gentlest = np.inf
    while not search.done and search.evaluations < MAX_EVALUATIONS:
        search = yield Call(kernel, objective, search, ROUND, *extra, effort=ROUND)
        search, gentlest = after_round(objective.fixed, search, gentlest)
    return search.best


def after_round(block: Block, search: Search, gentlest: Array) -> tuple[Search, Array]:
    """End a search that is diverging, and return the least gradient after any round so far."""
    gradient = max_gradient(block, search.best)
    xp = namespace(gradient)
    gentlest = xp.minimum(gentlest, gradient)
    diverging = (gradient > DIVERGING * xp.maximum(gentlest, 1)) & (search.radius < 1 / DIVERGING)
    return search._replace(done=search.done | diverging), gentlest


@dataclasses.dataclass(frozen=True)
class OwnSearch:
    """A descent by a model's own pure function, from the objective and a start to the optimum."""

    kernel: Named

    def __call__(self, objective: Objective, fixed: Fixed, random: Random) -> Task[Point]:
        best = yield Call(self.kernel.function, objective, fixed)
        return (yield from evaluate_at(objective, best, random))


def evaluate_at(objective: Objective, fixed: Fixed, guess: Random) -> Task[Point]:
    """Evaluate once, by the optimiser's own executable. The value is infinite on failure."""
    fixed = np.clip(fixed, objective.fixed.lower, objective.fixed.upper)
    search = yield Call(minimise, objective, begin(fixed, guess), 1, effort=1)
    return search.best


def back_from_limits(
    objective: Objective, point: Point, loose: np.ndarray
) -> Task[tuple[Fixed, Random]]:
    """Return a start for other data: `point`, with each `loose` slot back where it matters.

    Far along an asymptote there is no slope to follow, wherever the new optimum lies.
    """
    block = objective.fixed
    for slot in np.flatnonzero(loose):
        path = path_of(block, point.fixed, np.arange(block.size) == slot)
        distance = block.start[slot] - point.fixed[slot]
        highest = point.value + RISE
        for _ in range(int(abs(distance / path[slot]))):
            nearer = point.fixed + np.sign(distance) * path
            probe = yield from evaluate_at(objective, nearer, point.mode)
            if not probe.value < highest:
                break
            point = probe
    return point.fixed, point.mode
