"""The fleet, sex and season that a row or a column belongs to."""

import calendar
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxfish.data import cells

T = TypeVar("T")

SEXES = {
    "female": {"f", "female", "females", "h", "hembra", "hembras", "femelle", "femelles"}
    | {"femea", "femeas"},
    "male": {"m", "male", "males", "macho", "machos"},
}
UNSEXED = ("unsexed", "indeterminate", "indet", "unknown")
_MONTHS = (
    *("jan ene", "feb fev", "mar", "apr abr avr", "may mai", "jun juin"),
    *("jul juil", "aug ago aou", "sep set", "oct out", "nov", "dec dic dez"),
)
_WHOLE_MONTHS = {"sept", *(name.lower() for name in calendar.month_name[1:])}
SEASONS_A_YEAR = {"month": 12, "quarter": 4, "season": 1}  # at least
GROUPS = ("fleet", "sex", *SEASONS_A_YEAR)


def text_of(cell: str | float) -> str:
    """A workbook stores the fleet `1` as the number 1.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def sex_named(cell: str | float) -> str:
    word = " ".join(cells.words(cell))
    if cells.is_missing(cell):
        return "unsexed"
    return next((sex for sex, names in SEXES.items() if word in names), text_of(cell))


def fleet_named(cell: str | float) -> str:
    return "unnamed" if cell == "" else text_of(cell)


def season_numbered(cell: str | float) -> int:
    """From 1, for `3`, `Q3` or `March`; 0 if it is none of these."""
    whole = re.sub(r"^(\d\d?)[.,]\d+$", r"\1", text_of(cell))  # 7.5 is the middle of July
    *_, word = ["", *cells.words(whole)]
    if word.isdecimal():
        return int(word) if int(word) <= 12 else 0
    months = (i + 1 for i, starts in enumerate(_MONTHS) if word.startswith(tuple(starts.split())))
    return next(months, 0)


def is_month(cell: str | float) -> bool:
    """Return whether a cell is a month's short name, or its whole name in English."""
    word = " ".join(cells.words(cell))
    return word in " ".join(_MONTHS).split() or word in _WHOLE_MONTHS


def coded(values: np.ndarray, name: Callable[..., T]) -> tuple[np.ndarray, list[T]]:
    """Each value's place in the list of names, whatever its letter case or final point."""
    codes, distinct = pd.factorize(values)
    names = np.array([name(cell) for cell in distinct], object)
    places, _ = pd.factorize(np.array([str(each).casefold().rstrip(".") for each in names], object))
    return places[codes], list(names[np.unique(places, return_index=True)[1]])
