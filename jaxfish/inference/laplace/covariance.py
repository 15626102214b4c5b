"""The fixed effects' covariance, with flat directions kept in plain sight."""

import dataclasses

import numpy as np

_ROUNDING = 1e-13  # an eigenvalue that rounding alone could give
_DOUBTFUL = 1e-5  # below this, an eigenvalue may reflect only how near the optimum we stopped
_LOADING = 1e-5  # the share of a quantity's gradient along a flat direction that counts


@dataclasses.dataclass(frozen=True)
class Covariance:
    """The outer Hessian over the active slots, scaled to a unit diagonal and decomposed.

    The scaling makes every judgement here independent of the parameters' units.
    """

    active: np.ndarray
    scale: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    flat: np.ndarray  # the directions without usable curvature

    @classmethod
    def of(cls, hessian: np.ndarray, active: np.ndarray, inert: np.ndarray) -> "Covariance":
        """`inert` slots are known to change nothing, whatever noise their rows hold."""
        matrix = np.where(inert[:, None] | inert, 0, hessian)[np.ix_(active, active)]
        if not np.isfinite(matrix).all():
            matrix = np.zeros_like(matrix)
        diagonal = np.abs(np.diagonal(matrix))
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
        return cls(active, scale, values, vectors, values < _ROUNDING * len(values))

    @property
    def doubtful(self) -> bool:
        return bool((np.abs(self.values) < _DOUBTFUL).any())

    @property
    def curves_down(self) -> bool:
        """Whether there is negative curvature that is more than noise in the parameters' units."""
        lengths = np.linalg.norm(self.scale[:, None] * self.vectors, axis=0)
        return bool(((self.values < -_DOUBTFUL) & (self.values < -1e-3 * lengths**2)).any())

    def confirmed_by(self, earlier: "Covariance") -> "Covariance":
        """Count as flat the small eigenvalues that one Newton step changed.

        Real curvature stays as it was. On a ridge, or on the way to an asymptote, what looks
        like curvature is in proportion to the gradient, and shrinks with it.
        """
        changed = np.abs(self.values - earlier.values) > 0.1 * np.abs(self.values)
        return dataclasses.replace(self, flat=self.flat | (changed & (self.values < _DOUBTFUL)))

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        step = np.zeros_like(gradient)
        root = self._root()
        step[self.active] = -root @ (gradient[self.active] @ root)
        return step

    def along_flat(self, heading: np.ndarray) -> np.ndarray:
        """The part of `heading` that lies in the flat directions, with a largest element of 1."""
        basis, step = self.scale[:, None] * self.vectors[:, self.flat], np.zeros_like(heading)
        step[self.active] = basis @ np.linalg.lstsq(basis, heading[self.active])[0]
        return step / max(np.abs(step).max(initial=0), 1e-9)

    def unidentified(self) -> np.ndarray:
        """The slots that take part in a flat direction."""
        slots = np.zeros_like(self.active)
        slots[self.active] = np.linalg.norm(self.vectors[:, self.flat], axis=1) > _LOADING
        return slots

    def propagate(self, slopes: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """`variance` plus each column's J Cov Jᵀ; NaN if it changes along a flat direction."""
        slopes = slopes[self.active]
        with np.errstate(invalid="ignore", over="ignore"):
            squares = ((self.scale[:, None] * self.vectors).T @ slopes) ** 2
            unknown = squares[self.flat].sum(0) > _LOADING**2 * (squares.sum(0) + variance)
            total = variance + (squares[~self.flat] / self.values[~self.flat, None]).sum(0)
        return np.where(unknown, np.nan, total)

    def matrix(self) -> np.ndarray:
        """Over all slots: NaN for those that are inactive or unidentified."""
        full = np.full((self.active.size, self.active.size), np.nan)
        root = self._root()
        full[np.ix_(self.active, self.active)] = root @ root.T
        unidentified = self.unidentified()
        return np.where(unidentified[:, None] | unidentified, np.nan, full)

    def draw(self, noise: np.random.Generator, count: int) -> np.ndarray:
        """Normal deviations from the optimum, as rows; with none along a flat direction."""
        root, rows = self._root(), np.zeros((count, self.active.size))
        rows[:, self.active] = noise.normal(size=(count, root.shape[1])) @ root.T
        return rows

    def _root(self) -> np.ndarray:
        return self.scale[:, None] * self.vectors[:, ~self.flat] / np.sqrt(self.values[~self.flat])
