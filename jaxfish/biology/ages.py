"""A life history laid out by age."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfish.biology.equilibrium import Schedule
from jaxfish.biology.growth import age_length_key, eggs_at_length, length_at_age, weight_at_length
from jaxfish.biology.life_history import Traits
from jaxfish.biology.ogives import mean_logistic


class AtAge(NamedTuple):
    key: Float[Array, "age bin"]
    weight: Float[Array, " age"]
    schedule: Schedule


def at_age(
    life: Traits, ages: Float[Array, " age"], edges: Float[Array, " edge"], steps_a_year: int = 1
) -> AtAge:
    """Ages, and the schedule's rates, are counted in steps."""
    length = length_at_age(life, ages / steps_a_year)
    sd, weight = life.cv_length * length, weight_at_length(life, length)
    mature = mean_logistic(length, sd, life.l50, life.maturity_spread)
    schedule = Schedule(
        natural_mortality=jnp.full_like(length, life.m / steps_a_year),
        fecundity=eggs_at_length(life, length) * mature,
        landed_weight=weight,
        steepness=life.steepness,
        oldest=life.max_age * steps_a_year,
    )
    return AtAge(age_length_key(length, sd, edges), weight, schedule)


def sampled_lengths(
    vulnerable: Float[Array, "... age"], key: Float[Array, "age bin"]
) -> Float[Array, "... bin"]:
    """The share of each bin in a sample of these fish."""
    return vulnerable / vulnerable.sum(-1, keepdims=True) @ key
