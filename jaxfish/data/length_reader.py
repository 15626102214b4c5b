"""`read_lengths`: from records to bins."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.aliases import Keywords
from jaxfish.data import cells, exports, groups, neighbours, uneven
from jaxfish.data.binning import MAX_BINS, OFFSETS, Binning, bin_classes, bin_fish, rounded_alike
from jaxfish.data.classes import Classes
from jaxfish.data.headings import is_total
from jaxfish.data.layouts import LAYOUTS, Reading, Records
from jaxfish.data.lengths import RAISED, Lengths
from jaxfish.data.sources import Source, read_table
from jaxfish.data.table import Table
from jaxfish.errors import (
    InputError,
    Message,
    require_count,
    require_known,
    require_list,
    require_positive,
    require_table,
    warn,
)

SampleSize = float | Sequence[float] | Mapping[int, float] | pd.Series

_MOST_MEASURED = 100_000  # more fish than are likely to be measured in a year
_MAX_TALLIES = 50_000_000
_NAMES = {"fleet": groups.fleet_named, "sex": groups.sex_named}


def read_lengths(
    source: Source,
    *,
    bins: str | None = None,
    bin_width: float | None = None,
    sample_size: SampleSize | Mapping[str, SampleSize] | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    select: Mapping[str, object] | None = None,
    layout: str | None = None,
    first_year: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Lengths:
    """Read lengths from a CSV file, a workbook or a DataFrame, in any usual layout.

    Args:
        source: a file's path, or a DataFrame. Lengths are in the unit of the life history. The
            files of DATRAS, InterCatch, LBB, the SS-DL tool and TropFishR are read as they come.
        bins: whether a length labels its class's "midpoint", "lower" edge or "upper" edge.
        bin_width: for single fish; or a multiple of the table's width, to merge its bins.
        sample_size: the fish really measured, where counts are raised or are proportions.
            One number, one for each year in order, or a dict by year; or a dict of those by fleet.
        sheet: the sheet of a workbook, or the file in a zip archive.
        columns: the heading, or the number, of any of year, date, length, count, fleet, sex,
            month, quarter and season, as in {"length": "LT"}. False says that there is none.
        select: the rows to keep, as in {"sex": "female", "port": ["Vigo", "Marín"]}.
        layout: "year by bin", "bin by year", "fish by year" or "long", if it is not clear.
        first_year: for a file that names no years.
        encoding: of a text file that is not in Unicode, such as "cp1251", if it is guessed wrong.
        decimal: "." or ",", where a number such as 1.250 leaves it open.

    Returns:
        `Lengths`. Print them to see what became of each column and row.

    Example:
        >>> table = pd.DataFrame({"year": 2020, "length": [30, 32, 34], "count": [12, 40, 9]})
        >>> jf.read_lengths(table).counts.sum().item()
        61.0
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
    options: Keywords = {
        "sheet": sheet,
        "columns": columns,
        "encoding": encoding,
        "decimal": decimal,
    }
    expected = [each for values in chosen.values() for each in require_list("select", values)]
    select |= _totals_among(chosen)
    table = read_table(source, **options, select=select, expected=expected, exports=exports.LENGTHS)
    bin_width = _fitting_width(table, bin_width)
    records = Reading(layout, bins or table.declared.bins, first_year).records(table)
    records = _selected(table, _with_sexes(table, records), chosen)
    records = _rounded_alike(table, records, bin_width)
    lengths, account = _binned(table, _evened(table, records, bin_width), bin_width), table.account
    counts = lengths["tallies"].sum((0, 1, 2))
    for doubt in (
        *neighbours.in_lengths(lengths["years"], lengths["midpoints"], counts),
        *neighbours.alike_names(lengths["fleets"]),
    ):
        table.doubt(doubt.code, doubt)
    if sample_size is not None:
        lengths["tallies"] = _rescaled(lengths, sample_size)
    elif records.counts is not None:
        most = counts.sum(1).max()
        if (records.counts % 1).any() or most > _MOST_MEASURED or table.declared.raised:
            account.doubts.append(
                Message.caution(
                    RAISED,
                    f"The counts look raised or are not whole (up to {max(most, 1):,.0f} fish "
                    "a year), but are taken as numbers measured, which sets the weight of the "
                    "lengths. Give the number of fish really measured as sample_size.",
                )
            )
    warn(account.doubts)
    return Lengths(**lengths, layout=records.layout, notes=(*account.doubts,), accounts=(account,))


def _totals_among(chosen: Mapping[str, object]) -> dict[str, Any]:
    """A sex called `all` has to be chosen before the rows of totals are left out."""
    return {role: x for role, x in chosen.items() if isinstance(x, str) and is_total(x)}


def _fitting_width(table: Table, width: float | None) -> float | None:
    """Return the width of the bins, which cannot split the classes that a format declares."""
    own = table.declared.width
    if own and width and not np.isclose(width / own, max(round(width / own), 1)):
        raise table.error(f"the classes are {own:g} wide. Give a multiple of that as bin_width.")
    return width or own


def _with_sexes(table: Table, records: Records) -> Records:
    """Return the records with names in place of a standard format's codes for the sexes."""
    if not table.declared.sexes or "sex" not in records.groups:
        return records
    sexes = cells.each(table.declared.sex, records.groups["sex"], object)
    return records._replace(groups=records.groups | {"sex": sexes})


