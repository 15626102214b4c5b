"""Replacing the operations of a user's model that JAX gets wrong under Laplace's derivatives.

jaxlib's LAPACK routines share a batch among the threads of the pool that runs them, so two at once
can wait on each other for ever. And a product with a sparse matrix cannot be batched and then
differentiated in the matrix's entries.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, PyTree

from jaxfish.inference import jaxprs
from jaxfish.inference.jaxprs import P, Program, Variable

_LAPACK = {"cholesky", "triangular_solve", "lu", "eigh", "qr", "svd"}
_SMALL = 5  # matrices up to this size are worked on as separate numbers, which is far faster


def is_troublesome(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return name == "bcoo_dot_general" or (name in _LAPACK and _batch(equation) != ())


def safeguarded(function: Callable[P, PyTree]) -> Callable[P, PyTree]:
    return jaxprs.rewritten(function, _replace)


def _replace(equation: JaxprEqn, values: Sequence[Array]) -> Sequence[Array] | None:
    name = equation.primitive.name
    if not is_troublesome(equation):
        inner = (
            x
            for each in jaxprs.programs_in(*equation.params.values())
            for x in jaxprs.equations(each)
        )
        return (
            _within(equation, values) if name != "jit" and any(map(is_troublesome, inner)) else None
        )
    if name not in _LAPACK:
        program = jaxprs.expanded(equation)
        return program and jaxprs.evaluate(program, values, _replace)
    if name == "cholesky" and values[0].shape[-1] <= _SMALL:
        return [_cholesky(values[0])]
    if name == "triangular_solve" and values[0].shape[-1] <= _SMALL:
        return [_substitute(*values, **equation.params)]
    batch = _batch(equation)
    flat = [jnp.reshape(x, (math.prod(batch), *x.shape[len(batch) :])) for x in values]
    results = lax.map(partial(jaxprs.bind, equation), flat)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _batch(equation: JaxprEqn) -> tuple[int, ...]:
    return tuple(cast(Variable, equation.invars[0]).aval.shape[:-2])


def _within(equation: JaxprEqn, values: Sequence[Array]) -> Sequence[Array]:
    """The same loop, branch or solve, but of programs that have been safeguarded."""
    if equation.primitive.name == "custom_jvp_call":  # whose rule is traced only when it is needed
        primal = equation.params["call_jaxpr"]
        function = jax.custom_jvp(lambda *x: jaxprs.evaluate(primal, x, _replace))
        function.defjvp(safeguarded(partial(jax.jvp, lambda *x: jaxprs.bind(equation, x))))
        return function(*values)

    def retraced(value: Program) -> Program:
        if isinstance(value, tuple):
            return getattr(value, "_make", tuple)(map(retraced, value))
        return jaxprs.retraced(value, _replace) if hasattr(value, "in_avals") else value

    programs = {name: value for name, value in equation.params.items() if jaxprs.programs_in(value)}
    params = equation.params | {name: retraced(value) for name, value in programs.items()}
    return jaxprs.bind(equation.replace(params=params), values)


def _cholesky(matrices: Array) -> Array:
    """Column by column. A matrix that is not positive definite gets NaN."""
    columns, size = [], matrices.shape[-1]
    for j in range(size):
        column = matrices[..., j] - sum(each * each[..., j, None] for each in columns)
        below = jnp.broadcast_to(jnp.arange(size) >= j, column.shape)
        columns.append(jnp.where(below, column, 0) * lax.rsqrt(column[..., j, None]))
    return jnp.stack(columns, -1)


def _substitute(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: bool,
) -> Array:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b, found = b if left_side else b.mT, dict[int, Array]()
    for i in range(a.shape[-1])[:: 1 if lower else -1]:
        rest = b[..., i, :] - sum(a[..., i, j, None] * x for j, x in found.items())
        found[i] = rest if unit_diagonal else rest / a[..., i, i, None]
    return jnp.stack([found[i] for i in sorted(found)], -2 if left_side else -1)
