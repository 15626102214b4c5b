"""How the catch-at-length model's numbers reach its arrays and its parameters."""

from typing import Any

import equinox as eqx
import jax

from jaxfish.aliases import Keywords
from jaxfish.inference.backends import Array, stacked
from jaxfish.inference.model.parameters import Parameter
from jaxfish.models.catch_at_length.equations import ModelArrays
from jaxfish.models.catch_at_length.parameters import parameters
from jaxfish.models.common.plan import ArrayPlan

_ERRORS = ("sigma_r", "sigma_initial", "sigma_catch", "sigma_cpue", "sigma_survey")
NUMBERS = (*_ERRORS, "sex_ratio_size", "female_recruits", "initial_f", "spr_target")
_ROOM = 1.1  # the bins were planned to reach 1.3 L∞


class CatchAtLengthPlan(ArrayPlan):
    oldest: int = eqx.field(static=True)
    integrated: bool = eqx.field(static=True)

    def assume(self, model: Any, arrays: ModelArrays) -> ModelArrays:
        numbers: Keywords = {name: getattr(model, name) for name in NUMBERS}
        sexes = [life.traits() for life in model._lives]
        return arrays._replace(
            life=jax.tree.map(lambda *values: stacked(values), *sexes),
            length_at_1=stacked(list(model._first_lengths.values())),
            **numbers,
        )

    def has_room(self, arrays: ModelArrays) -> Array:
        """Fish beyond the last bin weigh only as much as those in it."""
        return _ROOM * arrays.life.linf.max() <= arrays.midpoints[-1]

    def starts(self, arrays: ModelArrays) -> dict[str, Parameter]:
        return parameters(arrays, self.oldest, self.integrated)
