"""The fixed effects' covariance, with flat directions kept in plain sight.

Every array covers all the slots, and masks say which count. Shapes therefore never depend on
the data, and the same code runs in NumPy on the host and in a compiled program.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxfish.inference.backends import Array, branch, is_traced, namespace
from jaxfish.inference.hessian.linalg import eigh, inverse_root

_ROUNDING = 1e-13  # an eigenvalue that rounding alone could give
_DOUBTFUL = 1e-5  # below this, an eigenvalue may reflect only how near the optimum we stopped
_LOADING = 1e-5  # the share of a quantity's gradient along a flat direction that counts


class Covariance(NamedTuple):
    """The outer Hessian over the active slots, scaled to a unit diagonal and decomposed.

    The scaling makes every judgement here independent of the parameters' units.
    """

    active: Array  # the slots that are free, and not at a limit
    scale: Array  # 0 for a slot that is not active
    values: Array
    vectors: Array
    flat: Array  # the directions without usable curvature
    root: Array  # R, where R Rᵀ is the covariance without its flat directions

    @classmethod
    def of(cls, hessian: Array, active: Array, inert: Array) -> "Covariance":
        """Decompose a Hessian. `inert` slots change nothing, whatever noise their rows hold."""
        xp = namespace(hessian, active)
        matrix = _within(active & ~inert, hessian)
        matrix = xp.where(xp.isfinite(matrix).all(), matrix, 0)
        diagonal = abs(xp.diagonal(matrix))
        scale = active / xp.sqrt(xp.where(diagonal > 0, diagonal, 1))
        values, vectors = _decomposed(matrix * scale[None] * scale[:, None], active)
        root = scale[:, None] * vectors / xp.sqrt(xp.where(values > 0, values, 1))[None]
        whole = cls(active, scale, values, vectors, xp.zeros_like(active), root)
        return whole._flattened(values < _ROUNDING * active.sum())

    @property
    def doubtful(self) -> Array:
        return (abs(self.values) < _DOUBTFUL).any()

    @property
    def curves_down(self) -> Array:
        """Whether there is negative curvature that is more than noise in the parameters' units."""
        squared_lengths = self.scale**2 @ self.vectors**2
        return ((self.values < -_DOUBTFUL) & (self.values < -1e-3 * squared_lengths)).any()

    def confirmed_by(self, earlier: "Covariance") -> "Covariance":
        """Count as flat the small eigenvalues that one Newton step changed.

        Real curvature stays as it was. On a ridge, or on the way to an asymptote, what looks
        like curvature is in proportion to the gradient, and shrinks with it.
        """
        changed = abs(self.values - earlier.values) > 0.1 * abs(self.values)
        return self._flattened(changed & (self.values < _DOUBTFUL))

    def following(self, hessian: Array) -> "Covariance":
        """Return the same covariance, with the derivatives that it gets from its Hessian.

        Eigenvectors have no derivative where eigenvalues coincide. But if H moves from H₀, the
        covariance becomes R (I + Rᵀ (H − H₀) R)⁻¹ Rᵀ, which is smooth.
        """
        change = _within(self.active, hessian - lax.stop_gradient(hessian))
        whitened = jnp.eye(len(hessian)) + self.root.T @ change @ self.root
        return self._replace(root=self.root @ inverse_root(whitened).T)

    def newton_step(self, gradient: Array) -> Array:
        gradient = namespace(gradient, self.active).where(self.active, gradient, 0)
        return -(self.root @ (gradient @ self.root))

    def along_flat(self, heading: Array) -> Array:
        """Return the part of `heading` in the flat directions, with a largest element of 1."""
        xp = namespace(heading, self.flat)
        basis = self.scale[:, None] * self.vectors * self.flat[None]
        basis = basis / xp.where(self.flat, xp.linalg.norm(basis, axis=0), 1)[None]
        values, vectors = _decomposed(basis.T @ basis, self.flat)
        inverse = 1 / xp.where(values > _ROUNDING, values, xp.inf)
        step = basis @ (vectors @ (inverse * (heading @ basis @ vectors)))
        return step / abs(step).max(initial=1e-9)

    def unidentified(self) -> Array:
        """Return the slots that take part in a flat direction."""
        return self.active & (self.vectors**2 @ (1.0 * self.flat) > _LOADING**2)

    def propagate(self, slopes: Array, variance: Array) -> tuple[Array, Array]:
        """Add each column's J Cov Jᵀ to `variance`, and find those with a flat direction in J."""
        xp = namespace(slopes, self.active)
        slopes = xp.where(self.active[:, None], slopes, 0)

        def drifting() -> Array:
            scaled = self.scale[:, None] * slopes
            along_flat = (((self.vectors * self.flat[None]).T @ scaled) ** 2).sum(0)
            return along_flat > _LOADING**2 * ((scaled**2).sum(0) + variance)

        unknown = branch(self.flat.any(), drifting, lambda: xp.zeros(variance.shape, bool))
        return variance + ((self.root.T @ slopes) ** 2).sum(0), unknown

    def matrix(self) -> np.ndarray:
        """Return the covariance of all slots, with NaN for the inactive and the unidentified."""
        known = self.active & ~self.unidentified()
        return np.where(known[:, None] & known, self.root @ self.root.T, np.nan)

    def draw(self, noise: np.random.Generator, count: int) -> np.ndarray:
        """Return normal deviations from the optimum as rows, with none along a flat direction."""
        root = self.root[:, self.root.any(0)]
        return noise.normal(size=(count, root.shape[1])) @ root.T

    def _flattened(self, directions: Array) -> "Covariance":
        flat = self.flat | directions
        return self._replace(flat=flat, root=namespace(flat).where(flat[None], 0, self.root))


def _within(slots: Array, matrix: Array) -> Array:
    return namespace(slots, matrix).where(slots[:, None] & slots[None], matrix, 0)


def _decomposed(matrix: Array, inside: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of a block, with a value of 1 for each row outside it."""
    if is_traced(matrix) and matrix.size:
        return eigh(matrix + jnp.diag(1.0 - inside))
    count = np.sum(inside) if matrix.size else 0
    values = np.ones(len(matrix))
    vectors = np.zeros(matrix.shape)
    if count:
        values[:count], vectors[inside, :count] = np.linalg.eigh(matrix[np.ix_(inside, inside)])
    return values, vectors
