"""LIME's parameters: which there are, which are held, and their priors."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array

from jaxfish.inference.distributions.priors import LogJacobian, LogNormal, Normal, OfExp, OfLog
from jaxfish.inference.model.parameters import Parameter
from jaxfish.models.common.priors import typical, within
from jaxfish.models.lime.arrays import ModelArrays
from jaxfish.models.lime.data import Observations
from jaxfish.models.lime.equations import IDLE_F
from jaxfish.models.lime.options import BIOLOGY, Options

_SIGMA_R, _MAX_SIGMA_R = LogNormal(math.log(0.737), 0.3), 2.0
_RANGES = {"cv_length": (0.01, 0.5), "sigma_f": (0.01, 2), "sigma_catch": (0.01, 2)}
_RANGES["sigma_index"] = _RANGES["sigma_catch"]
_MAX_RHO = 0.99


def parameters(
    options: Options, seen: Observations, inputs: ModelArrays, starts: Mapping[str, Parameter]
) -> dict[str, Parameter]:
    """A scale that no data inform is held at 1, so that every mix of data shares one kernel."""
    ridge = options.fishing == "penalised"
    log_r0 = float(np.asarray(starts["log_r0"].start))
    declared = {}
    if not options._from_unfished:
        declared["log_f"] = _fishing(options, seen, inputs, starts["log_f"])
    declared |= {
        "log_sigma_r": _sigma_r(options, inputs),
        **_selectivity(options, inputs, starts),
        "log_r0": Parameter(
            log_r0, held=not inputs.catch.any(), sampling_prior=Normal(log_r0, 3.0), ridge=ridge
        ),
        "log_q": _each(
            Parameter(starts["log_q"].start, ridge=-(ridge and bool(inputs.catch.any()))),
            inputs.indices.any(1),
            "q" in options.share,
        ),
        **_recruitment(options, seen, inputs),
    }
    if options.composition == "dirichlet_multinomial":
        theta = Parameter(math.log(10), sampling_prior=Normal(math.log(10), 3.0))
        declared["log_theta"] = _each(theta, inputs.counts.any((1, 2, 3)), "theta" in options.share)
    return _with_priors(options, inputs, declared | _optional(options))


def _each(parameter: Parameter, informed: Array | np.ndarray, shared: bool) -> Parameter:
    """One for each fleet or index, which is held if that has no data. A lone one has no axis."""
    lone = 0 if len(informed) == 1 else slice(None)
    start, held = np.broadcast_to(parameter.start, informed.shape), ~informed
    groups = np.where(informed, 0, np.nan) if shared and len(informed) > 1 else None
    return dataclasses.replace(parameter, start=start[lone], held=held[lone], groups=groups)


def _fishing(
    options: Options, seen: Observations, inputs: ModelArrays, usual: Parameter
) -> Parameter:
    fleets = 1 if options.fleet_shares else len(seen.lengths.fleets)
    idle = seen.catch.values == 0
    idle = idle.all(0) if fleets == 1 else np.broadcast_to(idle, (fleets, idle.shape[1]))
    start = np.full(idle.shape, usual.start)
    padded = (*idle.shape[:-1], len(inputs.modelled))
    if options.fishing == "integrated":
        return Parameter(start, options.random_effects == "integrated", padded_shape=padded)
    return Parameter(
        np.where(idle, math.log(IDLE_F), start),
        upper=usual.upper,
        held=idle,
        sampling_prior=LogJacobian(),
        essential=True,
        ridge=-1,
        padded_shape=padded,
    )


def _recruitment(options: Options, seen: Observations, inputs: ModelArrays) -> dict[str, Parameter]:
    years, random = len(seen.lengths.years), options.random_effects == "integrated"
    if inputs.history is not None:
        start = np.zeros(int(inputs.history.sum()))
        return {"deviation": Parameter(start, random, padded_shape=inputs.history.shape[:1])}
    held = False if inputs.deviating is None else ~inputs.deviating[:years]
    level = Parameter(np.zeros(years), random, held=held, padded_shape=inputs.modelled.shape)
    return {"log_relative_recruitment": level}


def _sigma_r(options: Options, inputs: ModelArrays) -> Parameter:
    if options.sigma_r is not None:
        return Parameter(math.log(options.sigma_r), held=True)
    return Parameter(
        _SIGMA_R.meanlog,
        upper=math.log(_MAX_SIGMA_R),
        held=inputs.deviating is not None and not inputs.deviating.any(),
        prior=OfExp(_SIGMA_R),
        sampling_prior=LogJacobian(),
    )


def _selectivity(
    options: Options, inputs: ModelArrays, starts: Mapping[str, Parameter]
) -> dict[str, Parameter]:
    fleets = (len(inputs.counts),)
    return {
        name: _each(each, ~np.broadcast_to(each.held, fleets), "selectivity" in options.share)
        for name, each in starts.items()
        if name not in ("log_f", "log_r0", "log_q")
    }


def _optional(options: Options) -> dict[str, Parameter]:
    """What is an input unless it is to be estimated."""
    declared, estimated = {}, options._estimated
    for name in filter(estimated.__contains__, BIOLOGY):
        start = typical((options.priors or {})[name], getattr(options.life, name))
        random = options.biology == options.random_effects == "integrated"
        declared[f"log_{name}"] = Parameter(math.log(start), random)
    for name in filter(estimated.__contains__, _RANGES):
        low, high = np.log(_RANGES[name])
        start = np.log(getattr(options.life if name == "cv_length" else options, name))
        declared[f"log_{name}"] = Parameter(start.clip(low, high), lower=low, upper=high)
    if "rho" in estimated:
        start, end = math.atanh(np.clip(options.rho, -0.9, 0.9)), math.atanh(_MAX_RHO)
        declared["atanh_rho"] = Parameter(start, False, -end, end, sampling_prior=Normal(0, 1))
    return declared


def _with_priors(
    options: Options, inputs: ModelArrays, declared: dict[str, Parameter]
) -> dict[str, Parameter]:
    """As densities of the logarithms: what the data leave alone stays at a lognormal's median."""
    for name, prior in (options.priors or {}).items():
        if (old := declared.get(f"log_{name}")) is not None and name not in inputs.correlated:
            start = within(OfLog(prior), old.start)
            declared[f"log_{name}"] = dataclasses.replace(
                old, start=start, prior=OfLog(prior), sampling_prior=None
            )
    return declared
