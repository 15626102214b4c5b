"""The engine's only calls to LAPACK. Everything else is matrix products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Scalar

Matrix = Float[Array, "n n"]


def _never_batched_on_cpu(function: Callable[[Matrix], Any]) -> Callable[[Matrix], Any]:
    """jaxlib's batched CPU routines wait on the thread pool that runs them, and can deadlock."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        results = lax.platform_dependent(
            matrices, cpu=lambda each: lax.map(wrapped, each), default=jax.vmap(function)
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@_never_batched_on_cpu
def eigh(matrix: Matrix) -> tuple[Float[Array, " n"], Matrix]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@_never_batched_on_cpu
def _inverse_cholesky(matrix: Matrix) -> Matrix:
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


@jax.custom_jvp
def inverse_root(matrix: Matrix) -> Matrix:
    """The lower triangular W with WᵀW = matrix⁻¹; NaN unless `matrix` is positive definite."""
    if len(matrix) <= 1:
        return lax.rsqrt(jnp.where(matrix > 0, matrix, jnp.nan))
    return _inverse_cholesky(matrix)


@inverse_root.defjvp
def _inverse_root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    root = inverse_root(*primals)
    change = root @ (tangents[0] + tangents[0].T) @ root.T / 2
    return root, -(change * (jnp.tri(len(root)) - jnp.eye(len(root)) / 2)) @ root


def log_determinant_from(root: Float[Array, "... n n"]) -> Scalar:
    """Of the matrix, or the product of the matrices, with this `inverse_root`."""
    return -2 * jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)).sum()
