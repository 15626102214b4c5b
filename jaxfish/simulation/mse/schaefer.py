"""The f₀.ₙ rule, which refits a Schaefer model to all the data in every year."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxfish.errors import InputError, require_number
from jaxfish.inference import mode
from jaxfish.inference.densities import concentrated
from jaxfish.simulation.mse.procedures import History, Rule

Logs = Float[Array, " 2"]  # of r and K

R_RANGE = 0.01, 1.5
LARGEST_K = 20  # times all the catch so far; beyond it, the data show no effect of fishing
_WALL = 1e3
_RESCUES = np.log([1, 1.01, 1.03, 1.1, 1.5, 4])  # rises in K, for a start that does not collapse
_GRID = np.meshgrid(np.linspace(-3.5, 0.3, 12), np.linspace(-3, 1.5, 40))


class Schaefer(Rule):
    """TAC = (1 − `slope`) r / 2 × this year's biomass: f₀.₁ at 0.1, and fMSY at 0.

    The model has observation error only, starts at K with the first catch, and has q and σ for
    each index in closed form. A fit that fails, or finds no limit to K, gives NaN.
    """

    slope: float = 0.0

    def __check_init__(self) -> None:
        if not -1 < require_number("slope", self.slope) < 1:
            raise InputError(f"slope is {self.slope:g}. Give 0.1 for f0.1, or 0 for fMSY.")

    def _begin(self, history: History) -> Logs:
        log_r, log_k = _GRID[0].ravel(), _GRID[1].ravel() + jnp.log(jnp.nansum(history.catch))
        return _best(partial(misfit, history), jnp.column_stack([log_r, log_k]))

    def _decide(self, history: History, memory: Any) -> tuple[Scalar, Logs]:
        logs = refit(history, memory)
        found = logs[1] < _log_largest_k(history)
        biomass = _biomass(history, logs) @ (history.years == history.year)
        tac = jnp.where(found, (1 - self.slope) * jnp.exp(logs[0]) / 2 * biomass, jnp.nan)
        return tac, jnp.where(found, logs, memory)


def refit(history: History, near: Logs) -> Logs:
    """By Newton's method, from the last year's estimates. NaN on failure."""
    objective = partial(misfit, history)

    def slope(logs: Logs) -> tuple[Logs, tuple[Scalar, Logs]]:
        gradient, value = jax.jacfwd(lambda x: (objective(x),) * 2, has_aux=True)(logs)
        return gradient, (value, gradient)

    def newton(logs: Logs) -> mode.Newton:
        ((a, b), (_, d)), (value, gradient) = jax.jacfwd(slope, has_aux=True)(logs)
        lowest = (a + d) / 2 - jnp.hypot((a - d) / 2, b)
        a, d = (x + jnp.where(lowest > 0, 0, 1e-6 - 2 * lowest) for x in (a, d))
        step = jnp.array([[-d, b], [b, -a]]) @ gradient / (a * d - b * b)
        return mode.Newton(value, gradient, step / jnp.abs(step).max().clip(min=1), lowest > 0)

    return mode.descend(newton, _best(objective, near[None] + np.outer(_RESCUES, [0, 1])))


def misfit(history: History, logs: Logs) -> Scalar:
    """The concentrated negative log-likelihood; infinite if the stock is ever fished out."""
    biomass, indices = _biomass(history, logs), jnp.stack(list(history.indices.values()))
    seen = ~jnp.isnan(indices) & (jnp.isfinite(indices).sum(1, keepdims=True) > 2)
    alive = biomass > 0
    log_biomass = jnp.log(jnp.where(alive, biomass, 1))
    sd = concentrated(jnp.log(jnp.where(seen, indices, 1)) - log_biomass[None], seen)[1]
    low, high = map(math.log, R_RANGE)
    outside = jnp.array([low - logs[0], logs[0] - high, logs[1] - _log_largest_k(history)])
    value = seen.sum(1) @ jnp.log(sd) + _WALL * (jax.nn.relu(outside) ** 3).sum()
    return jnp.where(alive.all(), value, jnp.inf)


def _biomass(history: History, logs: Logs) -> Float[Array, " year"]:
    """It stays as it is after this year, since no catch is yet known."""
    r, k = jnp.exp(logs)

    def advance(p: Scalar, year: tuple[Scalar, Array]) -> tuple[Scalar, Scalar]:
        removed, past = year
        return jnp.where(past & (p > 0), p + r * p * (1 - p) - removed, p), p

    years = jnp.nan_to_num(history.catch) / k, history.years < history.year
    return k * lax.scan(advance, jnp.ones(()), years, unroll=4)[1]


def _log_largest_k(history: History) -> Scalar:
    return jnp.log(LARGEST_K * jnp.nansum(history.catch))


def _best(objective: Any, candidates: Float[Array, "n 2"]) -> Logs:
    return candidates[jnp.argmin(jax.vmap(objective)(candidates))]
