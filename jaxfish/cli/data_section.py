"""The [data] section of an assessment's TOML file."""

from pathlib import Path
from typing import Any

from jaxfish.cli.document import arguments, file_named
from jaxfish.data.lengths import read_lengths
from jaxfish.data.series import series_of
from jaxfish.data.stock import StockData
from jaxfish.data.table import read_table
from jaxfish.errors import InputError, require_list

_SERIES = ("catch", "index", "index_se")
_LENGTH_OPTIONS = arguments(read_lengths)[1:]
KEYS = [
    "lengths",
    *_LENGTH_OPTIONS,
    *(s + end for s in _SERIES for end in ("", "_column", "_sheet")),
]


def read_data(path: Path, settings: dict[str, Any]) -> tuple[StockData, list[Path]]:
    """The data, and the files that they came from."""
    files: list[Path] = []

    def file(key: str, name: Any) -> Path:
        files.append(file_named(path, key, name))
        return files[-1]

    def series(kind: str, given: Any) -> Any:
        """A file's name; or a table of values by year, or of either by name."""
        if isinstance(given, dict):
            by_year = all(key.isdecimal() for key in given)
            return given if by_year else {name: series(kind, x) for name, x in given.items()}
        table = read_table(file(kind, given), settings.get(f"{kind}_sheet"))
        columns = settings.get(f"{kind}_column")
        if not isinstance(columns, list):
            return series_of(table, columns, kind)
        names = settings.get("index_column") if kind == "index_se" else columns
        if not isinstance(names, list) or len(names) != len(
            require_list(f"{kind}_column", columns)
        ):
            raise InputError(
                f"In '{path}', index_se_column must list one column for each in index_column."
            )
        return {
            name: series_of(table, str(column), kind)
            for name, column in zip(names, columns, strict=True)
        }

    if "index_se_column" in settings:
        settings = {
            "index_se": settings.get("index"),
            "index_se_sheet": settings.get("index_sheet"),
        } | settings
    parts = {kind: series(kind, settings[kind]) for kind in _SERIES if kind in settings}
    if "lengths" in settings:
        options = {key: settings[key] for key in _LENGTH_OPTIONS if key in settings}
        parts["lengths"] = read_lengths(file("lengths", settings["lengths"]), **options)
    return StockData(**parts), files
