"""How ages are written: the headings over them, and labels such as `3`, `age3`, `<2` and `10+`."""

import re
from typing import NamedTuple

import numpy as np

from jaxfish.data import cells, headings
from jaxfish.data.groups import text_of
from jaxfish.data.table import Table

NAMES = frozenset(["age", "ages", "edad", "edades", "idade", "idades"])
_YEARS = "y yr yrs year years an ans annee annees ano anos"
_FILLER = f"{_YEARS} in en em of de d fish class clase classe group groupe grupo rings"
# Beside the word for age, each of these says that the column holds something about the ages.
_ABOUT_AGES = (
    "mean average avg media medio moyen moyenne median min max error err se sd cv method quality "
    "confidence code flag type structure source maturity weight date id by sample n no num number "
    "numbers count prep length len talla taille longueur comprimento"
)
_SHORT_UNITS = "month months mo mes meses mois day days dia dias jour jours week weeks quarters"

_PREFIX = r"(?:(?:[aâ]ge|edad|idade|a|x)[ _.:]*)?"
_UNIT = r"(?:[ _-]*(?:y|yrs?|years?|ans?|a[ñn]os?|group|gp))?"
_SIGN = r"(?P<sign>[<>]=?|[≤≥+]|0 ?[-–] ?)? ?"
_PLUS = r"(?P<plus>\+|plus|(?:and|or|&) (?:older|over|above)|[yo] m[aá]s|et plus|(?:e|ou) mais)?"
_LABEL = re.compile(
    rf"{_PREFIX}{_SIGN}{_PREFIX}(?P<age>\d+(?:[.,]\d+)?){_UNIT}[ _.]*{_PLUS}{_UNIT}", re.I
)
_PLUS_GROUP = re.compile(r"\+ ?gp|plus[ _]?(?:gp|group)?", re.I)
# By sign, the end that is open, and what to add to the number to get that class's own age.
_OPEN = {"<": (-1, -1), "<=": (-1, 0), "≤": (-1, 0), ">": (1, 1), ">=": (1, 0), "≥": (1, 0)}


class AgeClasses(NamedTuple):
    ages: np.ndarray  # NaN where missing
    open_ends: tuple[bool, bool]


def heads_ages(heading: str | float) -> bool:
    """Return whether every word says that the column holds ages, as in `Age (years)`."""
    words = set(headings.words_in(heading))
    return bool(words & NAMES) and words <= NAMES | {*_FILLER.split()}


def may_head_ages(heading: str | float) -> bool:
    """Return whether one word says so, as in `Otolith age`, and no other says otherwise."""
    words = set(headings.words_in(heading))
    return bool(words & NAMES) and words.isdisjoint(_ABOUT_AGES.split()) and not is_label(heading)


def says_years(heading: str) -> bool:
    return not {*_YEARS.split()}.isdisjoint(headings.words_in(heading))


def short_unit(heading: str) -> str | None:
    """Return the unit that a heading names, if it is less than a year."""
    return next((x for x in headings.words_in(heading) if x in _SHORT_UNITS.split()), None)


def is_label(cell: str | float) -> bool:
    text = text_of(cell)
    return bool(_LABEL.fullmatch(text) or _PLUS_GROUP.fullmatch(text))


def joined_header(upper: np.ndarray, lower: np.ndarray) -> np.ndarray | None:
    """Return one header for two rows, if the upper has `Age` merged over the ages in the lower."""
    blank = np.isin(lower, ["", cells.MERGED])
    first = int(blank.argmin())
    if not first or not heads_ages(upper[first]) or blank[first:].sum() > 1:
        return None
    is_merged = first + 1 < len(upper) and cells.is_missing(upper[first + 1])
    is_over_ages = all(map(is_label, lower[first : first + 2]))
    return np.where(blank, upper, lower) if is_merged and is_over_ages else None


def without_codes(values: np.ndarray) -> np.ndarray:
    """Return the cells with a blank for each negative number, which is a code for no value."""
    negative = cells.each(lambda x: min(cells.readings(x).values(), default=0) < 0, values, bool)
    return np.where(negative, "", values)


def read_age_classes(table: Table, values: np.ndarray, *, in_body: bool = True) -> AgeClasses:
    """Return the age that each cell names. An open class has that of its age nearest the rest."""
    values = without_codes(values)
    sides = cells.each(lambda cell: _parsed(cell).side, values, int)
    numbers = cells.each(lambda cell: _parsed(cell).number, values, object)
    ages = table.numbers("age", numbers, in_body=in_body)
    ages += cells.each(lambda cell: _parsed(cell).shift, values, int)
    closed = (sides == 0) & ~np.isnan(ages)
    if (
        not closed.any()
        and len(np.unique(ages[sides > 0])) > 1
        and not np.isnan(ages[sides > 0]).any()
    ):
        table.account.taken.append(f"'{values[sides > 0][0]}' and the like as single ages")
        sides = sides.clip(max=0)
        closed = (sides == 0) & ~np.isnan(ages)
    if closed.any():  # `+gp` follows the oldest age that has a number
        ages[(sides > 0) & np.isnan(ages)] = ages[closed].max() + 1
    for side in (-1, 1):
        own = np.unique(ages[sides == side])
        if len(own) > 1 or (side * ages[closed][:, None] >= side * own).any() or (own < 0).any():
            raise table.error(
                f"an open class, '{values[sides == side][0]}', overlaps other ages. Add those into "
                "it, so that all samples have the same classes; or, if it is a single age, write "
                "only the number."
            )
    return AgeClasses(ages, (bool((ages[sides < 0] > 0).any()), bool((sides > 0).any())))


class _Label(NamedTuple):
    number: str | float
    side: int = 0  # −1 if it holds all younger fish, and 1 if it holds all older ones
    shift: int = 0


def _parsed(cell: str | float) -> _Label:
    if isinstance(cell, float):
        return _Label(cell)
    if _PLUS_GROUP.fullmatch(cell):
        return _Label("", 1)
    if not (found := _LABEL.fullmatch(cell)):
        return _Label(cell)
    sign = found["sign"] or ""
    if found["plus"] or sign == "+":
        return _Label(found["age"], 1)
    return _Label(found["age"], *_OPEN.get("<=" if sign.startswith("0") else sign, (0, 0)))
