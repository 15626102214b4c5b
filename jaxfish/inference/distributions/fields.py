"""Gaussian fields with a sparse precision matrix Q, for random effects in time and space."""

import abc
import dataclasses
import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from jaxfish.errors import InputError
from jaxfish.inference.distributions.densities import HALF_LOG_TWO_PI
from jaxfish.inference.hessian.determinants import field_determinant

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


class Field(abc.ABC):
    """A zero-mean normal distribution over an array's leading axes."""

    ndim = 1

    def logpdf(self, x: ArrayLike, sd: ArrayLike = 1.0) -> Scalar:
        """The log density of `x`, if `x / sd` follows the field. Further axes are independent."""
        x = jnp.asarray(x, float)
        if x.ndim < self.ndim:
            raise InputError(
                f"This field has {self.ndim} axes, but x has shape {x.shape}. Reshape x."
            )
        if x.size == 0:
            return jnp.zeros(())
        sd = jnp.broadcast_to(sd, x.shape)
        z, shape = x / sd, x.shape[: self.ndim]
        volume = self._log_determinant(shape) * (x.size // math.prod(shape)) / 2
        return (
            volume - (z * self._times(z)).sum() / 2 - jnp.log(sd).sum() - x.size * HALF_LOG_TWO_PI
        )

    @abc.abstractmethod
    def _times(self, x: Array) -> Array:
        """Q times `x`, along its leading axes."""

    @abc.abstractmethod
    def _log_determinant(self, shape: tuple[int, ...]) -> Array | float: ...


@dataclasses.dataclass(frozen=True)
class AR1(Field):
    """A stationary first-order autoregression. In `logpdf(x, sd)`, `sd` is that of the values.

    Args:
        rho: the correlation between neighbours, from −1 to 1.

    Example:
        >>> round(float(jf.densities.AR1(0.6).logpdf(jnp.zeros(2))), 3)  # −log(2π × 0.8)
        -1.615
    """

    rho: Array | float

    def _times(self, x: Array) -> Array:
        shocks = x[1:] - self.rho * x[:-1]
        return _spread_back(x[:1], shocks / (1 - self.rho**2), self.rho)

    def _log_determinant(self, shape: tuple[int, ...]) -> Array | float:
        return (1 - shape[0]) * jnp.log1p(-(self.rho**2))


@dataclasses.dataclass(frozen=True)
class RandomWalk(Field):
    """A walk whose first value is a step from 0. In `logpdf(x, sd)`, `sd` is that of the steps.

    Example:
        >>> round(float(jf.densities.RandomWalk().logpdf(jnp.array([0.0, 1.0]))), 3)  # −log 2π − ½
        -2.338
    """

    def _times(self, x: Array) -> Array:
        return _spread_back(x[:1], x[1:] - x[:-1], 1.0)

    def _log_determinant(self, shape: tuple[int, ...]) -> Array | float:
        return 0.0


class Separable(Field):
    """One field along each axis, in order: Q is the Kronecker product of theirs.

    Args:
        fields: one for each axis of the values.

    Example:
        >>> field = jf.densities.Separable(jf.densities.AR1(0.6), jf.densities.RandomWalk())
        >>> field.logpdf(jnp.zeros((5, 10)), sd=0.3).shape
        ()
    """

    def __init__(self, *fields: Field) -> None:
        if not fields or not all(isinstance(f, Field) and f.ndim == 1 for f in fields):
            raise InputError(
                "Give Separable one field for each axis, as in Separable(AR1(a), AR1(b))."
            )
        self._fields, self.ndim = fields, len(fields)

    def _times(self, x: Array) -> Array:
        for axis, field in enumerate(self._fields):
            x = field._times(x.swapaxes(0, axis)).swapaxes(0, axis)
        return x

    def _log_determinant(self, shape: tuple[int, ...]) -> Array | float:
        pairs = zip(self._fields, shape, strict=True)
        return sum(f._log_determinant((n,)) * (math.prod(shape) // n) for f, n in pairs)


class SparsePrecision:
    """Fields whose Q is a weighted sum of fixed symmetric matrices, SciPy's or NumPy's.

    Build it once, outside `nll`. Inside, call it with a weight for each matrix to get the field.

    Args:
        matrices: square, with a row for each element of the field.

    Example:
        >>> precision = jf.densities.SparsePrecision(np.eye(2), np.array([[1.0, -1], [-1, 1]]))
        >>> round(float(precision(1.0, 4.0).logpdf(jnp.zeros(2))), 3)  # log(3 / 2π)
        -0.739
    """

    def __init__(self, *matrices: "np.ndarray | sparray | spmatrix") -> None:
        from scipy import sparse

        from jaxfish.inference.hessian import patterns, planning

        terms = [sparse.csr_array(matrix, dtype=float) for matrix in matrices]
        size = terms[0].shape[0] if terms else 0
        if not size or any(
            t.shape != (size, size) or abs(t - t.T).max() > 1e-10 * abs(t).max() for t in terms
        ):
            raise InputError("Give SparsePrecision one or more symmetric matrices of one size.")
        pattern = patterns.union([patterns.identity(size), *((t != 0) + (t.T != 0) for t in terms)])
        self._structure = planning.plan(pattern).build()
        self._rows, self._columns = patterns.entry_pairs(pattern)
        self._entries = np.array([term[self._rows, self._columns] for term in terms])

    def __call__(self, *weights: ArrayLike) -> Field:
        if len(weights) != len(self._entries):
            raise InputError(f"Give one weight for each of the {len(self._entries)} matrices.")
        return _SparseField(self, jnp.array(weights, float) @ self._entries)


@dataclasses.dataclass(frozen=True)
class _SparseField(Field):
    family: SparsePrecision
    entries: Array

    def _times(self, x: Array) -> Array:
        size = len(x)
        rows, columns = self.family._rows[size:], self.family._columns[size:]
        diagonal, off = jnp.split(self.entries.reshape(-1, *[1] * (x.ndim - 1)), [size])
        return (diagonal * x).at[rows].add(off * x[columns]).at[columns].add(off * x[rows])

    def _log_determinant(self, shape: tuple[int, ...]) -> Array | float:
        structure = self.family._structure
        if shape[0] != len(structure.colour):
            raise InputError(
                f"x has {shape[0]} rows, but the precision matrix has {len(structure.colour)}. "
                "Give x one row for each."
            )
        return field_determinant(structure, self.entries)


def _spread_back(first: Array, shocks: Array, rho: Array | float) -> Array:
    """Dᵀ times (first, shocks), where D takes rho times each value from the next."""
    return jnp.concatenate([first, shocks]) - rho * jnp.concatenate([shocks, jnp.zeros_like(first)])
