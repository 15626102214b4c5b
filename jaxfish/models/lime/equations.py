"""LIME's equations, from Rudd and Thorson (2018), Can. J. Fish. Aquat. Sci. 75: 1019-1035.

For age a, year t and length bin j, the published model is:

    L[a]     = L∞ (1 − exp(−k (a − t0)))             length; weight and maturity follow from it
    P[a, j]  = Φ(upper edge) − Φ(lower edge)         normal lengths, with an sd of CV L[a]
    S[a]     = Σ P[a, j] logistic(j; S50, S95)       selectivity
    Z[t, a]  = M + F[t] S[a]                         mortality
    R[t]     = R0 BH(SB[t − 1] / SB0) exp(ε[t] − σR² / 2),  with ε ~ N(0, σR)
    N[t, a]  = N[t − 1, a − 1] exp(−Z[t − 1, a − 1])  from R[t], up to a plus group
    p[t, j]  ∝ Σ N[t, a] S[a] P[a, j]                counts are Dirichlet-multinomial, with θ
    C[t]     = Σ W[a] N[t, a] F S / Z (1 − exp(−Z))  catch, with lognormal error
    I[t]     = q Σ W[a] N[t, a]                      index, with lognormal error
    F[t]     ~ N(F[t − 1], σF)                       a penalty

The random effects are log(R[t] / R0), not ε. The one maps to the other with a unit triangular
Jacobian, so the Laplace approximation and the standard errors are exactly the same; but no
recruitment then waits on the one before it. With a complete catch history it must, and they are
the deviations themselves.

An option that is off is None in `ModelArrays`, or absent from the parameters, so costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from jaxfish.biology import equilibrium
from jaxfish.biology.ages import AtAge, at_age
from jaxfish.biology.baranov import from_unfished
from jaxfish.biology.cohorts import fraction_caught, numbers_at_age
from jaxfish.biology.equilibrium import Schedule, spawners_per_recruit, spawning_potential_ratio
from jaxfish.biology.life_history import Traits
from jaxfish.biology.recruitment import autoregressive, beverton_holt
from jaxfish.inference.distributions.densities import (
    log_multinomial_coefficient,
    log_normal_where_seen,
    normal_logpdf,
    redrawn,
    student_logpdf,
)
from jaxfish.inference.distributions.mixtures import Elementwise, Mixture
from jaxfish.inference.distributions.special import log_rising
from jaxfish.inference.model.parameters import Parameters
from jaxfish.models.common.lengths import LEAST_PROPORTION, pool_ends
from jaxfish.models.lime.arrays import ModelArrays, Status

IDLE_F = 1e-12
_SHORTFALL_SD = 0.05  # of the log of an exact catch that the stock cannot supply


# Biology: growth, weight, maturity and natural mortality, by sex and age


class Biology(NamedTuple):
    """Each sex has a whole recruit; its share of the recruits is in its weights."""

    life: Traits
    key: Float[Array, "moment sex age bin"]
    sample: Mixture | None  # of sexes and ages at each moment; only a likelihood needs it
    weight: Float[Array, "sex age"]
    schedule: Schedule
    unfished_spawners: Scalar  # per recruit a year


class Constants(NamedTuple):
    """The inputs, with what follows from them whatever the parameters."""

    inputs: ModelArrays
    biology: Biology  # unless part of it is estimated
    counts: Float[Array, "fleet season sample bin"]
    log_coefficient: Float[Array, "fleet season sample"]


def set_up(inputs: ModelArrays) -> Constants:
    counts = in_sampled_years(capped_counts(inputs), inputs, 2)
    return Constants(inputs, _biology({}, inputs), counts, log_multinomial_coefficient(counts))


def setting(p: Parameters, name: str, inputs: Any) -> Any:
    """A value that may be estimated: the parameter if there is one, and else the input."""
    if name == "rho" and "atanh_rho" in p:
        return jnp.tanh(p["atanh_rho"])
    return jnp.exp(p[f"log_{name}"]) if f"log_{name}" in p else getattr(inputs, name)


def _biology(p: Parameters, inputs: ModelArrays) -> Biology:
    """A value that is estimated moves the males' in proportion."""
    life = Traits(*(setting(p, name, inputs.life) for name in Traits._fields))
    sexes = [life]
    if (male := inputs.male) is not None:
        estimated = [name for name in Traits._fields if f"log_{name}" in p]
        ratios = {name: getattr(male, name) / getattr(inputs.life, name) for name in estimated}
        sexes.append(male._replace(**{n: x * getattr(life, n) for n, x in ratios.items()}))
    by_sex = jax.tree.map(lambda *values: jnp.stack(values), *sexes)

    def aged(moment: Array | float) -> AtAge:
        return jax.vmap(lambda x: at_age(x, inputs.ages + moment, inputs.edges, inputs.steps))(
            by_sex
        )

    _, weight, schedule = start = aged(0.0)
    key, landed = start.age_length_key[None], weight
    if inputs.moments.size:
        within = jax.vmap(aged)(inputs.moments[0])
        key, landed = within.age_length_key, within.weight.mean(0)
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


