"""LIME's stock run on from the end of its data, for forecasts and closed loops."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from jaxfish.biology import cohorts, equilibrium
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.inference.model.parameters import Parameters
from jaxfish.models.common.lengths import pool_ends
from jaxfish.models.common.projection import ObservedProjection
from jaxfish.models.lime import equations
from jaxfish.models.lime.equations import Biology, Constants


class _State(NamedTuple):
    numbers: Float[Array, "sex age"]  # at the start of a year; until it begins, as expected
    deviation: Scalar


class Gear(eqx.Module):
    """All the fleets together, as they shared the fishing in the last year."""

    selectivity: Float[Array, " bin"]
    midpoints: Float[Array, " bin"]
    ends: Int[Array, " 2"]
    moments: Float[Array, " moment"]  # when in a step fish are measured
    selects_length: bool = eqx.field(static=True)
    released_dead: Float[Array, " bin"] | None = None  # selectivity of fish that die unlanded


class Recruits(NamedTuple):
    r0: Array | float
    sigma: Array | float
    rho: Array | float


class LIMEProjection(ObservedProjection):
    """A rate is F. An index is of the biomass at the year's start, but is known only later."""

    biology: Biology
    gear: Gear
    recruits: Recruits
    log_scale: Float[Array, " source"]  # of each index, over the biomass for one recruit
    last_catch: Scalar
    steps: int = eqx.field(static=True)

    @classmethod
    def after(
        cls,
        last: "LastYear",
        biology: Biology,
        gear: Gear,
        recruits: Recruits,
        log_scale: Array,
        index_sd: Array,
    ) -> "LIMEProjection":
        schedule, steps = biology.schedule, len(last.numbers)
        exposure = _exposure(biology, gear, steps)
        fmsy = jnp.fmin(equilibrium.f_at_msy(schedule, exposure), equilibrium.HIGHEST_F)
        left, catch = _fished(biology, last.numbers, last.f * exposure)
        return cls(
            state=_State(left, last.deviation),
            unfished=recruits.r0 * biology.unfished_spawners,
            last_rate=last.f,
            highest_rate=equilibrium.HIGHEST_F,
            bmsy=recruits.r0 * equilibrium.equilibrium(schedule, fmsy * exposure)[1] / steps,
            last_biomass=recruits.r0 * jnp.vdot(last.numbers[0], schedule.fecundity),
            last_log_index=log_scale + jnp.log(jnp.vdot(last.numbers[0], biology.weight)),
            index_sd=index_sd,
            is_survey=jnp.zeros(len(log_scale), bool),
            biology=biology,
            gear=gear,
            recruits=recruits,
            log_scale=log_scale,
            last_catch=recruits.r0 * catch,
            steps=steps,
        )

    def begin_year(self, state: _State, shock: Scalar, survival: Scalar) -> _State:
        _, sigma, rho = self.recruits
        deviation = rho * state.deviation + jnp.sqrt(1 - rho**2) * sigma * shock
        numbers = state.numbers.at[:, 0].mul(jnp.exp(deviation - sigma**2 / 2))
        return _State(survival * numbers, deviation)

    def biomass(self, stock: _State) -> Scalar:
        return self.recruits.r0 * jnp.vdot(stock.numbers, self.biology.schedule.fecundity)

    def fish_at(self, stock: _State, rate: Scalar) -> tuple[_State, Scalar]:
        left, catch = _fished(self.biology, self._by_step(stock, rate), self._fishing(rate))
        return stock._replace(numbers=left), self.recruits.r0 * catch

    def fish(self, stock: _State, tac: Scalar) -> tuple[_State, Scalar, Array]:
        log_index = self.log_scale + jnp.log(jnp.vdot(stock.numbers, self.biology.weight))
        return *self.fish_at(stock, self.rate_for(stock, tac)), log_index

    def with_size_limit(self, limit: Scalar, release_mortality: float) -> "LIMEProjection":
        """Release the fish below `limit`, which is 0 for none. Those that die are not catch."""
        gear, biology = self.gear, self.biology
        midpoints = gear.midpoints
        legal = jnp.clip((midpoints - limit) / (midpoints[1] - midpoints[0]) + 0.5, 1e-12, 1)
        kept = gear.selectivity * jnp.where(limit > 0, legal, 1)
        dead = release_mortality * (gear.selectivity - kept)
        landed, lost = ((biology.key @ x).mean(0) for x in (kept, dead))
        weight = biology.schedule.landed_weight * jnp.where(lost > 0, landed / (landed + lost), 1)
        return dataclasses.replace(
            self,
            gear=dataclasses.replace(gear, selectivity=kept, released_dead=dead),
            biology=biology._replace(schedule=biology.schedule._replace(landed_weight=weight)),
        )

    def spr(self, rate: Scalar) -> Scalar:
        return equilibrium.spawning_potential_ratio(self.biology.schedule, self._fishing(rate))

    def sampled(self, stock: _State, rate: Scalar) -> Float[Array, " bin"]:
        """The share of each length in the year's sample."""
        gear, key = self.gear, self.biology.key
        mortality = self.biology.schedule.natural_mortality + self._fishing(rate)
        survival = jnp.exp(-jnp.tensordot(gear.moments, mortality, 0))
        present = self._by_step(stock, rate).sum(0)[None] * survival
        if gear.selects_length:
            fish = jnp.tensordot(present, key, 3) * gear.selectivity
        else:
            fish = jnp.tensordot(present * (key @ gear.selectivity), key, 3)
        return pool_ends(fish / fish.sum(), gear.ends)

    def _fishing(self, rate: Scalar) -> Float[Array, "sex age"]:
        return rate * _exposure(self.biology, self.gear, self.steps)

    def _by_step(self, stock: _State, rate: Scalar) -> Float[Array, "step sex age"]:
        schedule = self.biology.schedule
        mortality = jnp.tile(schedule.natural_mortality + self._fishing(rate), (self.steps, 1, 1))
        return cohorts.run_cohorts(stock.numbers, mortality, lambda n, _: n[:, 0], schedule.oldest)


