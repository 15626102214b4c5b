"""The [advice] section of an assessment's TOML file: a table of arguments for each kind."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from jaxfish import advice
from jaxfish.advice.indicators import length_indicators
from jaxfish.aliases import Parsed
from jaxfish.analysis.recruit_curves import per_recruit
from jaxfish.biology.life_history import LifeHistory
from jaxfish.cli.document import arguments, build, require_given, section
from jaxfish.data.stock import StockData
from jaxfish.errors import InputError

_FROM_DATA: dict[str, Callable[..., object]] = {
    "length_indicators": length_indicators,
    "rfb": advice.rfb,
    "rb": advice.rb,
    "chr": advice.chr,
}
_FROM_RESULT: dict[str, Callable[..., object]] = {
    "checklist": advice.checklist,
    "msy_rule": advice.msy_rule,
    "kobe_matrix": advice.kobe_matrix,
    "size_limit": advice.size_limit,
    "per_recruit": per_recruit,
}


def read_advice(
    path: Path, values: Parsed, life: LifeHistory | None, data: StockData | None
) -> tuple[list[object], dict[str, Callable[[Any], object]]]:
    """What the data alone give, which is worked out before any fit; and what waits for a result."""
    section(path, "advice", values, [*_FROM_DATA, *_FROM_RESULT])
    now: list[object] = []
    later: dict[str, Callable[[Any], object]] = {}
    for name, settings in values.items():
        place = f"advice.{name}"
        if name in _FROM_RESULT:
            first, *keys = arguments(make := _FROM_RESULT[name])
            require_given(path, place, make, [first, *section(path, place, settings, keys)])
            later[name] = partial(make, **settings)
        elif life is None and name != "rb":
            raise InputError(f"In '{path}', [{place}] needs a section [life_history]. Add it.")
        else:
            now.append(build(path, place, partial(_FROM_DATA[name], life, data), settings))
    return now, later
