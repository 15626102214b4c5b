"""Refusing at once a LIME whose ages, surveys or varying processes would make it far too slow.

A Hessian carries the model's largest arrays once for each parameter. So a fit's memory goes as
their cells times the parameters, and its time faster still.
"""

import math
from collections.abc import Mapping

import numpy as np

from jaxfish.errors import InputError
from jaxfish.inference.model.parameters import Parameter
from jaxfish.models.lime.equations import Equations
from jaxfish.models.lime.parts.ages import AgesAtLength
from jaxfish.models.lime.parts.base import Design, SomeRows

MOST_WORK = 30_000_000  # cells times parameters


def require_affordable(design: Design, model: Equations, declared: Mapping[str, Parameter]) -> None:
    options, seen, _ = design
    if not (options.varying or seen.ages or seen.gears.surveys):
        return
    cells = _cells(design, model)
    parameters = sum(math.prod(x.padded_shape or np.shape(x.start)) for x in declared.values())
    remedy = max(cells, key=cells.__getitem__)
    if (work := parameters * sum(cells.values())) > MOST_WORK:
        raise InputError(
            f"This model would take many minutes, or gigabytes, to fit. Its {parameters} "
            f"parameters by {sum(cells.values()):,} cells make {work / 1e6:,.0f} million, and the "
            f"limit is {MOST_WORK / 1e6:.0f} million. Give fewer years, {remedy}."
        )


def _cells(design: Design, model: Equations) -> dict[str, int]:
    """Return the sizes of the largest arrays, by the way to make each smaller."""
    grid, gears = model.grid, len(design.seen.gears.names)
    years, bins = len(grid.modelled), len(grid.midpoints)
    timings, moments = grid.timing.moments.shape
    classes = max(moments, 1) * len(model.life.sexes) * len(grid.ages)
    cells = {
        "fewer steps or fleets, or a lower max_age": gears * years * grid.steps * classes,
        "fewer fleets, or wider bins for the lengths": gears
        * years
        * design.seen.lengths.seasons
        * bins,
    }
    if model.life.linf.effects:
        cells["fewer steps, wider bins, or a constant linf"] = timings * years * classes * bins
    if isinstance(aged := model.observations.get("ages at length"), AgesAtLength):
        sampling, groups, _, read = aged.values.shape
        samples = len(aged.years.chosen) if isinstance(aged.years, SomeRows) else years
        remedy = "a lower max_age, or a larger bin_width to read_ages"
        cells[remedy] = sampling * groups * samples * (classes + read)
    return cells
