"""Numbers at age through time.

Ages, time and mortality are counted in steps of any length. The age axis may run past the
plus group, `oldest`; the extra ages hold no fish, so one executable serves many life spans.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float


def per_recruit(mortality: Float[Array, " age"], oldest: ArrayLike) -> Float[Array, " age"]:
    """Equilibrium numbers at age from one recruit a step."""
    ages = jnp.arange(mortality.size)
    survivors = jnp.exp(-(mortality @ (ages[:, None] < ages[None])))
    plus_group = jnp.where(ages == oldest, -1 / jnp.expm1(-mortality), 0)
    return survivors * jnp.where(ages < oldest, 1, plus_group)


def grow_older(
    survivors: Float[Array, "... age"], recruits: Float[Array, "..."], oldest: ArrayLike
) -> Float[Array, "... age"]:
    """The next step's numbers: recruits enter, and the plus group keeps its own."""
    ages = lax.broadcasted_iota(int, survivors.shape, survivors.ndim - 1)
    moved_up = jnp.concatenate([recruits[..., None], survivors[..., :-1]], axis=-1)
    return jnp.where(ages <= oldest, moved_up, 0) + jnp.where(ages == oldest, survivors, 0)


def survivorship(
    mortality: Float[Array, "step age"], oldest: ArrayLike
) -> Float[Array, "step cohort age"]:
    """Numbers at age at the start of each step, for one recruit to each cohort.

    The first cohort stands for all earlier ones too, in equilibrium with the first step's
    mortality. Numbers are linear in recruitment, so derivatives with respect to recruitment,
    which are most of a Laplace fit's work, never enter this loop.
    """
    births = jnp.eye(len(mortality) + 1, len(mortality))

    def step(numbers: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        survival, recruits = inputs
        return grow_older(numbers * survival[None], recruits, oldest), numbers

    first = jnp.outer(births[0], per_recruit(mortality[0], oldest))
    return lax.scan(step, first, (jnp.exp(-mortality), births[1:]))[1]


def fraction_caught(fishing: Array, mortality: Array) -> Array:
    """Baranov's catch equation, for one fleet's share of the total mortality."""
    return fishing * -jnp.expm1(-mortality) / mortality
