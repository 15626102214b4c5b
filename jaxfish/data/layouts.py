"""From a table of lengths in any layout to a list of records."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxfish.data import cells
from jaxfish.data.classes import Classes, label_in, read_classes, unmangled
from jaxfish.data.groups import SEASONS_A_YEAR, SEXES, sex_named
from jaxfish.data.headerless import are_classes, numbered_years, with_header
from jaxfish.data.table import Table

LAYOUTS = ("year by bin", "bin by year", "fish by year", "long")
_GROUPS = ("fleet", "sex", *SEASONS_A_YEAR)


class Records(NamedTuple):
    layout: str
    years: np.ndarray
    classes: Classes
    counts: np.ndarray | None  # None for one fish a record
    groups: dict[str, np.ndarray]  # cells, by role


@dataclasses.dataclass
class Reading:
    """The options of one reading, and the doubts that it raises."""

    layout: str | None
    bins: str | None
    first_year: int | None
    notes: list[str] = dataclasses.field(default_factory=list)

    def records(self, table: Table) -> Records:
        table = with_header(table, self.layout, self.first_year, self.notes)
        assert table.header is not None
        named = {i for role in ("year", "date", "length", *_GROUPS) for i in table.columns(role)}
        labels = {i: label_in(h) for i, h in enumerate(table.header) if i not in named}
        across = {i: label for i, label in labels.items() if label is not None}
        dated = table.columns("year") or table.columns("date")
        if self.layout == "long" or (table.columns("length") and (dated or not across)):
            return self._long(table)
        if not across:
            raise table.error(
                "the layout is not recognised. Give a header row with 'year' and then the length "
                "bins; or 'length' and then the years; or columns named 'year' and 'length'. To "
                "name other headings, use columns."
            )
        others = [i for i in labels if i not in across and not cells.is_total(table.header[i])]
        down = [*dated, *table.columns("length"), *others, *table.columns("season")]
        if self.layout == "fish by year" or not down:
            return self._fish_by_year(table, across)
        return self._wide(table, down[0], across)

    def _long(self, table: Table) -> Records:
        """A row for each fish, or for each length class."""
        assert table.header is not None
        if (length := table.only_column("length")) is None:
            raise table.error("there is no column of lengths. Name it with columns.")
        classes = read_classes(table, table.body[:, length], self.bins, self.notes)
        role, counted = self._count_columns(table, length)
        measured = ~np.isnan(classes.labels) & ((classes.labels > 0) | bool(counted))
        if not measured.any():
            raise table.error("there are no fish: no row has a length. Check the length column.")
        self._note_unused(table, {length, *counted})
        if not measured.all():
            self.notes.append(
                f"{table.name}: {(~measured).sum()} rows have no length and are left out; the "
                f"first is row {table.rows[np.argmin(measured)]}."
            )
            table, classes = table.keeping(measured), _indexed(classes, measured)
        years, groups = table.years(), _groups(table)
        if years is None:
            years = np.full(
                len(table.body), numbered_years(table, 1, self.first_year, self.notes)[0]
            )
        if not counted:
            return Records("one fish a row", years, classes, None, groups)
        rows = np.arange(len(years)).repeat(len(counted))
        groups = {name: values[rows] for name, values in groups.items()}
        if role:
            assert table.header is not None
            groups[role] = np.tile(table.header[counted], len(years))
        counts = self._counts(table, table.body[:, counted], 0).ravel()
        return Records("one class a row", years[rows], _indexed(classes, rows), counts, groups)

    def _count_columns(self, table: Table, length: int) -> tuple[str | None, list[int]]:
        """The columns that hold numbers of fish, and what tells them apart."""
        assert table.header is not None
        if (count := table.only_column("count")) is not None:
            steps = np.diff(cells.plain_numbers(table.body[:, count], "."))
            serial = len(steps) > 9 and (steps == 1).mean() > 0.8 and "count" not in table.named
            return None, [] if serial else [count]  # `No.` may number the fish
        free = {
            i: heading
            for i, heading in enumerate(table.header)
            if table.role(i) is None and any(map(cells.readings, table.body[:50, i]))
        }
        if sum(sex_named(heading) in SEXES for heading in free.values()) == 2:
            others = ("unsexed", "indeterminate", "indet", "unknown")
            sexed = (i for i, h in free.items() if sex_named(h).lower() in (*SEXES, *others))
            return "sex", list(sexed)
        fleets = [i for i, h in free.items() if cells.role("".join(cells.words(h)[:1])) == "fleet"]
        if not fleets and are_classes(table.body[:, length]) and table.years() is None:
            fleets = list(free)
        return "fleet" if len(fleets) > 1 else None, fleets

    def _wide(self, table: Table, down: int, across: dict[int, str | float]) -> Records:
        headings = np.array(unmangled(list(across.values())), object)
        side, body = table.body[:, down], table.body[:, list(across)]
        layout = self.layout or self._orientation(table, down, headings, body)
        self._note_unused(table, {down, *across})
        groups = _groups(table, without=down)
        rows, columns = (index.ravel() for index in np.indices(body.shape))
        if layout == "year by bin":
            years = table.years()
            years = (table.labels("year", side) if years is None else years)[rows]
            classes = _indexed(read_classes(table, headings, self.bins, self.notes, False), columns)
        else:
            years = table.labels("year", headings, in_body=False)[columns]
            classes = _indexed(read_classes(table, side, self.bins, self.notes), rows)
        if np.isnan(classes.labels).any():
            row = rows[np.argmax(np.isnan(classes.labels))]
            raise table.error("there is no length. Give one, or remove the row.", row)
        groups = {role: values[rows] for role, values in groups.items()}
        counts = self._counts(table, body, int(layout == "year by bin")).ravel()
        repeated = pd.DataFrame({"year": years, "length": classes.labels, **groups}).duplicated()
        if repeated.any() and not table.columns("date"):
            first = int(np.argmax(repeated))
            self.notes.append(
                f"{table.name}, row {table.rows[rows[first]]}: length {classes.labels[first]:g} in "
                f"{years[first]:g} appears more than once. All repeats are added together: remove "
                "any that are copies."
            )
        return Records(layout, years, classes, counts, groups)

    def _orientation(self, table: Table, down: int, headings: np.ndarray, body: np.ndarray) -> str:
        """Calendar years settle it; then the heading; then that years are whole and not empty."""
        sides = table.body[:, down], headings
        clues = [
            [cells.are_years(labels) for labels in sides],
            [table.role(down) in ("year", "date"), table.role(down) == "length"],
            [all(str(c).removesuffix(".0").isdecimal() for c in labels) for labels in sides],
        ]
        layout = next((LAYOUTS[across] for down, across in clues if down != across), None)
        filled = np.nan_to_num(table.numbers("count", body)) > 0
        counted = [cells.readings(c).get(".") for c in sides[0]] == [*range(1, len(body) + 1)]
        if layout == "bin by year" and not table.role(down) and counted and len(body) > 20:
            layout = None if filled[:2].all() else layout  # R's row names, over columns of fish?
        elif layout is None:
            used = [filled.any(axis) for axis in (1, 0)]
            if any(years.all() and not bins[-3:].any() for years, bins in (used, used[::-1])):
                layout = LAYOUTS[int(used[1].all())]
                self.notes.append(
                    f"{table.name} does not say which are years and which lengths, and is taken as "
                    f"{layout}, as then the last bins are empty. Confirm it with layout."
                )
        if layout is None:
            raise table.error(
                "it is not clear whether the rows are years, lengths or fish. Head the first "
                f"column 'year' or 'length', or give layout: one of {', '.join(LAYOUTS[:3])}."
            )
        return layout

    def _fish_by_year(self, table: Table, across: dict[int, str | float]) -> Records:
        years = table.labels("year", np.array(list(across.values()), object), in_body=False)
        lengths = table.numbers("length", table.body[:, list(across)])
        rows, columns = np.nonzero(lengths > 0)
        medians = pd.Series(lengths[rows, columns]).groupby(columns).median()
        unlike = not rows.size or medians.max() > 4 * medians.min() or (lengths == 0).any()
        if not rows.size or (unlike and self.layout is None):
            raise table.error(
                "the layout is not recognised: there are no length classes, yet the columns do "
                "not look like the lengths of single fish. Add a column headed 'length' if they "
                "are counts; separate columns by semicolons if decimals have commas; or give "
                'layout="fish by year".'
            )
        groups = {role: values[rows] for role, values in _groups(table).items()}
        classes = Classes(lengths[rows, columns], self.bins)
        return Records("a column of fish for each year", years[columns], classes, None, groups)

    def _counts(self, table: Table, values: np.ndarray, sample_axis: int) -> np.ndarray:
        """A blank is no fish. So is NA, but that is doubtful unless the whole sample is missing."""
        counts = table.numbers("count", values)
        unknown = np.isnan(counts) & (values != "") & (counts > 0).any(sample_axis, keepdims=True)
        if unknown.any():
            self.notes.append(
                f"{table.name}: {unknown.sum()} counts are missing, the first in row "
                f"{table.rows[np.argwhere(unknown)[0, 0]]}, and are taken as 0. Enter 0 if that "
                "is right."
            )
        return np.nan_to_num(counts)

    def _note_unused(self, table: Table, used: set[int]) -> None:
        """Another column may hold counts, or mark rows that should not be used."""
        assert table.header is not None
        others = [
            f"'{heading}'"
            for i, heading in enumerate(table.header)
            if i not in used | table.selected and heading != ""
            if table.role(i) not in ("year", "date", "total", *_GROUPS)
            if (table.body[:, i] != table.body[0, i]).any() or cells.readings(table.body[0, i])
        ]
        if others:
            self.notes.append(
                f"{table.name}: nothing is read from {', '.join(others)}, and all rows are pooled "
                "by year. Use columns if one holds numbers of fish or the fleet, and select to "
                "keep only some rows."
            )


def _groups(table: Table, without: int | None = None) -> dict[str, np.ndarray]:
    """Of the seasonal columns, only the finest."""
    found = {role: table.only_column(role) for role in _GROUPS}
    groups = {role: table.body[:, i] for role, i in found.items() if i not in (None, without)}
    for role in [role for role in SEASONS_A_YEAR if role in groups][1:]:
        del groups[role]
    return groups


def _indexed(classes: Classes, index: np.ndarray) -> Classes:
    return classes._replace(labels=classes.labels[index])
