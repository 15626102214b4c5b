"""The two-sex population of Canales et al. (2020). Females come first; ages start at 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.biology import cohorts
from jaxfish.biology.equilibrium import HIGHEST_F
from jaxfish.biology.growth import (
    age_length_key,
    eggs_at_length,
    length_at_age,
    t0_from,
    weight_at_length,
)
from jaxfish.biology.life_history import Traits
from jaxfish.biology.ogives import logistic
from jaxfish.biology.recruitment import beverton_holt, equilibrium_recruitment
from jaxfish.models.projection import Future

Parameters = dict[str, Array]


class Inputs(NamedTuple):
    """A fleet is the fishery or the survey. An observation that is missing is 0."""

    life: Traits  # each by sex
    length_at_1: Float[Any, " sex"]
    estimated: dict[str, bool]
    midpoints: Float[Any, " bin"]
    edges: Float[Any, " bin+1"]
    ends: Int[Any, " 2"]
    counts: Float[Any, "fleet sex year bin"]
    catch: Float[Any, " year"]
    indices: Float[Any, "source year"]
    index_se: Float[Any, "source year"]
    is_survey: Bool[Any, " source"]
    male_share: Float[Any, " year"]
    sexed: Bool[Any, " year"]  # whether it is known
    own_ratio: Bool[Any, " year"]  # whether the ratio of the sexes' F is a parameter
    female_recruits: float
    initial_f: float
    sigma_r: float
    sigma_initial: float
    sigma_catch: float
    sigma_cpue: float
    sigma_survey: float
    sex_ratio_size: float
    spr_target: float


class Stock(NamedTuple):
    """What stays the same from year to year."""

    traits: dict[str, Array]  # those that may be estimated
    key: Float[Array, "sex age bin"]
    weight: Float[Array, "sex age"]
    fecundity: Float[Array, "sex age"]  # 0 for males
    natural_mortality: Float[Array, "sex age"]
    recruited: Float[Array, " sex"]  # each one's share of the recruits
    selectivity: Float[Array, "fleet sex age"]
    usual_fishing: Float[Array, "sex age"]  # at an F of 1, split as it is on average

    @property
    def oldest(self) -> int:
        return self.weight.shape[1] - 1

    def equilibrium(self, f: Any) -> Float[Array, "sex age"]:
        """Numbers per recruit."""
        mortality = self.natural_mortality + f * self.usual_fishing
        by_sex = cohorts.per_recruit(mortality, self.oldest)
        return self.recruited[:, None] * by_sex

    def spawners(self, numbers: Array) -> Array:
        return jnp.tensordot(numbers, self.fecundity)

    def landed(self, numbers: Array, fishing: Array) -> Array:
        mortality = jnp.broadcast_to(self.natural_mortality, fishing.shape) + fishing
        return jnp.tensordot(numbers * cohorts.fraction_caught(fishing, mortality), self.weight)

    def per_recruit(self, f: Any) -> tuple[Scalar, Scalar]:
        """SPR and yield."""
        numbers = self.equilibrium(f)
        spr = self.spawners(numbers) / self.spawners(self.equilibrium(0))
        return spr, self.landed(numbers, f * self.usual_fishing)

    def recruits(self, numbers: Array) -> Float[Array, " sex"]:
        """Those that a year's spawners are expected to give the next, over R0."""
        depletion = self.spawners(numbers) / self.spawners(self.equilibrium(0))
        return self.recruited * beverton_holt(depletion, self.traits["steepness"])


class Run(NamedTuple):
    """Numbers are in units of R0."""

    f: Float[Array, "year sex"]
    fishing: Float[Array, "year sex age"]
    numbers: Float[Array, "year sex age"]
    vulnerable: Float[Array, "fleet year sex age"]  # on average over the year


