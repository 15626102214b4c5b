"""A LIME stock beyond its data: per recruit, and run on in time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxfish.biology import cohorts, equilibrium
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Biology, Constants, Parameters
from jaxfish.models.projection import Future


class _State(NamedTuple):
    numbers: Float[Array, "sex age"]  # at the start of a year; until it begins, as expected
    deviation: Scalar


class Ahead(Future):
    biology: Biology
    selectivity: Float[Array, "sex age"]
    r0: Scalar
    sigma_r: Scalar
    rho: Any
    steps: int = eqx.field(static=True)

    def begin_year(self, state: _State, shock: Scalar, survival: Scalar) -> _State:
        deviation = self.rho * state.deviation + jnp.sqrt(1 - self.rho**2) * self.sigma_r * shock
        numbers = state.numbers.at[:, 0].mul(jnp.exp(deviation - self.sigma_r**2 / 2))
        return _State(survival * numbers, deviation)

    def biomass(self, stock: _State) -> Scalar:
        return self.r0 * jnp.vdot(stock.numbers, self.biology.schedule.fecundity)

    def fish_at(self, stock: _State, rate: Scalar) -> tuple[_State, Scalar]:
        schedule, fishing = self.biology.schedule, rate * self.selectivity
        mortality = schedule.natural_mortality + fishing
        by_step = jnp.tile(mortality, (self.steps, 1, 1))
        numbers = cohorts.project(stock.numbers, by_step, lambda n, _: n[:, 0], schedule.oldest)
        caught = numbers.sum(0) * cohorts.fraction_caught(fishing, mortality)
        left = _left(self.biology, numbers, mortality)
        return stock._replace(numbers=left), self.r0 * jnp.vdot(caught, schedule.landed_weight)


def project(p: Parameters, constants: Constants) -> Ahead:
    inputs, stock = constants.inputs, dynamics.project(p, constants)
    last, r0, rho = inputs.last, jnp.exp(p["log_r0"]), dynamics.setting(p, "rho", inputs)
    numbers = _left(stock.biology, stock.numbers[last], stock.mortality[last])
    return Ahead(
        state=_State(numbers, dynamics.recruitment_deviations(p, stock, inputs)[last]),
        unfished=r0 * stock.biology.unfished_spawners,
        last_rate=stock.f[:, last].sum(),
        highest_rate=equilibrium.HIGHEST_F,
        biology=stock.biology,
        selectivity=dynamics.usual_selectivity(stock, inputs),
        r0=r0,
        sigma_r=jnp.exp(p["log_sigma_r"]),
        rho=0.0 if rho is None else rho,
        steps=inputs.steps,
    )


def per_recruit(p: Parameters, constants: Constants, f: Scalar, s50: Any) -> tuple[Scalar, Scalar]:
    if s50 is not None:
        p = p | {"log_s50": jnp.full_like(p["log_s50"], jnp.log(s50))}
    stock = dynamics.project(p, constants)
    steady = stock.biology.schedule._replace(steepness=jnp.ones(()))
    fishing = f * dynamics.usual_selectivity(stock, constants.inputs)
    landed = equilibrium.equilibrium(steady, fishing)[0]
    return equilibrium.spawning_potential_ratio(steady, fishing), landed


def _left(biology: Biology, numbers: Float[Array, "step sex age"], mortality: Array) -> Array:
    schedule = biology.schedule
    depletion = jnp.vdot(numbers[-1], schedule.fecundity) / biology.unfished_spawners
    recruits = jnp.full(len(mortality), beverton_holt(depletion, schedule.steepness) / len(numbers))
    return cohorts.grow_older(numbers[-1] * jnp.exp(-mortality), recruits, schedule.oldest)
