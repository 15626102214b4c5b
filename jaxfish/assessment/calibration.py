"""How far the models' answers were from full assessments, and the correction that follows.

`python -m benchmarks.calibrate FOLDER` derives calibration.json.
"""

import functools
import json
from importlib import resources
from typing import NamedTuple

import numpy as np

from jaxfish.assessment.belief import Belief


class Line(NamedTuple):
    """For one quantity and one kind of data. All but `mean_error` are on the belief's scale."""

    intercept: float
    slope: float
    lowest: float  # of the answers that it was derived from
    highest: float
    error: float  # the standard deviation of the reference about the line
    usual_se: float  # the fits' own, which is part of that error
    mean_error: float  # absolute, with each stock left out

    def corrected(self, raw: Belief, weight: float = 1.0) -> Belief:
        """Never narrower than the measured error, and wider if the fit is less sure than usual.

        `weight` is below 1 as far as a user's own prior takes the place of the data.
        """
        # Beyond the answers that were seen, the correction grows no further.
        within = raw.centre.clip(self.lowest, self.highest)
        shift = self.intercept + (self.slope - 1) * within
        if raw.name == "depletion":  # the unfished start is assumed, so needs no correction
            shift *= np.minimum(raw.spread / raw.spread[-1], 1)
        excess = np.maximum(raw.spread**2 - (weight * self.usual_se) ** 2, 0)
        spread = np.sqrt((weight * self.error) ** 2 + excess)
        return Belief(raw.name, raw.centre + weight * shift, spread)


class Calibration(NamedTuple):
    stocks: int
    lines: dict[str, dict[str, Line]]  # by kind of data, and then by quantity


@functools.cache
def calibration() -> Calibration:
    stored = json.loads((resources.files(__package__) / "calibration.json").read_text("utf-8"))
    lines = {
        kind: {name: Line(**line) for name, line in each.items()}
        for kind, each in stored["lines"].items()
    }
    return Calibration(stored["stocks"], lines)
