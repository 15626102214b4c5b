"""LB-SPR as the user sees it: options in, a problem for the engine out."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from jaxfish.biology.growth_types import WIDEST
from jaxfish.biology.life_history import LifeHistory, require_life
from jaxfish.data.lengths import Lengths
from jaxfish.data.stock import StockData
from jaxfish.errors import require_flag
from jaxfish.inference.objective import Functions
from jaxfish.inference.parameters import Parameter, pad, round_up
from jaxfish.inference.priors import LogJacobian, Normal
from jaxfish.inference.problem import AbstractModel, Problem
from jaxfish.models.lbspr import equations, reporting
from jaxfish.models.lbspr.search import descend_by_year
from jaxfish.models.lengths import (
    check_lengths,
    extended,
    padded_bins,
    require_lengths,
    vague_spread,
    with_counts,
)

_FUNCTIONS = Functions(
    "lbspr", equations.nll, equations.derived, equations.set_up, equations.simulate
)
_MAX_F_OVER_M, _MAX_S50 = 1e4, 0.999  # the objective is infinite at an S50 of L∞
_PROCESS_TO_OBSERVATION = 0.1  # the smoother's ratio of variances


@dataclasses.dataclass(frozen=True)
class LBSPR(AbstractModel):
    """The length-based spawning potential ratio of Hordyk et al. (2016), a year at a time.

    Args:
        life: the assumed life history. It uses linf, m / k, l50, l95 and cv_length.
        smooth: also report `spr_smoothed`, `f_over_m_smoothed`, `s50_smoothed` and `s95_smoothed`.
    """

    life: LifeHistory
    _: dataclasses.KW_ONLY
    smooth: bool = False

    def __post_init__(self) -> None:
        require_life(self.life)
        require_flag("smooth", self.smooth)

    def _problem(self, data: Any) -> Problem:
        given, life = require_lengths("LB-SPR", data), self.life
        notes = check_lengths(given, life) + _unused(data)
        longest = life.linf * (1 + WIDEST * life.cv_length)
        lengths = extended(given, life, given.years[given.counts.any(1)], longest)
        years = 1 if len(lengths.years) == 1 else round_up(len(lengths.years), 10)
        bins = padded_bins(lengths.midpoints)
        inputs = equations.Inputs(
            life=life.traits(),
            edges=lengths.midpoints[0] + lengths.bin_width * (np.arange(bins + 1) - 0.5),
            counts=pad(lengths.counts, (years, bins), 0),
            smoother=pad(_smoother(lengths.years), (years, years), 0),
        )
        declared = self._parameters(lengths, years)
        quantities = reporting.quantities(declared, lengths, self.smooth)
        used = ("linf", "k", "m", "l50", "l95", "cv_length")
        return Problem(
            name="lbspr",
            functions=_FUNCTIONS,
            data=inputs,
            parameters=declared,
            quantities=quantities,
            headline=[name for name in reporting.HEADLINE if name in quantities],
            figures=[name for name in reporting.FIGURES if name in quantities],
            assumptions={name: getattr(life, name) for name in used} | {"smooth": self.smooth},
            earlier_notes=lengths.notes,
            notes=notes,
            review=functools.partial(reporting.review, quantities, life.linf),
            descent=descend_by_year,
            as_given=lambda new: StockData(with_counts(lengths, new.counts)),
        )

    def _parameters(self, lengths: Lengths, years: int) -> dict[str, Parameter]:
        """In the order that `search` shifts them."""
        linf = self.life.linf
        log_mode = np.log(lengths.midpoints[lengths.counts.argmax(1)].clip(max=0.9 * linf))
        yearly = functools.partial(Parameter, padded_shape=(years,))
        return {
            "log_f_over_m": yearly(
                np.full_like(log_mode, math.log(0.5)),
                upper=math.log(_MAX_F_OVER_M),
                sampling_prior=Normal(0.0, 1.5),
            ),
            "log_s50": yearly(
                log_mode,
                upper=math.log(_MAX_S50 * linf),
                sampling_prior=LogJacobian(),
                saturates=True,
            ),
            "log_s95_minus_s50": yearly(
                log_mode + math.log(0.2), sampling_prior=vague_spread(linf), saturates=True
            ),
        }


def _smoother(years: np.ndarray) -> np.ndarray:
    """The matrix that takes noisy observations of a random walk to its conditional mean."""
    steps = np.diff(np.eye(len(years)), axis=0)
    precision = steps.T / (_PROCESS_TO_OBSERVATION * np.diff(years)) @ steps
    return np.linalg.inv(np.eye(len(years)) + precision)


def _unused(data: StockData) -> list[str]:
    unused = " and ".join(name for name in ("catch", "index") if getattr(data, name) is not None)
    return [f"LB-SPR uses lengths alone, so leaves out the {unused}. LIME uses all."] * bool(unused)
