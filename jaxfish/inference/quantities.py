"""What a reported array means: its name in words, its axes and its range."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxfish.inference.parameters import Shape

_Z_95 = 1.959963984540054


@dataclasses.dataclass(frozen=True)
class Quantity:
    label: str
    axes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # name: labels
    scale: Literal["linear", "log", "logit"] = "linear"  # where its interval is symmetric
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    observed: np.ndarray | None = None  # the data that it predicts; NaN where there are none
    target: float | None = None  # a reference level to draw beside it
    at_limit: Mapping[str, str] = dataclasses.field(default_factory=dict)  # advice, by side

    @classmethod
    def numbered(cls, label: str, shape: Shape, **details: Any) -> "Quantity":
        """A quantity whose elements are known only by position."""
        names = ["index"] if len(shape) == 1 else [f"index_{i}" for i in range(len(shape))]
        return cls(label, dict(zip(names, map(np.arange, shape), strict=True)), **details)

    @property
    def shape(self) -> Shape:
        return tuple(len(labels) for labels in self.axes.values())

    def element(self, index: tuple[int, ...]) -> str:
        """The labels of one element, such as `2005` or `3, 1`."""
        labels = zip(self.axes.values(), index, strict=True)
        return ", ".join(str(axis[position]) for axis, position in labels)

    def interval(self, estimate: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The 95% Wald interval, carried to `scale` by the delta method and back."""
        lower, upper = (self._shift(estimate, sign * _Z_95 * se) for sign in (-1, 1))
        return np.clip(lower, *self.bounds), np.clip(upper, *self.bounds)

    def _shift(self, estimate: np.ndarray, change: np.ndarray) -> np.ndarray:
        if self.scale == "linear":
            return estimate + change
        top = np.inf if self.scale == "log" else 1
        with np.errstate(all="ignore"):
            slope = estimate * (1 - estimate / top)
            shifted = from_scale(self.scale, to_scale(self.scale, estimate, np) + change / slope)
        return np.where(slope > 0, shifted, np.clip(estimate + change, 0, top))


def to_scale(scale: str, value: Any, xp: Any = jnp) -> Any:
    if scale == "linear":
        return value
    return xp.log(value) if scale == "log" else xp.log(value) - xp.log1p(-value)


def from_scale(scale: str, position: Any) -> Any:
    if scale == "linear":
        return position
    with np.errstate(over="ignore"):
        return np.exp(position) if scale == "log" else 1 / (1 + np.exp(-position))
