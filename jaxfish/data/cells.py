"""What one cell says: a number in any notation, a missing value, or words."""

import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {
    *("na", "n/a", "n.a.", "nan", "#n/a", "#n/d", "<na>", "null", "none", "nd"),
    *("#na", "#n/v", "n.d.", "n/d", "s/d", "s.d.", "nil", "missing", "n.a", "na_real_"),
    *("", "-", "--", ".", "..", "...", "?", "–", "—"),
}
MERGED = "(merged with the cell above)"
FOOTNOTE_MARKS = "*†‡"
_CELLS_AT_ONCE = 500_000  # bounds the memory of the working arrays
_EVIDENCE = 5000  # so many cells are enough to show a file's decimal mark, if any of them does


def _notation(decimal: str, grouping: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    lakhs = rf"[1-9]\d?(?:[{grouping}]\d\d)+[{grouping}]\d{{3}}"
    fraction = rf"(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?"
    return re.compile(
        rf"[+-]?(?=[.,]?\d)(?:\d*|{thousands}|{lakhs}){fraction} ?[{FOOTNOTE_MARKS}]*"
    )


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def each(function: Callable[..., object], cells: np.ndarray, kind: type) -> np.ndarray:
    """`function` of every cell. Millions of fish usually have few distinct ones."""
    if cells.size > _CELLS_AT_ONCE and len(cells) > 1:
        found: np.ndarray = np.empty(cells.shape, kind)
        step = max(_CELLS_AT_ONCE // cells[:1].size, 1)
        for first in range(0, len(cells), step):
            found[first : first + step] = each(function, cells[first : first + step], kind)
        return found
    flat = cells.ravel()
    codes: Any = slice(None)
    repetitive = len(pd.unique(flat[:_EVIDENCE])) < _EVIDENCE / 2 < len(flat)
    if repetitive and {bool, np.bool_}.isdisjoint(map(type, flat)):  # pandas takes True for 1
        codes, flat = pd.factorize(flat, use_na_sentinel=False)
    return np.fromiter(map(function, flat), kind, len(flat))[codes].reshape(cells.shape)


def tidy(cell: object) -> str | float:
    """A number if the cell is stored as one, else its text without padding."""
    if isinstance(cell, str) and cell.isascii():
        return cell.strip()
    if isinstance(cell, (float, int, numbers.Real)) and not isinstance(cell, bool):
        return "" if math.isnan(cell) else float(cell)
    text = re.sub(r"(?<=\d) ?[¹²³⁴⁵⁶⁷⁸⁹]+", "*", "" if cell is None else str(cell))  # a footnote
    text = unicodedata.normalize("NFKC", text)
    return text.replace("−", "-").replace("\u200b", "").strip()


def is_missing(cell: str | float) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def readings(cell: str | float) -> dict[str, float]:
    """The cell's value under each decimal mark that can explain it."""
    if isinstance(cell, float):
        return dict.fromkeys(_NOTATIONS, cell) if math.isfinite(cell) else {}
    values = {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
        for mark, notation in _NOTATIONS.items()
        if notation.fullmatch(cell)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def plain_numbers(cells: np.ndarray, mark: str) -> np.ndarray:
    """Quickly, the cells that are only digits and at most one `mark`. The rest are NaN."""

    def number(cell: str | float) -> float:
        if not isinstance(cell, str):
            return cell
        return float(cell.replace(",", ".")) if cell.replace(mark, "", 1).isdecimal() else math.nan

    values = each(number, cells, float)
    return np.where(np.isfinite(values) & (values >= 0), values, np.nan)


def is_ambiguous(cell: str | float) -> bool:
    """As `1.250` is, which may have decimals or thousands."""
    return isinstance(cell, str) and bool(_EITHER.fullmatch(cell))


def decimal_marks(cells: Iterable[str | float]) -> set[str]:
    """The decimal marks that some cell can be read with alone."""
    marks: set[str] = set()
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    for count, cell in enumerate(marked):
        if marks and count > _EVIDENCE:
            break
        if not is_ambiguous(cell) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks


def words(cell: str | float) -> list[str]:
    """Lower case, without accents or punctuation."""
    plain = unicodedata.normalize("NFKD", str(cell)).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z]+|\d+", plain.lower())
