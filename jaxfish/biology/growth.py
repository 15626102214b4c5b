"""Size at age."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float

from jaxfish.biology.life_history import LifeHistory, Traits


def length_at_age(life: Traits | LifeHistory, ages: Float[Array, " age"]) -> Float[Array, " age"]:
    """Von Bertalanffy mean length, kept positive at ages up to t0.

    Args:
        life: the life history.
        ages: in years.

    Returns:
        A length for each age, in the unit of `life.linf`.

    Example:
        >>> jf.biology.length_at_age(life, jnp.array([1000.0])).tolist()
        [80.0]
    """
    return life.linf * jnp.maximum(-jnp.expm1(-life.k * (ages - life.t0)), 1e-6)


def relative_length(
    life: Traits, relative_linf: Float[Array, " year"], ages: Float[Array, " age"], when: ArrayLike
) -> Float[Array, "year age"]:
    """Return length at age over its usual value, `when` into each year, if L∞ varies by year.

    A fish grows towards each year's L∞ in turn. So its length is the usual one times a mean of the
    L∞ that it has lived under, in which older years fade as exp(−k t). The first year stands for
    all before it.
    """
    years = jnp.arange(len(relative_linf))
    growing = jnp.maximum(ages - life.t0, 1e-6)[None, :, None]
    since_year_ended = (years[:, None] + when - years[None] - 1)[:, None]
    grown_since = -jnp.expm1(-life.k * since_year_ended.clip(0, growing))
    in_all = -jnp.expm1(-life.k * growing)
    weights = -jnp.diff(grown_since / in_all, prepend=1.0)
    return weights @ relative_linf


def t0_from(life: Traits | LifeHistory, length: Array, age: float) -> Array:
    """The t0 of the curve that passes through this length at this age."""
    return age + jnp.log1p(-length / life.linf) / life.k


def weight_at_length(life: Traits | LifeHistory, length: ArrayLike) -> Array:
    """The weight of one fish.

    Args:
        life: the life history.
        length: in the unit of `life.linf`.

    Returns:
        `weight_a * length ** weight_b`, in the unit that `weight_a` implies.

    Example:
        >>> round(float(jf.biology.weight_at_length(life, 50.0)), 3)
        1.25
    """
    return life.weight_a * jnp.asarray(length) ** life.weight_b


def eggs_at_length(life: Traits | LifeHistory, length: ArrayLike) -> Array:
    """Of a mature female, in units that make them her weight at a length of L∞."""
    if life.fecundity_b is None:
        return weight_at_length(life, length)
    return weight_at_length(life, life.linf) * (length / life.linf) ** life.fecundity_b


def age_length_key(
    mean: Float[Array, " age"], sd: Float[Array, " age"], edges: Float[Array, " edge"]
) -> Float[Array, "age edge-1"]:
    """P(bin | age) for normal lengths. End edges far outside put the tails in the end bins."""
    z = (edges[None] - mean[:, None]) / sd[:, None]
    # Subtract tails: above the mean, cumulative probabilities would all round to 1.
    side = jnp.where(z > 0, 0.5, -0.5)
    return jnp.diff(side) - jnp.diff(side * erfc(math.sqrt(2) * side * z))