class LastYear(NamedTuple):
    numbers: Float[Array, "step sex age"]
    f: Scalar
    deviation: Scalar


def projection(p: Parameters, constants: Constants) -> LIMEProjection:
    """Without catch data the stock has no scale, and the last year's catch is its unit."""
    inputs, stock = constants.inputs, equations.population(p, constants)
    f, deviations = stock.f[:, inputs.last], equations.recruitment_deviations(p, stock, inputs)
    last = LastYear(stock.numbers[inputs.last], f.sum(), deviations[inputs.last])
    at_length = jnp.broadcast_to(stock.selectivity_at_length, (len(f), len(inputs.midpoints)))
    moments = inputs.moments[0] if inputs.moments.size else jnp.zeros(1)
    by_length = inputs.selects_length is not None
    gear = Gear(f @ at_length / f.sum(), inputs.midpoints, inputs.ends, moments, by_length)

    catch = _fished(stock.biology, last.numbers, stock.fishing[:, inputs.last].sum(0))[1]
    r0 = jnp.where(inputs.catch.any(), jnp.exp(p["log_r0"]), 1 / catch)
    rho = equations.setting(p, "rho", inputs)
    recruits = Recruits(r0, jnp.exp(p["log_sigma_r"]), 0.0 if rho is None else rho)
    seen = inputs.indices > 0
    variance = (seen * equations.index_error(p, inputs) ** 2).sum(1) / seen.sum(1).clip(min=1)
    log_scale = jnp.broadcast_to(p["log_q"] + p["log_r0"], variance.shape)
    return LIMEProjection.after(last, stock.biology, gear, recruits, log_scale, jnp.sqrt(variance))


def _exposure(biology: Biology, gear: Gear, steps: int) -> Float[Array, "sex age"]:
    """A step's fishing at an F of 1."""
    killed = gear.selectivity
    if gear.released_dead is not None:
        killed = killed + gear.released_dead
    return (biology.key @ killed).mean(0) / steps


def _fished(
    biology: Biology, numbers: Float[Array, "step sex age"], fishing: Float[Array, "sex age"]
) -> tuple[Float[Array, "sex age"], Scalar]:
    """What a year leaves, with the recruits expected of it; and its catch."""
    schedule = biology.schedule
    mortality = schedule.natural_mortality + fishing
    depletion = jnp.vdot(numbers[-1], schedule.fecundity) / biology.unfished_spawners
    recruits = jnp.full(len(mortality), beverton_holt(depletion, schedule.steepness) / len(numbers))
    left = cohorts.grow_older(numbers[-1] * jnp.exp(-mortality), recruits, schedule.oldest)
    caught = numbers.sum(0) * cohorts.fraction_caught(fishing, mortality)
    return left, jnp.vdot(caught, schedule.landed_weight)
