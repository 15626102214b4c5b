"""A model bound to its data, as a function of two flat vectors."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Scalar

from jaxfish.inference.densities import HALF_LOG_TWO_PI
from jaxfish.inference.hessian.structure import Structure
from jaxfish.inference.parameters import Block
from jaxfish.inference.priors import Prior

# JAX arrays inside a kernel, and NumPy arrays between one kernel and the next.
Fixed = Float[Any, " fixed"]
Random = Float[Any, " random"]


@dataclasses.dataclass(frozen=True)
class Functions:
    """The code of a model. Objectives with equal keys and shapes share executables."""

    key: Hashable  # a built-in model's name, or whatever tells a user's functions apart
    nll: Callable[[dict[str, Array], Any], Scalar] = dataclasses.field(compare=False, repr=False)
    derived: Callable[[dict[str, Array], Any], Mapping[str, Any]] | None = dataclasses.field(
        compare=False, repr=False
    )
    setup: Callable[[Any], Any] | None = dataclasses.field(
        compare=False, repr=False
    )  # work on the data alone

    @property
    def built_in(self) -> bool:
        """Whether jaxfish's own source determines the code, so that it can be cached on disk."""
        return isinstance(self.key, str)


class Objective(eqx.Module):
    """Every number here is a leaf, and so an argument of compiled code, never a constant."""

    functions: Functions = eqx.field(static=True)
    data: PyTree
    fixed: Block
    random: Block
    priors: dict[str, Prior]
    structure: Structure

    def set_up(self) -> "Objective":
        """Run the model's `setup`. Each kernel does so once, outside its loops."""
        if self.functions.setup is None:
            return self
        return dataclasses.replace(
            self,
            functions=dataclasses.replace(self.functions, setup=None),
            data=self.functions.setup(self.data),
        )

    def parameters(self, fixed: Fixed, random: Random) -> dict[str, Array]:
        return self.fixed.unpack(fixed) | self.random.unpack(random)

    def joint(self, fixed: Fixed, random: Random) -> Scalar:
        """The joint negative log-likelihood, with priors."""
        parameters = self.parameters(fixed, random)
        total = self.functions.nll(dict(parameters), self.data)
        distinct = self.fixed.split(self.fixed.distinct) | self.random.split(self.random.distinct)
        for name, prior in self.priors.items():
            total -= jnp.where(distinct[name], prior.logpdf(parameters[name]), 0).sum()
        # An unused random slot is a standard normal: it integrates to 1, so changes nothing.
        return total + jnp.where(self.random.free, 0, random**2 / 2 + HALF_LOG_TWO_PI).sum()

    def derived(self, fixed: Fixed, random: Random) -> dict[str, Array]:
        if self.functions.derived is None:
            return {}
        values = self.functions.derived(self.parameters(fixed, random), self.data)
        return {name: jnp.asarray(value, float) for name, value in values.items()}