def _rounded_alike(table: Table, records: Records, width: float | None) -> Records:
    """Round the few fish that were measured more finely, which would move the others' bins."""
    labels, bins, _, widths = records.classes
    if not records.are_fish or widths is not None or bins not in (None, "midpoint"):
        return records
    rounded = rounded_alike(labels, width)
    if not (finer := int((np.abs(rounded - labels) > 1e-6).sum())):
        return records
    if bins is None:
        table.doubt(
            "bins_assumed",
            f"many lengths seem to be rounded, though {finer} are finer. Say how, with "
            'bins="midpoint", "lower" or "upper".',
        )
        return records
    table.account.taken.append(f"{finer} finer lengths as rounded like the others")
    return records._replace(classes=records.classes._replace(labels=rounded))


def _selected(table: Table, records: Records, chosen: Mapping[str, object]) -> Records:
    """A fleet or a sex may be a column of its own, so is chosen only now."""
    keep = np.ones(len(records.years), bool)
    for role, values in chosen.items():
        if role not in records.groups:
            raise table.error(f"there is no {role} to select by. Name its column with columns.")
        codes, names = groups.coded(records.groups[role], _NAMES[role])
        known = [name.casefold() for name in names]
        given = require_list(role, values)
        given = [table.declared.sex(value) for value in given] if role == "sex" else given
        wanted = [_NAMES[role](value).casefold() for value in given]
        require_known(f"{role} in {table.name}:", wanted, known)
        keep &= np.isin(known, wanted)[codes]
        if others := [name for name in names if name.casefold() not in wanted]:
            table.account.left_out[f"the {role} {', '.join(others)}"] = "not selected"
    if not keep.any():
        raise table.error("no row meets all of select. Check its values.")
    return records.at(keep)


def _evened(table: Table, records: Records, width: float | None) -> Records:
    """Where classes differ in width, each one's fish are shared among the bins that it covers."""
    labels, bins, open_ends, widths = records.classes
    edges = None if widths is None else np.array([labels, labels + widths])
    if edges is None and records.counts is not None and not table.declared.width:
        fleets = pd.factorize(records.groups["fleet"])[0] if "fleet" in records.groups else 0
        edges = uneven.widening(labels, records.counts, bins)
        for samples in (0 * records.years + fleets, records.years):
            if edges is None:
                edges = uneven.by_sample(labels, records.counts, bins, samples)
        if edges is None and uneven.skips_many(labels, records.counts):
            table.doubt(
                "skipped_classes",
                "the length classes skip many bins, which are taken as empty. Look for a mistyped "
                "label; or, if the classes differ in width, write them as ranges such as 40-45.",
            )
    if edges is None:
        return records
    (lower, upper), codes = np.unique(edges, axis=1, return_inverse=True)
    widths = upper - lower
    width = width or float(widths.min().round(9))
    if np.ptp(edges) > MAX_BINS * width:
        raise table.error(f"bins of {width:g} would be too many. Give a larger bin_width.")
    origin = lower[np.argmin(np.abs(widths - width))]
    grid = uneven.edges_over(lower, upper, origin if np.isclose(widths, width).any() else 0, width)
    shares = uneven.overlaps(lower, upper, grid)
    table.account.taken.append(f"classes {widths.min():g} to {widths.max():g} wide")
    if (shares.max(1) < 1).any():
        table.doubt(
            "uneven_classes",
            f"the length classes are uneven, from {widths.min():g} to {widths.max():g} wide. The "
            f"fish of each are spread evenly over bins of {width:g}. To merge the narrow classes "
            f"instead, give bin_width={widths.max():g}.",
        )
    record, place = np.nonzero((shares > 0)[codes.ravel()])
    counts = shares[codes.ravel()[record], place] * (
        1 if records.counts is None else records.counts[record]
    )
    return records.at(record)._replace(
        classes=Classes(grid[place], "lower", open_ends), counts=counts
    )


def _binning(records: Records, width: float | None) -> Binning:
    labels, bins, open_ends, _ = records.classes
    if any(open_ends) or not records.are_fish:
        return bin_classes(labels, bins, width)
    if records.counts is not None:
        with contextlib.suppress(InputError):  # fish beside a column of counts need no classes
            return bin_classes(labels, bins, width)
    return bin_fish(labels, bins, width)


def _binned(table: Table, records: Records, width: float | None) -> dict[str, Any]:
    open_ends = records.classes.open_ends
    try:
        binning = _binning(records, width)
    except InputError as error:
        raise table.error(str(error)) from None
    issued = {getattr(doubt, "code", None) for doubt in table.account.doubts}
    table.account.doubts += [note for note in binning.notes if note.code not in issued]
    years, year_of = np.unique(records.years.astype(int), return_inverse=True)
    (fleet_of, fleets), (sex_of, sexes) = (
        groups.coded(records.groups[role], name) if role in records.groups else (0 * year_of, [""])
        for role, name in _NAMES.items()
    )
    season_of, seasons = _seasons(table, records)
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


def _seasons(table: Table, records: Records) -> tuple[np.ndarray, int]:
    """Each record's season, from 0, and how many a year has."""
    for role, least in groups.SEASONS_A_YEAR.items():
        if role in records.groups:
            codes, numbers = groups.coded(records.groups[role], groups.season_numbered)
            if min(numbers) > 0 and (role == "season" or max(numbers) <= least):
                return np.array(numbers)[codes] - 1, max(least, *numbers)
            table.doubt(
                "seasons_pooled",
                f"not every {role} is a number within the year, so the seasons are "
                "pooled. That matters only to a model with seasonal steps.",
            )
    return np.zeros(len(records.years), int), 1


def _rescaled(lengths: Mapping[str, Any], sample_size: object) -> np.ndarray:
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
