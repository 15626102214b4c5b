"""What one cell says: a number in any notation, a missing value, or a column's role."""

import functools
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
    *("", "-", "--", ".", "?", "–", "—"),
}
_ROLES = {
    role: set(names.split())
    for role, names in {
        "year": "year years yr ano anio anos annee annees",
        "date": "date fecha data",
        "length": "length lengths len size bin bins midpoint meanlength lngt tl fl lt lf talla "
        "tallas longitud taille tailles longueur comprimento comprimentos tamanho",
        "count": "count counts n no num nb nfish number numbers freq frequency frecuencia numero "
        "nombre effectif effectifs frequence frequencia individuos individus cantidad quantidade",
        "fleet": "fleet gear metier flota arte flotte flottille engin frota",
        "sex": "sex sexo sexe",
        "month": "month mes mois",
        "quarter": "quarter qtr trimestre",
        "season": "season temporada estacion saison estacao epoca",
        "total": "total totals totaux totales totais subtotal sum all suma somme soma todos tous",
    }.items()
}
_FILLERS = {
    *("cm", "mm", "in", "of", "de", "do", "du", "fish", "peces", "poissons", "peixes"),
    *("class", "clase", "classe", "fork", "total", "totale", "grand", "sample", "mid"),
}
_SERIES_KINDS = {
    "catch": {"catch", "catches", "landings", "captura", "capturas", "desembarques", "capture"}
    | {"captures", "prises", "debarquements"},
    "index": {"index", "cpue", "lpue", "indice"},
}
_EVIDENCE = 5000  # so many cells are enough to show a file's decimal mark, if any of them does


def _notation(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+"
    return re.compile(rf"[+-]?(?=[.,]?\d)(?:{whole})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")


_NOTATIONS = {".": _notation(".", ","), ",": _notation(",", ".")}
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def each(function: Callable[[Any], Any], cells: np.ndarray, kind: type) -> np.ndarray:
    """`function` of every cell. Millions of fish usually have few distinct ones."""
    flat = cells.ravel()
    codes: Any = slice(None)
    repetitive = len(pd.unique(flat[:_EVIDENCE])) < _EVIDENCE / 4 < len(flat)
    if repetitive and {bool, np.bool_}.isdisjoint(map(type, flat)):  # pandas takes True for 1
        codes, flat = pd.factorize(flat, use_na_sentinel=False)
    return np.fromiter(map(function, flat), kind, len(flat))[codes].reshape(cells.shape)


def tidy(cell: Any) -> str | float:
    """A number if the cell is stored as one, else its text without padding."""
    if isinstance(cell, str) and cell.isascii():
        return cell.strip()
    if isinstance(cell, (float, int, numbers.Real)) and not isinstance(cell, bool):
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


def plain_numbers(cells: np.ndarray, mark: str) -> np.ndarray:
    """Quickly, the cells that are only digits and at most one `mark`. The rest are NaN."""

    def number(cell: str | float) -> float:
        if not isinstance(cell, str):
            return cell
        return float(cell.replace(",", ".")) if cell.replace(mark, "", 1).isdecimal() else math.nan

    values = each(number, cells, float)
    return np.where(np.isfinite(values) & (values >= 0), values, np.nan)


def decimal_marks(cells: Iterable[str | float]) -> set[str]:
    """The decimal marks that some cell can be read with alone."""
    marks: set[str] = set()
    marked = (cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell))
    for count, cell in enumerate(marked):
        if marks and count > _EVIDENCE:
            break
        if not _EITHER.fullmatch(cell) and len(found := readings(cell)) == 1:
            marks.update(found)
    return marks


def are_years(cells: np.ndarray) -> bool:
    """Whether all are calendar years."""
    return all(re.fullmatch(r"(19|20)\d\d([.,]0*)?", str(cell)) for cell in cells)


def words(cell: str | float) -> list[str]:
    """Lower case, without accents or punctuation."""
    plain = unicodedata.normalize("NFKD", str(cell)).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z]+|\d+", plain.lower())


@functools.lru_cache(maxsize=4096)
def role(cell: str | float) -> str | None:
    """What a heading such as `Length (cm)` or `Año` names."""
    found = words(cell)
    found = [word for word in found if word not in _FILLERS] or found[-1:]
    roles = {next((r for r, names in _ROLES.items() if word in names), None) for word in found}
    return roles.pop() if len(roles) == 1 else None


def is_total(cell: str | float) -> bool:
    """As in `Total`, `Grand total` or `Total 2001`."""
    return role(" ".join(word for word in words(cell) if not word.isdecimal())) == "total"


def series_kind(heading: str) -> str | None:
    return next((kind for kind, names in _SERIES_KINDS.items() if names & {*words(heading)}), None)
