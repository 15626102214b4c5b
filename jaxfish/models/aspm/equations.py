"""The age-structured production model of Iiyambo (2006). Numbers are in units of R0."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxfish.biology import cohorts, pope
from jaxfish.biology.equilibrium import Schedule
from jaxfish.biology.growth import eggs_at_length, length_at_age, weight_at_length
from jaxfish.biology.life_history import Traits
from jaxfish.biology.ogives import mean_logistic
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.inference.densities import concentrated, log_normal_logpdf, normal_logpdf
from jaxfish.models.projection import Projection

Parameters = dict[str, Array]

_SHORTFALL_SD = 0.05  # how firmly a catch that the stock cannot supply is penalised
_WALL = 10  # the power that rounds the ends of the prior on a survey's q


class Inputs(NamedTuple):
    life: Traits
    maturity: Float[Any, " age"] | None
    relative_m: Float[Any, " age"]
    selectivity: Float[Any, " age"]
    survey_selectivity: Float[Any, " age"]
    sigma_r: Float[Any, " year"]
    catch: Float[Any, " year"]
    catch_known: Bool[Any, " year"]
    log_index: Float[Any, "source year"]
    seen: Bool[Any, "source year"]
    is_survey: Bool[Any, " source"]
    drift: Float[Any, " source"]
    survey_q: Float[Any, " 2"] | None


class Stock(eqx.Module):
    """What stays the same from year to year."""

    inputs: Inputs
    schedule: Schedule  # its weights are scaled so that numbers give biomass
    weight: Float[Array, " age"]
    unfished: Float[Array, " age"]
    k: Scalar
    r0: Scalar

    def recruit(self, survivors: Array, shock: Scalar) -> Array:
        """The next year's numbers. Its recruits come from its own spawners."""
        older = cohorts.grow_older(survivors, jnp.zeros(()), self.schedule.oldest)
        expected = beverton_holt(
            (older * self.schedule.fecundity).sum() / self.k, self.schedule.steepness
        )
        return older + (jnp.arange(older.size) == 0) * expected * shock

    def fish(self, numbers: Array, catch: Scalar) -> pope.Fished:
        return pope.fish(self.schedule, self.inputs.selectivity, numbers, catch)

    def log_biomass(
        self, numbers: Array, exploitable: Scalar, year: Array
    ) -> Float[Array, " source"]:
        """What each index is in proportion to, with drift counted from its first value."""
        inputs = self.inputs
        surveyed = numbers @ (self.weight * inputs.survey_selectivity)
        drift = inputs.drift * (year - inputs.seen.argmax(1))
        return jnp.log(jnp.where(inputs.is_survey, surveyed, exploitable)) + drift


class Run(NamedTuple):
    numbers: Float[Array, "year age"]
    fished: pope.Fished  # by year
    log_index: Float[Array, "source year"]
    log_q: Float[Array, " source"]
    sd: Float[Array, " source"]


def stock_of(p: Parameters, inputs: Inputs) -> Stock:
    life, ages = inputs.life, jnp.arange(inputs.selectivity.size)
    length = length_at_age(life, ages)
    weight, maturity = weight_at_length(life, length), inputs.maturity
    if maturity is None:
        maturity = mean_logistic(length, life.cv_length * length, life.l50, life.maturity_spread)
    mortality, k = jnp.exp(p["log_m"]) * inputs.relative_m, jnp.exp(p["log_K"])
    fecundity = (ages > 0) * eggs_at_length(life, length) * maturity
    unfished = cohorts.per_recruit(mortality, ages[-1])
    r0 = k / (unfished @ fecundity)
    landed = weight_at_length(life, length_at_age(life, ages + 0.5))
    steepness = jnp.exp(p["log_steepness"])
    schedule = Schedule(mortality, r0 * fecundity, r0 * landed, steepness, ages[-1])
    return Stock(inputs, schedule, r0 * weight, unfished, k, r0)


def run(p: Parameters, stock: Stock) -> Run:
    """From an unfished equilibrium in the first year, whose deviation is therefore unused."""
    inputs = stock.inputs
    shocks = jnp.exp(p["recruitment_deviation"] - inputs.sigma_r**2 / 2)

    def advance(numbers: Array, year: tuple[Scalar, Scalar]) -> tuple[Array, Any]:
        catch, next_shock = year
        fished = stock.fish(numbers, catch)
        return stock.recruit(fished.survivors, next_shock), (numbers, fished)

    numbers, fished = lax.scan(advance, stock.unfished, (inputs.catch, jnp.roll(shocks, -1)))[1]
    years = jnp.arange(len(numbers))
    log_biomass = jax.vmap(stock.log_biomass, out_axes=1)(numbers, fished.exploitable, years)
    log_q, sd = concentrated(inputs.log_index - log_biomass, inputs.seen)
    return Run(numbers, fished, log_q[:, None] + log_biomass, log_q, sd)


