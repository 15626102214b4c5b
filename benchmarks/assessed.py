"""Windows of real stocks that have a full assessment, one to a folder.

The files are other people's, and are not distributed. docs/models/assess.md gives their layout, and
docs/evidence/validation.md their sources.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import jaxfish as jf
from jaxfish.assessment.choice import LENGTHS, RECENT_CATCH, WHOLE_CATCH
from jaxfish.errors import quietly


class Window(NamedTuple):
    name: str
    stock: str  # windows of one stock are left out together
    life: jf.LifeHistory
    data: dict[str, jf.StockData]  # by kind
    reference: dict[str, float]  # the assessment's SPR and depletion in the last year


def read_windows(folder: Path) -> list[Window]:
    with quietly():
        windows = [_window(path.parent) for path in sorted(folder.glob("*/stock.json"))]
    return windows or sys.exit(
        f"No folder in '{folder}' has a stock.json. See docs/models/assess.md."
    )


def history_of(kind: str) -> str:
    return "complete" if kind == WHOLE_CATCH else "partial"


def _window(folder: Path) -> Window:
    stock = json.loads((folder / "stock.json").read_text(encoding="utf-8"))
    life = jf.LifeHistory(
        **stock["life"], male=stock["male"], fecundity_b=stock["fecundity_length_exponent"]
    )
    lengths, last = jf.read_lengths(folder / "lengths.csv", bins="lower"), stock["years"][1]
    index = {
        name: jf.read_series(folder / "index.csv", column=column)
        for name, column in (("index", "index"), ("index_se", "se"))
        if (folder / "index.csv").exists()
    }
    recent, whole = (jf.read_series(folder / f"{name}.csv") for name in ("catch", "catch_all"))
    data = {
        LENGTHS: jf.StockData(lengths),
        RECENT_CATCH: jf.StockData(lengths, recent, **index),
        WHOLE_CATCH: jf.StockData(lengths, whole.loc[:last], **index),
    }
    reference = {name: stock[name][str(last)] for name in ("spr", "depletion")}
    source = "/".join(stock["source"][key] for key in ("repo", "path"))
    return Window(folder.name, source, life, data, reference)
