"""A header and a body, which remember where each cell came from."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.groups import text_of
from jaxfish.errors import InputError, require_list, suggestion

MAX_YEARS = 200
_YEAR_IN_DATE = re.compile(r"^((?:19|20)\d\d)(?:\D|\d{4}(?:\.0)?$|$)|\D((?:19|20)\d\d)(?:\D|$)")


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    header: np.ndarray | None
    body: np.ndarray  # tidied cells
    rows: np.ndarray  # each body row's number in the source
    delimiter: str | None
    named: Mapping[str, int] = dataclasses.field(default_factory=dict)  # columns, by role
    selected: frozenset[int] = frozenset()  # the columns by which rows were chosen

    def error(self, message: str, row: int | None = None) -> InputError:
        """`row` counts within the body."""
        place = self.name if row is None else f"{self.name}, row {self.rows[row]}"
        return InputError(f"{place}: {message}")

    def role(self, column: int) -> str | None:
        """What the user says that a column holds, or else what its heading says."""
        usual = None if self.header is None else cells.role(self.header[column])
        given = (role for role, named in self.named.items() if named == column)
        return next(given, None if usual in self.named else usual)

    def columns(self, role: str) -> list[int]:
        return [i for i in range(self.body.shape[1]) if self.role(i) == role]

    def only_column(self, role: str) -> int | None:
        found = self.columns(role)
        if len(found) > 1 and self.header is not None:
            raise self.error(
                f"the columns {', '.join(self.header[found])} could each hold the {role}. Say "
                f"which with columns={{'{role}': '{self.header[found[0]]}'}}."
            )
        return found[0] if found else None

    def column_headed(self, heading: Any) -> int:
        """By its heading, in any letter case; or else by its number, from 1."""
        headings = [] if self.header is None else [text_of(each) for each in self.header]
        for form in (str.strip, cells.words):
            if form(str(heading)) and form(str(heading)) in (forms := list(map(form, headings))):
                return forms.index(form(str(heading)))
        if type(heading) is int and 1 <= heading <= self.body.shape[1]:
            return heading - 1
        remedy = suggestion(heading, headings) if headings else "Give its number, from 1."
        raise self.error(f"there is no column '{heading}'. {remedy}")

    def keeping(self, rows: np.ndarray) -> "Table":
        return dataclasses.replace(self, body=self.body[rows], rows=self.rows[rows])

    def selecting(self, select: Mapping[str, Any]) -> "Table":
        """The rows that have one of the given values in each given column."""
        table = self
        for heading, values in select.items():
            column = [*self.columns(heading), None][0]
            column = self.column_headed(heading) if column is None else column
            codes, distinct = pd.factorize(table.body[:, column])
            found = [text_of(cell).casefold() for cell in distinct]
            wanted = [text_of(value).casefold() for value in require_list("select", values)]
            if not (keep := np.isin(found, wanted)[codes]).any():
                choices = suggestion(wanted[0], found[:20])
                raise self.error(f"no row has '{wanted[0]}' under '{heading}'. {choices}")
            table = dataclasses.replace(table.keeping(keep), selected=table.selected | {column})
        return table

    def without_header(self) -> "Table":
        assert self.header is not None
        body, rows = np.vstack([self.header, self.body]), np.append(self.rows[0] - 1, self.rows)
        return dataclasses.replace(self, header=None, body=body, rows=rows)

    def years(self) -> np.ndarray | None:
        """From the column of years or of dates, if there is one."""
        if (year := self.only_column("year")) is not None:
            return self.labels("year", self.body[:, year])
        if (date := self.only_column("date")) is None:
            return None
        # A four-digit year is plain whichever of day and month comes first.
        codes, dates = pd.factorize(self.body[:, date])
        found = [_YEAR_IN_DATE.search(str(each)) for each in dates]
        years = np.array([match[match.lastindex or 1] if match else "" for match in found], object)
        if (undated := (years == "")[codes]).any():
            row = int(np.argmax(undated))
            message = f"the date '{dates[codes[row]]}' has no four-digit year. Add a year column."
            raise self.error(message, row)
        return self.labels("year", years[codes])

    def numbers(self, what: str, values: np.ndarray, *, in_body: bool = True) -> np.ndarray:
        """Cells as numbers of 0 or more, NaN where missing. The first axis follows the body."""
        numbers = cells.plain_numbers(values.ravel(), self._decimal_mark)
        rest = np.flatnonzero(np.isnan(numbers))
        codes, distinct = pd.factorize(values.ravel()[rest])
        parsed = np.empty(len(distinct))
        for code, cell in enumerate(distinct):
            try:
                parsed[code] = self._number(what, cell)
            except InputError as error:
                row = np.unravel_index(rest[np.argmax(codes == code)], values.shape)[0]
                raise self.error(str(error), int(row) if in_body else None) from None
        numbers[rest] = parsed[codes]
        return numbers.reshape(values.shape)

    def labels(self, what: str, values: np.ndarray, *, in_body: bool = True) -> np.ndarray:
        """As `numbers`, where none may be missing, and years must be whole and near each other."""
        numbers = self.numbers(what, values, in_body=in_body)
        bad, remedy = np.isnan(numbers), f"a {what}"
        if what == "year":
            bad, remedy = bad | (numbers % 1 != 0) | (numbers > 9999), "a whole year, such as 2015"
            if not bad.any() and np.ptp(numbers) >= MAX_YEARS:
                distance = np.abs(numbers - np.median(numbers))
                bad, remedy = distance == distance.max(), f"years that span at most {MAX_YEARS}"
        if bad.any():
            first = int(np.argmax(bad))
            message = f"the {what} is '{text_of(values[first])}'. Give {remedy}, or remove it."
            raise self.error(message, first if in_body else None)
        return numbers

    def _number(self, what: str, cell: str | float) -> float:
        if cells.is_missing(cell):
            return np.nan
        readings = cells.readings(cell)
        if not readings:
            raise InputError(f"the {what} '{cell}' is not a number. Correct or remove it.")
        if len(set(readings.values())) == 1:
            value = next(iter(readings.values()))
        elif len(self._decimal_marks) == 1:
            value = readings[next(iter(self._decimal_marks))]
        elif self.delimiter != ";" and "." in str(cell):
            value = readings["."]
        elif self.delimiter == ";" and "," in str(cell):
            value = readings[","]
        else:
            raise InputError(
                f"the {what} '{cell}' could be {readings['.']:g} or {readings[',']:g}. Save the "
                "file without thousands separators, or as a workbook."
            )
        if value < 0:
            raise InputError(
                f"the {what} is {value:g}, and cannot be negative. Correct it, or leave the "
                "cell empty if it is unknown."
            )
        return value

    @functools.cached_property
    def _decimal_marks(self) -> set[str]:
        header = () if self.header is None else self.header
        return cells.decimal_marks(itertools.chain(header, self.body.flat))

    @property
    def _decimal_mark(self) -> str:
        """The one that `_number` would take in any cell that has it."""
        if len(self._decimal_marks) == 1:
            return next(iter(self._decimal_marks))
        return "," if self.delimiter == ";" else "."
