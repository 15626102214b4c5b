"""The Beverton-Holt curve, with spawners and recruits relative to their unfished levels."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar


def beverton_holt(depletion: Array, steepness: ArrayLike) -> Array:
    """Beverton and Holt's curve of recruitment.

    Args:
        depletion: spawning biomass over its unfished value.
        steepness: from 0.2 to 1; the result at a depletion of 0.2.

    Returns:
        Recruitment over its unfished value.

    Example:
        >>> round(float(jf.biology.beverton_holt(0.2, 0.75)), 3)
        0.75
    """
    return 4 * steepness * depletion / (1 - steepness + depletion * (5 * steepness - 1))


def equilibrium_recruitment(spr: ArrayLike, steepness: ArrayLike) -> Array:
    """Recruitment after long fishing, on Beverton and Holt's curve.

    Args:
        spr: the spawning potential ratio, from 0 to 1.
        steepness: from 0.2 to 1.

    Returns:
        Recruitment over its unfished value; 0 if the stock collapses.

    Example:
        >>> round(float(jf.biology.equilibrium_recruitment(1.0, 0.75)), 3)
        1.0
    """
    return jnp.maximum((4 * steepness - (1 - steepness) / spr) / (5 * steepness - 1), 0)


def spr_at_depletion(depletion: Array, steepness: ArrayLike) -> Array:
    """The spawning potential ratio under which a stock settles at this SB / SB0."""
    return (1 - steepness + depletion * (5 * steepness - 1)) / (4 * steepness)


def autoregressive(key: Array, years: int, rho: ArrayLike) -> Float[Array, " year"]:
    """Recruitment deviations: a stationary series with unit variance."""

    def step(last: Scalar, innovation: Scalar) -> tuple[Scalar, Scalar]:
        return rho * last + jnp.sqrt(1 - rho**2) * innovation, last

    noise = jax.random.normal(key, (years + 1,))
    return lax.scan(step, noise[0], noise[1:])[1]
