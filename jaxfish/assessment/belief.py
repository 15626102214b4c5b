"""What is known of a series, year by year."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

COUNT = 500  # the draws in an assessment


def even_scores(generator: np.random.Generator) -> np.ndarray:
    """Return a standard normal score for each draw: evenly spaced quantiles in a random order.

    Even their tails then have almost no Monte Carlo error.
    """
    return generator.permutation(ndtri((np.arange(COUNT) + 0.5) / COUNT))


class Belief(Protocol):
    @property
    def median(self) -> np.ndarray: ...

    @property
    def se(self) -> np.ndarray: ...

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]: ...

    def below(self, value: float) -> np.ndarray:
        """Return the probability of being below `value`."""


class Sampled(NamedTuple):
    """A belief that is a set of draws, by draw and year."""

    draws: np.ndarray

    @property
    def median(self) -> np.ndarray:
        return np.median(self.draws, 0)

    @property
    def se(self) -> np.ndarray:
        return self.draws.std(0)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.quantile(
            self.draws, [(1 - level) / 2, (1 + level) / 2], 0, method="hazen"
        )
        return lower, upper

    def below(self, value: float) -> np.ndarray:
        """Return the inverse of those quantiles, so that chances and intervals agree exactly."""
        count = len(self.draws)
        shares = (np.arange(count) + 0.5) / count
        chances = [np.interp(value, year, shares, 0, 1) for year in np.sort(self.draws, 0).T]
        return np.where(np.isnan(self.draws).any(0), np.nan, chances)