def nll(p: Parameters, inputs: Inputs) -> dict[str, Array]:
    result = run(p, stock_of(p, inputs))
    fit = log_normal_logpdf(inputs.log_index, result.log_index, result.sd[:, None])
    terms = {
        "index": -fit * inputs.seen,
        "recruitment": -normal_logpdf(p["recruitment_deviation"], 0, inputs.sigma_r)[1:],
        "catch": (result.fished.shortfall / _SHORTFALL_SD) ** 2 / 2,
    }
    if inputs.survey_q is not None:
        middle, half = inputs.survey_q.mean(), jnp.diff(inputs.survey_q)[0] / 2
        q = jnp.exp(jnp.where(inputs.is_survey, result.log_q, jnp.log(middle)))
        terms["prior on survey q"] = ((q - middle) / half) ** _WALL
    return terms


def derived(p: Parameters, inputs: Inputs) -> dict[str, Array]:
    stock = stock_of(p, inputs)
    result, schedule = run(p, stock), stock.schedule
    hmsy = pope.harvest_at_msy(schedule, inputs.selectivity)
    msy, bmsy, exploitable_bmsy = pope.sustained(schedule, inputs.selectivity, hmsy)
    spawners = result.numbers @ schedule.fecundity
    harvest = jnp.where(inputs.catch_known, result.fished.harvest, jnp.nan)
    lone = 0 if len(inputs.seen) == 1 else slice(None)
    return {
        "K": stock.k,
        "m": jnp.exp(p["log_m"]),
        "steepness": schedule.steepness,
        "spawning_biomass": spawners,
        "depletion": spawners / stock.k,
        "b_over_bmsy": spawners / bmsy,
        "exploitable_biomass": jnp.where(inputs.catch_known, result.fished.exploitable, jnp.nan),
        "exploitable_k": stock.fish(stock.unfished, jnp.zeros(())).exploitable,
        "exploitable_bmsy": exploitable_bmsy,
        "recruitment": stock.r0 * result.numbers[:, 0],
        "harvest": harvest,
        "h_over_hmsy": harvest / hmsy,
        "msy": msy,
        "bmsy": bmsy,
        "hmsy": hmsy,
        "bmsy_over_k": bmsy / stock.k,
        "q": jnp.exp(result.log_q)[lone],
        "sigma_index": result.sd[lone],
        "predicted_index": jnp.exp(result.log_index)[lone],
    }


def simulate(key: Array, p: Parameters, inputs: Inputs) -> tuple[Inputs, Parameters]:
    """New deviations, and indices with the q and σ that the fit's own give."""
    process, observation = jax.random.split(key)
    stock, noise = stock_of(p, inputs), jax.random.normal(process, inputs.sigma_r.shape)
    drawn = {"recruitment_deviation": (inputs.sigma_r * noise).at[0].set(0)}
    old, new = run(p, stock), run(p | drawn, stock)
    errors = old.sd[:, None] * jax.random.normal(observation, inputs.seen.shape)
    log_index = new.log_index + (old.log_q - new.log_q)[:, None] + errors
    return inputs._replace(log_index=inputs.seen * log_index), drawn


class Ahead(Projection):
    stock: Stock
    log_q: Float[Array, " source"]

    def begin_year(self, state: Array, shock: Scalar, survival: Scalar) -> Array:
        sigma = self.stock.inputs.sigma_r[-1]
        return survival * self.stock.recruit(state, jnp.exp(sigma * shock - sigma**2 / 2))

    def biomass(self, stock: Array) -> Scalar:
        return stock @ self.stock.schedule.fecundity

    def fish_at(self, stock: Array, rate: Scalar) -> tuple[Array, Scalar]:
        available = self.stock.fish(stock, jnp.zeros(())).exploitable
        fished = self.stock.fish(stock, rate * available)
        return fished.survivors, fished.harvest * available

    def fish(self, stock: Array, tac: Scalar, ahead: Array) -> tuple[Array, Scalar, Array]:
        fished, year = self.stock.fish(stock, tac), self.stock.inputs.catch.size - 1 + ahead
        log_index = self.log_q + self.stock.log_biomass(stock, fished.exploitable, year)
        return fished.survivors, tac * jnp.exp(-fished.shortfall), log_index


def project(p: Parameters, inputs: Inputs) -> Ahead:
    stock = stock_of(p, inputs)
    result, schedule = run(p, stock), stock.schedule
    # Where yield never peaks, the greatest is at the highest harvest.
    hmsy = jnp.nan_to_num(
        pope.harvest_at_msy(schedule, inputs.selectivity), nan=pope.HIGHEST_HARVEST
    )
    return Ahead(
        state=result.fished.survivors[-1],
        unfished=stock.k,
        last_rate=result.fished.harvest[-1],
        highest_rate=pope.HIGHEST_HARVEST,
        bmsy=pope.sustained(schedule, inputs.selectivity, hmsy)[1],
        last_biomass=result.numbers[-1] @ schedule.fecundity,
        last_log_index=result.log_index[:, -1],
        index_sd=result.sd,
        is_survey=inputs.is_survey,
        stock=stock,
        log_q=result.log_q,
    )


def per_recruit(p: Parameters, inputs: Inputs, harvest: Scalar, s50: Any) -> tuple[Scalar, Scalar]:
    stock = stock_of(p, inputs)
    steady = stock.schedule._replace(steepness=jnp.ones(()))
    landed, spawners, _ = pope.sustained(steady, inputs.selectivity, harvest)
    return spawners / stock.k, landed / stock.r0
