"""What the engine needs of the inner Hessian, however that is stored."""

import abc
from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

Columns = Float[Array, "random column"]
Probes = Float[Array, "probe random"]

_PRODUCTS_AT_ONCE = 64
_MOST_NUMBERS = 400_000  # in the products that are made at once, unless they are only eight


class Factor(Protocol):
    """A factorised matrix H. Every result is NaN unless H is positive definite."""

    def log_determinant(self) -> Scalar: ...

    def solve(self, right: Columns) -> Columns: ...

    def correlate(self, noise: Columns) -> Columns:
        """Turn standard normal columns into draws with covariance H⁻¹."""

    def inverse_entries(self) -> Array:
        """The derivative of log det H with respect to the stored entries."""


class Structure(eqx.Module):
    """Which entries of a symmetric matrix are stored, and how they are found and factorised."""

    @abc.abstractmethod
    def seeds(self) -> Probes:
        """Vectors whose products with the matrix reveal all its entries."""

    @abc.abstractmethod
    def read(self, products: Probes) -> Array:
        """The entries, from the products with the seeds."""

    @abc.abstractmethod
    def damp(self, entries: Array, amount: Callable[[Array], Array]) -> Array:
        """Add `amount(diagonal)` to the diagonal."""

    @abc.abstractmethod
    def factor(self, entries: Array) -> Factor: ...

    def assemble(self, product: Callable[[Array], Array]) -> Array:
        """The entries of the matrix whose product with a vector is `product`."""
        seeds = self.seeds()
        count, size = seeds.shape
        # Each product holds arrays the size of the data, so bound how many are kept.
        rounds = -(-count // min(_PRODUCTS_AT_ONCE, max(_MOST_NUMBERS // max(size, 1), 8)))
        if rounds <= 1:
            return self.read(jax.vmap(product)(seeds))
        groups = jnp.pad(seeds, ((0, -count % rounds), (0, 0))).reshape(rounds, -1, size)
        products = lax.map(jax.checkpoint(jax.vmap(product)), groups)
        return self.read(lax.collapse(products, 0, 2)[:count])

    def solve(self, entries: Array, right: Array) -> Array:
        """For one vector, in which it is linear and can be transposed."""
        return self.factor(entries).solve(right[:, None])[:, 0]

    def log_determinant(self, entries: Array) -> Scalar:
        """Its derivative comes from the inverse, with no reverse pass through the factorisation."""
        return _log_determinant(self, entries)

    def trace_probes(self, factor: Factor) -> tuple[Probes, Probes]:
        """Pairs (a, b) with trace(H⁻¹G) = Σ aᵀGb, for any symmetric G of this structure."""
        seeds = self.seeds()
        return jax.linear_transpose(self.read, seeds)(factor.inverse_entries())[0], seeds


class Coloured(Structure):
    """Stores one triangle's entries, the diagonal first."""

    colours: int = eqx.field(static=True)
    colour: Int[Array, " random"]  # effects of one colour share a Hessian-vector product
    source: Int[Array, " entry"]  # each entry's place among those products

    def seeds(self) -> Probes:
        return (self.colour[None] == jnp.arange(self.colours)[:, None]).astype(float)

    def read(self, products: Probes) -> Array:
        return products.ravel()[self.source]

    def damp(self, entries: Array, amount: Callable[[Array], Array]) -> Array:
        return entries.at[: len(self.colour)].add(amount(entries[: len(self.colour)]))


@jax.custom_jvp
def _log_determinant(structure: Structure, entries: Array) -> Scalar:
    return structure.factor(entries).log_determinant()


@_log_determinant.defjvp
def _log_determinant_jvp(
    primals: tuple[Structure, Array], tangents: tuple[Structure, Array]
) -> tuple[Scalar, Scalar]:
    factor = primals[0].factor(primals[1])
    return factor.log_determinant(), (factor.inverse_entries() * tangents[1]).sum()
