"""`read_lengths`: from records to bins."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.data import groups
from jaxfish.data.binning import OFFSETS, bin_classes, bin_fish
from jaxfish.data.layouts import LAYOUTS, Reading, Records
from jaxfish.data.lengths import Lengths, Raised
from jaxfish.data.sources import Source, read_table
from jaxfish.data.table import Table
from jaxfish.errors import (
    InputError,
    require_count,
    require_known,
    require_list,
    require_positive,
    require_table,
    warn,
)

_RAISED = 100_000  # more fish than are likely to be measured in a year
_MAX_TALLIES = 50_000_000
_NAMES = {"fleet": groups.fleet_named, "sex": groups.sex_named}


def read_lengths(
    source: Source,
    *,
    bins: str | None = None,
    bin_width: float | None = None,
    sample_size: Any = None,
    sheet: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    select: Mapping[str, Any] | None = None,
    layout: str | None = None,
    first_year: int | None = None,
) -> Lengths:
    """Read lengths from a CSV file, a workbook or a DataFrame, in any usual layout.

    Args:
        bins: whether a length labels its class's "midpoint", "lower" edge or "upper" edge.
        bin_width: for single fish; or a multiple of the table's width, to merge its bins.
        sample_size: the fish really measured, where counts are raised or are proportions.
            One number, one for each year in order, or a dict by year; or a dict of those by fleet.
        sheet: the sheet of a workbook.
        columns: the heading, or the number, of any of year, date, length, count, fleet, sex,
            month, quarter and season, as in {"length": "LT"}.
        select: the rows to keep, as in {"sex": "female", "port": ["Vigo", "Marín"]}.
        layout: "year by bin", "bin by year", "fish by year" or "long", if it is not clear.
        first_year: for a file that names no years.
    """
    for name, value, known in (("bins", bins, OFFSETS), ("layout", layout, LAYOUTS)):
        if value is not None:
            require_known(f"value of {name}:", [value], known)
    if bin_width is not None:
        bin_width = require_positive("bin_width", bin_width)
    if first_year is not None:
        first_year = require_count("first_year", first_year, 0)
    select = dict(require_table("select", select, "{'sex': 'female'}"))
    chosen = {role: select.pop(role) for role in _NAMES if role in select}
    table = read_table(source, sheet, columns).selecting(select)
    reading = Reading(layout, bins, first_year)
    records = _selected(table, reading.records(table), chosen)
    lengths = _binned(table, records, bin_width, reading.notes)
    if sample_size is not None:
        lengths["tallies"] = _rescaled(lengths, sample_size)
    elif records.counts is not None:
        most = lengths["tallies"].sum((0, 1, 2, 4)).max()
        if (records.counts % 1).any() or most > _RAISED:
            reading.notes.append(
                Raised(
                    f"The counts look raised or are not whole (up to {max(most, 1):,.0f} fish "
                    "a year), but are taken as numbers measured, which sets the weight of the "
                    "lengths. Give the number of fish really measured as sample_size."
                )
            )
    warn(reading.notes)
    return Lengths(**lengths, layout=records.layout, notes=tuple(reading.notes))


def _selected(table: Table, records: Records, chosen: Mapping[str, Any]) -> Records:
    """A fleet or a sex may be a column of its own, so is chosen only now."""
    keep = np.ones(len(records.years), bool)
    for role, values in chosen.items():
        if role not in records.groups:
            raise table.error(f"there is no {role} to select by. Name its column with columns.")
        codes, names = groups.coded(records.groups[role], _NAMES[role])
        known = [name.casefold() for name in names]
        wanted = [_NAMES[role](value).casefold() for value in require_list(role, values)]
        require_known(f"{role} in {table.name}:", wanted, known)
        keep &= np.isin(known, wanted)[codes]
    if not keep.any():
        raise table.error("no row meets all of select. Check its values.")
    return Records(
        records.layout,
        records.years[keep],
        records.classes._replace(labels=records.classes.labels[keep]),
        None if records.counts is None else records.counts[keep],
        {role: values[keep] for role, values in records.groups.items()},
    )


def _binned(
    table: Table, records: Records, width: float | None, notes: list[str]
) -> dict[str, Any]:
    labels, bins, open_ends = records.classes
    try:
        binner = bin_fish if records.counts is None and not any(open_ends) else bin_classes
        binning = binner(labels, bins, width)
    except InputError as error:
        raise table.error(str(error)) from None
    notes += binning.notes
    years, year_of = np.unique(records.years.astype(int), return_inverse=True)
    (fleet_of, fleets), (sex_of, sexes) = (
        groups.coded(records.groups[role], name) if role in records.groups else (0 * year_of, [""])
        for role, name in _NAMES.items()
    )
    season_of, seasons = _seasons(table, records, notes)
    shape = len(fleets), len(sexes), seasons, len(years), len(binning.midpoints)
    if math.prod(shape) > _MAX_TALLIES:
        raise table.error(
            f"{len(fleets)} fleets, {len(sexes)} sexes, {seasons} seasons, {len(years)} years and "
            f"{shape[-1]} bins are too many. Check those columns, or give a larger bin_width."
        )
    places = np.ravel_multi_index((fleet_of, sex_of, season_of, year_of, binning.bin_of), shape)
    ends = np.where(open_ends, binning.midpoints[[0, -1]], [-np.inf, np.inf])
    return {
        "years": years,
        "midpoints": binning.midpoints,
        "bin_width": binning.width,
        "tallies": 1.0 * np.bincount(places, records.counts, math.prod(shape)).reshape(shape),
        "fleets": tuple(fleets),
        "sexes": tuple(sexes),
        "ends": tuple(ends.tolist()),
    }


def _seasons(table: Table, records: Records, notes: list[str]) -> tuple[np.ndarray, int]:
    """Each record's season, from 0, and how many a year has."""
    for role, least in groups.SEASONS_A_YEAR.items():
        if role in records.groups:
            codes, numbers = groups.coded(records.groups[role], groups.season_numbered)
            if min(numbers) > 0 and (role == "season" or max(numbers) <= least):
                return np.array(numbers)[codes] - 1, max(least, *numbers)
            notes.append(
                f"{table.name}: not every {role} is a number within the year, so the seasons are "
                "pooled. That matters only to a model with seasonal steps."
            )
    return np.zeros(len(records.years), int), 1


def _rescaled(lengths: Mapping[str, Any], sample_size: Any) -> np.ndarray:
    tallies, years, fleets = (lengths[name] for name in ("tallies", "years", "fleets"))
    if not isinstance(sample_size, Mapping) or not set(fleets) & set(map(str, sample_size)):
        return _to_sizes(tallies, years, sample_size)
    sizes = {str(name): size for name, size in sample_size.items()}
    require_known("fleet in sample_size:", sizes, fleets)
    return np.array(
        [_to_sizes(x, years, sizes.get(f)) for f, x in zip(fleets, tallies, strict=True)]
    )


def _to_sizes(tallies: np.ndarray, years: np.ndarray, sample_size: Any) -> np.ndarray:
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
    totals = tallies.sum(-1).reshape(-1, len(years)).sum(0)
    factors = [
        total and require_positive(f"sample_size for {year}", size) / total
        for year, size, total in zip(years, sizes, totals, strict=True)
    ]
    return tallies * np.array(factors)[:, None]
