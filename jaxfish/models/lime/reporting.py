"""The numbers that LIME reports. An axis of one fleet, season or index is left out."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.biology import equilibrium
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Constants, Inputs, Parameters, Stock


def derived(p: Parameters, constants: Constants) -> dict[str, Array]:
    inputs, stock = constants.inputs._replace(sampled=None), dynamics.project(p, constants)
    natural = {name[4:]: jnp.exp(value) for name, value in p.items() if name.startswith("log_")}
    life, r0, f = stock.biology.life, natural["r0"], stock.f.sum(0)
    points = _reference_points(stock, inputs, r0)
    spawning_biomass = r0 * stock.biology.unfished_spawners * stock.depletion[:, 0]
    spr = jax.vmap(equilibrium.spawning_potential_ratio, (None, 0))
    size = effective = dynamics.capped_counts(inputs).sum(-1)
    if "theta" in natural:
        theta = natural["theta"].reshape(-1, 1, 1)
        effective = jnp.where(size > 0, (1 + theta * size) / (1 + theta), 0)
    by_year = {
        "spr": spr(stock.biology.schedule, stock.fishing.sum(0)),
        "f": f,
        "f_by_fleet": stock.f,
        "recruitment": r0 * jnp.exp(stock.log_recruits),
        "recruitment_deviation": dynamics.recruitment_deviations(p, stock, inputs),
        "depletion": stock.depletion[:, 0],
        "spawning_biomass": spawning_biomass,
        "effective_sample_size": effective,
        "f_over_m": f / life.m,
        "f_over_f40": f / points["f40"],
        "f_over_fmsy": f / points["fmsy"],
        "b_over_bmsy": spawning_biomass / points["bmsy"],
        "predicted_catch": jnp.exp(dynamics.log_catch(p, stock, inputs)),
        "predicted_index": jnp.exp(dynamics.log_index(p, stock)),
    }
    if inputs.mean_length is not None:
        by_year["predicted_mean_length"] = jnp.exp(dynamics.log_mean_length(stock, inputs))
    lengths = jnp.roll(dynamics.length_proportions(stock, inputs), -inputs.early, -2)
    reported = natural | points | inputs.curve.reported(p)
    reported |= {
        "selectivity": stock.selectivity_at_length.squeeze(),
        "m": life.m,
        "predicted_lengths": lengths.squeeze(),
    }
    if inputs.status is not None:
        reported["recent_spr"] = dynamics.recent_spr(stock, inputs.status)
    reported |= {"rho": jnp.tanh(p["atanh_rho"])} if "atanh_rho" in p else {}
    return reported | {n: jnp.roll(x, -inputs.early, -1).squeeze() for n, x in by_year.items()}


def _reference_points(stock: Stock, inputs: Inputs, r0: Array) -> dict[str, Array]:
    schedule, selectivity = stock.biology.schedule, dynamics.usual_selectivity(stock, inputs)
    targets = jnp.array([0.3, 0.4])
    f30, f40 = jax.vmap(equilibrium.f_at_spr, (None, None, 0))(schedule, selectivity, targets)
    fmsy = equilibrium.f_at_msy(schedule, selectivity)
    msy, bmsy = equilibrium.equilibrium(schedule, fmsy * selectivity)
    return {"f30": f30, "f40": f40, "fmsy": fmsy, "msy": r0 * msy, "bmsy": r0 * bmsy / inputs.steps}
