"""What one cell says: a number in any notation, a missing value, or a column's role."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_MISSING = {
    *("na", "n/a", "n.a.", "nan", "#n/a", "#n/d", "<na>", "null", "none", "nd"),
    *("", "-", "--", ".", "?", "–", "—"),
}
_ROLES = {
    "year": {"year", "years", "yr", "ano", "anio", "anos", "annee", "annees"},
    "date": {"date", "fecha", "data"},
    "length": {
        *("length", "lengths", "len", "size", "bin", "bins", "midpoint", "meanlength", "lngt"),
        *("tl", "fl", "talla", "tallas", "longitud", "taille", "longueur", "comprimento"),
    },
    "count": {
        *("count", "counts", "n", "number", "numbers", "freq", "frequency"),
        *("frecuencia", "numero", "nombre", "effectif", "frequence", "frequencia"),
    },
    "total": {"total", "totals", "sum", "all", "suma", "somme", "soma"},
}
_FILLERS = {"cm", "mm", "in", "of", "de", "fish", "class", "fork", "total", "grand", "sample"}


def _notation(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?=[.,]?\d)(?:{whole})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}


def tidy(cell: Any) -> str | float:
    """A number if the cell is stored as one, else its text without padding."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return "" if math.isnan(cell) else float(cell)
    text = unicodedata.normalize("NFKC", "" if cell is None else str(cell))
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


def decimal_marks(cells: Iterable[str | float]) -> set[str]:
    """The decimal marks that some cell can be read with alone."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def words(cell: str | float) -> list[str]:
    """Lower case, without accents or punctuation."""
    plain = unicodedata.normalize("NFKD", str(cell)).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z]+|\d+", plain.lower())


def role(cell: str | float) -> str | None:
    """What a heading such as `Length (cm)` or `Año` names."""
    found = words(cell)
    found = [word for word in found if word not in _FILLERS] or found[-1:]
    roles = {next((r for r, names in _ROLES.items() if word in names), None) for word in found}
    return roles.pop() if len(roles) == 1 else None
