"""LIME's equations (Rudd and Thorson 2018): from parameters to the stock, and to its data.

The random effects are log(R_t / R0), not the deviations from the stock-recruitment curve. The
one maps to the other with a unit triangular Jacobian, so the Laplace approximation and the
standard errors are exactly the same; but no recruitment then waits on the one before it.

An option that is off is None in `Inputs`, or absent from the parameters, and so costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.biology.ages import at_age
from jaxfish.biology.cohorts import fraction_caught, numbers_at_age
from jaxfish.biology.equilibrium import Schedule, spawners_per_recruit
from jaxfish.biology.life_history import Traits
from jaxfish.biology.ogives import logistic
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.inference.densities import log_multinomial_coefficient
from jaxfish.inference.mixtures import Mixture
from jaxfish.models.lengths import LEAST_PROPORTION, pool_ends

Parameters = dict[str, Array]

IDLE_F = 1e-12


class Inputs(NamedTuple):
    """Everything that a fit is given. Years, ages and bins are padded at the end.

    Ages are counted in steps. An observation that is missing is 0.
    """

    life: Traits
    ages: Float[Any, " age"]
    moments: Float[Any, "step moment"]  # when, as shares of each step, fish are measured
    midpoints: Float[Any, " bin"]
    edges: Float[Any, " bin+1"]
    ends: Int[Any, " 2"]
    modelled: Bool[Any, " year"]
    informed: Bool[Any, " year"]  # up to the last that has data
    early: int  # the years before those that are reported
    counts: Float[Any, "fleet season year bin"]
    sampled: Float[Any, "sample year"] | None  # picks out the years with lengths; None for all
    catch: Float[Any, "#fleet year"]
    indices: Float[Any, "source year"]
    mean_length: Float[Any, "fleet year"] | None
    catch_in_numbers: bool
    idle: Bool[Any, "#fleet year"] | None  # where log F is a random walk: the years of no catch
    fleet_shares: Float[Any, " fleet"] | None
    dome_sd: Float[Any, " fleet"] | None
    known_selectivity: Float[Any, "fleet bin"] | None  # negative where it is estimated
    rho: float | None
    deviating: Bool[Any, " year"] | None
    correlated: dict[str, Float[Any, " 2"]]  # each prior's meanlog and sdlog
    whitening: Float[Any, "trait trait"]  # makes their scores independent
    sigma_f: float
    sigma_catch: float
    sigma_index: float
    sigma_mean_length: float
    sigma_mean_f: float

    @property
    def steps(self) -> int:
        return len(self.moments)

    @property
    def last(self) -> Any:
        return self.modelled.sum() - 1


class Biology(NamedTuple):
    life: Traits
    key: Float[Array, "moment age bin"]
    sample: Mixture  # of ages at each moment
    weight: Float[Array, " age"]
    schedule: Schedule
    unfished_spawners: Scalar  # per recruit a year


class Constants(NamedTuple):
    """The inputs, with what follows from them whatever the parameters."""

    inputs: Inputs
    biology: Biology  # unless part of it is estimated
    counts: Float[Array, "fleet season sample bin"]
    log_coefficient: Float[Array, "fleet season sample"]


class Stock(NamedTuple):
    """The population, in units of R0. Rates are for a step, except `f`."""

    biology: Biology
    selectivity_at_length: Float[Array, "fleet bin"]
    selectivity: Float[Array, "fleet moment age"]
    f: Float[Array, "fleet year"]
    fishing: Float[Array, "fleet year age"]
    mortality: Float[Array, "year age"]
    log_recruits: Float[Array, " year"]
    numbers: Float[Array, "year step age"]
    depletion: Float[Array, "year step"]


def set_up(inputs: Inputs) -> Constants:
    counts = in_sampled_years(inputs.counts, inputs, 2)
    return Constants(
        inputs, _biology(inputs.life, inputs), counts, log_multinomial_coefficient(counts)
    )


def in_sampled_years(array: Array, inputs: Inputs, axis: int = 0) -> Array:
    if inputs.sampled is None:
        return array
    return jnp.moveaxis(jnp.tensordot(inputs.sampled, array, (1, axis)), 0, axis)


def setting(p: Parameters, name: str, inputs: Any) -> Any:
    """A value that may be estimated: the parameter if there is one, and else the input."""
    if name == "rho" and "atanh_rho" in p:
        return jnp.tanh(p["atanh_rho"])
    return jnp.exp(p[f"log_{name}"]) if f"log_{name}" in p else getattr(inputs, name)


def project(p: Parameters, constants: Constants, log_shocks: Array | None = None) -> Stock:
    """With `log_shocks`, every recruitment is drawn from the curve and not read from `p`."""
    inputs, biology = constants.inputs, constants.biology
    if any(f"log_{name}" in p for name in Traits._fields):
        life = Traits(*(setting(p, name, inputs.life) for name in Traits._fields))
        biology = _biology(life, inputs)
    at_length, f = _selectivity(p, inputs), _fishing_mortality(p, inputs)
    selectivity = jnp.tensordot(at_length, biology.key, (1, 2))
    fishing = f[:, :, None] * selectivity.mean(1, keepdims=True) / inputs.steps
    schedule, steps = biology.schedule, inputs.steps
    mortality = schedule.natural_mortality[None] + fishing.sum(0)

    def grown(recruits: Array) -> tuple[Array, Array]:
        numbers = numbers_at_age(recruits, jnp.repeat(mortality, steps, 0), schedule.oldest)
        numbers = numbers.reshape(len(recruits), steps, -1)
        return numbers, numbers @ (schedule.fecundity / biology.unfished_spawners)

    log_recruits = p["log_relative_recruitment"]
    if log_shocks is not None or inputs.deviating is not None:
        spawning = jax.vmap(lambda r: grown(r)[1][:, -1], out_axes=1)(jnp.eye(len(mortality)))
        known: Any = inputs.deviating if log_shocks is None else jnp.zeros(len(log_shocks), bool)
        logs = log_recruits * known if log_shocks is None else log_shocks
        log_recruits = _along_curve(spawning, schedule.steepness, logs, known)
    numbers, depletion = grown(jnp.exp(log_recruits))
    return Stock(
        biology, at_length, selectivity, f, fishing, mortality, log_recruits, numbers, depletion
    )


def recruitment_deviations(p: Parameters, stock: Stock, inputs: Inputs) -> Array:
    """ε in R = expected recruitment · exp(ε − σ²/2). The first year expects R0."""
    expected = beverton_holt(stock.depletion[:-1, -1], stock.biology.schedule.steepness)
    log_expected = jnp.pad(jnp.log(expected), (1, 0))
    deviations = stock.log_recruits - log_expected + jnp.exp(2 * p["log_sigma_r"]) / 2
    return deviations if inputs.deviating is None else inputs.deviating * deviations


def age_shares(stock: Stock, inputs: Inputs) -> Float[Array, "fleet season sample moment*age"]:
    vulnerable = lax.collapse(_vulnerable(stock, inputs), 3)
    return vulnerable / vulnerable.sum(-1, keepdims=True)


def length_proportions(stock: Stock, inputs: Inputs) -> Float[Array, "fleet season sample bin"]:
    return age_shares(stock, inputs) @ stock.biology.sample.key


def log_mean_length(stock: Stock, inputs: Inputs) -> Float[Array, "fleet year"]:
    vulnerable = _vulnerable(stock, inputs._replace(sampled=None)).sum(1)
    total = jnp.tensordot(vulnerable, stock.biology.key @ inputs.midpoints)
    return jnp.log(total / vulnerable.sum((2, 3)))


def log_catch(p: Parameters, stock: Stock, inputs: Inputs) -> Float[Array, "#fleet year"]:
    caught = stock.numbers.sum(1)[None] * fraction_caught(stock.fishing, stock.mortality[None])
    landed = caught @ stock.biology.schedule.landed_weight
    return p["log_r0"] + jnp.log(landed.reshape(len(inputs.catch), -1, landed.shape[1]).sum(1))


def log_index(p: Parameters, stock: Stock) -> Float[Array, "source year"]:
    biomass = stock.numbers[:, 0] @ stock.biology.weight
    return p["log_q"].reshape(-1, 1) + p["log_r0"] + jnp.log(biomass)[None]


def usual_selectivity(stock: Stock, inputs: Inputs) -> Float[Array, " age"]:
    """A step's fishing at a total F of 1, split between the fleets as in the last year."""
    return stock.fishing[:, inputs.last].sum(0) / stock.f[:, inputs.last].sum()


