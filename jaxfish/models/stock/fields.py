"""The numbers among a model's options: taken out to be traced, and put back."""

import copy
from collections.abc import Callable, Mapping
from typing import TypeVar, cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxfish.biology.life_history import LifeHistory
from jaxfish.inference.model.assumptions import Place
from jaxfish.inference.model.problem import AbstractModel
from jaxfish.models.common.life import life_assumptions
from jaxfish.models.common.priors import described
from jaxfish.models.stock.parts import Positive

M = TypeVar("M", bound=AbstractModel)


def numbers_in(model: AbstractModel) -> dict[Place, float | np.ndarray]:
    """Floats and arrays, at any depth. Whole numbers, flags and text shape the code instead."""
    found: dict[Place, float | np.ndarray] = {}
    _mapped(found.setdefault, model, ())
    return found


def with_numbers(model: M, numbers: Mapping[Place, PyTree]) -> M:
    """A copy that skips the model's checks, which neither a tracer nor a nudge would pass."""
    return _mapped(numbers.get, model, ())


def life_of(model: AbstractModel) -> LifeHistory | None:
    return next((x for x in options_of(model).values() if isinstance(x, LifeHistory)), None)


def options_of(model: object) -> dict[str, object]:
    fields = getattr(model, "__dataclass_fields__", ())
    return {name: value for name, value in vars(model).items() if name in fields}


def assumed_values(model: AbstractModel, declared: Mapping[str, object]) -> dict[str, object]:
    """The options and the priors, as a report and `results.json` can hold them."""
    life, options = life_of(model), options_of(model)
    values = {} if life is None else life_assumptions(life)
    values |= {n: x for n, x in options.items() if x is not life and n != "priors"}
    priors = {
        name: prior
        for name, each in declared.items()
        if (prior := getattr(each, "prior", None)) is not None or isinstance(each, Positive)
    }
    return {n: _plain(x) for n, x in values.items() if n not in declared} | described(priors)


def _plain(value: PyTree) -> object:
    match value:
        case np.ndarray() | np.generic() | jax.Array():
            return _plain(value.tolist())
        case Mapping():
            return {k if isinstance(k, int) else str(k): _plain(x) for k, x in value.items()}
        case tuple() | list():
            return tuple(map(_plain, value))
        case float() if not np.isfinite(value):
            return str(value)
    return value if isinstance(value, str | int | float | None) else repr(value)


def _mapped(change: Callable[[Place, PyTree], PyTree], value: PyTree, place: Place) -> PyTree:
    def inner(key: object, item: PyTree) -> PyTree:
        return _mapped(change, item, (*place, key))

    match value:
        case float() | np.floating():
            return change(place, float(value))
        case np.ndarray() | jax.Array() if value.dtype.kind in "biuf":
            return change(place, np.asarray(value))
        case Mapping():
            return {key: inner(key, item) for key, item in value.items()}
        case tuple() | list() if not hasattr(value, "_fields"):
            return type(value)(inner(i, item) for i, item in enumerate(value))
        case LifeHistory() | AbstractModel():
            fields, made = getattr(value, "__dataclass_fields__", {}), copy.copy(value)
            vars(made).clear()  # a cached property would keep the old numbers
            for name, item in options_of(value).items():
                is_float = type(item) is int and "float" in str(fields[name].type)
                vars(made)[name] = inner(name, float(cast(int, item)) if is_float else item)
            if isinstance(value, LifeHistory):  # the ages must not follow a traced M
                vars(made)["max_age"] = value.traits().max_age
            return made
    return value
