"""Finding the table in a file or a DataFrame: past titles, row names and totals."""

import dataclasses
import itertools
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.files import read_rows
from jaxfish.data.table import Table
from jaxfish.errors import InputError, require_known, require_table

Source = str | os.PathLike[str] | pd.DataFrame

_SAMPLE_ROWS = 50  # the header is sought among these
_ABSENT = "NA"  # fills the end of a short row, which may have been cut off
_MAX_CELLS = 50_000_000
_NAMEABLE = ("year", "date", "length", "count", "fleet", "sex", "month", "quarter", "season")


def read_table(
    source: Source, sheet: str | None = None, columns: Mapping[str, Any] | None = None
) -> Table:
    columns = require_table("columns", columns, "{'year': 'Jahr'}")
    require_known("key of columns:", columns, _NAMEABLE)
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source)
    elif isinstance(source, str | os.PathLike):
        table = _from_file(source, sheet, [cells.words(heading) for heading in columns.values()])
    else:
        raise InputError(f"Cannot read a {type(source).__name__}. Give a path or a DataFrame.")
    named = {role: table.column_headed(heading) for role, heading in columns.items()}
    table = dataclasses.replace(table, named=named)
    if named and table.header is None:
        roles = [table.role(i) or f"column {i + 1}" for i in range(table.body.shape[1])]
        table = dataclasses.replace(table, header=np.array(roles, object))
    table = table.keeping(~_totals(table))
    if table.body.size == 0:
        raise InputError(f"{table.name} has no rows of data. Check that it was saved whole.")
    return table if table.header is None else _without_row_names(table)


def _from_file(source: Any, sheet: str | None, headings: list[list[str]]) -> Table:
    rows, delimiter = read_rows(Path(source).expanduser(), sheet)
    widths = np.fromiter(map(len, rows), int, len(rows))
    if len(rows) * widths.max(initial=0) > _MAX_CELLS:
        raise InputError(
            f"'{source}' has {len(rows):,} rows of up to {widths.max():,} cells, and the limit is "
            f"{_MAX_CELLS:,} cells. Keep only the columns that are needed."
        )
    present = np.arange(max(widths.max(initial=0), 1)) < widths[:, None]
    grid = np.full(present.shape, _ABSENT, object)
    flat = np.fromiter(itertools.chain.from_iterable(rows), object, widths.sum())
    grid[present] = cells.each(cells.tidy, flat, object)
    numbers, filled = np.arange(1, len(grid) + 1), (grid != "") & present
    keep = filled.any(1)
    for row in np.flatnonzero(_matching(grid[:, 0], lambda cell: cell.startswith("#"))):
        # A comment, unless it is a row of the table that starts with an error such as #REF!
        keep[row] = any(cells.readings(c) or cells.role(c) for c in grid[row, 1:])
    if not keep.any():
        raise InputError(f"'{source}' is empty. Check that it was saved with its data.")
    grid, numbers, filled, widths = grid[keep], numbers[keep], filled[keep], widths[keep]

    top = _top_row(grid, filled, headings)
    header = np.where(filled[top], grid[top], "")
    # R writes no heading over its row names. A decimal comma also makes rows one longer.
    names = grid[top + 1 :, 0]
    if (widths[top + 1 :] == widths[top] + 1).all() and _are_row_names(header, names, delimiter):
        header = np.array(["", *header[:-1]], object)
    used = filled[top + 1 :].any(0) | (header != "")
    header, grid = header[used], grid[:, used]
    if all(cells.readings(cell) or cells.is_missing(cell) for cell in header) and header[0] != "":
        return Table(f"'{source}'", None, grid[top:], numbers[top:], delimiter)
    return _headed(Table(f"'{source}'", header, grid[top + 1 :], numbers[top + 1 :], delimiter))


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
    body = cells.each(cells.tidy, np.where(pd.isna(body), "", body), object)
    keep = (body != "").any(1)
    header = ["" if str(name).startswith("Unnamed: ") else cells.tidy(name) for name in header]
    unheaded = positional and list(frame.columns) == list(range(frame.shape[1]))
    table = Table(
        "The DataFrame", np.array(header, object), body[keep], 1 + keep.nonzero()[0], None
    )
    return dataclasses.replace(table, header=None) if unheaded else _headed(table)


