"""The closed loop: observe, decide, fish, recruit. Scanned over years, and vmapped over draws."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree, Scalar

from jaxfish.inference.model.objective import Objective
from jaxfish.inference.runtime.kernels import Call
from jaxfish.models.common.problem import as_stock
from jaxfish.models.common.projection import ObservedProjection
from jaxfish.simulation.mse.procedures import History, Rule
from jaxfish.simulation.simulated import replicate_keys


class Setting(NamedTuple):
    years: Int[Array, " year"]  # past and future
    catch: Float[Array, " year"]  # NaN in the future
    indices: Float[Array, "source year"]
    rows: dict[str, Array | int]  # of `indices`, by name
    lags: Int[Array, " 2"]  # of CPUE, and of surveys
    survival: Float[Array, " future"]
    tac: float  # of the last past year
    limits: Float[Array, " 3"]


class Year(NamedTuple):
    tac: Scalar
    catch: Scalar
    biomass: Scalar
    failed: Scalar  # whether the rule gave no TAC, so that the last one stood


class _Script(Rule):
    """Sets the TACs that it is given, and remembers what was known in one year."""

    tacs: Float[Array, " future"]
    watched: Array  # a place among them

    def _begin(self, history: History) -> History:
        return history

    def _decide(self, history: History, memory: History) -> tuple[Scalar, History]:
        place = history.year - history.years[-len(self.tacs)]
        kept = jax.tree.map(
            lambda new, old: jnp.where(place == self.watched, new, old), history, memory
        )
        return self.tacs[place], kept


def closed_loop(
    words: Array,
    numbers: Array,
    objective: Objective,
    draws: dict[str, Array],
    setting: Setting,
    rule: Rule,
) -> dict[str, Array]:
    """A replicate's random numbers depend on neither the rule nor what becomes of the stock."""
    replicate = functools.partial(_replicate, objective.set_up(), draws, setting, rule)
    return jax.vmap(replicate)(replicate_keys(words, numbers), numbers)[0]


def in_python(
    function: Callable[[History], ArrayLike],
    words: np.ndarray,
    replicates: range,
    *given: PyTree,
    width: int,
) -> dict[str, np.ndarray]:
    """`closed_loop` for a rule that cannot be compiled. `given` are the arguments between.

    Called back from compiled code, a rule that uses JAX would wait for the threads that wait for
    it. So the loop is run once for each year, with the TACs so far, to learn what is then known.
    """
    first, future = replicates.start - replicates.start % width, len(given[-1].survival)
    parts = []
    for start in range(first, replicates.stop, width):
        numbers, tacs = np.arange(start, start + width), np.full((width, future), np.nan)
        wanted = np.flatnonzero(np.isin(numbers, replicates))
        for year in range(future + 1):
            columns, known = Call(scripted_loop, words, numbers, *given, tacs, year).run()
            for row in wanted if year < future else ():
                history = jax.tree.map(lambda x, row=row: np.array(x[row])[()], known)
                tacs[row, year] = np.asarray(function(history), float).reshape(())
        parts.append({name: column[wanted] for name, column in columns.items()})
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def scripted_loop(
    words: Array,
    numbers: Array,
    objective: Objective,
    draws: dict[str, Array],
    setting: Setting,
    tacs: Float[Array, "replicate future"],
    watched: Array,
) -> tuple[dict[str, Array], History]:
    objective = objective.set_up()

    def replicate(tacs: Array, key: Array, number: Array) -> tuple[dict[str, Array], History]:
        return _replicate(objective, draws, setting, _Script(tacs, watched), key, number)

    return jax.vmap(replicate)(tacs, replicate_keys(words, numbers), numbers)


def _replicate(
    objective: Objective,
    draws: dict[str, Array],
    setting: Setting,
    rule: Rule,
    key: Array,
    number: Array,
) -> tuple[dict[str, Array], PyTree]:
    """Its results, and what the rule remembers at the end."""
    projection = as_stock(objective.functions).projection
    assert projection is not None
    past = len(setting.years) - len(setting.survival)
    memory = rule._begin(_history(setting, past, setting.catch, setting.indices, setting.tac))
    stock = projection(jax.tree.map(lambda x: x[number % len(x)], draws), objective.data)
    assert isinstance(stock, ObservedProjection)
    years, memory = _project(key, stock, setting, rule, memory)
    fixed = {"unfished": stock.unfished, "bmsy": stock.bmsy, "last_biomass": stock.last_biomass}
    return years._asdict() | fixed, memory


def _project(
    key: Array, stock: ObservedProjection, setting: Setting, rule: Rule, memory: PyTree
) -> tuple[Year, PyTree]:
    future, position = len(setting.survival), jnp.arange(len(setting.years))
    past, (process, observation) = len(position) - future, jax.random.split(key)
    errors = stock.index_sd[None] * jax.random.normal(
        observation, (future + 1, len(setting.indices))
    )
    lag = jnp.where(stock.is_survey, setting.lags[1], setting.lags[0])

    def observed(indices: Array, now: Array, log_index: Array) -> Array:
        value = jnp.exp(log_index + errors[now - past + 1]).clip(min=1e-300)
        return jnp.where(position[None] == now, value[:, None], indices)

    def advance(carry: tuple[PyTree, ...], inputs: tuple[Array, ...]) -> tuple[PyTree, Year]:
        (state, catch, indices, last_tac, memory), (now, shock, survival) = carry, inputs
        numbers = stock.begin_year(state, shock, survival)
        surveyed = observed(indices, now, stock.fish(numbers, jnp.zeros(()))[2])
        known = jnp.where(position[None] <= now - lag[:, None], surveyed, jnp.nan)
        wanted, memory = rule._decide(_history(setting, now, catch, known, last_tac), memory)
        tac = _limited(wanted, last_tac, setting.limits)
        state, taken, log_index = stock.fish(numbers, tac)
        catch, indices = jnp.where(position == now, taken, catch), observed(indices, now, log_index)
        year = Year(tac, taken, stock.biomass(numbers), ~jnp.isfinite(wanted))
        return (state, catch, indices, tac, memory), year

    # The last year's indices may not have been in when the stock was assessed.
    late = observed(setting.indices, jnp.asarray(past - 1), stock.last_log_index)
    indices = jnp.where(jnp.isnan(setting.indices), late, setting.indices)
    inputs = position[past:], jax.random.normal(process, (future,)), setting.survival
    end, years = lax.scan(
        advance, (stock.state, setting.catch, indices, setting.tac, memory), inputs
    )
    return years, end[-1]


def _history(
    setting: Setting, now: Array | int, catch: Array, indices: Array, tac: Array | float
) -> History:
    named = {name: indices[row] for name, row in setting.rows.items()}
    return History(setting.years[now], setting.years, catch, named, tac)


def _limited(wanted: Scalar, last: Scalar, limits: Array) -> Scalar:
    least, most, cap = limits
    ceiling = jnp.where(jnp.isinf(most), most, most * last)
    return jnp.where(jnp.isfinite(wanted), wanted, last).clip(least * last, ceiling).clip(max=cap)
