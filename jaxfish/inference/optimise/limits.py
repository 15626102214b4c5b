"""Finding the parameters that have run to a bound, or off towards infinity."""

from typing import NamedTuple

import numpy as np

from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.objective import Fixed, Objective
from jaxfish.inference.model.parameters import Block
from jaxfish.inference.optimise.optimiser import begin, minimise, step_units
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task

_WEAK = 1e-2  # a curvature above this rules out an asymptote, as the gradient is near 0
_DISTANCES = (4, 8, 12, 18, 28, 48)
_LEVEL = 1e-5
_RISE = 1e-2  # no parabola is level at the first distance and rises this much by the last
_FALL = 1e-4
_FAR = 1e50  # stands for no bound


class Limits(NamedTuple):
    side: np.ndarray  # by slot: −1 at a lower limit, +1 at an upper one, else 0
    inert: np.ndarray  # slots that change nothing in either direction
    better: Point | None  # a lower point, if the search had only stalled on a plateau


def evaluate_at(objective: Objective, fixed: np.ndarray, guess: np.ndarray) -> Task[Point]:
    """One evaluation, by the optimiser's own executable. Its value is infinite on failure."""
    fixed = np.clip(fixed, objective.fixed.lower, objective.fixed.upper)
    search = yield Call(minimise, objective, begin(fixed, guess), 1, effort=1)
    return search.best


def bound_side(block: Block, fixed: Fixed, gradient: Fixed, curvature: Fixed) -> Fixed:
    """−1 or +1 on a bound, or so near that the objective cannot tell; in NumPy or in JAX."""

    def is_near(distance: Fixed) -> Fixed:
        distance = distance.clip(max=_FAR)
        with np.errstate(over="ignore"):  # at the other bound, a density's curvature may be vast
            change = distance * (abs(gradient) + curvature * distance)
        return (distance <= 0) | ((change < 1e-7) & (abs(gradient) + curvature >= _WEAK))

    lower = is_near(fixed - block.lower)
    return 1 * (is_near(block.upper - fixed) & ~lower) - 1 * lower


def find_limits(objective: Objective, point: Point, hessian: np.ndarray) -> Task[Limits]:
    """A parameter is at an asymptote if the objective is level one way, and rises the other."""
    block, curvature = objective.fixed, np.abs(np.diagonal(hessian))

    side = bound_side(block, point.fixed, point.gradient, curvature)
    limits = Limits(side * block.free, np.zeros_like(block.free), None)
    weak = block.free & (limits.side == 0) & (curvature < _WEAK)
    paths = np.diag(step_units(point.fixed))
    if (ridge := block.ridge * block.free).max(initial=0) > 0:
        paths[ridge > 0], weak[ridge > 0] = ridge, abs(ridge @ hessian @ ridge) < _WEAK
    for slot in np.flatnonzero(weak):
        path = paths[slot]
        slope = point.gradient @ path
        downhill = 1 if slope < 0 else -1
        if (yield from _on_exponential_tail(objective, point, hessian, downhill * path)):
            limits.side[slot] = downhill
            continue
        changes = []
        for outward in (downhill, -downhill):
            probe = yield from evaluate_at(
                objective, point.fixed + outward * _DISTANCES[0] * path, point.mode
            )
            if probe.value - point.value > _LEVEL:
                break
            for distance in _DISTANCES:
                if probe.value < point.value - _FALL or probe.value > point.value + _RISE:
                    break
                probe = yield from evaluate_at(
                    objective, point.fixed - outward * distance * path, point.mode
                )
            changes.append(probe.value - point.value)
            if changes[-1] < -_FALL:
                return limits._replace(better=probe)
            if changes[-1] > _RISE:
                limits.side[slot] = outward
                break
        else:
            limits.inert[slot] = max(map(abs, changes)) < 1e-9
    return limits


def back_from_limits(
    objective: Objective, point: Point, loose: np.ndarray
) -> Task[tuple[np.ndarray, np.ndarray]]:
    """A start for a search on other data: `point`, with each `loose` slot back where it matters.

    Far along an asymptote there is no slope to follow, wherever the new optimum lies.
    """
    block = objective.fixed
    paths = np.diag(step_units(point.fixed))
    paths[block.ridge > 0] = block.ridge * block.free
    for slot in np.flatnonzero(loose):
        distance, highest = block.start[slot] - point.fixed[slot], point.value + _RISE
        for _ in range(int(abs(distance / paths[slot, slot]))):
            nearer = point.fixed + np.sign(distance) * paths[slot]
            probe = yield from evaluate_at(objective, nearer, point.mode)
            if not probe.value < highest:
                break
            point = probe
    return point.fixed, point.mode


def _on_exponential_tail(
    objective: Objective, point: Point, hessian: np.ndarray, outward: np.ndarray
) -> Task[bool]:
    """The usual asymptote, of a logarithm, takes one probe: its slope tells how it must rise."""
    fall, curvature = -point.gradient @ outward, outward @ hessian @ outward
    if not (1e-14 < fall < _FALL and abs(curvature / fall - 1) < 0.1):
        return False
    inward = np.log(2 * _RISE / fall) * outward
    probe = yield from evaluate_at(objective, point.fixed - inward, point.mode)
    return bool(_RISE < probe.value - point.value < 4 * _RISE)
