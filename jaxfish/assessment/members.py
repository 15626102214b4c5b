"""Fitting the models behind an assessment, and what is read from them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish.assessment.choice import TRAITS, Choice
from jaxfish.errors import InputError, Message
from jaxfish.fitting import Fit
from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.model.parameters import corner
from jaxfish.inference.model.problem import Problem
from jaxfish.inference.optimise.solver import Solution, prepare_expansion, solve
from jaxfish.inference.optimise.verdict import GRADIENT_TOLERANCE, max_gradient
from jaxfish.inference.runtime import tasks
from jaxfish.models.lbspr.model import smoother

# Light fishing of small fish and heavy fishing of large ones are often separate optima.
_OTHER_START = {"log_f": 1.2, "log_r0": -0.7, "log_s50": 0.25}
_SMOOTHING = 1.0  # as a ratio of variances; LB-SPR's own, of 0.1, lags far behind a step in F
_NONE = np.zeros(0)  # of random effects
_RESTLESS = "The search for the best fit came to no rest."


class Members(NamedTuple):
    kind: str  # of the data that LIME was fitted to
    lime: Fit
    lbspr: Fit
    explained: dict[str, float]  # by trait, the share of the variance of LIME's last SPR
    notes: list[Message]

    @property
    def usable(self) -> bool:
        errors = [self.lime.se[name][-1] for name in ("spr", "depletion")]
        return self.lime.converged and bool(np.isfinite(errors).all())

    @property
    def second_opinion(self) -> pd.Series:
        """LB-SPR's SPR in each sampled year, lightly smoothed."""
        spr = self.lbspr.table("spr").set_index("year")["estimate"]
        return pd.Series(smoother(spr.index.to_numpy(), _SMOOTHING) @ spr.to_numpy(), spr.index)


def fit_members(choice: Choice) -> Members:
    lbspr = None
    for kind, request, notes in choice.lime:
        problem = request.build_problem()
        prepare_expansion(problem.objective)
        jobs: list[Any] = [problem.descent(problem.objective, x, _NONE) for x in _starts(problem)]
        jobs += [] if lbspr else [Fit._fitting(choice.lbspr.build_problem())]
        found = tasks.run_many(jobs, 1)
        lbspr = lbspr or found.pop()
        best = _best(problem, found)
        members = Members(kind, Fit(problem, InputError(_RESTLESS)), lbspr, {}, notes)
        if best is not None:
            # So that the fit starts at its optimum, now and when it is loaded.
            problem = request._replace(start=_values(problem, best)).build_problem()
            solution = tasks.run(solve(problem.objective, problem.descent))
            explained = _explained(problem, solution)
            members = members._replace(lime=Fit(problem, solution), explained=explained)
        if members.usable:
            break
    return members


def _values(problem: Problem, point: Point) -> dict[str, np.ndarray]:
    return {
        name: value[corner(problem.quantities[name].shape)]
        for name, value in problem.objective.fixed.split(point.fixed).items()
        if name in problem.quantities
    }


def _starts(problem: Problem) -> list[np.ndarray]:
    block = problem.objective.fixed
    shift = np.concatenate(
        [np.full(np.prod(shape, dtype=int), _OTHER_START.get(n, 0.0)) for n, shape in block.shapes]
    )
    return [block.start, np.clip(block.start + block.free * shift, block.lower, block.upper)]


def _best(problem: Problem, points: list[Point]) -> Point | None:
    """The lowest point, unless the search that found it came to no rest."""
    best = min(points, key=lambda point: point.value)
    resting = [x for x in points if max_gradient(problem.objective.fixed, x) < GRADIENT_TOLERANCE]
    return next((x for x in resting if x.value < best.value + 0.01 < np.inf), None)


def _explained(problem: Problem, solution: Solution) -> dict[str, float]:
    """How much of the variance would go if each trait were known exactly."""
    covariance = np.nan_to_num(solution.covariance.matrix())
    slope = solution.slopes["spr"][:, len(problem.quantities["spr"].axes["year"]) - 1]
    shared, slots = covariance @ slope, problem.objective.fixed.split(np.arange(len(slope)))
    traits = {name: int(slots[f"log_{name}"]) for name in TRAITS if f"log_{name}" in slots}
    return {
        name: float(shared[slot] ** 2 / spread)
        for name, slot in traits.items()
        if (spread := covariance[slot, slot] * (slope @ shared)) > 0
    }
