"""What LB-SPR reports, how each figure is labelled, and when to doubt it."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxfish.data.lengths import Lengths
from jaxfish.inference.parameters import Parameter
from jaxfish.inference.problem import Arrays
from jaxfish.inference.quantities import Quantity
from jaxfish.models.lbspr.equations import SMOOTHED
from jaxfish.models.lengths import observed_proportions, uninformative_spr

HEADLINE = ("spr", "spr_smoothed", "f_over_m", "s50", "s95")
FIGURES = ("spr", "spr_smoothed", "f_over_m", "s50", "s95", "predicted_lengths")
_HIGH_F_OVER_M, _HIGH_S50 = 5, 0.85
_LIMITS = {
    "log_f_over_m": {
        "lower": "F is 0 there and SPR is 1, with no interval. If there was fishing, check that "
        "linf is not too low or m / k too high.",
        "upper": "So high an F is not credible. Check that linf is not too high, and that the "
        "gear does not miss large fish.",
    },
    "log_s50": {
        "lower": "Fish of all sizes are selected alike.",
        "upper": "Few fish are then ever fully selected, so F is poorly known. Check linf.",
    },
    "log_s95_minus_s50": {
        "lower": "Selectivity is knife-edged, as under a size limit or in a small sample.",
        "upper": "Selectivity does not change with length, so F is poorly known.",
    },
}


def quantities(
    parameters: Mapping[str, Parameter], lengths: Lengths, smooth: bool
) -> dict[str, Quantity]:
    year = {"year": lengths.years}
    reported = {
        "spr": Quantity("SPR", year, "logit", target=0.4),
        "f_over_m": Quantity("F / M", year, "log"),
        "f": Quantity("F (per year)", year, "log"),
        "s50": Quantity("Length at 50% selectivity", year, "log"),
        "s95": Quantity("Length at 95% selectivity", year, "log"),
        "m": Quantity("M (per year)", {}, "log"),
        "predicted_lengths": Quantity(
            "Proportion",
            year | {"length": lengths.midpoints},
            "logit",
            observed=observed_proportions(lengths),
        ),
    }
    for name in SMOOTHED if smooth else ():
        label = f"{reported[name].label}, smoothed"
        reported[f"{name}_smoothed"] = dataclasses.replace(reported[name], label=label)
    return reported | {
        name: Quantity(name, year, bounds=(-np.inf, parameter.upper), at_limit=_LIMITS[name])
        for name, parameter in parameters.items()
    }


def review(
    reported: Mapping[str, Quantity], linf: float, estimate: Arrays, se: Arrays
) -> list[str]:
    years = reported["spr"].axes["year"]
    doubts = {
        f"F/M is above {_HIGH_F_OVER_M} in {{}}, which is seldom real. Check that linf is not too "
        "high, and that the gear does not miss large fish.": estimate["f_over_m"] > _HIGH_F_OVER_M,
        f"S50 is above {_HIGH_S50} of linf in {{}}, where it is confounded with F. Check linf, "
        "and do not rely on F/M there.": estimate["s50"] > _HIGH_S50 * linf,
    }
    notes = [
        doubt.format(", ".join(map(str, years[where])))
        for doubt, where in doubts.items()
        if where.any()
    ]
    return notes + uninformative_spr(reported["spr"], estimate, se, "measure more fish")
