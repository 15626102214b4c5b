"""All the data on one stock, aligned by year."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data.lengths import Lengths, read_lengths
from jaxfish.data.series import series_of
from jaxfish.data.table import read_table
from jaxfish.errors import InputError

MAX_YEARS = 200


@dataclasses.dataclass(frozen=True, eq=False)
class StockData:
    """Lengths from `read_lengths`; catch and index as Series indexed by year. Each is optional.

    A missing value is NaN or an absent year. A catch of 0 means that there was no fishing.
    """

    lengths: Lengths | None = None
    catch: pd.Series | None = None
    index: pd.Series | None = None

    def __post_init__(self) -> None:
        if self.lengths is not None and not isinstance(self.lengths, Lengths):
            object.__setattr__(self, "lengths", read_lengths(self.lengths))
        for name in ("catch", "index"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checked(name, getattr(self, name)))
        if self.index is not None and (self.index == 0).any():
            raise InputError(
                f"The index is 0 in {self.index.idxmin()}, which a lognormal error cannot give. "
                "Leave that year empty, or enter the least value that could have been detected."
            )
        spans = self._spans()
        if spans and np.ptp(list(spans.values())) >= MAX_YEARS:
            listed = "; ".join(f"{name} {first} to {last}" for name, (first, last) in spans.items())
            raise InputError(
                f"The data span more than {MAX_YEARS} years ({listed}). Look for a mistyped "
                "year, and label every series with the same calendar years."
            )

    def __str__(self) -> str:
        lines = [] if self.lengths is None else [repr(self.lengths)]
        for name, series in (("Catch", self.catch), ("Index", self.index)):
            if series is not None:
                span = f"{series.index[0]} to {series.index[-1]}"
                lines.append(
                    f"{name} for {series.count()} of the years {span}, from {series.min():.4g} "
                    f"to {series.max():.4g}"
                )
        return "\n".join(lines)

    @property
    def years(self) -> np.ndarray:
        """From the first to the last row of any input, empty rows included."""
        ends = [year for span in self._spans().values() for year in span]
        return np.arange(min(ends), max(ends) + 1) if ends else np.zeros(0, int)

    def _spans(self) -> dict[str, tuple[int, int]]:
        years = {
            "lengths": None if self.lengths is None else self.lengths.years,
            "catch": None if self.catch is None else self.catch.index,
            "index": None if self.index is None else self.index.index,
        }
        return {name: (int(y[0]), int(y[-1])) for name, y in years.items() if y is not None}


def _checked(name: str, series: Any) -> pd.Series:
    """A sorted copy, after the checks that a file gets."""
    if isinstance(series, str | os.PathLike | pd.DataFrame):
        return series_of(read_table(series), None, name)
    if isinstance(series, Mapping):
        series = pd.Series(series)
    if not isinstance(series, pd.Series):
        raise InputError(
            f"{name} is a {type(series).__name__}, which has no years. Give a pandas Series "
            f"indexed by year, as in pd.Series({name}, index=years)."
        )
    years = getattr(series.index, "year", series.index)
    if len(years) == 0:
        raise InputError(f"{name} is empty. Give at least one year, or leave {name} out.")
    table = read_table(pd.DataFrame({"year": years, name: series.to_numpy()}))
    return series_of(dataclasses.replace(table, name=f"The {name} series"), name)
