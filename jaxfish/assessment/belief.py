"""What is known of a series: each year's normal distribution, on a scale where errors are even."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from jaxfish.inference.model.quantities import from_scale, to_scale


class Scale(NamedTuple):
    to: Callable[[Any], Any]
    back: Callable[[Any], Any]
    slope: Callable[[Any], Any]  # of `back`, given the value that it leads to


def logit(share: Any) -> Any:
    return to_scale("logit", share, np)


def expit(position: Any) -> Any:
    return from_scale("logit", position)


SCALES = {
    "spr": Scale(logit, expit, lambda spr: spr * (1 - spr)),
    # On real stocks, errors in its logarithm grow as the stock shrinks; in its root they do not.
    "depletion": Scale(np.sqrt, lambda root: np.maximum(root, 0) ** 2, lambda x: 2 * np.sqrt(x)),
}
_TINY = 1e-12


class Belief(NamedTuple):
    name: str
    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, name: str, estimate: np.ndarray, se: np.ndarray) -> Self:
        """By the delta method."""
        estimate = np.clip(estimate, _TINY, 1 - _TINY if name == "spr" else np.inf)
        return cls(name, SCALES[name].to(estimate), se / SCALES[name].slope(estimate))

    @property
    def median(self) -> np.ndarray:
        return SCALES[self.name].back(self.centre)

    @property
    def se(self) -> np.ndarray:
        return self.spread * SCALES[self.name].slope(self.median)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        back, reach = SCALES[self.name].back, NormalDist().inv_cdf((1 + level) / 2) * self.spread
        return back(self.centre - reach), back(self.centre + reach)

    def below(self, value: float) -> np.ndarray:
        """The probability of being below `value`."""
        if value == 0:
            return np.zeros_like(self.centre)
        with np.errstate(divide="ignore"):
            position = SCALES[self.name].to(min(value, 1.0) if self.name == "spr" else value)
        scores = (position - self.centre) / np.maximum(self.spread, _TINY)
        return np.array([NormalDist().cdf(score) for score in scores])
