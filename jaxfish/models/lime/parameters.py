"""LIME's parameters: their bounds, and starting values read from the data."""

import dataclasses
import math
from typing import Any

import numpy as np

from jaxfish.biology.growth import weight_at_length
from jaxfish.inference.parameters import Parameter
from jaxfish.inference.priors import LogJacobian, LogNormal, Normal, OfExp, OfLog
from jaxfish.models.lengths import MAX_F, selectivity_parameters
from jaxfish.models.lime.dynamics import IDLE_F, Inputs
from jaxfish.models.lime.observations import Observations
from jaxfish.models.lime.options import BIOLOGY, Options
from jaxfish.models.series import typical, within

_SIGMA_R, _MAX_SIGMA_R = LogNormal(math.log(0.737), 0.3), 2.0
_S50_QUANTILE, _SPREAD = 0.15, 0.3  # starts: S50 among the lengths, and (S95 − S50) / S50
_RANGES = {"cv_length": (0.01, 0.5), "sigma_f": (0.01, 2), "sigma_catch": (0.01, 2)}
_RANGES["sigma_index"] = _RANGES["sigma_catch"]
_MAX_RHO = 0.99


def parameters(options: Options, seen: Observations, inputs: Inputs) -> dict[str, Parameter]:
    """A scale that no data inform is held at 1, so that every mix of data shares one kernel."""
    years, f = len(seen.lengths.years), min(options.life.m, MAX_F / 2)
    s50, ridge = _s50_start(options, seen), options.fishing == "penalised"
    log_r0, log_q = _scale_start(inputs, seen, f, s50.mean())
    deviating = True if inputs.deviating is None else inputs.deviating[:years]
    declared = {
        "log_f": _fishing(options, seen, inputs, f),
        "log_sigma_r": Parameter(
            _SIGMA_R.meanlog,
            upper=math.log(_MAX_SIGMA_R),
            held=not np.any(deviating),
            prior=OfExp(_SIGMA_R),
            sampling_prior=LogJacobian(),
        ),
        **_selectivity(options, seen, s50),
        "log_r0": Parameter(
            log_r0, held=not inputs.catch.any(), sampling_prior=Normal(log_r0, 3.0), ridge=ridge
        ),
        "log_q": _each(
            Parameter(log_q, ridge=-(ridge and bool(inputs.catch.any()))),
            inputs.indices.any(1),
            "q" in options.share,
        ),
        "log_relative_recruitment": Parameter(
            np.zeros(years),
            True,
            held=np.logical_not(deviating),
            padded_shape=inputs.modelled.shape,
        ),
    }
    if options.composition == "dirichlet_multinomial":
        theta = Parameter(math.log(10), sampling_prior=Normal(math.log(10), 3.0))
        declared["log_theta"] = _each(theta, inputs.counts.any((1, 2, 3)), "theta" in options.share)
    return _with_priors(options, inputs, declared | _optional(options, inputs))


def _each(parameter: Parameter, informed: np.ndarray, shared: bool) -> Parameter:
    """One for each fleet or index, which is held if that has no data. A lone one has no axis."""
    lone = 0 if len(informed) == 1 else slice(None)
    start, held = np.broadcast_to(parameter.start, informed.shape), ~informed
    groups = np.where(informed, 0, np.nan) if shared and len(informed) > 1 else None
    return dataclasses.replace(parameter, start=start[lone], held=held[lone], groups=groups)


def _fishing(options: Options, seen: Observations, inputs: Inputs, f: float) -> Parameter:
    fleets = 1 if options.fleet_shares else len(seen.lengths.fleets)
    idle = seen.catch.values == 0
    idle = idle.all(0) if fleets == 1 else np.broadcast_to(idle, (fleets, idle.shape[1]))
    start, padded = np.full(idle.shape, f / fleets), (*idle.shape[:-1], len(inputs.modelled))
    if options.fishing == "integrated":
        return Parameter(np.log(start), random=True, padded_shape=padded)
    return Parameter(
        np.log(np.where(idle, IDLE_F, start)),
        upper=math.log(MAX_F),
        held=idle,
        sampling_prior=LogJacobian(),
        ridge=-1,
        padded_shape=padded,
    )


