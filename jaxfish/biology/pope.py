"""A year in which a known catch is taken all at once, half-way through (Pope 1984)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxfish.biology import equilibrium
from jaxfish.biology.cohorts import equilibrium_numbers
from jaxfish.biology.equilibrium import Schedule
from jaxfish.biology.recruitment import equilibrium_recruitment

HIGHEST_HARVEST = 0.95
_SHARPNESS = 16  # the cap changes a harvest of 0.6 by 4e-5 of itself


class Fished(NamedTuple):
    survivors: Float[Array, " age"]  # at the year's end
    harvest: Scalar  # the share of fully selected fish that is caught
    shortfall: Scalar  # log(catch asked for / catch taken)
    exploitable: Scalar  # biomass, when half the catch has been taken


def fish(stock: Schedule, selectivity: Array, numbers: Array, catch: Scalar) -> Fished:
    """`stock.landed_weight` is the weight at mid-year."""
    half_survival = jnp.exp(-stock.natural_mortality / 2)
    available = numbers * half_survival * selectivity * stock.landed_weight
    harvest, shortfall = capped(catch / available.sum())
    survivors = numbers * half_survival**2 * (1 - selectivity * harvest)
    return Fished(
        survivors, harvest, shortfall, (available * (1 - selectivity * harvest / 2)).sum()
    )


def capped(harvest: Array) -> tuple[Array, Array]:
    """A harvest kept smoothly below `HIGHEST_HARVEST`, and the log of what that divided it by."""
    excess = jnp.log(harvest / HIGHEST_HARVEST + 1e-12)
    shortfall = jax.nn.softplus(_SHARPNESS * excess) / _SHARPNESS
    return harvest * jnp.exp(-shortfall), shortfall


def sustained(
    stock: Schedule, selectivity: Array, harvest: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """Yield, spawning biomass and exploitable biomass at equilibrium, per unfished recruit."""
    fishing = -jnp.log1p(-selectivity * harvest)
    spr = equilibrium.spawning_potential_ratio(stock, fishing)
    numbers = equilibrium_numbers(stock.natural_mortality + fishing, stock.oldest)
    numbers *= equilibrium_recruitment(spr, stock.steepness)
    available = numbers * jnp.exp(-stock.natural_mortality / 2) * selectivity * stock.landed_weight
    exploitable = available @ (1 - selectivity * harvest / 2)
    return harvest * available.sum(), numbers @ stock.fecundity, exploitable
