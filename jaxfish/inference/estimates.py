"""The numbers that a fit gives, by name."""

from typing import Any, Self

import numpy as np

from jaxfish.errors import InputError
from jaxfish.inference.identifiability import Identifiability, identify
from jaxfish.inference.parameters import corner
from jaxfish.inference.problem import Problem
from jaxfish.inference.reported import ByName, Reported
from jaxfish.inference.solver import Solution, solve
from jaxfish.inference.tasks import Task
from jaxfish.inference.verdict import verdict


class Estimates(Reported):
    """The result of a fit.

    Attributes:
        nll: the minimised marginal objective, with constants, penalties and priors.
        aic: twice `nll`, plus twice the number of free fixed effects.
        converged: whether the gradient is near 0 and the optimum is a single point.
        max_gradient: the largest element of the projected gradient.
        warnings: sentences that say what is doubtful and what to try.
        estimate, se: arrays by name, for parameters and derived quantities alike.
        bias_corrected: like `estimate`, if the fit was asked for it; otherwise empty.
        fixed_effects: the part of `estimate` that `marginal_nll` and `start` take.
    """

    def __init__(self, problem: Problem, outcome: Solution | InputError) -> None:
        self._problem = problem
        self._solution = outcome if isinstance(outcome, Solution) else None
        self.bias_corrected: dict[str, np.ndarray] = {}
        if isinstance(outcome, Solution):
            if outcome.bias_corrected is not None:
                self.bias_corrected = self._trim(outcome.bias_corrected)
            self.nll, self.max_gradient = float(outcome.point.value), outcome.max_gradient
            self.converged = outcome.converged
            self.estimate, self.se = self._trim(outcome.estimate), self._trim(outcome.se)
            self._blank_limits(outcome)
            self.warnings = [*verdict(problem, outcome), *problem.earlier_notes, *problem.notes]
            if problem.review:
                self.warnings += problem.review(self.estimate, self.se)
        else:
            self.nll, self.max_gradient, self.converged = np.nan, np.nan, False
            blank = {name: np.full(q.shape, np.nan) for name, q in problem.quantities.items()}
            self.estimate, self.se = self._trim(blank), self._trim(blank)
            self.warnings = [f"This data set could not be fitted. {outcome}"]
        self.aic = 2 * self.nll + 2 * int(problem.objective.fixed.free.sum())
        self.fixed_effects = {name: self.estimate[name] for name in problem.fixed_effects}

    @classmethod
    def _fitting(cls, problem: Problem, bias_correct: bool = False) -> Task[Self]:
        """One of many fits: if it cannot be done, the result is NaN and says why."""
        try:
            return cls(
                problem, (yield from solve(problem.objective, problem.descent, bias_correct))
            )
        except InputError as error:
            return cls(problem, error)

    def summary(self) -> str:
        """The main results in a few lines. A series is shown for its last year."""
        return self._text()

    def identifiability(self, threshold: float = 0.01) -> Identifiability:
        """The outer Hessian's eigenvalues, its weak directions, and the strongest correlations."""
        return identify(self._problem, self._solved, threshold)

    @property
    def _solved(self) -> Solution:
        if self._solution is None:
            raise InputError(self.warnings[0])
        return self._solution

    def _status(self) -> str:
        return f"nll {self.nll:.3f}, largest gradient {self.max_gradient:.1e}"

    def _details(self) -> dict[str, Any]:
        return {"nll": self.nll, "aic": self.aic, "max_gradient": self.max_gradient}

    def _columns(self, name: str) -> dict[str, np.ndarray]:
        estimate, se = self.estimate[name], self.se[name]
        lower, upper = self._problem.quantities[name].interval(estimate, se)
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        if self.bias_corrected:
            columns["bias_corrected"] = self.bias_corrected[name]
        return columns

    def _trim(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What the model reports, without padding."""
        quantities = self._problem.quantities.items()
        return ByName({name: np.array(arrays[name][corner(q.shape)]) for name, q in quantities})

    def _blank_limits(self, solution: Solution) -> None:
        """A parameter at a limit has no standard error of its own; 0 would claim certainty."""
        block = self._problem.objective.fixed
        at_limit = solution.limit_side != 0
        masks = block.split(at_limit if block.source is None else at_limit[block.source])
        for name in self._problem.fixed_effects:
            self.se[name][masks[name][corner(self.se[name].shape)]] = np.nan
