"""How each of LIME's figures is labelled, and when to doubt it."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxfish.biology.equilibrium import HIGHEST_F
from jaxfish.errors import Message
from jaxfish.inference.model.parameters import Parameter
from jaxfish.inference.model.problem import Arrays
from jaxfish.inference.model.quantities import Quantity
from jaxfish.models.common import lengths as shared
from jaxfish.models.common.series import at_steepness, listed_years
from jaxfish.models.lime.arrays import STATUS_YEARS, ModelArrays
from jaxfish.models.lime.data import Observations, Rows
from jaxfish.models.lime.options import Options

_HEADLINE = ("spr", "f", "f_over_f40", "depletion", "b_over_bmsy", "msy", "s50", "s95")
FIGURES = (
    *("spr", "f", "f_by_fleet", "recruitment", "depletion", "selectivity"),
    *("predicted_catch", "predicted_index", "predicted_mean_length", "predicted_lengths"),
)
_IMPLAUSIBLE_PULSE = 30  # times the median recruitment
_MISSED_CATCH = 0.02
_F_AT_ZERO = shared.F_LIMITS["lower"]
_LIMITS: dict[str, Mapping[str, str]] = {
    "log_f": shared.F_LIMITS
    | {"lower": _F_AT_ZERO.reworded(f"{_F_AT_ZERO} LIME.recommended does not let F fall to 0.")},
    "log_theta": {
        "upper": Message.note(
            "lengths_not_overdispersed",
            "The lengths vary no more than random samples would, which is harmless: "
            'composition="multinomial" gives the same fit.',
        ),
        "lower": Message.grave(
            "lengths_carry_no_weight",
            "The lengths fit so badly that they carry no weight. Check the life history.",
        ),
    },
    "log_r0": {
        "upper": Message.grave(
            "stock_size_unbounded",
            "The data fit best if the stock is so large that the catch is nothing to it. F is "
            "then 0 and SPR 1, and R0, biomass and MSY are arbitrary: do not set a catch limit "
            "from them. Add years of lengths or an index, and check that linf is not too low or "
            "m too high.",
        )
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
}
_PARAMETERS = {
    "log_f": "Fishing mortality (log)",
    "log_relative_recruitment": "Recruitment / R0 (log)",
    "deviation": "Recruitment deviation",
    "atanh_rho": "Autocorrelation of recruitment (atanh)",
}


def quantities(
    options: Options, seen: Observations, inputs: ModelArrays, declared: Mapping[str, Parameter]
) -> dict[str, Quantity]:
    """Only what these data can inform."""
    lengths, early = seen.lengths, seen.early
    year, length = {"year": seen.years}, {"length": lengths.midpoints}
    fleet, source = _axis("fleet", lengths.fleets), _axis("source", seen.indices.names)
    samples = fleet | _axis("season", range(1, lengths.seasons + 1)) | year
    counts = lengths.tallies[:, 0, :, early:].reshape(*map(len, (samples | length).values()))
    size, has_catch = counts.sum(-1), seen.catch.any

    def series(label: str, rows: Rows, axis: Mapping[str, np.ndarray]) -> Quantity:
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
    reported |= inputs.curve.quantities(fleet)
    if inputs.status is not None:
        label = f"SPR at the last {STATUS_YEARS} years' mean F"
        reported["recent_spr"] = Quantity(label, {}, "logit", needs_all_years=True)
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
    if options._from_unfished:  # the catch is no observation, and has no residuals
        reported["predicted_catch"] = Quantity("Catch", year, "log")
    if seen.indices.any:
        reported["q"] = Quantity("Catchability", source, "log")
        reported["predicted_index"] = series("Index", seen.indices, source)
    if seen.mean_length.any:
        reported["predicted_mean_length"] = series("Mean length", seen.mean_length, fleet)
    if "atanh_rho" in declared:
        reported["rho"] = Quantity("Autocorrelation of recruitment", bounds=(-1, 1))

    for name, parameter in declared.items():
        times = {"log_f": lengths.years, "log_relative_recruitment": lengths.years}
        if inputs.history is not None:
            times["deviation"] = lengths.years[inputs.history.any(0)[: len(lengths.years)]]
        axes = {"year": times[name]} if name in times else {}
        if not axes and np.all(parameter.held):
            reported.pop(name, None)
            continue
        if np.ndim(parameter.start) > len(axes):
            axes = (source if name == "log_q" else fleet) | axes
        if (natural := name.removeprefix("log_")) in _OPTIONAL:
            reported[natural] = Quantity(_OPTIONAL[natural], axes, "log")
        if name not in reported:
            label = _PARAMETERS.get(name) or f"{reported[natural].label} (log)"
            reported[name] = Quantity(label, axes, at_limit=_LIMITS.get(name, {}))
        bounds = parameter.lower, parameter.upper
        reported[name] = dataclasses.replace(reported[name], bounds=bounds)
    return reported


def headline(options: Options, reported: Iterable[str]) -> list[str]:
    return [name for name in at_steepness(options.life.steepness, _HEADLINE) if name in reported]


def data_terms(options: Options, seen: Observations) -> dict[str, Quantity]:
    terms = {"lengths": seen.sample_sizes, "catch": seen.catch, "index": seen.indices}
    if options._from_unfished:
        del terms["catch"]
    year = {"year": seen.lengths.years}
    return {
        name: Quantity("", _axis("source", rows.names) | year, observed=rows.values)
        for name, rows in (terms | {"mean length": seen.mean_length}).items()
        if rows.any
    }


def review(
    options: Options,
    seen: Observations,
    reported: Mapping[str, Quantity],
    estimate: Arrays,
    se: Arrays,
) -> list[Message]:
    more = "catch" if not seen.catch.any else "an index" if not seen.indices.any else "more years"
    notes = shared.review(reported, options.life.linf, f"{more} would help", estimate, se)
    if options._from_unfished:
        taken = estimate["predicted_catch"]  # of fewer years than the model has, in a peel
        if (short := taken < (1 - _MISSED_CATCH) * seen.catch.values[0, : len(taken)]).any():
            notes.append(
                Message.grave(
                    "catch_not_supplied",
                    f"The fitted stock is too small to supply the catch of "
                    f"{listed_years(seen.years[: len(taken)][short])}. Check those catches and "
                    "their unit.",
                )
            )
    recruits = estimate["recruitment"]
    if (pulse := recruits.max() / np.median(recruits)) > _IMPLAUSIBLE_PULSE:
        notes.append(
            Message.caution(
                "recruitment_pulse",
                f"Recruitment in {reported['spr'].axes['year'][recruits.argmax()]} is {pulse:.0f} "
                "times the median. A few very small fish can cause that: check them, and leave out "
                "any that are errors or came from another gear.",
            )
        )
    if missing := [reported[name].label for name in ("f30", "f40") if np.isnan(estimate[name])]:
        notes.append(
            Message.caution(
                "no_spr_reference",
                f"{' and '.join(missing)} cannot be given: fish spawn so long before they are "
                f"caught that no F up to {HIGHEST_F:g} brings SPR that low. Judge by SPR itself.",
            )
        )
    if "fmsy" in reported and np.isnan(estimate["fmsy"]):
        notes.append(
            Message.caution(
                "no_msy",
                "MSY, Fmsy and B/Bmsy cannot be given: yield still rises at an F of "
                f"{HIGHEST_F:g}. Use F40%, or give a steepness below 1.",
            )
        )
    return notes


def _axis(name: str, labels: Sequence[object]) -> dict[str, np.ndarray]:
    return {name: np.array(list(labels))} if len(labels) > 1 else {}
