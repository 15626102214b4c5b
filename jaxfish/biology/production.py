"""Surplus production, with biomass as a share P of carrying capacity."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

_NODES = 12  # exact to rounding for |x| < 8, and to 1e-6 for |x| < 25
_FLOOR = 1e-3  # biomass bends away from 0 at about this P


def production(log_p: Array, r: ArrayLike, shape: ArrayLike) -> Array:
    """Pella and Tomlinson's r P (1 − P^(m−1)) / (m − 1): Schaefer's at m = 2, Fox's at m = 1."""
    return -jnp.exp(log_p) * r * log_p * _exprel((shape - 1) * log_p)


def log_next(log_p: Array, removed: ArrayLike, r: ArrayLike, shape: ArrayLike) -> Array:
    """Next year's log P. It is (x + √(x² + 4ε²)) / 2 for the plain x, so stays positive."""
    plain = jnp.exp(log_p) + production(log_p, r, shape) - removed
    return math.log(_FLOOR) + jnp.arcsinh(plain / (2 * _FLOOR))


def msy_depletion(shape: ArrayLike) -> Array:
    """Bmsy / K = m^(−1/(m−1)). The harvest rate there is r / m."""
    return jnp.exp(-1 / _exprel(jnp.log(shape)))


def _exprel(x: Array) -> Array:
    """(eˣ − 1) / x, with derivatives that are accurate at 0 too."""
    # (eˣ − 1) / x is the integral of exp(s x) over s from 0 to 1.
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return jnp.exp(jnp.tensordot(x, (nodes + 1) / 2, 0)) @ (weights / 2)
