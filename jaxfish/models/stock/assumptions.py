"""How each of a model's numbers reaches its objective, found by nudging it.

Only the laying out of the options is differenced. That is cheap and nearly always linear; the
derivative of the fit itself is exact.
"""

import copy
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxfish.biology.life_history import LifeHistory
from jaxfish.inference.model.assumptions import Assumption, Move, Place
from jaxfish.models.stock.fields import numbers_in, options_of, with_numbers
from jaxfish.models.stock.model import StockModel

Leaves = dict[str, np.ndarray]

_STEP, _MOST_ELEMENTS = 1e-6, 500


def assumptions_of(
    model: StockModel, held: Mapping[str, float], leaves: Callable[[StockModel], Leaves]
) -> dict[str, Assumption]:
    """`leaves` lays a model out. What is `held` is varied through its `priors`, if it has any."""
    if isinstance(priors := options_of(model).get("priors"), Mapping):
        model = copy.copy(model)
        vars(model)["priors"] = {**held, **priors}
    found = {}
    for place, whole in numbers_in(model).items():
        for index in _elements(np.asarray(whole)):
            value = float(np.asarray(whole)[index])
            step = _STEP * (abs(value) or 1)
            ends = (value - step, value + step)
            below, above = (
                leaves(with_numbers(model, {place: _changed(whole, index, end)})) for end in ends
            )
            rates = {name: (above[name] - below[name]) / (ends[1] - ends[0]) for name in above}
            moves = tuple(Move(name, rate=rate) for name, rate in rates.items() if rate.any())
            if moves or not _is_a_group(model, place):
                label = _label(model, (*place, *index))
                found[label] = Assumption(value, moves, ("model", *place, *index))
    return found


def _elements(whole: np.ndarray) -> Iterator[tuple[int, ...]]:
    if whole.dtype.kind == "f" and whole.size <= _MOST_ELEMENTS:
        yield from np.ndindex(whole.shape)


def _changed(whole: float | np.ndarray, index: tuple[int, ...], value: float) -> float | np.ndarray:
    changed = np.array(whole)
    changed[index] = value
    return changed if index else value


def _is_a_group(model: StockModel, place: Place) -> bool:
    """The values of a life history or of the priors go by their own names, and may be unused."""
    option = getattr(model, str(place[0]))
    return isinstance(option, LifeHistory) or place[0] == "priors"


def _label(model: StockModel, place: Place) -> str:
    name, *keys = place
    option = getattr(model, str(name))
    if _is_a_group(model, place):
        own = str(keys.pop())
        name = f"{name}.{own}" if own in options_of(model) else own
    elif isinstance(option, Mapping) and len(option) == len(keys) == 1 and type(keys[0]) is int:
        keys = []  # the only period
    return f"{name}[{', '.join(map(str, keys))}]" if keys else str(name)
