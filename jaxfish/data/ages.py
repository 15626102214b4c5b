"""Age samples."""

import dataclasses
import math

import numpy as np

from jaxfish.data.account import Account


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ages:
    """Numbers of aged fish, as `read_ages` returns them. Each fish is in one of the two arrays.

    Attributes:
        years: those that have a row, in order.
        ages: whole years, from the youngest class to the oldest, with none skipped.
        tallies: the fish whose length is not given, by fleet, sex, year and age.
        at_length: those whose length is, by fleet, sex, year, bin and age. There may be no bins.
        midpoints, bin_width: of those bins, with none skipped.
        ends: the midpoints of length classes such as `<10` and `60+`, which hold all fish beyond.
        holds_younger: whether the youngest class is one such as `<2`.
        accounts: for each file, what became of its columns and rows.
    """

    years: np.ndarray
    ages: np.ndarray
    tallies: np.ndarray
    at_length: np.ndarray
    midpoints: np.ndarray
    bin_width: float
    fleets: tuple[str, ...] = ("",)
    sexes: tuple[str, ...] = ("",)
    ends: tuple[float, float] = (-math.inf, math.inf)
    holds_younger: bool = False
    layout: str = ""
    notes: tuple[str, ...] = ()
    accounts: tuple[Account, ...] = dataclasses.field(default=(), compare=False)
