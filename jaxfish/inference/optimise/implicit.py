"""A whole fit as a pure function of its objective, with implicit derivatives.

With L the Lagrangian of `marginal`, let ẋ be a change in the objective's leaves, and θ₀ the change
that it makes in any bound on which a parameter rests. While the other parameters stay put, the
mode moves by u₀ = θ₀ dû/dθ − H⁻¹ (∂²f/∂u∂x) ẋ. With a = ∇²L (θ₀, u₀, ẋ), they then move by

    θ₁ = −Cov(θ) (a_θ + (dû/dθ) a_u),    so that    θ̇ = θ₀ + θ₁,    u̇ = u₀ + θ₁ dû/dθ.

That is linear in ẋ, so JAX transposes it for reverse mode. A first derivative uses the Hessian
that the fit found. One of higher order derives that Hessian again, by differentiable steps.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, PyTreeDef

from jaxfish.inference.backends import is_traced, namespace
from jaxfish.inference.laplace.covariance import Covariance
from jaxfish.inference.laplace.marginal import (
    Point,
    at_mode,
    inner_factor,
    lagrangian,
    outer_hessian,
    point_at,
)
from jaxfish.inference.laplace.uncertainty import expand, standard_errors
from jaxfish.inference.model.objective import Fixed, Objective, Random
from jaxfish.inference.optimise.compiled import solve_compiled
from jaxfish.inference.optimise.descent import OwnSearch, descend
from jaxfish.inference.optimise.policy import Effort, Start
from jaxfish.inference.optimise.solver import Solution, find_optimum, prepare_expansion
from jaxfish.inference.optimise.verdict import Status
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.operations import Derivative, Operation
from jaxfish.inference.runtime.tasks import Task
from jaxfish.inference.trees import Leaves, leaves_of, with_leaves

_EFFORT = Effort(polish=True)


class Given(NamedTuple):
    objective: Objective
    start: Start

    def unless_refused(self, allowed: Array) -> "Given":
        """Return it as it is; or with no finite start, so that its status is `NOT_FITTED`."""
        if not is_traced(allowed) and allowed:
            return self
        spoiling = namespace(allowed).where(allowed, 0, np.nan)
        spoilt = {"objective.fixed.start": self.objective.fixed.start, "start.0": self.start[0]}
        return with_leaves(self, {name: start + spoiling for name, start in spoilt.items()})


class Outcome(NamedTuple):
    """A fit's results, with their padding. They are NaN if it could not be fitted at all."""

    estimate: dict[str, Array]
    se: dict[str, Array]
    nll: Array
    status: Array
    point: Point
    covariance: Covariance
    limit_side: Array


@dataclasses.dataclass(frozen=True)
class Fitting(Operation):
    """The operation from `Given` to `Outcome`."""

    names: tuple[str, ...]  # of the quantities to report
    with_se: tuple[str, ...]
    own_search: OwnSearch | None

    uneven = True

    def structure(self) -> PyTreeDef:
        def blank(kind: type[PyTree]) -> PyTree:
            return kind(*[0] * len(kind._fields))

        outline = blank(Outcome)._replace(
            estimate=dict.fromkeys(self.names, 0),
            se=dict.fromkeys(self.with_se, 0),
            point=blank(Point),
            covariance=blank(Covariance),
        )
        return jax.tree.structure(outline)

    def traced(self, arguments: Given) -> Outcome:
        objective = arguments.objective.wanting(self.with_se)
        return self._outcome(solve_compiled(objective, arguments.start, self.own_search, _EFFORT))

    def on_host(self, arguments: Given) -> Task[Outcome]:
        objective, start = arguments
        prepare_expansion(objective)
        descent = self.own_search or descend
        optimum = yield from find_optimum(objective, start, descent, _EFFORT, diagnose=False)
        point, _, quantities = optimum.expanded
        if quantities is None:  # nothing was fitted, but the results need their shapes
            quantities = (yield Call(expand, objective, point)).quantities
        with np.errstate(all="ignore"):
            return self._outcome(Solution.at(objective, optimum, quantities))

    def tangents(self, arguments: Given, result: Outcome, changes: Leaves) -> Leaves:
        changes = {name: x for name, x in changes.items() if name.startswith("objective.")}
        if not changes:
            return {}
        place = _Optimum(arguments.objective, result.point, result.covariance, result.limit_side)
        like = leaves_of(result)
        moved = Derivative.apply(_of_optimum, place, changes, {n: like[n] for n in _POSITION})

        # Each kind has a rule of its own, so that the dear ones are never traced unless used.
        found = dict(moved)
        for kind, rule in (("estimate", _of_estimates), ("nll", _of_nll), ("se", _of_errors)):
            if outputs := {n: x for n, x in like.items() if n.partition(".")[0] == kind}:
                found |= Derivative.apply(rule, place, changes | moved, outputs)
        return found

    def _outcome(self, solution: Solution) -> Outcome:
        status = solution.verdict.status
        xp = namespace(status)

        def known(value: Array) -> Array:
            return xp.where(status == Status.NOT_FITTED.value, xp.nan, value)

        point = solution.point
        return Outcome(
            estimate={name: known(solution.estimate[name]) for name in self.names},
            se={name: known(solution.se[name]) for name in self.with_se},
            nll=known(point.value),
            status=status,
            point=point._replace(fixed=known(point.fixed), mode=known(point.mode)),
            covariance=solution.covariance,
            limit_side=solution.limit_side,
        )


