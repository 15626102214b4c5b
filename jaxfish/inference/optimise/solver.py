"""A whole fit: descend, examine the optimum, and try again if it is not good enough."""

import contextlib
import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import PyTree

from jaxfish.errors import InputError
from jaxfish.inference.hessian.structure import Coloured
from jaxfish.inference.laplace.covariance import Covariance
from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.laplace.uncertainty import correct_bias, expand
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.slips import gaps_in_data, require_finite_start
from jaxfish.inference.optimise.limits import evaluate_at, find_limits
from jaxfish.inference.optimise.optimiser import begin, minimise, movable
from jaxfish.inference.runtime.devices import one_blas_thread
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task, run

GRADIENT_TOLERANCE = 1e-3
BETTER_OPTIMUM = 1e-3  # an nll this much lower than the fit's is worth a warning
_RETRIES, _PERTURBATION = 10, 0.2
_RETURNS = 3  # this many retries that end as the best did show that no other end is near
_ROUND = 20  # evaluations between chances for the finished members of a batch to leave it
MAX_EVALUATIONS = 400
_PLATEAU_ESCAPES = 5
SAME_OPTIMUM = 1e-4
_FEW_EFFECTS = 500
_DIVERGING = 1e3  # a slope that has grown this much leads to a singularity, not an optimum

Descent = Callable[[Objective, np.ndarray, np.ndarray], Task[Point]]


@dataclasses.dataclass(frozen=True)
class Solution:
    point: Point
    hessian: np.ndarray
    covariance: Covariance
    limit_side: np.ndarray
    saturated: bool  # there are flat directions, but only where the model expects a plateau
    max_gradient: float
    estimate: dict[str, np.ndarray]
    se: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]  # of each quantity, by the fixed effects
    bias_corrected: dict[str, np.ndarray] | None = None
    retries: int = 0
    passed_over: bool = False  # an attempt that did not converge got lower than this

    @property
    def stationary(self) -> bool:
        # A small gradient says little of a parameter in large units; the Newton gain does.
        gain = -self.covariance.newton_step(self.point.gradient) @ self.point.gradient / 2
        return bool(self.max_gradient < GRADIENT_TOLERANCE and gain < SAME_OPTIMUM)

    @property
    def diverging(self) -> bool:
        """Whether it is on the way to a point where the inner Hessian is singular."""
        return self.point.mode.size > 0 and self.max_gradient > _DIVERGING

    @property
    def converged(self) -> bool:
        return self.stationary and (self.saturated or not self.covariance.flat.any())

    def improves_on(self, other: "Solution") -> bool:
        # A stationary point beats a lower one that is not: the approximation itself falls
        # without limit wherever the inner Hessian turns singular.
        if self.stationary != other.stationary:
            return self.stationary
        gap = self.point.value - other.point.value
        return bool(gap < -SAME_OPTIMUM or (gap < SAME_OPTIMUM and self.converged))


def descend(
    objective: Objective,
    fixed: np.ndarray,
    random: np.ndarray,
    kernel: Callable[..., PyTree] = minimise,
    *extra: PyTree,
) -> Task[Point]:
    search, gentlest = begin(fixed, random), np.inf
    while not search.done and search.evaluations < MAX_EVALUATIONS:
        search = yield Call(kernel, objective, search, _ROUND, *extra, effort=_ROUND)
        gentlest = min(gentlest, slope := steepest(objective, search.best))
        if slope > _DIVERGING * max(gentlest, 1) and search.radius < 1 / _DIVERGING:
            break
    return search.best


def solve(
    objective: Objective, descent: Descent = descend, bias_correct: bool = False
) -> Task[Solution]:
    """The best solution found. Raises `InputError` if the objective can be evaluated nowhere."""
    block, random = objective.fixed, objective.random.start
    point = yield from descent(objective, block.start, random)
    if not np.isfinite(point.value):
        yield from require_finite_start(objective)
    best = (yield from _examine(objective, descent, point)) if np.isfinite(point.value) else None

    noise = np.random.default_rng(0)
    retries, returns, lowest = 0, 0, point.value
    while retries < _RETRIES and returns < _RETURNS and not (best and best.converged):
        retries += 1
        fixed, mode = block.start + block.free * block.ridge * noise.uniform(0, 4), random
        if best and not best.diverging:
            # A valley that seems flat may be falling gently to a bound, so go on along it.
            onward = best.covariance.along_flat(best.point.fixed - block.start)
            fixed, mode = best.point.fixed + best.stationary * onward, best.point.mode
        fixed = fixed + block.free * noise.normal(0, _PERTURBATION, fixed.shape)
        mode = mode + objective.random.free * noise.normal(0, _PERTURBATION, mode.shape)
        point = yield from descent(objective, np.clip(fixed, block.lower, block.upper), mode)
        lowest = min(lowest, point.value)
        returns += bool(best and _ends_alike(objective, best, point))
        if _could_replace(objective, best, point):
            other = yield from _examine(objective, descent, point)
            best = other if best is None or other.improves_on(best) else best
    if best is None:
        raise InputError(
            "The Laplace objective or its gradient is not finite at the starting values, or at "
            f"{_RETRIES} points near them. {gaps_in_data(objective)}Check that every random "
            "effect has a density in nll and a mode, and that no jnp.where hides a NaN; or try "
            "other starting values."
        )
    passed_over = bool(lowest < best.point.value - SAME_OPTIMUM)
    corrected = (yield Call(correct_bias, objective, best.point)) if bias_correct else None
    return dataclasses.replace(
        best, retries=retries, passed_over=passed_over, bias_corrected=corrected
    )


