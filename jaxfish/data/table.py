"""A file or a DataFrame as a header and a body, which remembers where each cell came from."""

import dataclasses
import functools
import itertools
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.files import read_rows
from jaxfish.errors import InputError

Source = str | os.PathLike[str] | pd.DataFrame

_SAMPLE_ROWS = 50  # the header is sought among these
_ABSENT = "NA"  # fills the end of a short row, which may have been cut off


@dataclasses.dataclass(frozen=True)
class Table:
    name: str
    header: np.ndarray | None
    body: np.ndarray  # tidied cells
    rows: np.ndarray  # each body row's number in the source
    delimiter: str | None

    def error(self, message: str, row: int | None = None) -> InputError:
        """`row` counts within the body."""
        place = self.name if row is None else f"{self.name}, row {self.rows[row]}"
        return InputError(f"{place}: {message}")

    def columns(self, role: str) -> list[int]:
        header = () if self.header is None else self.header
        return [i for i, heading in enumerate(header) if cells.role(heading) == role]

    def only_column(self, role: str) -> int | None:
        found = self.columns(role)
        if len(found) > 1 and self.header is not None:
            raise self.error(
                f"the columns {', '.join(self.header[found])} could each hold the {role}. "
                "Remove or rename all but one."
            )
        return found[0] if found else None

    def keeping(self, rows: np.ndarray) -> "Table":
        return dataclasses.replace(self, body=self.body[rows], rows=self.rows[rows])

    def numbers(self, what: str, values: np.ndarray, *, in_body: bool = True) -> np.ndarray:
        """Cells as numbers of 0 or more, NaN where missing. The first axis follows the body."""
        codes, distinct = pd.factorize(values.ravel())
        parsed = np.empty(len(distinct))
        for code, cell in enumerate(distinct):
            try:
                parsed[code] = self._number(what, cell)
            except InputError as error:
                row = np.unravel_index(np.argmax(codes == code), values.shape)[0]
                raise self.error(str(error), int(row) if in_body else None) from None
        return parsed[codes].reshape(values.shape)

    def labels(self, what: str, values: np.ndarray, *, in_body: bool = True) -> np.ndarray:
        """As `numbers`, where none may be missing, and years must be whole."""
        numbers = self.numbers(what, values, in_body=in_body)
        bad = np.isnan(numbers)
        if what == "year":
            bad |= (numbers % 1 != 0) | (numbers > 9999)
        if bad.any():
            first = int(np.argmax(bad))
            remedy = "a whole year, such as 2015" if what == "year" else f"a {what}"
            message = f"the {what} is '{values[first]}'. Give {remedy}, or remove the entry."
            raise self.error(message, first if in_body else None)
        return numbers

    def require_distinct(self, what: str, labels: np.ndarray, *, in_body: bool = True) -> None:
        repeated = pd.Index(labels).duplicated()
        if repeated.any():
            first = int(np.argmax(repeated))
            raise self.error(
                f"{what} {labels[first]:g} appears more than once. Add the entries together, "
                "or keep those of one fleet.",
                first if in_body else None,
            )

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
        return cells.decimal_marks([*header, *pd.unique(self.body.ravel())])


def read_table(source: Source, sheet: str | None = None) -> Table:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path or a DataFrame.")
    rows, delimiter = read_rows(Path(source).expanduser(), sheet)
    grid = _tidy(np.array(list(itertools.zip_longest(*rows, fillvalue=_ABSENT)), object, ndmin=2).T)
    widths = np.array([len(row) for row in rows], int)
    numbers = np.arange(1, len(grid) + 1)
    filled = (grid != "") & (np.arange(grid.shape[1]) < widths[: len(grid), None])
    keep = filled.any(1)
    for row in np.flatnonzero(pd.Series(grid[:, :1].ravel()).astype(str).str.startswith("#")):
        # A comment, unless it is a row of the table that starts with an error such as #REF!
        keep[row] = any(cells.readings(c) or cells.role(c) for c in grid[row, 1:])
    if not keep.any():
        raise InputError(f"'{source}' is empty. Check that it was saved with its data.")
    grid, numbers, filled, widths = grid[keep], numbers[keep], filled[keep], widths[keep]

    top = _top_row(grid, filled)
    header = np.where(filled[top], grid[top], "")
    # R writes no heading over its row names. A decimal comma also makes rows one longer.
    names = grid[top + 1 :, 0]
    if (widths[top + 1 :] == widths[top] + 1).all() and _are_row_names(header, names, delimiter):
        header = np.array(["", *header[:-1]], object)
    used = filled[top + 1 :].any(0) | (header != "")
    if (
        all(cells.readings(cell) or cells.is_missing(cell) for cell in header[used])
        and header[used][0] != ""
    ):
        return Table(f"'{source}'", None, grid[top:, used], numbers[top:], delimiter)
    return _headed(
        f"'{source}'", header[used], grid[top + 1 :, used], numbers[top + 1 :], delimiter
    )


