"""LIME's equations (Rudd and Thorson 2018): from parameters to the stock, and to its data.

The random effects are log(R_t / R0), not the deviations from the stock-recruitment curve. The
one maps to the other with a unit triangular Jacobian, so the Laplace approximation and the
standard errors are exactly the same; but no recruitment then waits on the one before it. With a
complete catch history it must, and they are the deviations themselves: see `history`.

An option that is off is None in `Inputs`, or absent from the parameters, and so costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxfish.biology.ages import AtAge, at_age
from jaxfish.biology.cohorts import fraction_caught, numbers_at_age
from jaxfish.biology.equilibrium import Schedule, spawners_per_recruit, spawning_potential_ratio
from jaxfish.biology.life_history import Traits
from jaxfish.biology.recruitment import beverton_holt
from jaxfish.inference.densities import log_multinomial_coefficient
from jaxfish.inference.mixtures import Mixture
from jaxfish.inference.priors import Prior
from jaxfish.models.lengths import LEAST_PROPORTION, pool_ends
from jaxfish.models.lime.history import from_unfished
from jaxfish.models.selectivity import Selectivity

Parameters = dict[str, Array]

IDLE_F = 1e-12


class Status(NamedTuple):
    """A prior on the SPR that a weighted mean of the years' F would give."""

    prior: Prior
    weights: Float[Any, " year"]


class Inputs(NamedTuple):
    """Everything that a fit is given. Years, ages and bins are padded at the end.

    Ages are counted in steps. An observation that is missing is 0.
    """

    life: Traits
    male: Traits | None
    ages: Float[Any, " age"]
    moments: Float[Any, "step moment"]  # when in each step fish are measured; none for its start
    midpoints: Float[Any, " bin"]
    edges: Float[Any, " bin+1"]
    ends: Int[Any, " 2"]
    modelled: Bool[Any, " year"]
    informed: Bool[Any, " year"]  # up to the last that has data
    early: int  # the years before those that are reported
    counts: Float[Any, "fleet season year bin"]
    sampled: Float[Any, "sample year"] | None  # picks out the years with lengths; None for all
    max_sample_size: float | None
    outliers: float | None
    catch: Float[Any, "#fleet year"]
    indices: Float[Any, "source year"]
    index_se: Float[Any, "source year"] | None
    mean_length: Float[Any, "fleet year"] | None
    catch_in_numbers: bool
    idle: Bool[Any, "#fleet year"] | None  # where log F is a random walk: the years of no catch
    f_degrees: float | None
    fleet_shares: Float[Any, " fleet"] | None
    curve: Selectivity
    selects_length: tuple[()] | None  # empty if so, since a Boolean would be traced
    rho: float | None
    deviating: Bool[Any, " year"] | None
    history: Float[Any, "deviation year"] | None  # of a complete catch: places each deviation
    lognormal_mean: float  # 1 takes σ²/2 from log recruitment; 0 is for deviations that are modes
    status: Status | None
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
    """Each sex has a whole recruit; its share of the recruits is in its weights."""

    life: Traits
    key: Float[Array, "moment sex age bin"]
    sample: Mixture  # of sexes and ages at each moment
    weight: Float[Array, "sex age"]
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
    selectivity: Float[Array, "fleet moment sex age"]
    f: Float[Array, "fleet year"]
    fishing: Float[Array, "fleet year sex age"]
    mortality: Float[Array, "year sex age"]
    log_recruits: Float[Array, " year"]
    numbers: Float[Array, "year step sex age"]
    depletion: Float[Array, "year step"]


def set_up(inputs: Inputs) -> Constants:
    counts = in_sampled_years(capped_counts(inputs), inputs, 2)
    return Constants(inputs, _biology({}, inputs), counts, log_multinomial_coefficient(counts))


def capped_counts(inputs: Inputs) -> Float[Array, "fleet season year bin"]:
    """A fleet's n fish of a year count as n c / (n + c), so never as more than the cap c."""
    if (cap := inputs.max_sample_size) is None:
        return inputs.counts
    return inputs.counts * cap / (cap + inputs.counts.sum((1, 3), keepdims=True))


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
        biology = _biology(p, inputs)
    at_length = inputs.curve.at({name: x.ravel() for name, x in p.items()}, inputs.midpoints)
    selectivity = jnp.tensordot(at_length, biology.key, (1, 3))
    exposure, schedule = selectivity.mean(1, keepdims=True) / inputs.steps, biology.schedule

    def rates(f: Array) -> tuple[Array, Array]:
        fishing = f[:, :, None, None] * exposure
        return fishing, schedule.natural_mortality[None] + fishing.sum(0)

    if inputs.history is None:
        fishing, mortality = rates(f := _fishing_mortality(p, inputs))
        log_recruits, numbers = _cohorts(p, inputs, biology, mortality, log_shocks)
    else:
        if log_shocks is None:
            log_shocks = (p["deviation"] - bias(p, inputs)) @ inputs.history
        catch = inputs.catch[0] / jnp.exp(p["log_r0"])
        history = from_unfished(schedule, exposure[0, 0], catch, log_shocks)
        fishing, mortality = rates(f := history.f[None] + IDLE_F)
        log_recruits, numbers = history.log_recruits, history.numbers[:, None]
    depletion = _depletion(numbers, biology)
    return Stock(
        biology, at_length, selectivity, f, fishing, mortality, log_recruits, numbers, depletion
    )


