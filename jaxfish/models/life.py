"""A life history's values, as the inputs of a fit."""

from collections.abc import Iterable
from typing import Any

from jaxfish.biology.life_history import LifeHistory
from jaxfish.inference.inputs import Input, Move

TRAITS = ("linf", "k", "t0", "m", "l50", "l95", "weight_a", "weight_b", "cv_length", "steepness")


def life_inputs(life: LifeHistory, names: Iterable[str], where: Any = ()) -> dict[str, Input]:
    """Each is a partial derivative: a given l95 stays as it is when l50 moves."""

    def moves(name: str) -> tuple[Move, ...]:
        rates = {"maturity_spread" if name == "l95" else name: 1.0}
        if name == "l50" and life.l95 is not None:
            rates["maturity_spread"] = -1.0
        return tuple(Move(f"data.life.{trait}", where, rate) for trait, rate in rates.items())

    return {
        name: Input(getattr(life, name), moves(name), ("model", "life", name))
        for name in names
        if getattr(life, name) is not None
    }
