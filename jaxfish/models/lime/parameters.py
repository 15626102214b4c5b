"""LIME's parameters: their bounds, and starting values read from the data."""

import math
from typing import Any

import numpy as np

from jaxfish.biology.growth import weight_at_length
from jaxfish.data.lengths import Lengths
from jaxfish.inference.parameters import Parameter
from jaxfish.inference.priors import LogJacobian, Normal
from jaxfish.models.lengths import length_quantile, vague_spread
from jaxfish.models.lime.dynamics import Inputs
from jaxfish.models.lime.likelihood import SIGMA_R_MEDIAN

MAX_F, MAX_SIGMA_R = 10.0, 2.0
_S50_QUANTILE, _SPREAD = 0.15, 0.3  # starts: S50 among the lengths, and (S95 − S50) / S50
_NO_FISHING = math.log(1e-12)


def parameters(
    inputs: Inputs, lengths: Lengths, catch: np.ndarray, overdispersed: bool
) -> dict[str, Parameter]:
    """A scale that no data inform is held at 1, so that every mix of data shares one kernel."""
    life, padded = inputs.life, inputs.modelled.shape
    f = min(life.m, MAX_F / 2)
    s50 = np.clip(length_quantile(lengths, _S50_QUANTILE), 0.05 * life.linf, 0.9 * life.linf)
    log_r0, log_q = _scale_start(inputs, lengths, f, s50)
    declared = {
        "log_f": Parameter(
            np.where(catch == 0, _NO_FISHING, math.log(f)),
            upper=math.log(MAX_F),
            held=catch == 0,
            sampling_prior=LogJacobian(),
            ridge=-1,
            padded_shape=padded,
        ),
        "log_sigma_r": Parameter(
            math.log(SIGMA_R_MEDIAN), upper=math.log(MAX_SIGMA_R), sampling_prior=LogJacobian()
        ),
        "log_s50": Parameter(
            math.log(s50), upper=math.log(life.linf), sampling_prior=LogJacobian(), saturates=True
        ),
        "log_s95_minus_s50": Parameter(
            math.log(_SPREAD * s50), sampling_prior=vague_spread(life.linf), saturates=True
        ),
        "log_r0": Parameter(
            log_r0, held=not inputs.catch.any(), sampling_prior=Normal(float(log_r0), 3.0), ridge=1
        ),
        "log_q": Parameter(
            log_q, held=not inputs.abundance_index.any(), ridge=-bool(inputs.catch.any())
        ),
        "log_relative_recruitment": Parameter(np.zeros(len(catch)), True, padded_shape=padded),
    }
    theta = Parameter(math.log(10), sampling_prior=Normal(math.log(10), 3.0))
    return declared | ({"log_theta": theta} if overdispersed else {})


def _scale_start(inputs: Inputs, lengths: Lengths, f: float, s50: float) -> tuple[float, float]:
    """Rough log R0 and log q, which follow any change in the units of catch and index."""
    life = inputs.life
    fish_weight = np.average(
        weight_at_length(life, lengths.midpoints), weights=lengths.counts.sum(0)
    )
    reaching_s50 = (1 - s50 / life.linf) ** min(life.m / life.k, 5)
    vulnerable = reaching_s50 / (life.m + f)  # numbers per recruit

    def log_ratio(observed: Any, predicted: float) -> float:
        return np.log(observed[observed > 0] / predicted).mean() if observed.any() else 0.0

    log_r0 = log_ratio(
        inputs.catch, f * vulnerable * (1 if inputs.catch_in_numbers else fish_weight)
    )
    return log_r0, log_ratio(inputs.abundance_index, math.exp(log_r0) * vulnerable * fish_weight)