def _from_frame(frame: pd.DataFrame) -> Table:
    if frame.columns.nlevels > 1:
        raise InputError("The DataFrame has several levels of column names. Keep only one.")
    index = frame.index
    positional = index.names == [None] and index.equals(pd.RangeIndex(len(index)))
    levels = [] if positional else [index.get_level_values(i) for i in range(index.nlevels)]
    header = [level.name for level in levels] + list(frame.columns)
    body = np.column_stack(
        [*(np.asarray(level, object) for level in levels), frame.to_numpy(object)]
    )
    body = _tidy(np.where(pd.isna(body), "", body))
    keep = (body != "").any(1)
    header = ["" if str(name).startswith("Unnamed: ") else cells.tidy(name) for name in header]
    return _headed(
        "The DataFrame", np.array(header, object), body[keep], np.flatnonzero(keep) + 1, None
    )


def _headed(
    name: str, header: np.ndarray, body: np.ndarray, rows: np.ndarray, delimiter: str | None
) -> Table:
    """The table without row names, total rows and repeats of its header."""
    if body.size == 0:
        raise InputError(f"{name} has no rows of data. Check that it was saved whole.")
    header = np.array(
        [re.sub(r"^X(?=\d)", "", h) if isinstance(h, str) else h for h in header], object
    )
    if (
        len(header) > 2
        and header[0] == ""
        and any(cells.role(h) in ("year", "length", "date") for h in header)
    ):
        header, body = header[1:], body[:, 1:]
    totals = [
        cell
        for cell in pd.unique(body[:, 0])
        if isinstance(cell, str) and cells.role(cell) == "total"
    ]
    footer = np.isin(body[:, 0], np.array(totals, object)) & (np.arange(len(body)) == len(body) - 1)
    repeat = (body == header).all(1) & isinstance(header[0], str)
    table = Table(name, header, body, rows, delimiter).keeping(~footer & ~repeat)
    if len(table.body) == 0:
        raise InputError(f"{name} has no rows of data. Check that it was saved whole.")
    for column in np.flatnonzero(header[1:] == "") + 1:
        for row, cell in enumerate(table.body[:, column]):
            if not cells.is_missing(cell):
                raise table.error(
                    f"'{cell}' is in a column with no heading. Add one; or, if numbers have "
                    "decimal commas, separate the columns with semicolons.",
                    row,
                )
    return table


def _are_row_names(header: np.ndarray, names: np.ndarray, delimiter: str | None) -> bool:
    counting = list(names) == [str(row + 1) for row in range(len(names))]
    plain = delimiter != "," and cells.role(header[0]) is None
    return len(names) > 0 and (counting or plain or bool(cells.readings(header[0])))


def _top_row(grid: np.ndarray, filled: np.ndarray) -> int:
    """The table's first row: what comes before it is a title."""
    sample = range(min(len(grid), _SAMPLE_ROWS))
    counts = filled[:_SAMPLE_ROWS].sum(1)
    usual = Counter(counts[::-1]).most_common(1)[0][0]
    for row in sample:
        present = grid[row, filled[row]]
        roles = {cells.role(cell) for cell in present}
        numeric = sum(bool(cells.readings(cell)) for cell in present)
        wide_enough = counts[row] >= max(usual - 1, 2)
        if wide_enough and roles & {"year", "date", "length"}:
            return row
        if numeric == counts[row] or (numeric and wide_enough):
            under_header = row > 0 and filled[row, 0] and numeric == counts[row] <= counts[row - 1]
            return row - under_header
    return 0


def _tidy(grid: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(grid.ravel(), use_na_sentinel=False)
    tidied: Any = np.array([cells.tidy(cell) for cell in distinct], object)
    return tidied[codes].reshape(grid.shape)
