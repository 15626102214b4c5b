"""Years and months, however they are written."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.groups import season_numbered, text_of

_YEAR = r"((?:1[6-9]|20)\d\d)"
_FISHING_YEAR = re.compile(rf"{_YEAR} ?[-–/_] ?(\d\d|\d{{4}})")
_YEAR_FIRST = re.compile(rf"{_YEAR}(?:[-/. ](\d\d?)[-/. ](\d\d?)|(\d\d)(\d\d)|[-/](\d\d))(?:\D.*)?")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/. ](\d\d?)[-/. ]{_YEAR}(?:\D.*)?")
_ANY_YEAR = re.compile(rf"^{_YEAR}(?:\D|$)|\D{_YEAR}(?:\D|$)")
_SHAPE = re.compile(r"\d+[-/. ]\w+[-/. ]\d+.*")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_SERIALS = (25_569, 73_051)  # 1970 to 2099; a lower number may be R's count of days since 1970


class Dates(NamedTuple):
    years: np.ndarray  # NaN where there is none
    months: np.ndarray | None  # None unless every date shows its month
    remarks: list[str]


class _Date(NamedTuple):
    year: float
    month_if_day_first: int = 0
    month_if_month_first: int = 0
    new_year: bool = False


def read_dates(values: np.ndarray) -> Dates:
    """Whether the day or the month comes first is settled by the whole column, or not at all."""
    codes, distinct = pd.factorize(values)
    years, *orders, new_year = np.array([_date(text_of(cell)) for cell in distinct], float).T
    possible = [months for months in orders if ((months >= 1) & (months <= 12)).all()]
    remarks = ["numbers as Excel's serial dates"] if any(map(_is_serial, distinct)) else []
    if possible and (possible[0] != possible[-1]).any():
        remarks.append("only the year of each date, as day and month could be either way round")
    elif possible and not new_year.all():  # 1 January often stands for the whole year
        return Dates(years[codes], possible[0].astype(int)[codes], remarks)
    return Dates(years[codes], None, remarks)


def is_date(cell: str | float) -> bool:
    """A whole date, which nothing else could be taken for."""
    worded = isinstance(cell, str) and bool(_SHAPE.fullmatch(cell)) and not cells.readings(cell)
    return worded and _date(str(cell)).year > 0


def head_samples(header: np.ndarray) -> bool:
    """Whether a wide table's headings are dates, or months such as `2018-03`."""
    months = all(re.fullmatch(rf"{_YEAR}[-/](0\d|1[012])", str(cell)) for cell in header)
    return (
        any(map(is_date, header))
        or all(map(_is_serial, header))
        or (months and not are_years(header))
    )


def may_be_date(cell: str | float) -> bool:
    text = text_of(cell)
    return _date(text).year > 0 or bool(_SHAPE.fullmatch(text))


def first_year_of(cell: str | float) -> str | float:
    """`2018` for the fishing year `2018/19`, or for `[2018]`. Any other cell stays as it is."""
    if not isinstance(cell, str):
        return cell
    if found := _FISHING_YEAR.fullmatch(cell):
        return found[1] if str(int(found[1]) + 1).endswith(found[2]) else cell
    return cell[1:-1] if re.fullmatch(rf"\[{_YEAR}\]", cell) else cell.rstrip(cells.FOOTNOTE_MARKS)


def are_years(values: np.ndarray) -> bool:
    """Whether all are calendar years."""
    return all(re.fullmatch(r"(19|20)\d\d([.,]0*)?", str(first_year_of(x))) for x in values)


def with_centuries(years: np.ndarray) -> np.ndarray | None:
    """For years such as 98, 99, 00 and 01. Years that are merely numbered leave no such gap."""
    distinct = np.unique(years)
    if len(distinct) < 2 or distinct[-1] > 99 or distinct[-1] < 80 or distinct[0] > 15:
        return None
    gaps = np.diff(distinct)
    if gaps.max() <= 100 + distinct[0] - distinct[-1] or gaps.max() < 20:
        return None
    return years + np.where(years > distinct[gaps.argmax()], 1900, 2000)


def _is_serial(cell: str | float) -> bool:
    found = re.fullmatch(r"(\d{5})(?:[.,]\d*)?", text_of(cell))
    return found is not None and _SERIALS[0] <= int(found[1]) < _SERIALS[1]


def _date(text: str) -> _Date:
    if _is_serial(text):
        date = _EXCEL_EPOCH + datetime.timedelta(int(text[:5]))
        return _Date(date.year, date.month, date.month, date.month == date.day == 1)
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = [*(int(part) for part in found.groups() if part), 0][:3]
        return _Date(year, month, month, month == day == 1)
    if found := _YEAR_LAST.fullmatch(text):
        first, second, year = map(int, found.groups())
        return _Date(year, second, first, first == second == 1)
    if not (found := _ANY_YEAR.search(text)):
        return _Date(np.nan)
    month = max((season_numbered(x) for x in cells.words(text) if x.isalpha()), default=0)
    return _Date(int(found[1] or found[2]), month, month)
