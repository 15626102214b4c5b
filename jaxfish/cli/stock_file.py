"""The TOML file that describes an assessment."""

import inspect
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

from jaxfish.biology.life_history import LifeHistory
from jaxfish.data.files import decode, read_bytes
from jaxfish.data.lengths import read_lengths
from jaxfish.data.series import series_of
from jaxfish.data.stock import StockData
from jaxfish.data.table import read_table
from jaxfish.errors import InputError, require_known
from jaxfish.inference.problem import AbstractModel
from jaxfish.models.lime import LIME

MODELS = {"lime": LIME}
_SERIES = ("catch", "index")


class Assessment(NamedTuple):
    title: str
    model: AbstractModel
    data: StockData
    fix: dict[str, Any]
    start: dict[str, Any] | None
    bias_correct: bool
    inputs: list[Path]


def read_assessment(path: Path) -> Assessment:
    try:
        document = tomllib.loads(decode(read_bytes(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"'{path}' is not valid TOML: {error}. Put text in straight quotes, write decimals "
            "with a point, and use / in paths."
        ) from None
    tables = {
        "life_history": _arguments(LifeHistory),
        "data": [
            "lengths",
            *_arguments(read_lengths)[1:],
            *(name + suffix for name in _SERIES for suffix in ("", "_column", "_sheet")),
        ],
        "options": _arguments(_model(path, document))[1:],
    }
    _check_keys(path, document, tables)
    life = document.get("life_history", {})
    parameters = inspect.signature(LifeHistory).parameters.values()
    if missing := [p.name for p in parameters if p.default is p.empty and p.name not in life]:
        raise InputError(f"'{path}' lacks {', '.join(missing)}. Add each under [life_history].")

    model = _model(path, document)(LifeHistory(**life), **document.get("options", {}))
    settings = document.get("data", {})
    files = {
        name: _file(path, name, settings[name])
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


def _model(path: Path, document: dict[str, Any]) -> Callable[..., AbstractModel]:
    if "model" not in document:
        raise InputError(f"'{path}' names no model. Make its first line: model = \"lime\"")
    name = str(document["model"]).lower()
    require_known(f"model in '{path}':", [name], MODELS)
    return MODELS[name]


def _arguments(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)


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
        if not isinstance(document.get(name, {}), dict):
            raise InputError(f"In '{path}', {name} must be a section. Head its keys with [{name}].")
        if name in tables:
            check(f"under [{name}]", document.get(name, {}), tables[name])


def _file(toml: Path, key: str, value: Any) -> Path:
    if not isinstance(value, str) or not value.isprintable():
        raise InputError(
            f"In '{toml}', {key} is {value!r}. Give a file's name in quotes, with / between "
            "folders."
        )
    return toml.parent / Path(value.replace("\\", "/")).expanduser()


def _read_data(files: dict[str, Path], settings: dict[str, Any]) -> StockData:
    parts: dict[str, Any] = {}
    for name, file in files.items():
        if name == "lengths":
            options = {key: settings[key] for key in _arguments(read_lengths) if key in settings}
            parts[name] = read_lengths(file, **options)
        else:
            table = read_table(file, settings.get(f"{name}_sheet"))
            parts[name] = series_of(table, settings.get(f"{name}_column"), name)
    return StockData(**parts)
