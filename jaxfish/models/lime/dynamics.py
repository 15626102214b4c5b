"""LIME's equations (Rudd and Thorson 2018): from parameters to the stock, and to its data.

The random effects are log(R_t / R0), not the deviations from the stock-recruitment curve. The
one maps to the other with a unit triangular Jacobian, so the Laplace approximation and the
standard errors are exactly the same; but no recruitment then waits on the one before it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxfish.biology.ages import at_age, sampled_lengths
from jaxfish.biology.cohorts import fraction_caught, numbers_at_age
from jaxfish.biology.equilibrium import Schedule, spawners_per_recruit
from jaxfish.biology.life_history import Traits
from jaxfish.biology.ogives import logistic
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.inference.densities import log_multinomial_coefficient

Parameters = dict[str, Array]

_LEAST_PROPORTION = 1e-30  # so that a fish of impossible size leaves the likelihood finite


class Inputs(NamedTuple):
    """Everything that a fit is given. Years, ages and bins are padded at the end."""

    life: Traits
    ages: Float[Any, " age"]
    midpoints: Float[Any, " bin"]
    edges: Float[Any, " bin+1"]
    modelled: Bool[Any, " year"]
    counts: Float[Any, "fleet year bin"]
    sampled: Float[Any, "sample year"] | None  # picks out the years with lengths; None for all
    catch: Float[Any, "fleet year"]  # 0 where there is no observation
    abundance_index: Float[Any, " year"]  # likewise
    catch_in_numbers: bool
    sigma_f: float
    sigma_catch: float
    sigma_index: float


class Constants(NamedTuple):
    """The inputs, with what follows from them whatever the parameters."""

    inputs: Inputs
    key: Float[Array, "age bin"]
    weight: Float[Array, " age"]
    schedule: Schedule
    unfished_spawners: Scalar  # per recruit
    counts: Float[Array, "fleet sample bin"]
    log_coefficient: Scalar


class Stock(NamedTuple):
    """The population, in units of R0."""

    selectivity_at_length: Float[Array, "fleet bin"]
    selectivity: Float[Array, "fleet age"]
    fishing: Float[Array, "fleet year age"]
    mortality: Float[Array, "year age"]
    numbers: Float[Array, "year age"]
    depletion: Float[Array, " year"]


def set_up(inputs: Inputs) -> Constants:
    key, weight, schedule = at_age(inputs.life, inputs.ages, inputs.edges)
    return Constants(
        inputs,
        key,
        weight,
        schedule._replace(landed_weight=jnp.where(inputs.catch_in_numbers, 1.0, weight)),
        spawners_per_recruit(schedule, jnp.zeros_like(weight)),
        in_sampled_years(inputs.counts, inputs),
        log_multinomial_coefficient(inputs.counts).sum(),
    )


def in_sampled_years(array: Float[Array, "... year n"], inputs: Inputs) -> Array:
    return array if inputs.sampled is None else jnp.einsum("st,...tn->...sn", inputs.sampled, array)


def by_fleet(p: Parameters, name: str, constants: Constants) -> Float[Array, "fleet each"]:
    """A parameter on its natural scale, with a fleet axis even if there is only one fleet."""
    return jnp.exp(p[f"log_{name}"]).reshape(len(constants.inputs.counts), -1)


def project(p: Parameters, constants: Constants) -> Stock:
    schedule = constants.schedule
    s50, spread = by_fleet(p, "s50", constants), by_fleet(p, "s95_minus_s50", constants)
    at_length = logistic(constants.inputs.midpoints[None], s50, spread)
    selectivity = at_length @ constants.key.T
    fishing = by_fleet(p, "f", constants)[:, :, None] * selectivity[:, None]
    mortality = schedule.natural_mortality[None] + fishing.sum(0)
    recruits = jnp.exp(p["log_relative_recruitment"])
    numbers = numbers_at_age(recruits, mortality, schedule.oldest)
    depletion = numbers @ (schedule.fecundity / constants.unfished_spawners)
    return Stock(at_length, selectivity, fishing, mortality, numbers, depletion)


def recruitment_deviations(p: Parameters, stock: Stock, constants: Constants) -> Array:
    """ε in R = expected recruitment · exp(ε − σ²/2). The first year expects R0."""
    expected = beverton_holt(stock.depletion[:-1], constants.schedule.steepness)
    log_expected = jnp.pad(jnp.log(expected), (1, 0))
    return p["log_relative_recruitment"] - log_expected + jnp.exp(2 * p["log_sigma_r"]) / 2


def length_proportions(
    numbers: Float[Array, "year age"], stock: Stock, constants: Constants
) -> Float[Array, "fleet year bin"]:
    vulnerable = numbers[None] * stock.selectivity[:, None]
    return sampled_lengths(vulnerable, constants.key) + _LEAST_PROPORTION


def log_catch(p: Parameters, stock: Stock, constants: Constants) -> Float[Array, "fleet year"]:
    caught = stock.numbers[None] * fraction_caught(stock.fishing, stock.mortality[None])
    return p["log_r0"] + jnp.log(caught @ constants.schedule.landed_weight)


def log_index(p: Parameters, stock: Stock, constants: Constants) -> Float[Array, " year"]:
    return p["log_q"] + p["log_r0"] + jnp.log(stock.numbers @ constants.weight)
