"""The closed loop: observe, decide, fish, recruit. Scanned over years, and vmapped over draws."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.inference.objective import Objective
from jaxfish.models.projection import Projection
from jaxfish.simulation.mse.procedures import History, Rule
from jaxfish.simulation.simulated import replicate_keys


class Setting(NamedTuple):
    years: Int[Any, " year"]  # past and future
    catch: Float[Any, " year"]  # NaN in the future
    indices: Float[Any, "source year"]
    rows: dict[str, Any]  # of `indices`, by name
    lags: Int[Any, " 2"]  # of CPUE, and of surveys
    survival: Float[Any, " future"]
    tac: float  # of the last past year
    limits: Float[Any, " 3"]


class Year(NamedTuple):
    tac: Scalar
    catch: Scalar
    biomass: Scalar
    failed: Scalar  # whether the rule gave no TAC, so that the last one stood


def closed_loop(
    words: Array,
    numbers: Array,
    objective: Objective,
    draws: dict[str, Array],
    setting: Setting,
    rule: Rule,
) -> dict[str, Array]:
    """A replicate's random numbers depend on neither the rule nor what becomes of the stock."""
    objective, past = objective.set_up(), len(setting.years) - len(setting.survival)
    memory = rule._begin(_history(setting, past, setting.catch, setting.indices, setting.tac))

    def replicate(key: Array, number: Array) -> dict[str, Array]:
        assert objective.functions.project is not None
        p = jax.tree.map(lambda x: x[number % len(x)], draws)
        stock = objective.functions.project(p, objective.data)
        years = _project(key, stock, setting, rule, memory)
        fixed = {"unfished": stock.unfished, "bmsy": stock.bmsy, "last_biomass": stock.last_biomass}
        return years._asdict() | fixed

    return jax.vmap(replicate)(replicate_keys(words, numbers), numbers)


def _project(key: Array, stock: Projection, setting: Setting, rule: Rule, memory: Any) -> Year:
    future, position = len(setting.survival), jnp.arange(len(setting.years))
    past, (process, observation) = len(position) - future, jax.random.split(key)
    errors = stock.index_sd[None] * jax.random.normal(
        observation, (future + 1, len(setting.indices))
    )
    lag = jnp.where(stock.is_survey, setting.lags[1], setting.lags[0])

    def observed(indices: Array, now: Array, log_index: Array) -> Array:
        value = jnp.exp(log_index + errors[now - past + 1]).clip(min=1e-300)
        return jnp.where(position[None] == now, value[:, None], indices)

    def advance(carry: tuple[Any, ...], inputs: tuple[Array, ...]) -> tuple[Any, Year]:
        (state, catch, indices, last_tac, memory), (now, shock, survival) = carry, inputs
        numbers, ahead = stock.begin_year(state, shock, survival), now - past + 1
        surveyed = observed(indices, now, stock.fish(numbers, jnp.zeros(()), ahead)[2])
        known = jnp.where(position[None] <= now - lag[:, None], surveyed, jnp.nan)
        wanted, memory = rule._decide(_history(setting, now, catch, known, last_tac), memory)
        tac = _limited(wanted, last_tac, setting.limits)
        state, taken, log_index = stock.fish(numbers, tac, ahead)
        catch, indices = jnp.where(position == now, taken, catch), observed(indices, now, log_index)
        year = Year(tac, taken, stock.biomass(numbers), ~jnp.isfinite(wanted))
        return (state, catch, indices, tac, memory), year

    # The last year's indices may not have been in when the stock was assessed.
    late = observed(setting.indices, jnp.asarray(past - 1), stock.last_log_index)
    indices = jnp.where(jnp.isnan(setting.indices), late, setting.indices)
    inputs = position[past:], jax.random.normal(process, (future,)), setting.survival
    return lax.scan(advance, (stock.state, setting.catch, indices, setting.tac, memory), inputs)[1]


def _history(setting: Setting, now: Any, catch: Array, indices: Array, tac: Any) -> History:
    named = {name: indices[row] for name, row in setting.rows.items()}
    return History(setting.years[now], setting.years, catch, named, tac)


def _limited(wanted: Scalar, last: Scalar, limits: Array) -> Scalar:
    least, most, cap = limits
    ceiling = jnp.where(jnp.isinf(most), most, most * last)
    return jnp.where(jnp.isfinite(wanted), wanted, last).clip(least * last, ceiling).clip(max=cap)
