"""What a stock model gives the analyses, beyond what the engine needs."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from typing import NamedTuple

import numpy as np
from jaxtyping import Scalar

from jaxfish.data.lengths import Lengths
from jaxfish.inference.model.objective import Functions
from jaxfish.inference.model.problem import Problem
from jaxfish.models.common.projection import Projection
from jaxfish.models.common.series import StockSeries


@dataclasses.dataclass(frozen=True)
class StockFunctions(Functions):
    """Each takes the parameters, and the data after `setup`."""

    projection: Callable[..., Projection] | None = field(default=None, compare=False, repr=False)
    # With an F, and an S50 or None: the SPR and the yield per recruit.
    spr_and_yield: Callable[..., tuple[Scalar, Scalar]] | None = field(
        default=None, compare=False, repr=False
    )
    # With one year's parameters and its place: that year's terms, if the years stand alone.
    one_year: Callable[..., dict[str, Scalar]] | None = field(
        default=None, compare=False, repr=False
    )


class Placement(NamedTuple):
    """Where a part of a `StockData` lies in the objective: by year, and then by any bins."""

    leaf: str
    years: np.ndarray
    midpoints: np.ndarray = np.zeros(0)
    sources: Sequence[str] = ()  # of a series with several rows
    logged: bool = False
    kept: np.ndarray | bool = True  # the elements of the leaf that take their observations

    @classmethod
    def of_lengths(cls, lengths: Lengths, kept: np.ndarray | bool = True) -> "Placement":
        return cls("data.counts", lengths.years, lengths.midpoints, kept=kept)


@dataclasses.dataclass(frozen=True)
class StockProblem(Problem):
    """A model joined to a `StockData`, so one whose last years can be left out."""

    later_catch: float = math.nan  # what stands for the catch of a year that is left out
    series: StockSeries | None = None  # the catch and indices that a closed loop carries on from
    placements: Mapping[str, Placement] = field(default_factory=dict)


def as_stock(functions: Functions) -> StockFunctions:
    """Those of a general model have none of the further parts."""
    if isinstance(functions, StockFunctions):
        return functions
    return StockFunctions(functions.cache_id, functions.nll)


def series_in(problem: Problem) -> StockSeries | None:
    return problem.series if isinstance(problem, StockProblem) else None
