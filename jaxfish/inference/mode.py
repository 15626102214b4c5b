"""The inner problem: the random effects' mode, by a damped Newton method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from jaxfish.inference import dense
from jaxfish.inference.objective import Random

_MAX_EVALUATIONS = 200
_SOLVED = 1e-10  # the last, unchecked step then leaves an error of this many standard errors
_QUADRATIC = 1e-4  # a gain this small can drown in rounding, and Newton's model is safe to trust


class _State(NamedTuple):
    point: Random
    value: Scalar
    step: Random
    gain: Scalar  # the Newton decrement: twice the fall that the full step predicts
    convex: Scalar
    length: Scalar  # the share of the step to try next
    evaluations: Scalar


def find_mode(joint: Callable[[Random], Scalar], start: Random) -> Random:
    """The minimum of `joint`, or NaN where none with a positive definite Hessian is found."""
    if start.size == 0:
        return start

    def solved(state: _State) -> Array:
        return state.convex & (state.gain < _SOLVED)

    def searching(state: _State) -> Array:
        stuck = (state.length < 1e-12) | ((state.evaluations > 0) & jnp.isinf(state.value))
        return ~solved(state) & ~stuck & (state.evaluations < _MAX_EVALUATIONS)

    # The line search shares this loop, so that the Hessian is compiled only once.
    def advance(state: _State) -> _State:
        trial = state.point + state.length * state.step
        (value, gradient), linear = jax.linearize(jax.value_and_grad(joint), trial)
        hessian = dense.assemble(lambda vector: linear(vector)[1], trial.size)
        step, convex = _descent(hessian, gradient)
        gain = -gradient @ step
        fell = value < state.value - 1e-4 * state.length * state.gain
        accept = (fell | (state.convex & (state.gain < _QUADRATIC))) & jnp.isfinite(value + gain)
        moved = _State(trial, value, step, gain, convex, jnp.ones(()), state.evaluations)
        shortened = state._replace(length=state.length / 4)
        state = jax.tree.map(lambda a, b: jnp.where(accept, a, b), moved, shortened)
        return state._replace(evaluations=state.evaluations + 1)

    zero = jnp.zeros(())
    first = _State(start, zero + jnp.inf, 0 * start, zero, zero > 0, zero + 1, jnp.int32(0))
    last = lax.while_loop(searching, advance, first)
    return jnp.where(solved(last), last.point + last.step, jnp.nan)


def _descent(hessian: dense.Matrix, gradient: Random) -> tuple[Random, Array]:
    """Newton's step, damped until the matrix is positive definite, and whether it was already."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    ridge = jnp.diag(diagonal + 1e-3 * diagonal.mean() + 1e-8)

    def failed(carry: tuple[Array, Random]) -> Array:
        tries, step = carry
        return jnp.isnan(step).any() & (tries < 12)

    def retry(carry: tuple[Array, Random]) -> tuple[Array, Random]:
        tries, _ = carry
        damping = jnp.where(tries == 0, 0.0, 1e-3 * 5.0**tries)
        return tries + 1, -dense.Cholesky.of(hessian + damping * ridge).solve(gradient)

    tries, step = lax.while_loop(failed, retry, (jnp.int32(0), gradient * jnp.nan))
    return step, tries == 1
