"""Where each part of a `StockData` lies in a model's arrays, so that new values can go there."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxfish.data.lengths import Lengths
from jaxfish.data.stock import StockData
from jaxfish.inference.backends import Array, namespace, totals
from jaxfish.inference.model.parameters import Shape, pad
from jaxfish.inference.trees import leaves_of, with_leaves

Part = Lengths | pd.Series | pd.DataFrame

NOWHERE = -1


class Slots(eqx.Module):
    """The element of one of a model's arrays to which each observation is added."""

    leaf: str = eqx.field(static=True)
    logged: bool = eqx.field(static=True)  # whether the array holds logarithms
    binned: bool = eqx.field(static=True)  # whether the observations' last axis is of bins
    slots: Array  # flat indices, in the shape of the observations; −1 for one that is not used
    present: Array  # which observations, or which whole samples, are above 0

    @property
    def shape(self) -> Shape:
        return tuple(self.slots.shape)

    def place(self, arrays: PyTree, values: Array) -> PyTree:
        """Return the model's arrays with these observations."""
        xp = namespace(self, values)
        old = leaves_of(arrays)[self.leaf]
        used = self.slots != NOWHERE
        targets = xp.where(used, self.slots, 0)
        new = totals(xp.where(used, values, 0), targets, old.size).reshape(old.shape)
        covered = totals(1.0 * used, targets, old.size).reshape(old.shape) > 0
        if self.logged:
            new = xp.log(xp.where(covered, new, 1))
        return with_leaves(arrays, {self.leaf: namespace(old, new).where(covered, new, old)})

    def read(self, arrays: PyTree, usual: Array) -> Array:
        """Return the observations that the model's arrays hold, and `usual` for any others."""
        leaf = leaves_of(arrays)[self.leaf]
        xp = namespace(leaf)
        values = leaf.ravel()[self.slots]
        return xp.where(self.slots == NOWHERE, usual, xp.exp(values) if self.logged else values)

    def allows(self, values: Array) -> Array:
        """Return whether these values have the gaps that the model was planned for."""
        present = (values > 0).any(-1) if self.binned else values > 0
        return (present == self.present).all() & ~(values < 0).any()

    def widened(self, bins: int) -> "Slots":
        """Return the slots for samples that are padded to so many bins."""
        slots = pad(self.slots, (*self.slots.shape[:-1], bins), NOWHERE)
        return Slots(self.leaf, self.logged, self.binned, slots, self.present)


class SlotsWithGaps(Slots):
    """The observations may have any sign, and one that is missing is NaN."""

    def allows(self, values: Array) -> Array:
        return (namespace(values).isnan(values) != self.present).all()


class AnyPlacement(Protocol):
    """How one part of a stock's data reaches the array of a model that holds it."""

    @property
    def leaf(self) -> str: ...

    def part_of(self, data: StockData, name: str) -> Any:
        """Return the part that has this name."""

    def forms(self, given: Any, arrays: PyTree) -> list[tuple[np.ndarray, Slots]]:
        """Return the given values in each shape that may replace them, with the slots for it."""

    def as_pooled(self, given: Any, arrays: PyTree) -> "AnyPlacement":
        """Return the placement for a part that is already pooled as the model pools it."""


class Placement(NamedTuple):
    """The labels of the array that holds one part: any sources, then years, then any bins."""

    leaf: str
    years: np.ndarray
    midpoints: np.ndarray = np.zeros(0)
    sources: Sequence[str] = ()  # of a series with several rows
    logged: bool = False
    kept: Array = True  # the elements of the array that take their observations
    # By fleet, sex and season of the lengths as given, the flat index into the array's leading
    # axes, or −1 for fish that are left out.
    samples: Array = 0

    @classmethod
    def of_lengths(cls, lengths: Lengths, kept: Array = True, samples: Array = 0) -> "Placement":
        return cls("counts", lengths.years, lengths.midpoints, kept=kept, samples=samples)

    def part_of(self, data: StockData, name: str) -> Any:
        return getattr(data, name)

    def as_pooled(self, given: Part, arrays: PyTree) -> "Placement":
        if not isinstance(given, Lengths):
            return self
        samples = np.arange(np.prod(given.tallies.shape[:3])).reshape(given.tallies.shape[:3])
        held = np.prod(leaves_of(arrays)[self.leaf].shape[:-2])
        return self._replace(samples=np.where(samples < held, samples, NOWHERE))

    def forms(self, given: Part, arrays: PyTree) -> list[tuple[np.ndarray, Slots]]:
        """Lengths may be pooled as the model pools them, or be told apart as they were given."""
        shape = leaves_of(arrays)[self.leaf].shape
        numbers = np.where(self.kept, np.arange(np.prod(shape)).reshape(shape), NOWHERE)
        if not isinstance(given, Lengths):
            return [self._form(values_of(given), self._of_series(given, numbers), False)]

        numbers = _along(numbers, -1, self.midpoints, given.midpoints)
        numbers = _along(numbers, -2, self.years, given.years).reshape(-1, *given.counts.shape)
        samples = np.broadcast_to(self.samples, given.tallies.shape[:3])
        apart = np.where((samples == NOWHERE)[..., None, None], NOWHERE, numbers[samples])
        pooled = np.array([given.tallies[samples == row].sum(0) for row in range(len(numbers))])
        as_pooled = without_lone_axes((*shape[:-2], *given.counts.shape))
        return [
            self._form(pooled.reshape(as_pooled), numbers.reshape(as_pooled), True),
            self._form(values_of(given), apart.reshape(without_lone_axes(apart.shape)), True),
        ]

    def unused(self, shape: Shape) -> Slots:
        """Return the slots for a series that the data lack, so that it has to be all 0."""
        return self._form(np.zeros(shape), np.full(shape, NOWHERE), False)[1]

    def _of_series(self, given: pd.Series | pd.DataFrame, numbers: np.ndarray) -> np.ndarray:
        table = pd.DataFrame(given)
        rows = numbers.reshape(-1, numbers.shape[-1])
        chosen = [self.sources.index(str(name)) if len(rows) > 1 else 0 for name in table]
        slots = _along(rows[chosen], -1, self.years, table.index.to_numpy())
        return np.where(values_of(given) > 0, slots.T.reshape(given.shape), NOWHERE)

    def _form(
        self, values: np.ndarray, slots: np.ndarray, binned: bool
    ) -> tuple[np.ndarray, Slots]:
        present = (values > 0).any(-1) if binned else values > 0
        return values, Slots(self.leaf, self.logged, binned, slots, present)


def values_of(part: Part) -> np.ndarray:
    """Return a part as a plain array. Lengths keep only the axes that tell samples apart."""
    if isinstance(part, Lengths):
        return np.asarray(part.tallies, float).reshape(without_lone_axes(part.tallies.shape))
    return part.to_numpy(float)


def without_lone_axes(shape: Shape) -> Shape:
    """Drop the leading axes of size 1, but never the years or the bins."""
    return (*(size for size in shape[:-2] if size > 1), *shape[-2:])


def _along(slots: np.ndarray, axis: int, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return `slots` at the `wanted` labels of an axis, and −1 at those that it lacks."""
    places = pd.Index(np.round(known, 8)).get_indexer(pd.Index(np.round(wanted, 8)))
    found = np.moveaxis(slots, axis, -1)[..., places]
    return np.moveaxis(np.where(places < 0, NOWHERE, found), -1, axis)