# The population: selectivity, mortality, recruitment and numbers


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


def population(p: Parameters, constants: Constants, log_shocks: Array | None = None) -> Stock:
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


def _fishing_mortality(p: Parameters, inputs: ModelArrays) -> Float[Array, "fleet year"]:
    f = jnp.exp(p["log_f"]).reshape(-1, len(inputs.modelled))
    if inputs.idle is not None:
        f = jnp.where(
            inputs.idle.reshape(min(len(f), len(inputs.idle)), -1, f.shape[1]).all(1), IDLE_F, f
        )
    shares = inputs.fleet_shares
    return f if shares is None else f * (shares / shares.sum())[:, None]


def _cohorts(
    p: Parameters, inputs: ModelArrays, biology: Biology, mortality: Array, log_shocks: Array | None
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


def _along_curve(
    spawning: Float[Array, "year year"], steepness: Scalar, logs: Array, known: Array
) -> Float[Array, " year"]:
    """Log recruits: `logs` where `known`, and elsewhere that much above the curve.

    Depletion at the end of each year is `spawning` times the recruits.
    """

    def next_year(recruits: Array, year: Array) -> tuple[Array, Scalar]:
        depletion = jnp.where(year > 0, spawning[year - 1] @ recruits, 1)
        value = logs[year] + jnp.where(known[year], 0, jnp.log(beverton_holt(depletion, steepness)))
        return recruits.at[year].set(jnp.exp(value)), value

    return lax.scan(next_year, jnp.zeros_like(logs), jnp.arange(len(logs)))[1]


def _depletion(numbers: Float[Array, "... sex age"], biology: Biology) -> Float[Array, "..."]:
    return jnp.tensordot(numbers, biology.schedule.fecundity / biology.unfished_spawners)


def bias(p: Parameters, inputs: ModelArrays) -> Scalar:
    """What is taken from log recruitment, so that its mean lies on the curve."""
    return inputs.lognormal_mean * jnp.exp(2 * p["log_sigma_r"]) / 2


def recruitment_deviations(p: Parameters, stock: Stock, inputs: ModelArrays) -> Array:
    """ε in R = expected recruitment · exp(ε − σ²/2). The first year expects R0."""
    if inputs.history is not None:
        return p["deviation"] @ inputs.history
    expected = beverton_holt(stock.depletion[:-1, -1], stock.biology.schedule.steepness)
    deviations = stock.log_recruits - jnp.pad(jnp.log(expected), (1, 0)) + bias(p, inputs)
    return deviations if inputs.deviating is None else inputs.deviating * deviations


# Predictions of the data


def length_proportions(
    stock: Stock, inputs: ModelArrays
) -> Float[Array, "fleet season sample bin"]:
    if inputs.selects_length is None:
        assert stock.biology.sample is not None
        shares = age_shares(stock, inputs) @ stock.biology.sample.key
    else:
        shares = pool_ends(_as_shares(_at_length(stock, inputs)), inputs.ends) + LEAST_PROPORTION
    if inputs.outliers is None:
        return shares
    bins = jnp.arange(len(inputs.midpoints))
    anywhere = _as_shares((inputs.ends[0] <= bins) & (bins <= inputs.ends[1]))
    return (1 - inputs.outliers) * shares + inputs.outliers * anywhere[None, None, None]


def age_shares(
    stock: Stock, inputs: ModelArrays
) -> Float[Array, "fleet season sample moment*sex*age"]:
    vulnerable = _present(stock, inputs)[None] * stock.selectivity[:, None, None]
    return _as_shares(lax.collapse(vulnerable, 3))


def log_mean_length(stock: Stock, inputs: ModelArrays) -> Float[Array, "fleet year"]:
    caught = _at_length(stock, inputs._replace(sampled=None)).sum(1)
    return jnp.log(_as_shares(caught) @ inputs.midpoints)


def predicted_log_catch(
    p: Parameters, stock: Stock, inputs: ModelArrays
) -> Float[Array, "#fleet year"]:
    caught = stock.numbers.sum(1)[None] * fraction_caught(stock.fishing, stock.mortality[None])
    landed = jnp.tensordot(caught, stock.biology.schedule.landed_weight)
    return p["log_r0"] + jnp.log(landed.reshape(len(inputs.catch), -1, landed.shape[1]).sum(1))


def predicted_log_index(p: Parameters, stock: Stock) -> Float[Array, "source year"]:
    biomass = jnp.tensordot(stock.numbers[:, 0], stock.biology.weight)
    return p["log_q"].reshape(-1, 1) + p["log_r0"] + jnp.log(biomass)[None]


def index_error(p: Parameters, inputs: ModelArrays) -> Array:
    sigma = setting(p, "sigma_index", inputs)
    return sigma if inputs.index_se is None else jnp.sqrt(sigma**2 + inputs.index_se**2)


def _present(stock: Stock, inputs: ModelArrays) -> Float[Array, "season sample moment sex age"]:
    numbers, seasons = in_sampled_years(stock.numbers, inputs), inputs.counts.shape[1]
    if inputs.sampled is not None:  # a row of padding picks no year, but needs fish to share out
        numbers += 1 - inputs.sampled.sum(1)[:, None, None, None]
    numbers = numbers.reshape(len(numbers), seasons, inputs.steps // seasons, 1, *numbers.shape[2:])
    numbers = numbers.sum(2).swapaxes(0, 1)
    if inputs.moments.size:
        mortality = in_sampled_years(stock.mortality, inputs)
        numbers *= jnp.exp(-inputs.moments[0][None, :, None, None] * mortality[:, None])[None]
    return numbers


def _at_length(stock: Stock, inputs: ModelArrays) -> Float[Array, "fleet season sample bin"]:
    """The fish that each fleet can catch. By age, it takes large and small of one age alike."""
    present, key = _present(stock, inputs)[None], stock.biology.key
    if inputs.selects_length is None:
        return jnp.tensordot(present * stock.selectivity[:, None, None], key, 3)
    return jnp.tensordot(present, key, 3) * stock.selectivity_at_length[:, None, None]


def _as_shares(fish: Array) -> Array:
    return fish / fish.sum(-1, keepdims=True)


# The likelihood, with all constants


def nll(p: Parameters, constants: Constants) -> dict[str, Array]:
    inputs, stock = constants.inputs, population(p, constants)
    log_catch, log_index = predicted_log_catch(p, stock, inputs), predicted_log_index(p, stock)
    lengths = _lengths_density(p, stock, constants).sum(1)
    terms = {
        "lengths": lengths if inputs.sampled is None else lengths @ inputs.sampled,
        "index": log_normal_where_seen(inputs.indices, log_index, index_error(p, inputs)),
        "recruitment": _recruitment_density(p, stock, inputs),
    }
    if inputs.history is None:
        sigma = setting(p, "sigma_catch", inputs)
        terms["catch"] = log_normal_where_seen(inputs.catch, log_catch, sigma)
        terms["prior on f"] = fishing_density(p, stock, inputs)
    else:
        terms["catch not taken"] = _shortfall(inputs.catch, log_catch)
    if inputs.status is not None:
        terms["prior on spr"] = _status_density(stock, inputs.status)
    if inputs.mean_length is not None:
        predicted, sd = log_mean_length(stock, inputs), inputs.sigma_mean_length
        terms["mean length"] = log_normal_where_seen(inputs.mean_length, predicted, sd)
    if inputs.correlated:
        terms["prior on the biology"] = _biology_density(p, inputs)
    return {name: -density for name, density in terms.items()}


def _lengths_density(p: Parameters, stock: Stock, constants: Constants) -> Array:
    """Dirichlet-multinomial with α = θ n p; or, without θ, multinomial."""
    inputs, counts, sample = constants.inputs, constants.counts, stock.biology.sample
    size, overdispersed = counts.sum(-1), "log_theta" in p
    by_bin, total = kernel_by_bin(p, size)
    if inputs.selects_length is not None or inputs.outliers is not None:
        kernel = by_bin(total[..., None] * length_proportions(stock, inputs), counts).sum(-1)
    else:  # the same, but as a mixture of ages, whose Hessian never passes through the bins
        assert sample is not None
        kernel = sample.total(by_bin, total[..., None] * age_shares(stock, inputs), counts)
    return constants.log_coefficient + kernel - (log_rising(total, size) if overdispersed else 0)


def kernel_by_bin(p: Parameters, size: Array) -> tuple[Elementwise, Array]:
    """A bin's term, as a function of its share of a total and of its count; and that total."""
    if "log_theta" in p:
        return log_rising, concentration(p, size)
    return _multinomial, jnp.ones_like(size)


def _multinomial(proportions: Array, counts: Array) -> Array:
    return counts * jnp.log(proportions)


def concentration(p: Parameters, size: Float[Array, "fleet season year"]) -> Array:
    """An empty sample adds nothing at any concentration, so long as that is positive."""
    return jnp.exp(p["log_theta"]).reshape(-1, 1, 1) * jnp.where(size > 0, size, 1)


def capped_counts(inputs: ModelArrays) -> Float[Array, "fleet season year bin"]:
    """A fleet's n fish of a year count as n c / (n + c), so never as more than the cap c."""
    if (cap := inputs.max_sample_size) is None:
        return inputs.counts
    return inputs.counts * cap / (cap + inputs.counts.sum((1, 3), keepdims=True))


def in_sampled_years(array: Array, inputs: ModelArrays, axis: int = 0) -> Array:
    if inputs.sampled is None:
        return array
    return jnp.moveaxis(jnp.tensordot(inputs.sampled, array, (1, axis)), 0, axis)


def _recruitment_density(p: Parameters, stock: Stock, inputs: ModelArrays) -> Scalar:
    scores, sd = recruitment_scores(p, recruitment_deviations(p, stock, inputs), inputs)
    return (normal_logpdf(scores, 0, 1) - jnp.log(sd)) @ _random_years(inputs)


def recruitment_scores(
    p: Parameters, deviations: Array, inputs: ModelArrays
) -> tuple[Array, Array]:
    """Each year's surprise over its sd; and that sd.

    The deviations are a stationary AR(1) series, which starts afresh after a year with none.
    """
    sd = jnp.exp(p["log_sigma_r"])
    if inputs.rho is None:
        return deviations / sd, sd
    rho = setting(p, "rho", inputs) * jnp.pad(_random_years(inputs)[:-1], (1, 0))
    sd *= jnp.sqrt(1 - rho**2)
    return (deviations - rho * jnp.roll(deviations, 1)) / sd, sd


def _random_years(inputs: ModelArrays) -> Array:
    return inputs.modelled if inputs.deviating is None else inputs.deviating


def fishing_density(p: Parameters, stock: Stock, inputs: ModelArrays) -> Scalar:
    """A random walk in F; or in log F, with a mean near log M, as that has to be a density."""
    log_f = p["log_f"].reshape(-1, len(inputs.modelled))
    walk = jnp.exp(log_f) if inputs.idle is None else log_f
    change, sigma = jnp.diff(walk), setting(p, "sigma_f", inputs)
    if inputs.f_degrees is None:
        changes = normal_logpdf(change, 0, sigma).sum(0)
    else:
        changes = student_logpdf(change, inputs.f_degrees, sigma).sum(0)
    if inputs.idle is None:
        return changes @ inputs.modelled[1:]
    mean, usual = log_f @ inputs.informed / inputs.informed.sum(), stock.biology.life.m / len(log_f)
    level = normal_logpdf(mean, jnp.log(usual), inputs.sigma_mean_f)
    return changes @ inputs.modelled[1:] + level.sum()


def _shortfall(catch: Array, log_taken: Array) -> Scalar:
    missed = jnp.where(catch > 0, jnp.log(jnp.where(catch > 0, catch, 1)) - log_taken, 0)
    return -((missed / _SHORTFALL_SD) ** 2).sum() / 2


def _status_density(stock: Stock, status: Status) -> Scalar:
    """As a density of the logit: what the data leave alone stays near the prior's middle."""
    spr = recent_spr(stock, status)
    return status.prior.logpdf(spr) + jnp.log(spr) + jnp.log1p(-spr)


def _biology_density(p: Parameters, inputs: ModelArrays) -> Scalar:
    names = sorted(inputs.correlated)
    mean, sd = jnp.stack([inputs.correlated[name] for name in names], 1)
    scores = inputs.whitening @ ((jnp.stack([p[f"log_{name}"] for name in names]) - mean) / sd)
    return (normal_logpdf(scores, 0, 1) + jnp.log(jnp.diagonal(inputs.whitening) / sd)).sum()


# Reference points, and all else that is reported


def derived(p: Parameters, constants: Constants) -> dict[str, Array]:
    inputs, stock = constants.inputs._replace(sampled=None), population(p, constants)
    natural = {name[4:]: jnp.exp(value) for name, value in p.items() if name.startswith("log_")}
    life, r0, f = stock.biology.life, natural["r0"], stock.f.sum(0)
    points = _reference_points(stock, inputs, r0)
    spawning_biomass = r0 * stock.biology.unfished_spawners * stock.depletion[:, 0]
    spr = jax.vmap(equilibrium.spawning_potential_ratio, (None, 0))
    size = effective = capped_counts(inputs).sum(-1)
    if "theta" in natural:
        theta = natural["theta"].reshape(-1, 1, 1)
        effective = jnp.where(size > 0, (1 + theta * size) / (1 + theta), 0)
    by_year = {
        "spr": spr(stock.biology.schedule, stock.fishing.sum(0)),
        "f": f,
        "f_by_fleet": stock.f,
        "recruitment": r0 * jnp.exp(stock.log_recruits),
        "recruitment_deviation": recruitment_deviations(p, stock, inputs),
        "depletion": stock.depletion[:, 0],
        "spawning_biomass": spawning_biomass,
        "effective_sample_size": effective,
        "f_over_m": f / life.m,
        "f_over_f40": f / points["f40"],
        "f_over_fmsy": f / points["fmsy"],
        "b_over_bmsy": spawning_biomass / points["bmsy"],
        "predicted_catch": jnp.exp(predicted_log_catch(p, stock, inputs)),
        "predicted_index": jnp.exp(predicted_log_index(p, stock)),
    }
    if inputs.mean_length is not None:
        by_year["predicted_mean_length"] = jnp.exp(log_mean_length(stock, inputs))
    lengths = jnp.roll(length_proportions(stock, inputs), -inputs.early, -2)
    reported = natural | points | inputs.curve.reported(p)
    reported |= {
        "selectivity": stock.selectivity_at_length.squeeze(),
        "m": life.m,
        "predicted_lengths": lengths.squeeze(),
    }
    if inputs.status is not None:
        reported["recent_spr"] = recent_spr(stock, inputs.status)
    reported |= {"rho": jnp.tanh(p["atanh_rho"])} if "atanh_rho" in p else {}
    return reported | {n: jnp.roll(x, -inputs.early, -1).squeeze() for n, x in by_year.items()}


def _reference_points(stock: Stock, inputs: ModelArrays, r0: Array) -> dict[str, Array]:
    schedule, selectivity = stock.biology.schedule, usual_selectivity(stock, inputs)
    targets = jnp.array([0.3, 0.4])
    f30, f40 = jax.vmap(equilibrium.f_at_spr, (None, None, 0))(schedule, selectivity, targets)
    fmsy = equilibrium.f_at_msy(schedule, selectivity)
    msy, bmsy = equilibrium.equilibrium(schedule, fmsy * selectivity)
    return {"f30": f30, "f40": f40, "fmsy": fmsy, "msy": r0 * msy, "bmsy": r0 * bmsy / inputs.steps}


def usual_selectivity(stock: Stock, inputs: ModelArrays) -> Float[Array, "sex age"]:
    """A step's fishing at a total F of 1, split between the fleets as in the last year."""
    return stock.fishing[:, inputs.last].sum(0) / stock.f[:, inputs.last].sum()


def recent_spr(stock: Stock, status: Status) -> Scalar:
    fishing = jnp.tensordot(status.weights, stock.fishing.sum(0), 1)
    return spawning_potential_ratio(stock.biology.schedule, fishing)


def spr_and_yield(
    p: Parameters, constants: Constants, f: Scalar, s50: Scalar | None
) -> tuple[Scalar, Scalar]:
    if s50 is not None:
        p = p | {"log_s50": jnp.full_like(p["log_s50"], jnp.log(s50))}
    stock = population(p, constants)
    steady = stock.biology.schedule._replace(steepness=jnp.ones(()))
    fishing = f * usual_selectivity(stock, constants.inputs)
    landed = equilibrium.equilibrium(steady, fishing)[0]
    return equilibrium.spawning_potential_ratio(steady, fishing), landed


# Simulation


def simulate(key: Array, p: Parameters, inputs: ModelArrays) -> tuple[ModelArrays, Parameters]:
    """Data with the same gaps and sample sizes as `inputs`, under the same biology and F.

    With a complete catch history it is the catch that stays, as far as the new stock can supply it.
    """
    recruitment, overdispersion, sample, catch, index, means = jax.random.split(key, 6)
    sigma, rho = jnp.exp(p["log_sigma_r"]), setting(p, "rho", inputs)
    scores = autoregressive(recruitment, len(inputs.modelled), 0.0 if rho is None else rho)
    deviating = 1 if inputs.deviating is None else inputs.deviating
    log_shocks = deviating * (sigma * scores - bias(p, inputs))
    stock = population(p, set_up(inputs), log_shocks)
    if inputs.history is None:
        drawn = {"log_relative_recruitment": stock.log_recruits}
        sigma_catch = setting(p, "sigma_catch", inputs)
    else:
        drawn, sigma_catch = {"deviation": inputs.history @ (sigma * scores)}, 0.0

    size = inputs.counts.sum(-1).round()
    shares = length_proportions(stock, inputs._replace(sampled=None))
    if "log_theta" in p:
        shares = jax.random.dirichlet(overdispersion, concentration(p, size)[..., None] * shares)
    log_catch, log_index = predicted_log_catch(p, stock, inputs), predicted_log_index(p, stock)
    observed = inputs._replace(
        counts=jax.random.multinomial(sample, size, shares),
        catch=redrawn(catch, inputs.catch, log_catch, sigma_catch),
        indices=redrawn(index, inputs.indices, log_index, index_error(p, inputs)),
    )
    if inputs.mean_length is not None:
        predicted, sd = log_mean_length(stock, inputs), inputs.sigma_mean_length
        observed = observed._replace(mean_length=redrawn(means, inputs.mean_length, predicted, sd))
    return observed, p | drawn
