"""A sparse Hessian as a block-tridiagonal band with a dense border.

    H = | A   C |     A has diagonal blocks D_k, and E_k below them.
        | Cᵀ  G |

One `scan` factorises A, the Schur complement G − CᵀA⁻¹C takes care of the border, and Takahashi's
recursion gives H⁻¹ wherever H has an entry. It all batches, and needs no host callback.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, Scalar

from jaxfish.inference.hessian.linalg import Matrix, inverse_root, log_determinant_from
from jaxfish.inference.hessian.structure import Coloured, Columns

Blocks = Float[Array, "block width width"]
Strip = Float[Array, "block width column"]


class BorderedBand(Coloured):
    """`planning` works the indices out."""

    order: Int[Array, " padded"]  # the effect at each position; one past the last for padding
    position: Int[Array, " random"]
    # The entry at each place. Two past the last stand for 0, and for padding's diagonal 1.
    diagonal: Int[Array, "block width width"]
    below: Int[Array, "block width width"]
    side: Int[Array, "block width border"]
    corner: Int[Array, "border border"]
    place: Int[Array, " entry"]  # one place for each entry, in those four laid end to end

    def factor(self, entries: Array) -> "BandFactor":
        entries = jnp.concatenate([entries, jnp.array([0.0, 1.0])])

        def eliminate(fill: Matrix, blocks: tuple[Matrix, Matrix]) -> tuple[Matrix, PyTree]:
            root = inverse_root(blocks[0] - fill)
            lower = blocks[1] @ root.T
            return lower @ lower.T, (root, lower @ root)

        blocks = entries[self.diagonal], entries[self.below]
        band = _Band(*lax.scan(eliminate, jnp.zeros(self.diagonal.shape[1:]), blocks)[1])
        side = entries[self.side]
        coupling = band.solve(side)
        schur = entries[self.corner] - jnp.einsum("kwi,kwj->ij", side, coupling)
        return BandFactor(self, band, coupling, inverse_root(schur))


class _Band(NamedTuple):
    """A = L S Lᵀ, with unit blocks on L's diagonal."""

    roots: Blocks  # S_k⁻¹ = rootᵀ root
    multipliers: Blocks  # L's blocks below the diagonal

    def solve(self, right: Strip) -> Strip:
        def forward(taken: Array, block: tuple[Matrix, Array]) -> tuple[Array, Array]:
            remainder = block[1] - taken
            return block[0] @ remainder, remainder

        if right.size == 0:
            return right
        reduced = lax.scan(forward, jnp.zeros_like(right[0]), (self.multipliers, right))[1]
        return self.correlate(self.roots @ reduced)

    def correlate(self, noise: Strip) -> Strip:
        def backward(after: Array, block: tuple[Matrix, Array]) -> tuple[Array, Array]:
            result = block[1] - (after.T @ block[0]).T  # XLA would copy a transposed block
            return result, result

        blocks = self.multipliers, (noise.mT @ self.roots).mT
        return lax.scan(backward, jnp.zeros_like(noise[0]), blocks, reverse=True)[1]

    def inverse(self) -> tuple[Blocks, Blocks]:
        """The blocks of A⁻¹ on the diagonal and below it."""

        def takahashi(after: Matrix, block: tuple[Matrix, Matrix]) -> tuple[Matrix, PyTree]:
            root, multiplier = block
            below = -after @ multiplier
            diagonal = root.T @ root - multiplier.T @ below
            return diagonal, (diagonal, below)

        blocks = self.roots, self.multipliers
        return lax.scan(takahashi, jnp.zeros_like(self.roots[0]), blocks, reverse=True)[1]


class BandFactor(NamedTuple):
    structure: BorderedBand
    band: _Band
    coupling: Strip  # A⁻¹C
    root: Matrix  # of the Schur complement

    def log_determinant(self) -> Scalar:
        return log_determinant_from(self.band.roots) + log_determinant_from(self.root)

    def solve(self, right: Columns) -> Columns:
        inside, border = self._split(right)
        border = border - jnp.einsum("kwi,kwc->ic", self.coupling, inside)
        return self._join(self.band.solve(inside), self.root.T @ (self.root @ border))

    def correlate(self, noise: Columns) -> Columns:
        inside, border = self._split(noise)
        return self._join(self.band.correlate(inside), self.root.T @ border)

    def inverse_entries(self) -> Array:
        diagonal, below = self.band.inverse()
        corner = self.root.T @ self.root
        side = -self.coupling @ corner
        diagonal -= side @ self.coupling.mT
        below -= jnp.roll(side, -1, 0) @ self.coupling.mT
        places = jnp.concatenate([part.ravel() for part in (diagonal, below, side, corner)])
        entries = places[self.structure.place]
        return entries.at[len(self.structure.colour) :].multiply(2)  # each stands for two

    def _split(self, columns: Columns) -> tuple[Strip, Array]:
        ordered = jnp.pad(columns, ((0, 1), (0, 0)))[self.structure.order]
        blocks, width, _ = self.coupling.shape
        return ordered[: blocks * width].reshape(blocks, width, columns.shape[1]), ordered[
            blocks * width :
        ]

    def _join(self, inside: Strip, border: Array) -> Columns:
        inside = inside - self.coupling @ border
        return jnp.concatenate([lax.collapse(inside, 0, 2), border])[self.structure.position]
