"""Yearly series: catch and abundance indices."""

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.table import Source, Table, read_table
from jaxfish.errors import suggestion


def read_series(
    source: Source, *, column: str | None = None, sheet: str | None = None
) -> pd.Series:
    """Read a year and a value a row into a Series indexed by year. Empty values become NaN.

    Args:
        column: the heading of the values, where there are several.
        sheet: the sheet of a workbook.
    """
    return series_of(read_table(source, sheet), column)


def series_of(table: Table, column: str | None, usual_name: str = "value") -> pd.Series:
    """`usual_name` is the column to take, if none is named and there are several."""
    year = table.only_column("year") or 0
    header = [""] * table.body.shape[1] if table.header is None else list(map(str, table.header))
    if any(map(cells.readings, header)) and not table.columns("year"):
        raise table.error(
            f"the first row ({', '.join(header)}) is neither headings nor numbers. Correct it, "
            "or head the column of years 'year'."
        )
    named = {i: heading for i, heading in enumerate(header) if i != year}
    wanted = [
        i for i, name in named.items() if cells.words(name) == cells.words(column or usual_name)
    ]
    if column is not None and not wanted:
        raise table.error(f"there is no column '{column}'. {suggestion(column, named.values())}")
    numeric = [i for i in named if any(map(cells.readings, table.body[:, i]))]
    candidates = wanted or numeric
    if not candidates:
        raise table.error("there are no values. Give a year and a number on each row.")
    if len(candidates) > 1:
        headings = ", ".join(named[i] or "one with no heading" for i in candidates)
        raise table.error(
            f"several columns hold numbers: {headings}. Name the one to read with column (in a "
            "TOML file, catch_column or index_column)."
        )

    name = named[candidates[0]] or usual_name
    years = table.labels("year", table.body[:, year])
    table.require_distinct("year", years)
    values = table.numbers(name, table.body[:, candidates[0]])
    if not table.columns("year") and _is_calendar(values) and not _is_calendar(years):
        raise table.error("the years seem to be in the second column. Head that column 'year'.")
    return pd.Series(values, pd.Index(years.astype(int), name="year"), name=name).sort_index()


def _is_calendar(values: np.ndarray) -> bool:
    return bool(((values >= 1900) & (values < 2100) & (values % 1 == 0)).all())
