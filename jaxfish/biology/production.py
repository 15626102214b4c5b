"""Surplus production, with biomass as a share P of carrying capacity."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

__all__ = ["log_next", "msy_depletion", "production"]

_NODES = 12  # exact to rounding for |x| < 8, and to 1e-6 for |x| < 25
_FLOOR = 1e-3  # biomass bends away from 0 at about this P


def production(log_p: Array, r: ArrayLike, shape: ArrayLike) -> Array:
    """Pella and Tomlinson's r P (1 − P^(m−1)) / (m − 1): Schaefer's at m = 2, Fox's at m = 1.

    Args:
        log_p: the logarithm of P.
        r: the intrinsic rate of growth, per year.
        shape: m.

    Returns:
        A year's production, as a share of carrying capacity.

    Example:
        >>> round(float(jf.biology.production.production(jnp.log(0.5), r=0.4, shape=2.0)), 3)
        0.1
    """
    return -jnp.exp(log_p) * r * log_p * _exprel((shape - 1) * log_p)


def log_next(log_p: Array, removed: ArrayLike, r: ArrayLike, shape: ArrayLike) -> Array:
    """A year of production and catch.

    Args:
        log_p, r, shape: as for `production`.
        removed: the catch, as a share of carrying capacity.

    Returns:
        Next year's log P. P is (x + √(x² + 4ε²)) / 2 for the plain x, so stays positive.

    Example:
        >>> log_p = jf.biology.production.log_next(jnp.log(0.5), removed=0.2, r=0.4, shape=2.0)
        >>> round(float(jnp.exp(log_p)), 3)
        0.4
    """
    plain = jnp.exp(log_p) + production(log_p, r, shape) - removed
    return math.log(_FLOOR) + jnp.arcsinh(plain / (2 * _FLOOR))


def msy_depletion(shape: ArrayLike) -> Array:
    """Where production is greatest. The harvest rate there is r / m.

    Args:
        shape: Pella and Tomlinson's m.

    Returns:
        Bmsy / K, which is m^(−1/(m−1)).

    Example:
        >>> round(float(jf.biology.production.msy_depletion(2.0)), 3)
        0.5
    """
    return jnp.exp(-1 / _exprel(jnp.log(shape)))


def _exprel(x: Array) -> Array:
    """(eˣ − 1) / x, with derivatives that are accurate at 0 too."""
    # (eˣ − 1) / x is the integral of exp(s x) over s from 0 to 1.
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return jnp.exp(jnp.tensordot(x, (nodes + 1) / 2, 0)) @ (weights / 2)