def _biology(life: Traits, inputs: Inputs) -> Biology:
    steps, moments = inputs.steps, inputs.moments[0]
    _, weight, schedule = start = at_age(life, inputs.ages, inputs.edges, steps)
    key, landed = start.key[None], weight
    if len(moments) > 1:
        within = jax.vmap(lambda t: at_age(life, inputs.ages + t, inputs.edges, steps))(moments)
        key, landed = within.key, within.weight.mean(0)
    return Biology(
        life,
        key,
        Mixture.of(pool_ends(lax.collapse(key, 0, 2), inputs.ends) + LEAST_PROPORTION),
        weight,
        schedule._replace(landed_weight=jnp.where(inputs.catch_in_numbers, 1.0, landed)),
        spawners_per_recruit(schedule, jnp.zeros_like(weight)) / steps,
    )


def _selectivity(p: Parameters, inputs: Inputs) -> Float[Array, "fleet bin"]:
    s50, spread = (jnp.exp(p[name]).reshape(-1, 1) for name in ("log_s50", "log_s95_minus_s50"))
    curve = logistic(inputs.midpoints[None], s50, spread)
    if inputs.dome_sd is not None:
        beyond = jax.nn.relu(inputs.midpoints[None] - s50 - spread)
        curve *= jnp.exp(-((beyond / setting(p, "dome_sd", inputs).reshape(-1, 1)) ** 2) / 2)
    known = inputs.known_selectivity
    return curve if known is None else jnp.where(known < 0, curve, known)


