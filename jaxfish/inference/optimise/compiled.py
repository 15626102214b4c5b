"""A whole fit as one JAX loop, which drives the same policy as `solver.py` and calls no Python.

XLA copies a function wherever it is called, and the search and the Hessian are both large. So each
is called from one place. The Hessian has the outer loop to itself, so that under `vmap` the fits of
a batch wait for each other there, and it is not computed at every probe.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxfish.inference.laplace.marginal import Point, outer_hessian
from jaxfish.inference.laplace.uncertainty import linearise
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.optimise import policy
from jaxfish.inference.optimise.descent import MAX_EVALUATIONS, ROUND, OwnSearch, after_round
from jaxfish.inference.optimise.optimiser import Search, begin, minimise
from jaxfish.inference.optimise.policy import Effort, Expanded, Start, State
from jaxfish.inference.optimise.solver import Solution


def solve_compiled(
    objective: Objective,
    start: Start,
    own_search: OwnSearch | None,
    effort: Effort,
    patience: Array | int = MAX_EVALUATIONS,
) -> Solution:
    """Return what `solve` would, but with a status in place of any error.

    A search that needs more than `patience` evaluations, and would be allowed them, counts as
    failed. That keeps one slow fit from holding up a wide batch.
    """
    objective = objective.set_up()
    structure = objective.structure
    inner = jax.eval_shape(lambda: structure.read(structure.seeds()))
    first = policy.first_state(start, effort, jnp.zeros(inner.shape))
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), first)

    def searched(state: State) -> State:
        point = _search(objective, state, own_search, patience)
        state = state.replace(latest=state.latest._replace(point=point))
        return _advance(objective, state, range(policy.EXPAND))

    def expanded(state: State) -> State:
        point = state.latest.point
        state = state.replace(latest=Expanded(point, *outer_hessian(objective, point)))
        return _advance(objective, state, range(policy.EXPAND, policy.DONE))

    def until_after_a_hessian(state: State) -> State:
        state = lax.while_loop(lambda state: state.phase < policy.EXPAND, searched, state)
        # Under `vmap` a `cond` always runs both branches, where a loop is skipped if none needs it.
        return lax.while_loop(
            lambda state: (state.phase >= policy.EXPAND) & (state.phase < policy.DONE),
            expanded,
            state,
        )

    last = lax.while_loop(lambda state: state.phase != policy.DONE, until_after_a_hessian, first)
    optimum = policy.outcome(last)
    point, _, inner = optimum.expanded
    return Solution.at(objective, optimum, linearise(objective, point, inner))


def _advance(objective: Objective, state: State, phases: range) -> State:
    """Make the transition from the state's phase, which is one of `phases`."""

    def transition(phase: int, state: State) -> State:
        new = policy.TRANSITIONS[phase](objective, state)
        return jax.tree.map(lambda leaf, old: jnp.asarray(leaf, old.dtype), new, state)

    branches = [partial(transition, phase) for phase in phases]
    return lax.switch(state.phase - phases.start, branches, state)


def _search(
    objective: Objective, state: State, own_search: OwnSearch | None, patience: Array | int
) -> Point:
    """Search, evaluate once or do nothing, as the phase asks."""
    block = objective.fixed
    fixed, mode = state.start
    fixed = jnp.clip(fixed, block.lower, block.upper)
    descending = state.phase == policy.DESCEND
    budget = jnp.where(state.phase <= policy.STEP, 1, 0)
    if own_search is None:
        budget = jnp.where(descending, patience, budget)
    else:
        fixed, _ = lax.while_loop(
            lambda carry: carry[1],
            lambda carry: (own_search.kernel.function(objective, carry[0]), False),
            (fixed, descending),
        )

    def is_unfinished(carry: tuple[Search, Array]) -> Array:
        return ~carry[0].done & (carry[0].evaluations < budget)

    def one_round(carry: tuple[Search, Array]) -> tuple[Search, Array]:
        search, gentlest = carry
        return after_round(block, minimise(objective, search, budget.clip(max=ROUND)), gentlest)

    search, _ = lax.while_loop(is_unfinished, one_round, (begin(fixed, mode), jnp.array(jnp.inf)))
    cut_short = ~search.done & (budget > 1) & (budget < MAX_EVALUATIONS)
    return search.best._replace(value=jnp.where(cut_short, jnp.inf, search.best.value))
