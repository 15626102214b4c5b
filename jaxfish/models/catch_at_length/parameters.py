"""The catch-at-length model's parameters: their bounds, and starting values from the data."""

import math

import numpy as np

from jaxfish.aliases import Keywords, Numbers
from jaxfish.data.lengths import Lengths
from jaxfish.inference.distributions.priors import LogJacobian, Normal
from jaxfish.inference.model.parameters import Parameter
from jaxfish.models.catch_at_length.equations import ModelArrays
from jaxfish.models.common.lengths import MAX_F
from jaxfish.models.common.series import LEAST_STEEPNESS, NO_FISHING

ESTIMABLE = ("length_at_1", "cv_length", "steepness")
_A50_QUANTILE, _SPREAD = 0.2, 1.5  # starts: A50 among the lengths, and A95 − A50


def parameters(inputs: ModelArrays, lengths: Lengths, integrated: bool) -> dict[str, Parameter]:
    life, fished, oldest = inputs.life, inputs.catch > 0, int(inputs.life.max_age[0])
    a50, unsampled = _first_ages(inputs, lengths), ~inputs.counts.any((1, 2, 3))[:, None]
    f, biomass = min(life.m.mean(), 1), _biomass_per_recruit(inputs, a50[0])
    r0 = inputs.catch[fished].mean() / (f * biomass)
    seen = inputs.indices > 0
    log_index = np.log(np.where(seen, inputs.indices, 1)).sum(1) / seen.sum(1).clip(min=1)
    lone = 0 if len(seen) == 1 else slice(None)
    with np.errstate(divide="ignore"):
        log_f = np.log(f * inputs.catch / inputs.catch[fished].mean()).clip(NO_FISHING, 0.5)

    def trait(name: str, start: Numbers, lower: Numbers, upper: Numbers) -> Parameter:
        log_lower, log_upper = np.log(np.minimum(lower, start)), np.log(np.maximum(upper, start))
        held, prior = not inputs.estimated[name], LogJacobian()
        return Parameter(np.log(start), False, log_lower, log_upper, held, sampling_prior=prior)

    curve: Keywords = {
        "held": unsampled,
        "saturates": True,
        "sampling_prior": Normal(1.0, 1.0),
    }
    return {
        "log_r0": Parameter(math.log(r0), sampling_prior=Normal(math.log(r0), 3.0)),
        "log_f": Parameter(log_f, upper=math.log(MAX_F), held=~fished, essential=True),
        "log_f_ratio": Parameter(0 * log_f, held=~inputs.own_ratio, sampling_prior=Normal(0, 2)),
        "log_a50": Parameter(np.log(a50), upper=math.log(oldest), **curve),
        "log_a95_minus_a50": Parameter(np.full((2, 2), math.log(_SPREAD)), **curve),
        "log_q": Parameter((log_index - math.log(r0 * biomass))[lone], held=~seen.any(1)[lone]),
        "log_length_at_1": trait(
            "length_at_1", inputs.length_at_1, 0.01 * life.linf, 0.95 * life.linf
        ),
        "log_cv_length": trait("cv_length", life.cv_length, 0.005, 0.5),
        "log_steepness": trait("steepness", min(life.steepness[0], 0.9), LEAST_STEEPNESS, 1.0),
        "recruitment_deviation": Parameter(0 * log_f, integrated),
        "initial_deviation": Parameter(
            np.zeros((2, oldest)), integrated, held=np.arange(oldest) == 0
        ),
    }


def _first_ages(inputs: ModelArrays, lengths: Lengths) -> np.ndarray:
    """By fleet and sex, the age at which fish reach a low quantile of the sampled lengths."""
    life, cumulative = inputs.life, lengths.tallies.sum((2, 3)).cumsum(-1)
    length = lengths.midpoints[(cumulative < _A50_QUANTILE * cumulative[..., -1:]).sum(-1)]
    to_grow = (life.linf - length).clip(min=1e-3) / (life.linf - inputs.length_at_1)
    return (1 - np.log(to_grow) / life.k).clip(1, 0.7 * life.max_age)


def _biomass_per_recruit(inputs: ModelArrays, a50: np.ndarray) -> float:
    """Of the fish that are selected, roughly, where F is M."""
    life, ages = inputs.life, np.arange(inputs.life.max_age[0])[:, None]
    length = life.linf - (life.linf - inputs.length_at_1) * np.exp(-life.k * ages)
    selected = (ages + 2 - a50).clip(0, 1)
    numbers = np.exp(-life.m * (ages + selected.cumsum(0))) / 2
    return float((numbers * selected * life.weight_a * length**life.weight_b).sum())
