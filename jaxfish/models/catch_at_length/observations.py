"""What the two-sex population predicts: its likelihood, its reported numbers, and new data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxfish.biology.ages import sampled_lengths
from jaxfish.biology.equilibrium import HIGHEST_F, falling_root
from jaxfish.biology.recruitment import equilibrium_recruitment
from jaxfish.inference import densities
from jaxfish.models.catch_at_length.dynamics import Inputs, Parameters, Run, Stock, run, stock_of
from jaxfish.models.lengths import LEAST_PROPORTION, pool_ends


class Predicted(NamedTuple):
    lengths: Float[Array, "fleet sex year bin"]
    log_catch: Float[Array, " year"]
    log_index: Float[Array, "source year"]
    male_share: Float[Array, " year"]


def predict(p: Parameters, inputs: Inputs, stock: Stock, result: Run) -> Predicted:
    by_sex = jax.vmap(sampled_lengths, (2, 0), 1)
    lengths = by_sex(result.vulnerable, pool_ends(stock.key, inputs.ends)) + LEAST_PROPORTION
    log_biomass = p["log_r0"] + jnp.log(jnp.tensordot(result.vulnerable, stock.weight))
    caught = result.f * result.vulnerable[0].sum(-1)
    return Predicted(
        lengths,
        p["log_r0"] + jnp.log(stock.landed(result.numbers, result.fishing)),
        p["log_q"].reshape(-1, 1) + log_biomass[inputs.is_survey * 1],
        caught[:, 1] / caught.sum(1),
    )


def nll(p: Parameters, inputs: Inputs) -> dict[str, Array]:
    stock = stock_of(p, inputs)
    lengths, log_catch, log_index, males = predict(p, inputs, stock, run(p, inputs, stock))
    multinomial = densities.multinomial_kernel(inputs.counts, lengths)
    variance = males * (1 - males) / inputs.sex_ratio_size
    initial = p["initial_deviation"][:, 1:]
    return {
        "lengths": -multinomial - densities.log_multinomial_coefficient(inputs.counts),
        "catch": -densities.log_normal_where_seen(inputs.catch, log_catch, inputs.sigma_catch),
        "index": -densities.log_normal_where_seen(inputs.indices, log_index, _index_sd(inputs)),
        "sex ratio": inputs.sexed * (inputs.male_share - males) ** 2 / (2 * variance),
        "recruitment": -densities.normal_logpdf(p["recruitment_deviation"], 0, inputs.sigma_r),
        "initial numbers": -densities.normal_logpdf(initial, 0, inputs.sigma_initial),
    }


def derived(p: Parameters, inputs: Inputs) -> dict[str, Array]:
    stock, r0 = stock_of(p, inputs), jnp.exp(p["log_r0"])
    result = run(p, inputs, stock)
    predicted = predict(p, inputs, stock, result)

    def excess(f: Scalar) -> Scalar:
        return stock.per_recruit(f)[0] - inputs.spr_target

    fmsy = falling_root(excess, jnp.zeros(()), jnp.asarray(HIGHEST_F))
    settled = r0 * equilibrium_recruitment(inputs.spr_target, stock.traits["steepness"])
    settled = jnp.where(settled > 0, settled, jnp.nan)
    msy, bmsy = (
        settled * stock.per_recruit(fmsy)[1],
        settled * stock.spawners(stock.equilibrium(fmsy)),
    )
    unfished, spawners = (r0 * stock.spawners(n) for n in (stock.equilibrium(0), result.numbers))
    recruitment, f = r0 * result.numbers[..., 0].sum(1), result.f.mean(1)
    lone = 0 if len(inputs.indices) == 1 else slice(None)

    def spr(fishing: Array) -> Scalar:
        return stock._replace(usual_fishing=fishing).per_recruit(jnp.ones(()))[0]

    return stock.traits | {
        "spr": jax.vmap(spr)(result.fishing),
        "f": f,
        "f_by_sex": result.f.T,
        "depletion": spawners / unfished,
        "spawning_biomass": spawners,
        "total_biomass": r0 * jnp.tensordot(result.numbers, stock.weight),
        "recruitment": recruitment,
        "mean_recruitment": recruitment.mean(),
        "r0": r0,
        "sb0": unfished,
        "msy": msy,
        "fmsy": fmsy,
        "bmsy": bmsy,
        "f_over_fmsy": f / fmsy,
        "b_over_bmsy": spawners / bmsy,
        "catch_over_msy": jnp.exp(predicted.log_catch) / msy,
        "selectivity": stock.selectivity,
        "a50": jnp.exp(p["log_a50"]),
        "a95": jnp.exp(p["log_a50"]) + jnp.exp(p["log_a95_minus_a50"]),
        "q": jnp.exp(p["log_q"]),
        "predicted_lengths": predicted.lengths,
        "predicted_catch": jnp.exp(predicted.log_catch),
        "predicted_index": jnp.exp(predicted.log_index)[lone],
        "predicted_male_share": predicted.male_share,
    }


def simulate(key: Array, p: Parameters, inputs: Inputs) -> tuple[Inputs, Parameters]:
    """New deviations and observations, under the same F."""
    recruitment, initial, sample, catch, index, sexes = jax.random.split(key, 6)
    first = inputs.sigma_initial * jax.random.normal(initial, p["initial_deviation"].shape)
    drawn = {
        "recruitment_deviation": inputs.sigma_r
        * jax.random.normal(recruitment, inputs.catch.shape),
        "initial_deviation": first.at[:, 0].set(0),
    }
    stock, size = stock_of(p, inputs), jnp.ceil(inputs.sex_ratio_size)
    expected = predict(p, inputs, stock, run(p | drawn, inputs, stock))
    observed = inputs._replace(
        counts=jax.random.multinomial(sample, inputs.counts.sum(-1).round(), expected.lengths),
        catch=densities.redrawn(catch, inputs.catch, expected.log_catch, inputs.sigma_catch),
        indices=densities.redrawn(index, inputs.indices, expected.log_index, _index_sd(inputs)),
        male_share=inputs.sexed * jax.random.binomial(sexes, size, expected.male_share) / size,
    )
    return observed, drawn


def per_recruit(p: Parameters, inputs: Inputs, f: Scalar, s50: Any) -> tuple[Scalar, Scalar]:
    return stock_of(p, inputs).per_recruit(f)


def _index_sd(inputs: Inputs) -> Float[Array, "source year"]:
    sigma = jnp.where(inputs.is_survey, inputs.sigma_survey, inputs.sigma_cpue)
    return jnp.hypot(sigma[:, None], inputs.index_se)
