"""State-space surplus production (Meyer and Millar 1999), in P = B / K.

The states run to the year after the last. A model without process error has no
`log_sigma_squared`; one without its own observation error has no `log_tau_squared`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxfish.biology import pope
from jaxfish.biology.production import log_next, msy_depletion
from jaxfish.inference.densities import log_normal_logpdf, normal_logpdf
from jaxfish.models.projection import Projection

Parameters = dict[str, Array]


class Inputs(NamedTuple):
    catch: Float[Any, " year"]
    catch_known: Bool[Any, " year"]
    log_index: Float[Any, "source year"]
    seen: Bool[Any, "source year"]
    index_se: Float[Any, "source year"]
    variance_ratio: float | None  # τ² / σ²
    ratio_penalty: float | None
    compared: Float[Any, " year+1"]  # +1 and −1 at the years of the biomass ratio


def nll(p: Parameters, inputs: Inputs) -> dict[str, Array]:
    states, terms = log_states(p, inputs), {}
    if "log_sigma_squared" in p:
        expected = jnp.append(p["log_phi"], _step(p, states[:-1], inputs.catch))
        terms["process"] = -normal_logpdf(states, expected, _sigma(p))
    if (variance := _tau_squared(p, inputs)) is None:
        return terms | {"index": inputs.seen * inputs.log_index}  # the states' Jacobian
    sd = jnp.sqrt(variance[:, None] + inputs.index_se**2)
    terms["index"] = -(inputs.seen * log_normal_logpdf(inputs.log_index, _log_index(p, states), sd))
    if inputs.ratio_penalty is not None:
        # Winker et al.'s double logistic: between half and twice the given ratio.
        relative = variance / _sigma(p) ** 2 / inputs.ratio_penalty
        walls = jnp.stack([(relative - 0.5) / 0.02, (2 - relative) / 0.04])
        terms["prior on the variance ratio"] = -jax.nn.log_sigmoid(walls)
    return terms


def log_states(p: Parameters, inputs: Inputs) -> Float[Array, " year+1"]:
    if "log_sigma_squared" not in p:
        return _run(p, inputs.catch, jnp.zeros(len(inputs.catch) + 1))
    if _tau_squared(p, inputs) is not None:
        return p["log_state"]
    exact = jnp.append(inputs.log_index[0] - p["log_q"] - p["log_K"], 0)
    return jnp.where(jnp.append(inputs.seen[0], False), exact, p["log_state"])


def derived(p: Parameters, inputs: Inputs) -> dict[str, Array]:
    natural = {name.removeprefix("log_"): jnp.exp(value) for name, value in p.items()}
    states, k, shape = log_states(p, inputs), natural["K"], natural["shape"]
    best, hmsy = msy_depletion(shape), natural["r"] / shape
    depletion = jnp.exp(states)
    harvest = jnp.where(inputs.catch_known, inputs.catch / (k * depletion[:-1]), jnp.nan)
    variance = _tau_squared(p, inputs)
    reported = natural | {
        "harvest": harvest,
        "h_over_hmsy": harvest / hmsy,
        "msy": hmsy * best * k,
        "bmsy": best * k,
        "hmsy": hmsy,
        "bmsy_over_k": best,
        "biomass_ratio": jnp.exp(inputs.compared @ states),
        "sigma": _sigma(p),
        "tau": jnp.sqrt(0 if variance is None else variance.reshape(p["log_q"].shape)),
        "predicted_index": jnp.exp(_log_index(p, states)).reshape(*p["log_q"].shape, -1),
    }
    for name, scale in (("depletion", 1), ("biomass", k), ("b_over_bmsy", 1 / best)):
        reported |= {name: scale * depletion[:-1], f"{name}_next": scale * depletion[-1]}
    return reported


def simulate(key: Array, p: Parameters, inputs: Inputs) -> tuple[Inputs, Parameters]:
    process, observation = jax.random.split(key)
    states = _run(p, inputs.catch, _sigma(p) * jax.random.normal(process, inputs.compared.shape))
    errors = _index_sd(p, inputs) * jax.random.normal(observation, inputs.seen.shape)
    drawn = {"log_state": states} if "log_state" in p else {}
    return inputs._replace(log_index=inputs.seen * (_log_index(p, states) + errors)), drawn


class Ahead(Projection):
    p: Parameters

    def begin_year(self, state: Array, shock: Scalar, survival: Scalar) -> Array:
        return state + _sigma(self.p) * shock + jnp.log(survival)

    def biomass(self, stock: Array) -> Scalar:
        return self.unfished * jnp.exp(stock)

    def fish_at(self, stock: Array, rate: Scalar) -> tuple[Array, Scalar]:
        return _step(self.p, stock, rate * self.biomass(stock)), rate * self.biomass(stock)

    def fish(self, stock: Array, tac: Scalar, ahead: Array) -> tuple[Array, Scalar, Array]:
        catch = tac * jnp.exp(-pope.capped(tac / self.biomass(stock))[1])
        return (
            _step(self.p, stock, catch),
            catch,
            jnp.ravel(self.p["log_q"] + self.p["log_K"] + stock),
        )


def project(p: Parameters, inputs: Inputs) -> Ahead:
    states, k = log_states(p, inputs), jnp.exp(p["log_K"])
    variance = (inputs.seen * _index_sd(p, inputs) ** 2).sum(1) / inputs.seen.sum(1).clip(min=1)
    return Ahead(
        state=_step(p, states[-2], inputs.catch[-1]),
        unfished=k,
        last_rate=inputs.catch[-1] / (k * jnp.exp(states[-2])),
        highest_rate=pope.HIGHEST_HARVEST,
        bmsy=k * msy_depletion(jnp.exp(p["log_shape"])),
        last_biomass=k * jnp.exp(states[-2]),
        last_log_index=_log_index(p, states)[:, -1],
        index_sd=jnp.sqrt(variance),
        is_survey=jnp.zeros(len(variance), bool),
        p=p,
    )


def _step(p: Parameters, log_p: Array, catch: Array) -> Array:
    return log_next(
        log_p, catch / jnp.exp(p["log_K"]), jnp.exp(p["log_r"]), jnp.exp(p["log_shape"])
    )


def _run(p: Parameters, catch: Array, errors: Float[Array, " year+1"]) -> Float[Array, " year+1"]:
    def advance(log_p: Scalar, inputs: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        return _step(p, log_p, inputs[0]) + inputs[1], log_p

    last, earlier = lax.scan(advance, p["log_phi"] + errors[0], (catch, errors[1:]))
    return jnp.append(earlier, last)


def _log_index(p: Parameters, states: Array) -> Float[Array, "source year"]:
    return p["log_q"].reshape(-1, 1) + p["log_K"] + states[None, :-1]


def _sigma(p: Parameters) -> Scalar:
    return jnp.exp(p["log_sigma_squared"] / 2) if "log_sigma_squared" in p else jnp.zeros(())


def _tau_squared(p: Parameters, inputs: Inputs) -> Float[Array, " source"] | None:
    if "log_tau_squared" in p:
        return jnp.exp(p["log_tau_squared"]).ravel()
    if inputs.variance_ratio is None:
        return None
    return jnp.full(len(inputs.seen), inputs.variance_ratio * _sigma(p) ** 2)


def _index_sd(p: Parameters, inputs: Inputs) -> Float[Array, "source year"]:
    variance = _tau_squared(p, inputs)
    return jnp.sqrt(inputs.index_se**2 + (0 if variance is None else variance[:, None]))