def _fishing_mortality(p: Parameters, inputs: Inputs) -> Float[Array, "fleet year"]:
    f = jnp.exp(p["log_f"]).reshape(-1, len(inputs.modelled))
    if inputs.idle is not None:
        f = jnp.where(
            inputs.idle.reshape(min(len(f), len(inputs.idle)), -1, f.shape[1]).all(1), IDLE_F, f
        )
    shares = inputs.fleet_shares
    return f if shares is None else f * (shares / shares.sum())[:, None]


def _vulnerable(stock: Stock, inputs: Inputs) -> Float[Array, "fleet season sample moment age"]:
    numbers = in_sampled_years(stock.numbers, inputs)
    seasons, moments = inputs.counts.shape[1], inputs.moments[0]
    numbers = numbers.reshape(len(numbers), seasons, inputs.steps // seasons, 1, len(inputs.ages))
    numbers = numbers.sum(2).swapaxes(0, 1)
    if len(moments) > 1:
        mortality = in_sampled_years(stock.mortality, inputs)
        numbers *= jnp.exp(-moments[None, :, None] * mortality[:, None])[None]
    return numbers[None] * stock.selectivity[:, None, None]


def _along_curve(
    spawning: Float[Array, "year year"], steepness: Scalar, logs: Array, known: Any
) -> Float[Array, " year"]:
    """Log recruits: `logs` where `known`, and elsewhere that much above the curve.

    Depletion at the end of each year is `spawning` times the recruits.
    """

    def next_year(recruits: Array, year: Array) -> tuple[Array, Scalar]:
        depletion = jnp.where(year > 0, spawning[year - 1] @ recruits, 1)
        value = logs[year] + jnp.where(known[year], 0, jnp.log(beverton_holt(depletion, steepness)))
        return recruits.at[year].set(jnp.exp(value)), value

    return lax.scan(next_year, jnp.zeros_like(logs), jnp.arange(len(logs)))[1]
