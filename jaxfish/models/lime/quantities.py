"""How each of LIME's figures is labelled, and when to doubt it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfish.biology.equilibrium import HIGHEST_F
from jaxfish.inference.parameters import Parameter
from jaxfish.inference.problem import Arrays
from jaxfish.inference.quantities import Quantity
from jaxfish.models import lengths as shared
from jaxfish.models.lime.observations import Observations, Rows
from jaxfish.models.lime.options import Options

HEADLINE = ("spr", "f", "f_over_f40", "depletion", "b_over_bmsy", "msy", "s50", "s95")
FIGURES = (
    *("spr", "f", "f_by_fleet", "recruitment", "depletion", "selectivity"),
    *("predicted_catch", "predicted_index", "predicted_mean_length", "predicted_lengths"),
)
_IMPLAUSIBLE_PULSE = 30  # times the median recruitment
_LIMITS = shared.LIMITS | {
    "log_f": shared.LIMITS["log_f"]
    | {"lower": shared.LIMITS["log_f"]["lower"] + " LIME.recommended does not let F fall to 0."},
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
}
_OPTIONAL = {
    "theta": "Dirichlet-multinomial theta",
    "linf": "Asymptotic length",
    "k": "Growth rate (per year)",
    "l50": "Length at 50% maturity",
    "cv_length": "CV of length at age",
    "sigma_f": "Yearly change in log F",
    "sigma_catch": "Error of the catch",
    "sigma_index": "Error of the index",
    "dome_sd": "Width of the dome",
}


def quantities(
    options: Options, seen: Observations, declared: Mapping[str, Parameter]
) -> dict[str, Quantity]:
    """Only what these data can inform."""
    lengths, early = seen.lengths, seen.early
    year, length = {"year": seen.years}, {"length": lengths.midpoints}
    fleet, source = _axis("fleet", lengths.fleets), _axis("source", seen.indices.names)
    samples = fleet | _axis("season", range(1, lengths.seasons + 1)) | year
    counts = lengths.tallies[:, 0, :, early:].reshape(*map(len, (samples | length).values()))
    size, has_catch = counts.sum(-1), seen.catch.any

    def series(label: str, rows: Rows, axis: Mapping[str, Any]) -> Quantity:
        axes = {**(axis if len(rows.names) > 1 else {}), **year}
        observed = rows.values[:, early:].reshape(*map(len, axes.values()))
        return Quantity(label, axes, "log", observed=observed)

    reported = {
        "spr": Quantity("SPR", year, "logit", target=0.4),
        "f": Quantity("F (per year)", year, "log"),
        "f_over_m": Quantity("F / M", year, "log"),
        "f_over_f40": Quantity("F / F40%", year, "log", target=1),
        "recruitment": Quantity("Recruitment" if has_catch else "Recruitment / R0", year, "log"),
        "recruitment_deviation": Quantity("Recruitment deviation", year),
        "depletion": Quantity("Spawning biomass / unfished", year, "log"),
        "selectivity": Quantity("Selectivity", fleet | length, "logit"),
        "sigma_r": Quantity("Recruitment standard deviation", {}, "log"),
        "m": Quantity("M (per year)", {}, "log"),
        "f30": Quantity("F30%", {}, "log"),
        "f40": Quantity("F40%", {}, "log"),
    }
    if size.any():
        ends = np.minimum(size, 1), np.maximum(size, size > 0)
        reported["effective_sample_size"] = Quantity("Effective sample size", samples, "log", ends)
        reported["predicted_lengths"] = shared.composition(counts, samples | length)
    if not np.all(declared["log_s50"].held):
        reported["s50"] = Quantity("Length at 50% selectivity", fleet, "log")
        reported["s95"] = Quantity("Length at 95% selectivity", fleet, "log")
    if fleet:
        reported["f_by_fleet"] = Quantity("F (per year)", fleet | year, "log")
    if has_catch:
        # These rest on steepness, and its default is optimistic.
        given = f" at steepness {options.life.steepness:g}"
        reported |= {
            "r0": Quantity("Unfished recruitment", {}, "log"),
            "msy": Quantity(f"MSY{given}", {}, "log"),
            "fmsy": Quantity("Fmsy", {}, "log"),
            "bmsy": Quantity("Spawning biomass at MSY", {}, "log"),
            "spawning_biomass": Quantity("Spawning biomass", year, "log"),
            "f_over_fmsy": Quantity("F / Fmsy", year, "log", target=1),
            "b_over_bmsy": Quantity(f"B / Bmsy{given}", year, "log", target=1),
            "predicted_catch": series("Catch", seen.catch, fleet),
        }
    if seen.indices.any:
        reported["q"] = Quantity("Catchability", source, "log")
        reported["predicted_index"] = series("Index", seen.indices, source)
    if seen.mean_length.any:
        reported["predicted_mean_length"] = series("Mean length", seen.mean_length, fleet)
    if "atanh_rho" in declared:
        reported["rho"] = Quantity("Autocorrelation of recruitment", bounds=(-1, 1))

    for name, parameter in declared.items():
        yearly = name in ("log_f", "log_relative_recruitment")
        axes = (source if name == "log_q" else fleet) if np.ndim(parameter.start) > yearly else {}
        if yearly or not np.all(parameter.held):
            if name[4:] in _OPTIONAL:
                reported[name[4:]] = Quantity(_OPTIONAL[name[4:]], axes, "log")
            axes = axes | ({"year": lengths.years} if yearly else {})
            bounds = parameter.lower, parameter.upper
            reported[name] = Quantity(name, axes, bounds=bounds, at_limit=_LIMITS.get(name, {}))
    return reported


def data_terms(seen: Observations) -> dict[str, Quantity]:
    terms = {"lengths": seen.sample_sizes, "catch": seen.catch, "index": seen.indices}
    year = {"year": seen.lengths.years}
    return {
        name: Quantity("", _axis("source", rows.names) | year, observed=rows.values)
        for name, rows in (terms | {"mean length": seen.mean_length}).items()
        if rows.any
    }


def review(
    reported: Mapping[str, Quantity], linf: float, estimate: Arrays, se: Arrays
) -> list[str]:
    notes = shared.review(reported, linf, "catch or an index would help", estimate, se)
    recruits = estimate["recruitment"]
    if (pulse := recruits.max() / np.median(recruits)) > _IMPLAUSIBLE_PULSE:
        notes.append(
            f"Recruitment in {reported['spr'].axes['year'][recruits.argmax()]} is {pulse:.0f} "
            "times the median. A few very small fish can cause that: check them, and leave out "
            "any that are errors or came from another gear."
        )
    if missing := [reported[name].label for name in ("f30", "f40") if np.isnan(estimate[name])]:
        notes.append(
            f"{' and '.join(missing)} cannot be given: fish spawn so long before they are caught "
            f"that no F up to {HIGHEST_F:g} brings SPR that low. Judge by SPR itself."
        )
    if "fmsy" in reported and np.isnan(estimate["fmsy"]):
        notes.append(
            f"MSY, Fmsy and B/Bmsy cannot be given: yield still rises at an F of {HIGHEST_F:g}. "
            "Use F40%, or give a steepness below 1."
        )
    return notes


def _axis(name: str, labels: Any) -> dict[str, np.ndarray]:
    return {name: np.array(list(labels))} if len(labels) > 1 else {}