def stock_of(p: Parameters, inputs: Inputs) -> Stock:
    life, ages = inputs.life, 1 + jnp.arange(p["initial_deviation"].shape[1])
    given = {"length_at_1": inputs.length_at_1, "cv_length": life.cv_length}
    traits = {
        name: jnp.where(inputs.estimated[name], jnp.exp(p[f"log_{name}"]), value)
        for name, value in (given | {"steepness": life.steepness[0]}).items()
    }

    def of_sex(life: Traits, first: Scalar, cv: Scalar) -> tuple[Array, Array, Array]:
        length = length_at_age(life._replace(t0=t0_from(life, first, 1)), ages)
        key = age_length_key(length, cv * length, inputs.edges)
        weight = weight_at_length(life, inputs.midpoints)
        mature = logistic(inputs.midpoints, life.l50, life.maturity_spread)
        return key, key @ weight, key @ (eggs_at_length(life, inputs.midpoints) * mature)

    key, weight, ripe = jax.vmap(of_sex)(life, traits["length_at_1"], traits["cv_length"])
    a50, spread = (jnp.exp(p[name])[..., None] for name in ("log_a50", "log_a95_minus_a50"))
    selectivity = logistic(ages[None, None], a50, spread)
    selectivity = jnp.where(inputs.counts[1].any(), selectivity, selectivity[:1])
    return Stock(
        traits,
        key,
        weight,
        ripe.at[1].set(0),
        jnp.outer(life.m, jnp.ones(len(ages))),
        jnp.stack([inputs.female_recruits, 1 - inputs.female_recruits]),
        selectivity,
        _split(_usual_ratio(p, inputs))[:, None] * selectivity[0],
    )


def run(p: Parameters, inputs: Inputs, stock: Stock) -> Run:
    ratio = jnp.where(inputs.own_ratio, p["log_f_ratio"], _usual_ratio(p, inputs))
    f = jnp.exp(p["log_f"])[:, None] * _split(ratio)
    fishing = f[..., None] * stock.selectivity[:1]
    mortality = stock.natural_mortality[None] + fishing
    shocks = jnp.exp(p["recruitment_deviation"] - inputs.sigma_r**2 / 2)
    first_shocks = jnp.exp(p["initial_deviation"] - inputs.sigma_initial**2 / 2)
    settled = equilibrium_recruitment(
        stock.per_recruit(inputs.initial_f)[0], stock.traits["steepness"]
    )
    first = settled * stock.equilibrium(inputs.initial_f) * first_shocks.at[:, 0].set(shocks[0])

    def recruits(numbers: Array, year: Array) -> Array:
        return stock.recruits(numbers) * jnp.roll(shocks, -1)[year]

    numbers = cohorts.project(first, mortality, recruits, stock.oldest)
    mean = numbers * cohorts.fraction_caught(1.0, mortality)
    return Run(f, fishing, numbers, stock.selectivity[:, None] * mean[None])


def _usual_ratio(p: Parameters, inputs: Inputs) -> Scalar:
    return p["log_f_ratio"] @ inputs.own_ratio / inputs.own_ratio.sum()


def _split(log_ratio: Array) -> Float[Array, "... sex"]:
    """Each sex's F over the mean of the two, from the log of the males' over the females'."""
    return 2 * jax.nn.sigmoid(jnp.stack([-log_ratio, log_ratio], -1))


class Ahead(Future):
    """Its state is the numbers that a year leaves, with the recruits expected of it at age 1."""

    stock: Stock
    r0: Scalar
    sigma_r: Scalar

    def begin_year(self, state: Array, shock: Scalar, survival: Scalar) -> Array:
        return survival * state.at[:, 0].mul(jnp.exp(self.sigma_r * shock - self.sigma_r**2 / 2))

    def biomass(self, stock: Array) -> Scalar:
        return self.r0 * self.stock.spawners(stock)

    def fish_at(self, stock: Array, rate: Scalar) -> tuple[Array, Scalar]:
        fishing = rate * self.stock.usual_fishing
        return _left(self.stock, stock, fishing), self.r0 * self.stock.landed(stock, fishing)


def project(p: Parameters, inputs: Inputs) -> Ahead:
    stock, r0 = stock_of(p, inputs), jnp.exp(p["log_r0"])
    result = run(p, inputs, stock)
    return Ahead(
        state=_left(stock, result.numbers[-1], result.fishing[-1]),
        unfished=r0 * stock.spawners(stock.equilibrium(0)),
        last_rate=result.f[-1].mean(),
        highest_rate=HIGHEST_F,
        stock=stock,
        r0=r0,
        sigma_r=jnp.asarray(inputs.sigma_r),
    )


def _left(stock: Stock, numbers: Array, fishing: Array) -> Array:
    survivors = numbers * jnp.exp(-stock.natural_mortality - fishing)
    return cohorts.grow_older(survivors, stock.recruits(numbers), stock.oldest)
