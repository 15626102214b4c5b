"""What LIME reports, how each figure is labelled, and when to doubt it."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfish.biology import equilibrium
from jaxfish.data.lengths import Lengths
from jaxfish.inference.parameters import Parameter
from jaxfish.inference.problem import Arrays
from jaxfish.inference.quantities import Quantity
from jaxfish.models.lengths import observed_proportions, uninformative_spr
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Constants, Parameters

HEADLINE = ("spr", "f", "f_over_f40", "depletion", "b_over_bmsy", "msy", "s50", "s95")
FIGURES = (
    *("spr", "f", "recruitment", "depletion", "selectivity"),
    *("predicted_catch", "predicted_index", "predicted_lengths"),
)
_LIMITS = {
    "log_f": {
        "lower": "F is 0 there and SPR is 1, with intervals that are too narrow. If there was "
        "fishing, add catch data, or check that linf is not too low or m too high.",
        "upper": "So high an F is hardly credible. Check that linf is not too high, and that "
        "the gear does not miss large fish.",
    },
    "log_theta": {
        "upper": "The lengths vary no more than random samples would, which is harmless: "
        'composition="multinomial" gives the same fit.',
        "lower": "The lengths fit so badly that they carry no weight. Check the life history.",
    },
    "log_r0": {
        "upper": "The data fit best if the stock is so large that the catch is nothing to it. F "
        "is then 0 and SPR 1, and R0, biomass and MSY are arbitrary: do not set a catch limit from "
        "them. Add years of lengths or an index, and check that linf is not too low or m too high."
    },
    "log_sigma_r": {"upper": "Recruitment is being stretched to fit. Check the life history."},
    "log_s50": {
        "lower": "Fish of all sizes are selected alike. Check t0 and k.",
        "upper": "Few fish are then ever fully selected, so F is poorly known. Check linf.",
    },
    "log_s95_minus_s50": {
        "lower": "Selectivity is knife-edged, which is plausible under a size limit.",
        "upper": "Selectivity does not change with length, so F is poorly known. Check t0 and k.",
    },
}


def derived(p: Parameters, constants: Constants) -> dict[str, Array]:
    """Results for the one fleet."""
    stock, schedule = dynamics.project(p, constants), constants.schedule
    natural = {name.removeprefix("log_"): jnp.exp(value) for name, value in p.items()}
    f, r0, selectivity = natural["f"], natural["r0"], stock.selectivity[0]
    f30, f40 = jax.vmap(equilibrium.f_at_spr, (None, None, 0))(
        schedule, selectivity, jnp.array([0.3, 0.4])
    )
    fmsy = equilibrium.f_at_msy(schedule, selectivity)
    msy, bmsy = (r0 * value for value in equilibrium.equilibrium(schedule, fmsy * selectivity))
    spawning_biomass = r0 * constants.unfished_spawners * stock.depletion
    size = constants.inputs.counts[0].sum(-1)
    theta = natural.get("theta")
    effective = size if theta is None else (1 + theta * size) / (1 + theta)
    return natural | {
        "spr": jax.vmap(equilibrium.spawning_potential_ratio, (None, 0))(
            schedule, stock.fishing.sum(0)
        ),
        "recruitment": r0 * natural["relative_recruitment"],
        "recruitment_deviation": dynamics.recruitment_deviations(p, stock, constants),
        "depletion": stock.depletion,
        "spawning_biomass": spawning_biomass,
        "selectivity": stock.selectivity_at_length[0],
        "s95": natural["s50"] + natural["s95_minus_s50"],
        "effective_sample_size": jnp.where(size > 0, effective, 0),
        "m": constants.inputs.life.m,
        "f_over_m": f / constants.inputs.life.m,
        "f30": f30,
        "f40": f40,
        "f_over_f40": f / f40,
        "msy": msy,
        "fmsy": fmsy,
        "bmsy": bmsy,
        "f_over_fmsy": f / fmsy,
        "b_over_bmsy": spawning_biomass / bmsy,
        "predicted_lengths": dynamics.length_proportions(stock.numbers, stock, constants)[0],
        "predicted_catch": jnp.exp(dynamics.log_catch(p, stock, constants)[0]),
        "predicted_index": jnp.exp(dynamics.log_index(p, stock, constants)),
    }


def quantities(
    parameters: Mapping[str, Parameter],
    lengths: Lengths,
    catch: np.ndarray,
    index: np.ndarray,
    steepness: float,
) -> dict[str, Quantity]:
    """Only what these data can inform."""
    year, length = {"year": lengths.years}, {"length": lengths.midpoints}
    has_catch, has_index = (catch > 0).any(), (index > 0).any()
    size = lengths.counts.sum(1)
    proportions = observed_proportions(lengths)
    reported = {
        "spr": Quantity("SPR", year, "logit", target=0.4),
        "f": Quantity("F (per year)", year, "log"),
        "f_over_m": Quantity("F / M", year, "log"),
        "f_over_f40": Quantity("F / F40%", year, "log", target=1),
        "recruitment": Quantity("Recruitment" if has_catch else "Recruitment / R0", year, "log"),
        "recruitment_deviation": Quantity("Recruitment deviation", year),
        "depletion": Quantity("Spawning biomass / unfished", year, "log"),
        "effective_sample_size": Quantity(
            "Effective sample size", year, "log", (np.minimum(size, 1), np.maximum(size, size > 0))
        ),
        "selectivity": Quantity("Selectivity", length, "logit"),
        "s50": Quantity("Length at 50% selectivity", {}, "log"),
        "s95": Quantity("Length at 95% selectivity", {}, "log"),
        "sigma_r": Quantity("Recruitment standard deviation", {}, "log"),
        "m": Quantity("M (per year)", {}, "log"),
        "f30": Quantity("F30%", {}, "log"),
        "f40": Quantity("F40%", {}, "log"),
        "predicted_lengths": Quantity("Proportion", year | length, "logit", observed=proportions),
    }
    if "log_theta" in parameters:
        reported["theta"] = Quantity("Dirichlet-multinomial theta", {}, "log")
    if has_catch:
        given = f" at steepness {steepness:g}"  # these rest on it, and its default is optimistic
        reported |= {
            "r0": Quantity("Unfished recruitment", {}, "log"),
            "msy": Quantity(f"MSY{given}", {}, "log"),
            "fmsy": Quantity("Fmsy", {}, "log"),
            "bmsy": Quantity("Spawning biomass at MSY", {}, "log"),
            "spawning_biomass": Quantity("Spawning biomass", year, "log"),
            "f_over_fmsy": Quantity("F / Fmsy", year, "log", target=1),
            "b_over_bmsy": Quantity(f"B / Bmsy{given}", year, "log", target=1),
            "predicted_catch": Quantity("Catch", year, "log", observed=catch),
        }
    if has_index:
        reported["q"] = Quantity("Catchability", {}, "log")
        reported["predicted_index"] = Quantity("Index", year, "log", observed=index)
    for name, parameter in parameters.items():
        if name not in ("log_r0", "log_q") or not parameter.held:
            axes, bounds = year if np.ndim(parameter.start) else {}, (-np.inf, parameter.upper)
            reported[name] = Quantity(name, axes, bounds=bounds, at_limit=_LIMITS.get(name, {}))
    return reported


def review(reported: Mapping[str, Quantity], estimate: Arrays, se: Arrays) -> list[str]:
    notes = uninformative_spr(reported["spr"], estimate, se, "catch or an index would help")
    if missing := [reported[name].label for name in ("f30", "f40") if np.isnan(estimate[name])]:
        notes.append(
            f"{' and '.join(missing)} cannot be given: fish spawn so long before they are caught "
            f"that no F up to {equilibrium.HIGHEST_F:g} brings SPR that low. Judge by SPR itself."
        )
    if "fmsy" in reported and np.isnan(estimate["fmsy"]):
        notes.append(
            f"MSY, Fmsy and B/Bmsy cannot be given: yield still rises at an F of "
            f"{equilibrium.HIGHEST_F:g}. Use F40%, or give a steepness below 1."
        )
    return notes
