"""A sparse Hessian factorised by the multifrontal method (Duff and Reid 1983).

Nested dissection cuts the effects into a binary tree. Each node is a dense front: its own effects,
the pivots, and then those further up that they are linked to, its boundary.

    F = | F₁₁  F₂₁ᵀ |     Eliminating the pivots leaves F₂₂ − F₂₁ F₁₁⁻¹ F₂₁ᵀ,
        | F₂₁  F₂₂  |     which is added into the parent's front.

The fronts of one depth are padded to one shape, so each level is a few batched matrix products.
Takahashi's recursion runs back down the tree, and gives H⁻¹ within every front.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.inference.hessian.linalg import inverse_root, log_determinant_from
from jaxfish.inference.hessian.structure import Coloured, Columns

Fronts = Float[Array, "front row column"]


class Level(eqx.Module):
    """Front i's children are 2i and 2i + 1. Every boundary ends in padding, which holds zeros."""

    pivots: Int[Array, "front pivot"]  # one past the last effect for padding
    in_parent: Int[Array, "front boundary"]  # each row's place in the parent's front
    in_child: Int[Array, "child row"]  # each row's place in the child's boundary
    entries: Int[Array, " own"]  # those in the pivots' columns; one past the last for padding's 1
    places: Int[Array, " own"]  # where they lie in those columns, laid end to end

    def columns(self, entries: Array) -> Fronts:
        """The pivots' columns of the matrix itself; below the diagonal only."""
        (fronts, pivots), boundary = self.pivots.shape, self.in_parent.shape[1]
        flat = jnp.zeros(fronts * (pivots + boundary) * pivots)
        flat = flat.at[self.places].set(entries[self.entries], unique_indices=True)
        return flat.reshape(fronts, pivots + boundary, pivots)

    def inherited(self, updates: Fronts | None, rows: slice, columns: slice | None) -> Array | int:
        """The sum of what each front's children leave to these rows and columns of it."""
        if updates is None:
            return 0
        taken = _take(
            updates, self.in_child[:, rows], self.in_child[:, columns] if columns else None
        )
        return taken[0::2] + taken[1::2]

    def handed_down(self, parents: Fronts, square: bool = False) -> Fronts:
        """The rows of each parent's front, and the columns if `square`, in a child's boundary."""
        if len(parents) == len(self.in_parent):  # the root
            return parents
        rows = self.in_parent.reshape(len(parents), 2, -1)
        taken = jax.vmap(_take, (None, 1, 1), 1)(parents, rows, rows if square else None)
        return lax.collapse(taken, 0, 2)


class Multifrontal(Coloured):
    """`dissection` works the indices out."""

    levels: tuple[Level, ...]  # from the leaves to the root
    position: Int[Array, " random"]  # among all the levels' pivots
    entry_position: Int[Array, " entry"]  # among all the levels' entries

    def factor(self, entries: Array) -> "FrontalFactor":
        entries, updates, roots, multipliers = jnp.append(entries, 1.0), None, [], []
        # Where the indices are constants, XLA would otherwise expand them as it compiles.
        structure = lax.optimization_barrier(self)
        for level in structure.levels:
            count = level.pivots.shape[1]
            own, rest = slice(count), slice(count, None)
            columns = level.columns(entries) + level.inherited(updates, slice(None), own)
            root = inverse_root(jnp.tril(columns[:, own]) + jnp.tril(columns[:, own], -1).mT)
            lower = columns[:, rest] @ root.mT
            updates = level.inherited(updates, rest, rest) - lower @ lower.mT
            roots.append(root)
            multipliers.append(lower @ root)
        return FrontalFactor(structure, roots, multipliers)


class FrontalFactor(NamedTuple):
    structure: Multifrontal
    roots: list[Fronts]  # F₁₁⁻¹ = rootᵀ root
    multipliers: list[Fronts]  # F₂₁ F₁₁⁻¹

    def log_determinant(self) -> Scalar:
        return sum(map(log_determinant_from, self.roots), jnp.zeros(()))

    def solve(self, right: Columns) -> Columns:
        updates, whitened = None, []
        for (level, root, multiplier), own in zip(self._steps(), self._split(right), strict=True):
            count = own.shape[1]
            own += level.inherited(updates, slice(count), None)
            updates = level.inherited(updates, slice(count, None), None) - multiplier @ own
            whitened.append(root @ own)
        return self._back_substitute(whitened)

    def correlate(self, noise: Columns) -> Columns:
        return self._back_substitute(self._split(noise))

    def inverse_entries(self) -> Array:
        inverse, found = jnp.zeros((1, 1, 1)), []
        for level, root, multiplier in reversed(self._steps()):
            outer = level.handed_down(inverse, square=True)
            below = -outer @ multiplier
            columns = jnp.concatenate([root.mT @ root - multiplier.mT @ below, below], 1)
            inverse = jnp.concatenate([columns, jnp.concatenate([below.mT, outer], 1)], 2)
            found.append(columns.ravel()[level.places])
        entries = jnp.concatenate(found[::-1])[self.structure.entry_position]
        return entries.at[len(self.structure.colour) :].multiply(2)  # each stands for two

    def _steps(self) -> list[tuple[Level, Fronts, Fronts]]:
        return list(zip(self.structure.levels, self.roots, self.multipliers, strict=True))

    def _split(self, columns: Columns) -> list[Fronts]:
        padded = jnp.pad(columns, ((0, 1), (0, 0)))
        return [padded[level.pivots] for level in self.structure.levels]

    def _back_substitute(self, whitened: list[Fronts]) -> Columns:
        front, found = jnp.zeros((1, 1, whitened[0].shape[2])), []
        for (level, root, multiplier), own in zip(self._steps()[::-1], whitened[::-1], strict=True):
            outer = level.handed_down(front)
            own = root.mT @ own - multiplier.mT @ outer
            front = jnp.concatenate([own, outer], 1)
            found.append(lax.collapse(own, 0, 2))
        return jnp.concatenate(found[::-1])[self.structure.position]


@jax.vmap
def _take(matrix: Array, rows: Array, columns: Array | None) -> Array:
    taken = matrix.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if columns is None:
        return taken
    return taken.at[:, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
