"""Yearly series: catch and abundance indices."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data import cells, groups
from jaxfish.data.sources import Source, read_table
from jaxfish.data.table import Table
from jaxfish.errors import require_table

_UNCERTAINTY = re.compile(r"se|sd|cv|ci|std|var|lo|low|lower|hi|high|upper|lwr|upr|lci|uci|q")


def read_series(
    source: Source,
    *,
    column: str | Sequence[str] | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    select: Mapping[str, Any] | None = None,
) -> Any:
    """Read years and values into a Series indexed by year. Empty values become NaN.

    With a column of fleets, or a list as `column`, the result is a DataFrame.

    Args:
        column: the heading of the values, where there are several.
        sheet, columns, select: as for `read_lengths`.
    """
    select = require_table("select", select, "{'fleet': 'trawl'}")
    return series_in(read_table(source, sheet, columns).selecting(select), column)


def series_in(table: Table, column: Any, usual_name: str = "value") -> Any:
    """`usual_name` is the column to take, if none is named and there are several."""
    table = _years_down(table)
    if isinstance(column, list | tuple):
        return pd.DataFrame({str(each): series_in(table, each, usual_name) for each in column})
    years, fleet = table.years(), table.only_column("fleet")
    keys = {*table.columns("year"), *table.columns("date"), *([0] * (years is None))}
    if column is None:
        chosen = _column_of_values(table, keys | {fleet}, usual_name)
    else:
        chosen = table.column_headed(column)
    name = usual_name if table.header is None else str(table.header[chosen]) or usual_name
    values = table.numbers(name, table.body[:, chosen])
    if years is None:
        if cells.are_years(table.body[:, chosen]) and not cells.are_years(table.body[:, 0]):
            raise table.error("the years seem to be in the second column. Head that column 'year'.")
        years = table.labels("year", table.body[:, 0])

    codes, fleets = np.zeros(len(years), int), [name]
    if fleet not in (None, chosen, *keys):
        codes, fleets = groups.coded(table.body[:, fleet], groups.fleet_named)
    index = pd.MultiIndex.from_arrays([years.astype(int), codes], names=["year", None])
    if (repeated := index.duplicated()).any():
        raise table.error(
            f"year {years[repeated][0]:g} appears more than once. Give one value a year; or name "
            "the column that tells the rows apart, with columns={'fleet': ...} or select.",
            int(np.argmax(repeated)),
        )
    frame = pd.Series(values, index).unstack().set_axis(fleets, axis=1)
    return frame if len(fleets) > 1 else frame.iloc[:, 0].rename(name)


def _years_down(table: Table) -> Table:
    """A table with its years along the top is turned over."""
    whole = table if table.header is None else table.without_header()
    top = whole.body[0]
    labelled = not cells.readings(top[0])
    if len(top) - labelled < 2 or len(whole.body) < 2 or not cells.are_years(top[labelled:]):
        return table
    if not (np.diff(cells.plain_numbers(top[labelled:], ".")) > 0).all():
        return table
    if cells.are_years(whole.body[1:, 0]):
        return table
    header = whole.body[:, 0] if labelled else [f"row {row}" for row in whole.rows]
    body = whole.body[:, int(labelled) :].T
    rows = np.full(len(body), whole.rows[1])
    return dataclasses.replace(
        whole, header=np.array(["year", *header[1:]], object), body=body, rows=rows, named={}
    )


def _column_of_values(table: Table, keys: set[int | None], usual_name: str) -> int:
    header = [""] * table.body.shape[1] if table.header is None else list(map(str, table.header))
    if any(map(cells.readings, header)) and not table.columns("year"):
        raise table.error(
            f"the first row ({', '.join(header)}) is neither headings nor numbers. Correct it, "
            "or head the column of years 'year'."
        )
    others = [i for i in range(len(header)) if i not in keys]
    numeric = [i for i in others if any(map(cells.readings, table.body[:, i]))]
    plain = [i for i in numeric if not any(map(_UNCERTAINTY.fullmatch, cells.words(header[i])))]
    candidates = (
        [i for i in others if cells.words(header[i]) == cells.words(usual_name)]
        or [i for i in plain if cells.series_kind(header[i]) == usual_name]
        or (plain if len(plain) == 1 and not usual_name.endswith("_se") else numeric)
    )
    if not candidates:
        raise table.error("there are no values. Give a year and a number on each row.")
    if len(candidates) > 1:
        headings = ", ".join(header[i] or "one with no heading" for i in candidates)
        raise table.error(
            f"several columns hold numbers: {headings}. Name the one to read with column (in a "
            "TOML file, catch_column or index_column)."
        )
    return candidates[0]
