"""A sparse field's own log determinant, which is most of the cost of a model that has one.

It stands in the model's program as one named call, so that work which does not need it can skip it.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Scalar

from jaxfish.aliases import T
from jaxfish.inference import jaxprs
from jaxfish.inference.hessian.structure import Structure


@jax.jit
def field_determinant(structure: Structure, entries: Array) -> Scalar:
    return structure.log_determinant(entries)


def is_determinant(equation: JaxprEqn) -> bool:
    return equation.params.get("name") == field_determinant.__name__


def with_constant_determinants(function: Callable[..., T]) -> Callable[..., T]:
    def rule(equation: JaxprEqn, values: Sequence[Array]) -> Sequence[Array] | None:
        held = is_determinant(equation)
        return jaxprs.bind(equation, lax.stop_gradient(values)) if held else None

    return jaxprs.rewritten(function, rule)


def without_determinants(function: Callable[..., T]) -> Callable[..., T]:
    return jaxprs.rewritten(function, lambda x, _: [jnp.zeros(())] if is_determinant(x) else None)
