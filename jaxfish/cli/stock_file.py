"""The TOML file that describes an assessment."""

from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.biology.life_history import LifeHistory
from jaxfish.cli.document import arguments, build, file_named, read_document, section
from jaxfish.data.lengths import read_lengths
from jaxfish.data.series import series_of
from jaxfish.data.stock import StockData
from jaxfish.data.table import read_table
from jaxfish.errors import InputError, require_known
from jaxfish.fitting import Fit, fit
from jaxfish.inference.problem import AbstractModel
from jaxfish.models.lbspr import LBSPR
from jaxfish.models.lime import LIME

MODELS: dict[str, Callable[..., AbstractModel]] = {"lime": LIME, "lbspr": LBSPR}
_SERIES = ("catch", "index")


class Assessment(NamedTuple):
    title: str
    model: AbstractModel
    data: StockData
    fix: dict[str, Any]
    start: dict[str, Any] | None
    bias_correct: bool
    inputs: list[Path]

    def fit(self) -> Fit:
        return fit(
            self.model, self.data, fix=self.fix, start=self.start, bias_correct=self.bias_correct
        )


def read_assessment(path: Path) -> Assessment:
    document = read_document(path)
    make = model_named(path, document, "its first line")
    tables = {
        "life_history": arguments(LifeHistory),
        "data": [
            "lengths",
            *arguments(read_lengths)[1:],
            *(name + suffix for name in _SERIES for suffix in ("", "_column", "_sheet")),
        ],
        "options": arguments(make)[1:],
    }
    _check_keys(path, document, tables)
    life = build(path, "life_history", LifeHistory, document.get("life_history", {}))
    model = make(life, **document.get("options", {}))
    settings = document.get("data", {})
    files = {
        name: file_named(path, name, settings[name])
        for name in ("lengths", *_SERIES)
        if name in settings
    }
    return Assessment(
        str(document.get("title", path.stem)),
        model,
        _read_data(files, settings),
        document.get("fix", {}),
        document.get("start"),
        document.get("bias_correct", False),
        [path, *files.values()],
    )


def model_named(path: Path, document: dict[str, Any], place: str) -> Callable[..., AbstractModel]:
    if "model" not in document:
        raise InputError(f"'{path}' names no model. Put in {place}: model = \"lime\"")
    name = str(document["model"]).lower()
    require_known(f"model in '{path}':", [name], MODELS)
    return MODELS[name]


def _check_keys(path: Path, document: dict[str, Any], tables: dict[str, list[str]]) -> None:
    def check(place: str, keys: Collection[str], known: list[str]) -> None:
        for key in keys:
            home = next((name for name in tables if key in tables[name]), None)
            if home and key not in known:
                raise InputError(f"In '{path}', {key} is {place}. Move it under [{home}].")
        require_known(f"key {place} in '{path}':", keys, known)

    sections = [*tables, "fix", "start"]
    check("at the top", document, ["model", "title", "bias_correct", *sections])
    if not isinstance(document.get("bias_correct", False), bool):
        raise InputError(f"In '{path}', bias_correct must be true or false, without quotes.")
    for name in sections:
        section(path, name, document.get(name, {}))
        if name in tables:
            check(f"under [{name}]", document.get(name, {}), tables[name])


def _read_data(files: dict[str, Path], settings: dict[str, Any]) -> StockData:
    parts: dict[str, Any] = {}
    for name, file in files.items():
        if name == "lengths":
            options = {key: settings[key] for key in arguments(read_lengths) if key in settings}
            parts[name] = read_lengths(file, **options)
        else:
            table = read_table(file, settings.get(f"{name}_sheet"))
            parts[name] = series_of(table, settings.get(f"{name}_column"), name)
    return StockData(**parts)