def solve_alone(
    objective: Objective, descent: Descent = descend, bias_correct: bool = False
) -> Solution:
    """For one fit that someone is waiting for: its two kernels compile side by side."""
    prepare_expansion(objective)
    # Only one large dense factor gains from threads. A sparse one is thousands of small ones.
    large = objective.random.size > _FEW_EFFECTS and not isinstance(objective.structure, Coloured)
    with contextlib.nullcontext() if large else one_blas_thread():
        return run(solve(objective, descent, bias_correct))


def prepare_expansion(objective: Objective) -> None:
    Call(expand, objective, begin(objective.fixed.start, objective.random.start).best).prepare()


def _ends_alike(objective: Objective, best: Solution, point: Point) -> bool:
    if best.diverging:
        return steepest(objective, point) > _DIVERGING
    return best.stationary and bool(abs(point.value - best.point.value) < SAME_OPTIMUM)


def _could_replace(objective: Objective, best: Solution | None, point: Point) -> bool:
    """Whether `point` is worth the cost of its Hessian."""
    if best is None or not np.isfinite(point.value):
        return bool(np.isfinite(point.value))
    level = steepest(objective, point) < GRADIENT_TOLERANCE
    lower = bool(point.value < best.point.value + SAME_OPTIMUM)
    if best.stationary:
        return level and lower
    return level or (lower and not _ends_alike(objective, best, point))


def _examine(
    objective: Objective, descent: Descent, point: Point, escapes: int = _PLATEAU_ESCAPES
) -> Task[Solution]:
    expansion = yield Call(expand, objective, point)
    limits = yield from find_limits(objective, point, expansion.hessian)
    if limits.better and escapes:
        point = yield from descent(objective, limits.better.fixed, limits.better.mode)
        return (yield from _examine(objective, descent, point, escapes - 1))

    active = objective.fixed.free & (limits.side == 0)
    covariance = Covariance.of(expansion.hessian, active, limits.inert)
    if covariance.doubtful:
        stepped = point.fixed + covariance.newton_step(point.gradient)
        nearer = yield from evaluate_at(objective, stepped, point.mode)
        if np.isfinite(nearer.value):
            again = yield Call(expand, objective, nearer)
            second = Covariance.of(again.hessian, active, limits.inert)
            if steepest(objective, nearer) <= steepest(objective, point):
                point, expansion, covariance, second = nearer, again, second, covariance
            covariance = covariance.confirmed_by(second)

    unidentified = covariance.unidentified()
    saturated = unidentified.any() and objective.fixed.saturates[unidentified].all()
    quantities, ridge = expansion.quantities, objective.fixed.ridge * objective.fixed.free
    stuck = np.flatnonzero(objective.fixed.essential & (limits.side != 0))
    arbitrary = np.vstack([ridge * limits.side[ridge > 0].any(), np.eye(len(ridge))[stuck]])
    return Solution(
        point,
        expansion.hessian,
        covariance,
        limits.side,
        bool(saturated) and not covariance.curves_down,
        steepest(objective, point),
        estimate={name: quantity.value for name, quantity in quantities.items()},
        se={
            name: quantity.standard_error(covariance, arbitrary, limits.side != 0)
            for name, quantity in quantities.items()
        },
        slopes={name: quantity.slopes for name, quantity in quantities.items()},
    )


def steepest(objective: Objective, point: Point) -> float:
    """The largest element of the projected gradient."""
    moving = movable(objective.fixed, point.fixed, point.gradient)
    return float(np.abs(point.gradient[moving]).max(initial=0))