def bias(p: Parameters, inputs: Inputs) -> Scalar:
    """What is taken from log recruitment, so that its mean lies on the curve."""
    return inputs.lognormal_mean * jnp.exp(2 * p["log_sigma_r"]) / 2


def recruitment_deviations(p: Parameters, stock: Stock, inputs: Inputs) -> Array:
    """ε in R = expected recruitment · exp(ε − σ²/2). The first year expects R0."""
    if inputs.history is not None:
        return p["deviation"] @ inputs.history
    expected = beverton_holt(stock.depletion[:-1, -1], stock.biology.schedule.steepness)
    deviations = stock.log_recruits - jnp.pad(jnp.log(expected), (1, 0)) + bias(p, inputs)
    return deviations if inputs.deviating is None else inputs.deviating * deviations


def age_shares(stock: Stock, inputs: Inputs) -> Float[Array, "fleet season sample moment*sex*age"]:
    vulnerable = _present(stock, inputs)[None] * stock.selectivity[:, None, None]
    return _as_shares(lax.collapse(vulnerable, 3))


def length_proportions(stock: Stock, inputs: Inputs) -> Float[Array, "fleet season sample bin"]:
    if inputs.selects_length is None:
        shares = age_shares(stock, inputs) @ stock.biology.sample.key
    else:
        shares = pool_ends(_as_shares(_at_length(stock, inputs)), inputs.ends) + LEAST_PROPORTION
    if inputs.outliers is None:
        return shares
    bins = jnp.arange(len(inputs.midpoints))
    anywhere = _as_shares((inputs.ends[0] <= bins) & (bins <= inputs.ends[1]))
    return (1 - inputs.outliers) * shares + inputs.outliers * anywhere[None, None, None]


def log_mean_length(stock: Stock, inputs: Inputs) -> Float[Array, "fleet year"]:
    caught = _at_length(stock, inputs._replace(sampled=None)).sum(1)
    return jnp.log(_as_shares(caught) @ inputs.midpoints)


def log_catch(p: Parameters, stock: Stock, inputs: Inputs) -> Float[Array, "#fleet year"]:
    caught = stock.numbers.sum(1)[None] * fraction_caught(stock.fishing, stock.mortality[None])
    landed = jnp.tensordot(caught, stock.biology.schedule.landed_weight)
    return p["log_r0"] + jnp.log(landed.reshape(len(inputs.catch), -1, landed.shape[1]).sum(1))


def log_index(p: Parameters, stock: Stock) -> Float[Array, "source year"]:
    biomass = jnp.tensordot(stock.numbers[:, 0], stock.biology.weight)
    return p["log_q"].reshape(-1, 1) + p["log_r0"] + jnp.log(biomass)[None]


def index_error(p: Parameters, inputs: Inputs) -> Array:
    sigma = setting(p, "sigma_index", inputs)
    return sigma if inputs.index_se is None else jnp.sqrt(sigma**2 + inputs.index_se**2)


def usual_selectivity(stock: Stock, inputs: Inputs) -> Float[Array, "sex age"]:
    """A step's fishing at a total F of 1, split between the fleets as in the last year."""
    return stock.fishing[:, inputs.last].sum(0) / stock.f[:, inputs.last].sum()


def recent_spr(stock: Stock, status: Status) -> Scalar:
    fishing = jnp.tensordot(status.weights, stock.fishing.sum(0), 1)
    return spawning_potential_ratio(stock.biology.schedule, fishing)