def _selectivity(options: Options, seen: Observations, s50: np.ndarray) -> dict[str, Parameter]:
    unknown = np.array([options._of_fleet("selectivity", f) is None for f in seen.lengths.fleets])
    curve = selectivity_parameters(s50, _SPREAD, options.life.linf)
    return {name: _each(x, unknown, "selectivity" in options.share) for name, x in curve.items()}


def _optional(options: Options, inputs: Inputs) -> dict[str, Parameter]:
    """What is an input unless it is to be estimated."""
    declared, estimated = {}, options._estimated
    for name in filter(estimated.__contains__, BIOLOGY):
        start = typical((options.priors or {})[name], getattr(options.life, name))
        declared[f"log_{name}"] = Parameter(math.log(start), options.biology == "integrated")
    for name in filter(estimated.__contains__, _RANGES):
        low, high = np.log(_RANGES[name])
        start = np.log(getattr(options.life if name == "cv_length" else options, name))
        declared[f"log_{name}"] = Parameter(start.clip(low, high), lower=low, upper=high)
    if "dome_sd" in estimated and inputs.dome_sd is not None:
        dome = Parameter(
            np.log(inputs.dome_sd), sampling_prior=Normal(math.log(options.life.linf), 2)
        )
        domed = inputs.dome_sd < 1e6 * options.life.linf
        declared["log_dome_sd"] = _each(dome, domed, "selectivity" in options.share)
    if "rho" in estimated:
        start, end = math.atanh(np.clip(options.rho, -0.9, 0.9)), math.atanh(_MAX_RHO)
        declared["atanh_rho"] = Parameter(start, False, -end, end, sampling_prior=Normal(0, 1))
    return declared


def _with_priors(
    options: Options, inputs: Inputs, declared: dict[str, Parameter]
) -> dict[str, Parameter]:
    """As densities of the logarithms: what the data leave alone stays at a lognormal's median."""
    for name, prior in (options.priors or {}).items():
        if (old := declared.get(f"log_{name}")) is not None and name not in inputs.correlated:
            start = np.log(within(prior, np.exp(old.start)))
            declared[f"log_{name}"] = dataclasses.replace(
                old, start=start, prior=OfLog(prior), sampling_prior=None
            )
    return declared


def _s50_start(options: Options, seen: Observations) -> np.ndarray:
    lengths, linf = seen.lengths, options.life.linf
    cumulative = lengths.tallies.sum((1, 2, 3)).cumsum(1)
    cumulative = np.where(cumulative[:, -1:] > 0, cumulative, cumulative.sum(0))
    s50 = lengths.midpoints[(cumulative < _S50_QUANTILE * cumulative[:, -1:]).sum(1)]
    return s50.clip(0.05 * linf, 0.9 * linf)


def _scale_start(inputs: Inputs, seen: Observations, f: float, s50: float) -> tuple[float, Any]:
    """Rough log R0 and log q, which follow any change in the units of catch and index."""
    life, counts = inputs.life, seen.lengths.counts.sum(0)
    fish_weight = np.average(weight_at_length(life, seen.lengths.midpoints), weights=counts + 1e-9)
    reaching_s50 = (1 - s50 / life.linf) ** min(life.m / life.k, 5)
    vulnerable = reaching_s50 / (life.m + f)  # numbers per recruit

    def log_ratio(observed: Any, predicted: float) -> float:
        return float(np.log(observed[observed > 0] / predicted).mean()) if observed.any() else 0.0

    per_recruit = f * vulnerable * (1 if inputs.catch_in_numbers else fish_weight)
    log_r0 = log_ratio(inputs.catch.sum(0), per_recruit)
    biomass = math.exp(log_r0) * vulnerable * fish_weight
    return log_r0, np.array([log_ratio(index, biomass) for index in inputs.indices])