def _headed(table: Table) -> Table:
    """Without R's X before a number, and without repeats of the header."""
    assert table.header is not None
    repeat = (table.body == table.header).all(1) & isinstance([*table.header, 0][0], str)
    header = [re.sub(r"^X(?=\d)", "", h) if isinstance(h, str) else h for h in table.header]
    return dataclasses.replace(table.keeping(~repeat), header=np.array(header, object))


def _without_row_names(table: Table) -> Table:
    assert table.header is not None
    for column in np.flatnonzero(table.header[1:] == "") + 1:
        for row, cell in enumerate(table.body[:, column]):
            if not cells.is_missing(cell):
                raise table.error(
                    f"'{cell}' is in a column with no heading. Add one; or, if numbers have "
                    "decimal commas, separate the columns with semicolons.",
                    row,
                )
    keyed = any(map(table.columns, ("year", "length", "date")))
    if len(table.header) < 3 or table.header[0] != "" or table.role(0) or not keyed:
        return table
    named = {role: column - 1 for role, column in table.named.items()}
    return dataclasses.replace(table, header=table.header[1:], body=table.body[:, 1:], named=named)


def _totals(table: Table) -> np.ndarray:
    """The rows that sum others. A sex or a fleet called `all` may be the only one of its year."""
    totals, width = np.zeros(len(table.body), bool), table.body.shape[1]
    times = [table.body[:, i] for role in ("year", "date") for i in table.columns(role)]
    for column in range(width):
        role = table.role(column)
        if column == 0 or role in _NAMEABLE:
            found = _matching(table.body[:, column], cells.is_total)
            if found.any() and role in ("fleet", "sex", "month", "quarter", "season"):
                when = pd.Series(times[0] if times else np.zeros(len(found)))
                found &= (when.isin(when[~found]) | (when == "")).to_numpy()
            totals |= found
    if 2 < len(totals) < 5000 and width > 1 and table.body[-1, 0] == "" and not totals.any():
        values = cells.plain_numbers(table.body[:, 1:].ravel(), ".").reshape(-1, width - 1)
        totals[-1] = np.allclose(np.nansum(values[:-1], 0), values[-1])
    return totals


def _matching(column: np.ndarray, test: Any) -> np.ndarray:
    """Of the cells that are words."""
    return cells.each(
        lambda c: isinstance(c, str) and not c[:1].isdigit() and test(c), column, bool
    )


def _are_row_names(header: np.ndarray, names: np.ndarray, delimiter: str | None) -> bool:
    counting = list(names) == [str(row + 1) for row in range(len(names))]
    plain = delimiter != "," and cells.role(header[0]) is None
    return len(names) > 0 and (counting or plain or bool(cells.readings(header[0])))


def _top_row(grid: np.ndarray, filled: np.ndarray, headings: list[list[str]]) -> int:
    """The table's first row: what comes before it is a title."""
    counts = filled[:_SAMPLE_ROWS].sum(1)
    usual = Counter(counts[::-1]).most_common(1)[0][0]
    for row, count in enumerate(counts):
        present = grid[row, filled[row]]
        keyed = {cells.role(cell) for cell in present} & {"year", "date", "length"}
        numeric = sum(bool(cells.readings(cell)) for cell in present)
        wide_enough = count >= max(usual - 1, 2)
        if wide_enough and (keyed or any(cells.words(cell) in headings for cell in present)):
            return row
        if cells.are_years(present) and not cells.are_years(grid[row + 1 : row + 2, 0]):
            return row
        if numeric == count or (numeric and wide_enough):
            return row - (row > 0 and filled[row, 0] and count <= counts[row - 1])
    return 0
