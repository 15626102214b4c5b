"""A whole fit, driven from Python: the policy decides, and cached kernels do the arithmetic."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxfish.errors import InputError
from jaxfish.inference.backends import Array
from jaxfish.inference.hessian.structure import Coloured
from jaxfish.inference.laplace.covariance import Covariance
from jaxfish.inference.laplace.marginal import Point
from jaxfish.inference.laplace.uncertainty import Linearised, correct_bias, expand, standard_errors
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.slips import gaps_in_data, require_finite_start
from jaxfish.inference.optimise import policy
from jaxfish.inference.optimise.descent import Descent, descend, evaluate_at
from jaxfish.inference.optimise.optimiser import begin
from jaxfish.inference.optimise.policy import Effort, Expanded, Optimum, Start
from jaxfish.inference.optimise.verdict import Status, Verdict
from jaxfish.inference.runtime.devices import one_blas_thread
from jaxfish.inference.runtime.kernels import Call
from jaxfish.inference.runtime.tasks import Task, run

_FEW_EFFECTS = 500


class Solution(NamedTuple):
    """The best optimum of a fit, and every reported quantity there, with its padding."""

    point: Point
    hessian: Array
    covariance: Covariance
    verdict: Verdict
    estimate: dict[str, Array]
    se: dict[str, Array]  # of the quantities that the objective wants them for
    slopes: dict[str, Array]  # of those quantities, by the fixed effects
    bias_corrected: dict[str, Array] | None = None

    @classmethod
    def at(
        cls, objective: Objective, optimum: Optimum, quantities: dict[str, Linearised]
    ) -> "Solution":
        (point, hessian, _), covariance, verdict = optimum
        wanted = {name: each for name, each in quantities.items() if each.slopes is not None}
        return cls(
            point,
            hessian,
            covariance,
            verdict,
            estimate={name: each.value for name, each in quantities.items()},
            se=standard_errors(objective.fixed, wanted, covariance, verdict.limit_side),
            slopes={name: each.slopes for name, each in wanted.items()},
        )

    @property
    def limit_side(self) -> Array:
        return self.verdict.limit_side


def solve(
    objective: Objective, descent: Descent = descend, bias_correct: bool = False
) -> Task[Solution]:
    """Return the best solution. Raise `InputError` if the objective can be evaluated nowhere."""
    start = objective.fixed.start, objective.random.start
    optimum = yield from find_optimum(objective, start, descent, Effort(policy.RETRIES))
    if optimum.verdict.status == Status.NOT_FITTED:
        raise InputError(
            "The Laplace objective or its gradient is not finite at the starting values, or at "
            f"{policy.RETRIES} points near them. {gaps_in_data(objective)}Check that every random "
            "effect has a density in nll and a mode, and that no jnp.where hides a NaN; or try "
            "other starting values."
        )
    with np.errstate(all="ignore"):
        solution = Solution.at(objective, optimum, optimum.expanded.by_product)
    corrected = (yield Call(correct_bias, objective, solution.point)) if bias_correct else None
    return solution._replace(bias_corrected=corrected)


def find_optimum(
    objective: Objective, start: Start, descent: Descent, effort: Effort, diagnose: bool = True
) -> Task[Optimum]:
    """Drive the policy to its end. The by-product of each Hessian is the linearised quantities.

    With `diagnose`, a start at which some term is not finite raises an error that names it.
    """
    block = objective.fixed
    state = policy.first_state(start, effort)
    while (phase := int(state.phase)) != policy.DONE:
        latest = state.latest
        fixed, mode = state.start
        if phase == policy.DESCEND:
            point = yield from descent(objective, np.clip(fixed, block.lower, block.upper), mode)
            if diagnose and state.retries == 0 and not np.isfinite(point.value):
                yield from require_finite_start(objective)
            latest = latest._replace(point=point)
        elif phase in (policy.PROBE, policy.STEP):
            latest = latest._replace(point=(yield from evaluate_at(objective, fixed, mode)))
        elif phase in (policy.EXPAND, policy.EXPAND_AGAIN):
            latest = Expanded(latest.point, *(yield Call(expand, objective, latest.point)))
        with np.errstate(all="ignore"):  # a transition also computes what it does not choose
            state = policy.TRANSITIONS[phase](objective, state.replace(latest=latest))
    return policy.outcome(state)


def solve_alone(
    objective: Objective, descent: Descent = descend, bias_correct: bool = False
) -> Solution:
    """Make one fit that someone is waiting for. Its two kernels compile side by side."""
    prepare_expansion(objective)
    with suitable_threads(objective):
        return run(solve(objective, descent, bias_correct))


def suitable_threads(objective: Objective) -> contextlib.AbstractContextManager[object]:
    """Allow BLAS its threads only for one large dense factor; a sparse one is many small ones."""
    large = objective.random.size > _FEW_EFFECTS and not isinstance(objective.structure, Coloured)
    return contextlib.nullcontext() if large else one_blas_thread()


def prepare_expansion(objective: Objective) -> None:
    Call(expand, objective, begin(objective.fixed.start, objective.random.start).best).prepare()