def _biology(p: Parameters, inputs: Inputs) -> Biology:
    """A value that is estimated moves the males' in proportion."""
    life = Traits(*(setting(p, name, inputs.life) for name in Traits._fields))
    sexes = [life]
    if (male := inputs.male) is not None:
        estimated = [name for name in Traits._fields if f"log_{name}" in p]
        ratios = {name: getattr(male, name) / getattr(inputs.life, name) for name in estimated}
        sexes.append(male._replace(**{n: x * getattr(life, n) for n, x in ratios.items()}))
    by_sex = jax.tree.map(lambda *values: jnp.stack(values), *sexes)

    def aged(moment: Any) -> AtAge:
        return jax.vmap(lambda x: at_age(x, inputs.ages + moment, inputs.edges, inputs.steps))(
            by_sex
        )

    _, weight, schedule = start = aged(0.0)
    key, landed = start.key[None], weight
    if inputs.moments.size:
        within = jax.vmap(aged)(inputs.moments[0])
        key, landed = within.key, within.weight.mean(0)
    share = 1 / len(sexes)
    schedule = Schedule(
        schedule.natural_mortality,
        fecundity=share * jnp.pad(schedule.fecundity[:1], ((0, len(sexes) - 1), (0, 0))),
        landed_weight=share * jnp.where(inputs.catch_in_numbers, 1.0, landed),
        steepness=life.steepness,
        oldest=life.max_age * inputs.steps,
    )
    return Biology(
        life,
        key,
        Mixture.of(pool_ends(lax.collapse(key, 0, 3), inputs.ends) + LEAST_PROPORTION),
        share * weight,
        schedule,
        spawners_per_recruit(schedule, jnp.zeros_like(weight)) / inputs.steps,
    )


def _fishing_mortality(p: Parameters, inputs: Inputs) -> Float[Array, "fleet year"]:
    f = jnp.exp(p["log_f"]).reshape(-1, len(inputs.modelled))
    if inputs.idle is not None:
        f = jnp.where(
            inputs.idle.reshape(min(len(f), len(inputs.idle)), -1, f.shape[1]).all(1), IDLE_F, f
        )
    shares = inputs.fleet_shares
    return f if shares is None else f * (shares / shares.sum())[:, None]


def _cohorts(
    p: Parameters, inputs: Inputs, biology: Biology, mortality: Array, log_shocks: Array | None
) -> tuple[Float[Array, " year"], Float[Array, "year step sex age"]]:
    """Log recruits, and the numbers that they grow to."""
    schedule, by_step = biology.schedule, jnp.repeat(mortality, inputs.steps, 0)

    def grown(recruits: Array) -> Array:
        sexes = [numbers_at_age(recruits, z, schedule.oldest) for z in by_step.swapaxes(0, 1)]
        return jnp.stack(sexes, 1).reshape(len(recruits), inputs.steps, *mortality.shape[1:])

    def spawners(recruits: Array) -> Array:
        return _depletion(grown(recruits), biology)[:, -1]

    log_recruits = p["log_relative_recruitment"]
    if log_shocks is not None or inputs.deviating is not None:
        spawning = jax.vmap(spawners, out_axes=1)(jnp.eye(len(mortality)))
        known: Any = inputs.deviating if log_shocks is None else jnp.zeros(len(log_shocks), bool)
        logs = log_recruits * known if log_shocks is None else log_shocks
        log_recruits = _along_curve(spawning, schedule.steepness, logs, known)
    return log_recruits, grown(jnp.exp(log_recruits))


def _depletion(numbers: Float[Array, "... sex age"], biology: Biology) -> Float[Array, "..."]:
    return jnp.tensordot(numbers, biology.schedule.fecundity / biology.unfished_spawners)


def _present(stock: Stock, inputs: Inputs) -> Float[Array, "season sample moment sex age"]:
    numbers, seasons = in_sampled_years(stock.numbers, inputs), inputs.counts.shape[1]
    if inputs.sampled is not None:  # a row of padding picks no year, but needs fish to share out
        numbers += 1 - inputs.sampled.sum(1)[:, None, None, None]
    numbers = numbers.reshape(len(numbers), seasons, inputs.steps // seasons, 1, *numbers.shape[2:])
    numbers = numbers.sum(2).swapaxes(0, 1)
    if inputs.moments.size:
        mortality = in_sampled_years(stock.mortality, inputs)
        numbers *= jnp.exp(-inputs.moments[0][None, :, None, None] * mortality[:, None])[None]
    return numbers


def _at_length(stock: Stock, inputs: Inputs) -> Float[Array, "fleet season sample bin"]:
    """The fish that each fleet can catch. By age, it takes large and small of one age alike."""
    present, key = _present(stock, inputs)[None], stock.biology.key
    if inputs.selects_length is None:
        return jnp.tensordot(present * stock.selectivity[:, None, None], key, 3)
    return jnp.tensordot(present, key, 3) * stock.selectivity_at_length[:, None, None]


def _as_shares(fish: Array) -> Array:
    return fish / fish.sum(-1, keepdims=True)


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
