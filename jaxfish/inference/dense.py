"""Linear algebra on a dense inner Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Scalar

Matrix = Float[Array, "random random"]


def assemble(product: Callable[[Array], Array], size: int) -> Matrix:
    """The symmetric matrix whose product with a vector is `product`."""
    return jax.vmap(product)(jnp.eye(size))


class Cholesky(NamedTuple):
    """All NaN if the matrix is not positive definite."""

    lower: Matrix

    @classmethod
    def of(cls, matrix: Matrix) -> "Cholesky":
        return cls(jnp.linalg.cholesky(matrix))

    def solve(self, right: Array) -> Array:
        return cho_solve((self.lower, True), right)

    def log_determinant(self) -> Scalar:
        return 2 * jnp.log(jnp.diagonal(self.lower)).sum()


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    return Cholesky.of(matrix).solve(jnp.eye(len(matrix)))


@jax.custom_jvp
def log_determinant(matrix: Matrix) -> Scalar:
    return Cholesky.of(matrix).log_determinant()


# These rules keep derivatives of every order away from the factorisation.
inverse.defjvps(lambda tangent, result, _: -result @ tangent @ result)
log_determinant.defjvps(lambda tangent, _, matrix: (inverse(matrix) * tangent).sum())
