"""What is assumed about a species."""

import dataclasses
import math
from typing import Any, NamedTuple

from jaxfish.errors import InputError, require_number, require_positive

MAX_AGE = 500


class Traits(NamedTuple):
    """A life history with its defaults filled in, as a pytree that can be differentiated."""

    linf: Any
    k: Any
    t0: Any
    m: Any
    l50: Any
    maturity_spread: Any  # L95 − L50
    weight_a: Any
    weight_b: Any
    cv_length: Any
    steepness: Any
    max_age: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class LifeHistory:
    """Growth, mortality, maturity and recruitment. Lengths are in the unit of the data.

    Args:
        linf, k, t0: von Bertalanffy growth; `k` is per year and `t0` in years.
        m: natural mortality, per year.
        l50, l95: lengths at which 50% and 95% are mature. Without `l95`, maturity is
            1 / (1 + exp(l50 − length)), which assumes centimetres.
        weight_a, weight_b: weight is `weight_a * length ** weight_b`.
        cv_length: coefficient of variation of length at age.
        max_age: the plus group; by default the age that 1% of unfished recruits reach.
        steepness: of the Beverton-Holt curve; 1 makes recruitment independent of spawners.
    """

    linf: float
    k: float
    m: float
    l50: float
    t0: float = 0.0
    l95: float | None = None
    weight_a: float = 0.01
    weight_b: float = 3.0
    cv_length: float = 0.1
    max_age: int | None = None
    steepness: float = 1.0

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                check = require_number if field.name == "t0" else require_positive
                object.__setattr__(self, field.name, check(field.name, value))
        self._check_ranges()
        self._check_ages()

    def _check_ranges(self) -> None:
        if self.l50 >= self.linf:
            raise InputError(
                f"l50 ({self.l50:g}) is not below linf ({self.linf:g}), so fish would hardly "
                "mature. Check both values, and give them in the same unit."
            )
        if self.l95 is not None and self.l95 <= self.l50:
            raise InputError(
                f"l95 ({self.l95:g}) is not above l50 ({self.l50:g}). Give the length at which "
                "95% of fish are mature, or leave l95 out."
            )
        if self.l95 is not None and self.l95 > 2 * self.linf:
            raise InputError(
                f"l95 ({self.l95:g}) is over twice linf ({self.linf:g}). Give both in one unit."
            )
        if not 0.2 < self.steepness <= 1:
            raise InputError(f"steepness is {self.steepness:g}. Give a value above 0.2, up to 1.")
        if self.cv_length >= 1:
            raise InputError(
                f"cv_length is {self.cv_length:g}. Give it as a fraction: 0.1 for 10%."
            )

    def _check_ages(self) -> None:
        if self.max_age is not None:
            if self.max_age != int(self.max_age):
                raise InputError(f"max_age is {self.max_age:g}. Give a whole number of years.")
            object.__setattr__(self, "max_age", int(self.max_age))
        oldest = self.traits().max_age
        if oldest > MAX_AGE:
            raise InputError(
                f"The oldest age would be {oldest}, and the limit is {MAX_AGE}. Check that m "
                f"({self.m:g}) is per year, or give a lower max_age."
            )
        if self.t0 >= oldest:
            raise InputError(
                f"t0 ({self.t0:g}) is not below the oldest age ({oldest}), so no fish would "
                "grow. Give t0 in years; it is usually near 0 or negative."
            )

    def traits(self) -> Traits:
        """The values as the model's functions take them."""
        values = vars(self) | {
            "maturity_spread": math.log(19) if self.l95 is None else self.l95 - self.l50,
            "max_age": self.max_age or math.ceil(-math.log(0.01) / self.m),
        }
        return Traits(*(values[name] for name in Traits._fields))


def require_life(life: Any) -> None:
    if not isinstance(life, LifeHistory):
        raise InputError(f"life is {life!r}. Give a jaxfish.LifeHistory.")
