"""The Beverton-Holt curve, with spawners and recruits relative to their unfished levels."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def beverton_holt(depletion: Array, steepness: ArrayLike) -> Array:
    """R / R0 from SB / SB0."""
    return 4 * steepness * depletion / (1 - steepness + depletion * (5 * steepness - 1))


def equilibrium_recruitment(spr: Array, steepness: ArrayLike) -> Array:
    """R / R0 after long fishing at this spawning potential ratio; 0 if the stock collapses."""
    return jnp.maximum((4 * steepness - (1 - steepness) / spr) / (5 * steepness - 1), 0)


def spr_at_depletion(depletion: Array, steepness: ArrayLike) -> Array:
    """The spawning potential ratio under which a stock settles at this SB / SB0."""
    return (1 - steepness + depletion * (5 * steepness - 1)) / (4 * steepness)
