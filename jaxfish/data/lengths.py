"""Length samples, and their reader."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.binning import OFFSETS, bin_classes, bin_fish
from jaxfish.data.table import Source, Table, read_table
from jaxfish.errors import InputError, require_known, require_positive, warn

_RAISED = 100_000  # more fish than are likely to be measured in a year


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lengths:
    """Numbers of fish by year and length bin, as `read_lengths` returns them."""

    years: np.ndarray
    midpoints: np.ndarray
    bin_width: float
    counts: np.ndarray
    notes: tuple[str, ...] = ()
    by_month: np.ndarray | None = None  # year, month and bin, where a simulation kept them apart

    def __repr__(self) -> str:
        sizes = self.counts.sum(1)[self.counts.any(1)]
        fish = f"{sizes.min():,.0f} to {sizes.max():,.0f} fish a year" if sizes.size else "no fish"
        return (
            f"Lengths for {sizes.size} of the years {self.years[0]} to {self.years[-1]}, {fish}, "
            f"in bins of {self.bin_width:g} with midpoints {self.midpoints[0]:g} to "
            f"{self.midpoints[-1]:g}"
        )


class _Records(NamedTuple):
    years: np.ndarray
    lengths: np.ndarray
    counts: np.ndarray | None  # None for one fish a record
    notes: list[str]


def read_lengths(
    source: Source,
    *,
    bins: str | None = None,
    bin_width: float | None = None,
    sample_size: Any = None,
    sheet: str | None = None,
) -> Lengths:
    """Read lengths from a CSV file, a workbook or a DataFrame.

    The table is year by bin, bin by year, or has `year` and `length` columns, with one fish a
    row or with a `count` column.

    Args:
        bins: whether a length labels its class's "midpoint", "lower" edge or "upper" edge.
        bin_width: for single fish; or a multiple of the table's width, to merge its bins.
        sample_size: the fish really measured, where counts are raised or are proportions.
            One number, one for each year in order, or a dict by year.
        sheet: the sheet of a workbook.
    """
    if bins is not None:
        require_known("value of bins:", [bins], OFFSETS)
    if bin_width is not None:
        bin_width = require_positive("bin_width", bin_width)
    table = read_table(source, sheet)
    is_long = table.columns("length") and (table.columns("year") or table.columns("date"))
    records = _long(table) if is_long else _wide(table)
    try:
        binner = bin_fish if records.counts is None else bin_classes
        binning = binner(records.lengths, bins, bin_width)
    except InputError as error:
        raise table.error(str(error)) from None

    years, year_of = np.unique(records.years.astype(int), return_inverse=True)
    counts = np.zeros((len(years), len(binning.midpoints)))
    np.add.at(counts, (year_of, binning.bin_of), 1 if records.counts is None else records.counts)
    notes = records.notes + binning.notes
    if sample_size is not None:
        counts = _rescaled(counts, years, sample_size)
    elif (counts % 1).any() or counts.sum(1).max() > _RAISED:
        notes.append(
            f"The counts look raised or are not whole (up to {counts.sum(1).max():,.6g} fish a "
            "year), but are taken as numbers measured, which sets the weight of the lengths. "
            "Give the number of fish really measured as sample_size."
        )
    warn(notes)
    return Lengths(years, binning.midpoints, binning.width, counts, tuple(notes))


def _long(table: Table) -> _Records:
    """A row for each fish, or for each year and length class."""
    year, length, count = (table.only_column(role) for role in ("year", "length", "count"))
    when = table.only_column("date") if year is None else year
    lengths = table.numbers("length", table.body[:, length])
    measured = ~np.isnan(lengths) & ((lengths > 0) | (count is not None))
    if not measured.any():
        raise table.error("there are no fish: no row has a length. Check the length column.")
    notes = _unused(table, {when, length, count, *table.columns("date")})
    if not measured.all():
        notes.append(
            f"{table.name}: {(~measured).sum()} rows have no length and are left out; the first "
            f"is row {table.rows[np.argmin(measured)]}."
        )
    table = table.keeping(measured)
    times = table.body[:, when]
    years = table.labels("year", _year_of_dates(table, times) if year is None else times)
    counts = None if count is None else _counts(table, table.body[:, count], notes)
    return _Records(years, lengths[measured], counts, notes)


def _wide(table: Table) -> _Records:
    """Year by bin, or bin by year."""
    header = () if table.header is None else table.header
    across = [i for i, heading in enumerate(header) if re.search(r"\d", str(heading))]
    down = [*table.columns("year"), *table.columns("length"), 0][0]
    if table.header is None or not across or (down in across and cells.readings(header[down])):
        raise table.error(
            "the layout is not recognised. Give a header row with 'year' and then the length "
            "bins; or 'length' and then the years; or columns named 'year' and 'length'."
        )
    across = [i for i in across if i != down]
    is_year_down = _years_run_down(table, down, across)
    down_name, across_name = ("year", "length") if is_year_down else ("length", "year")
    rows = table.labels(down_name, table.body[:, down])
    columns = table.labels(across_name, table.header[across], in_body=False)
    table.require_distinct(down_name, rows)
    table.require_distinct(across_name, columns, in_body=False)

    notes = _unused(table, {down, *across, *table.columns("total")})
    years, lengths = (rows, columns) if is_year_down else (columns, rows)
    counts = _counts(table, table.body[:, across], notes, sample_axis=int(is_year_down))
    counts = counts if is_year_down else counts.T
    return _Records(
        np.repeat(years, len(lengths)), np.tile(lengths, len(years)), counts.ravel(), notes
    )


def _years_run_down(table: Table, down: int, across: list[int]) -> bool:
    assert table.header is not None
    # Calendar years settle it. Failing those, the heading; and then that years are whole.
    calendar, whole = (
        [
            all(re.fullmatch(rf"{digits}([.,]0*)?", str(label)) for label in labels)
            for labels in (table.body[:, down], table.header[across])
        ]
        for digits in (r"(19|20)\d\d", r"\d+")
    )
    if calendar[0] != calendar[1]:
        return calendar[0]
    role = cells.role(table.header[down])
    if role in ("year", "length"):
        return role == "year"
    if whole[0] != whole[1]:
        return whole[0]
    raise table.error(
        "it is not clear whether the rows are years or lengths. Head the first column 'year' or "
        "'length'."
    )


def _counts(table: Table, values: np.ndarray, notes: list[str], sample_axis: int = 0) -> np.ndarray:
    """A blank is no fish. So is NA, but that is doubtful unless the whole sample is missing."""
    counts = table.numbers("count", values)
    unknown = np.isnan(counts) & (values != "") & (counts > 0).any(sample_axis, keepdims=True)
    if unknown.any():
        notes.append(
            f"{table.name}: {unknown.sum()} counts are missing, the first in row "
            f"{table.rows[np.argwhere(unknown)[0, 0]]}, and are taken as 0. Enter 0 if that "
            "is right."
        )
    return np.nan_to_num(counts)


def _unused(table: Table, used: set[int | None]) -> list[str]:
    """A note of the other columns, as one may hold counts or tell fleets apart."""
    assert table.header is not None
    others = [
        f"'{heading}'"
        for i, heading in enumerate(table.header)
        if i not in used and heading != ""
        if len(pd.unique(table.body[:, i])) > 1 or cells.readings(table.body[0, i])
    ]
    if not others:
        return []
    return [
        f"{table.name}: nothing is read from {', '.join(others)}, and all rows are pooled by "
        "year. Name a column 'count' if it holds numbers of fish, and remove any rows that "
        "should not be used."
    ]


def _year_of_dates(table: Table, dates: np.ndarray) -> np.ndarray:
    """A four-digit year is plain whichever of day and month comes first."""
    pattern = r"^((?:19|20)\d\d)(?:\D|\d{4}(?:\.0)?$|$)|\D((?:19|20)\d\d)(?:\D|$)"
    years = pd.Series(dates).astype(str).str.extract(pattern).bfill(axis=1)[0]
    if years.isna().any():
        row = int(np.argmax(years.isna()))
        raise table.error(
            f"the date '{dates[row]}' has no four-digit year. Add a year column.", row
        )
    return years.to_numpy(object)


def _rescaled(counts: np.ndarray, years: np.ndarray, sample_size: Any) -> np.ndarray:
    if isinstance(sample_size, Mapping | pd.Series):
        by_year = {str(year).removesuffix(".0"): size for year, size in sample_size.items()}
        sizes = [by_year.get(str(year)) for year in years]
    else:
        sizes = list(sample_size) if np.ndim(sample_size) else [sample_size] * len(years)
    if len(sizes) != len(years):
        raise InputError(
            f"sample_size has {len(sizes)} values for the {len(years)} years {years[0]} to "
            f"{years[-1]}. Give one number, or one for each year."
        )
    rescaled = counts.copy()
    for row in np.flatnonzero(counts.any(1)):
        size = require_positive(f"sample_size for {years[row]}", sizes[row])
        rescaled[row] *= size / counts[row].sum()
    return rescaled