class _Optimum(NamedTuple):
    """The place where derivatives are taken."""

    objective: Objective
    point: Point
    covariance: Covariance
    limit_side: Array

    @property
    def cacheable(self) -> bool:
        return self.objective.cacheable

    def recomputed(self) -> "_Optimum":
        objective = self.objective.set_up()
        point = point_at(objective, self.point.fixed, self.point.mode)
        hessian, _ = outer_hessian(objective, point)
        return self._replace(point=point, covariance=self.covariance.following(hessian))


_POSITION = ("point.fixed", "point.mode")


def _of_optimum(place: _Optimum, changes: Leaves, names: list[str]) -> Leaves:
    """Return θ̇ and u̇, by the formulas above."""
    point = place.point

    def score(place: _Optimum) -> Random:
        return jax.grad(place.objective.set_up().joint, 1)(point.fixed, point.mode)

    def gradient(place: _Optimum) -> tuple[Fixed, Random]:
        function = partial(lagrangian, place.objective.set_up(), point.multiplier)
        return jax.grad(function, (0, 1), has_aux=True)(place.point.fixed, place.point.mode)[0]

    factor = inner_factor(place.objective.set_up(), point)
    direct = {"point.mode": -factor.solve(_change(score, place, changes)[:, None])[:, 0]}
    if pushes := _pushes_of_bounds(place, changes):
        direct["point.fixed"] = jnp.stack(pushes).sum(0)
        direct["point.mode"] += direct["point.fixed"] @ point.mode_slope

    by_fixed, by_random = _change(gradient, place, changes | direct)
    step = place.covariance.newton_step(by_fixed + point.mode_slope @ by_random)
    moved = {
        "point.fixed": sum(pushes, step),
        "point.mode": direct["point.mode"] + step @ point.mode_slope,
    }
    return {name: moved[name] for name in names}


def _pushes_of_bounds(place: _Optimum, changes: Leaves) -> list[Fixed]:
    sides = {"objective.fixed.lower": -1, "objective.fixed.upper": 1}
    moving = [name for name in sides if name in changes]
    return [jnp.where(place.limit_side == sides[name], changes[name], 0) for name in moving]


def _of_estimates(place: _Optimum, changes: Leaves, names: list[str]) -> Leaves:
    def estimates(place: _Optimum) -> Leaves:
        reported = place.objective.set_up().report(place.point.fixed, place.point.mode)
        return {name: reported[name.removeprefix("estimate.")] for name in names}

    return _change(estimates, place, changes)


def _of_nll(place: _Optimum, changes: Leaves, names: list[str]) -> Leaves:
    def nll(place: _Optimum) -> Leaves:
        return {"nll": at_mode(place.objective.set_up(), place.point.fixed, place.point.mode)[0]}

    return _change(nll, place, changes)


def _of_errors(place: _Optimum, changes: Leaves, names: list[str]) -> Leaves:
    wanted = tuple(name.removeprefix("se.") for name in names)

    def errors(place: _Optimum) -> Leaves:
        objective = place.objective.set_up().wanting(wanted)
        point = point_at(objective, place.point.fixed, place.point.mode)
        hessian, quantities = expand(objective, point)
        covariance = place.covariance.following(hessian)
        asked = {f"se.{name}": quantities[name] for name in wanted}
        return standard_errors(objective.fixed, asked, covariance, place.limit_side)

    return _change(errors, place, changes)


def _change(function: Callable[[_Optimum], PyTree], place: _Optimum, changes: Leaves) -> PyTree:
    """Return the change in `function(place)` as the named leaves of `place` change."""
    values = {name: leaf for name, leaf in leaves_of(place).items() if name in changes}
    return jax.jvp(lambda moved: function(with_leaves(place, moved)), (values,), (changes,))[1]
