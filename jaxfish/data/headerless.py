"""Headings for a table of lengths that has none, as its numbers suggest."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.classes import label_in
from jaxfish.data.table import Table


def with_header(
    table: Table, layout: str | None, first_year: int | None, notes: list[str]
) -> Table:
    if table.header is not None:
        first = table.header[0]
        if len(table.header) == 1 and not table.columns("year") and label_in(first) is None:
            return dataclasses.replace(table, named={"length": 0})
        if not all(_is_range(cell) for cell in (first, table.body[0, 0])):
            return table
        table = table.without_header()  # it was only the first class
    top, width = table.body[0], table.body.shape[1]
    below = table.keeping(np.arange(len(table.body)) > 0)
    counted = width > 1 and [cells.readings(c).get(".") for c in top] == [*range(1, width + 1)]
    if len(below.body) and not cells.are_years(below.body[:, -1]):
        if cells.are_years(top) or (counted and not are_classes(table.body[:, 0])):
            return dataclasses.replace(below, header=top)
        if width > 2 and cells.are_years(top[1:]):
            return dataclasses.replace(below, header=np.array(["", *top[1:]], object))

    headings: Sequence[str | float] = _named_columns(table, layout, notes)
    if not headings:
        binned = layout == "bin by year" or (layout is None and are_classes(table.body[:, 0]))
        headings = [*["length"] * binned, *numbered_years(table, width - binned, first_year, notes)]
    return dataclasses.replace(table, header=np.array(headings, object))


def numbered_years(table: Table, count: int, first: int | None, notes: list[str]) -> list[float]:
    if first is None:
        samples = "its sample is" if count == 1 else f"its {count} columns are consecutive from"
        notes.append(f"{table.name} names no year, and {samples} year 1 here. Give first_year.")
    return [float((1 if first is None else first) + i) for i in range(count)]


def are_classes(column: np.ndarray) -> bool:
    """Whether the cells are ranges, or distinct numbers that nearly fill an even grid."""
    if len(column) < 3 or len(pd.unique(column)) < len(column) or len(column) > 5000:
        return False
    numbers = np.sort([min(found.values()) for found in map(cells.readings, column) if found])
    if len(numbers) < 3:
        return all(label_in(cell) == cell for cell in column)
    steps = np.diff(numbers) / max(np.diff(numbers).min(), 1e-9)
    return bool(np.allclose(steps, steps.round(), atol=1e-3) and steps.mean() < 1.5)


def _is_range(cell: str | float) -> bool:
    return "-" in str(cell) and label_in(cell) == cell and not cells.readings(cell)


def _named_columns(table: Table, layout: str | None, notes: list[str]) -> list[str]:
    """Empty, unless a row is one fish or one class."""
    width, first = table.body.shape[1], table.body[:, 0]
    if width == 1:
        return ["length"]
    if cells.are_years(first) or layout == "year by bin":
        if width > 3 or len(set(first)) == len(first):
            raise table.error("the columns have no lengths. Add a header row with the bins.")
        headings = ["year", "length", "count"][:width]
    elif width == 2 and cells.are_years(table.body[:, 1]):
        headings = ["length", "year"]
    else:
        return []
    notes.append(
        f"{table.name} has no header, and its columns are taken as {', '.join(headings)}. Add a "
        "header row to confirm that, or to change it."
    )
    return headings
