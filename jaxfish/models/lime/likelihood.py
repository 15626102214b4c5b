"""LIME's joint negative log-likelihood, with all constants."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxfish.inference.densities import (
    dirichlet_multinomial_kernel,
    log_normal_where_seen,
    multinomial_kernel,
    normal_logpdf,
    student_logpdf,
)
from jaxfish.inference.special import log_rising
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Constants, Inputs, Parameters, Status, Stock, setting

_SHORTFALL_SD = 0.05  # of the log of an exact catch that the stock cannot supply


def nll(p: Parameters, constants: Constants) -> dict[str, Array]:
    inputs, stock = constants.inputs, dynamics.project(p, constants)
    log_catch, log_index = dynamics.log_catch(p, stock, inputs), dynamics.log_index(p, stock)
    lengths = _lengths(p, stock, constants).sum(1)
    terms = {
        "lengths": lengths if inputs.sampled is None else lengths @ inputs.sampled,
        "index": log_normal_where_seen(inputs.indices, log_index, dynamics.index_error(p, inputs)),
        "recruitment": _recruitment(p, stock, inputs),
    }
    if inputs.history is None:
        sigma = setting(p, "sigma_catch", inputs)
        terms["catch"] = log_normal_where_seen(inputs.catch, log_catch, sigma)
        terms["prior on f"] = _fishing(p, stock, inputs)
    else:
        terms["catch not taken"] = _shortfall(inputs.catch, log_catch)
    if inputs.status is not None:
        terms["prior on spr"] = _status(stock, inputs.status)
    if inputs.mean_length is not None:
        predicted, sd = dynamics.log_mean_length(stock, inputs), inputs.sigma_mean_length
        terms["mean length"] = log_normal_where_seen(inputs.mean_length, predicted, sd)
    if inputs.correlated:
        terms["prior on the biology"] = _biology(p, inputs)
    return {name: -density for name, density in terms.items()}


def concentration(p: Parameters, size: Float[Array, "fleet season year"]) -> Array:
    """An empty sample adds nothing at any concentration, so long as that is positive."""
    return jnp.exp(p["log_theta"]).reshape(-1, 1, 1) * jnp.where(size > 0, size, 1)


def _lengths(p: Parameters, stock: Stock, constants: Constants) -> Array:
    """Dirichlet-multinomial with α = θ n p; or, without θ, multinomial."""
    inputs, counts, sample = constants.inputs, constants.counts, stock.biology.sample
    size = counts.sum(-1)
    total = concentration(p, size) if "log_theta" in p else None
    if inputs.selects_length is not None or inputs.outliers is not None:
        proportions = dynamics.length_proportions(stock, inputs)
        if total is None:
            return constants.log_coefficient + multinomial_kernel(counts, proportions)
        return constants.log_coefficient + dirichlet_multinomial_kernel(counts, proportions, total)
    # The same, but as a mixture of ages, whose Hessian never passes through the bins.
    shares = dynamics.age_shares(stock, inputs)
    if total is None:
        return constants.log_coefficient + sample.total(_multinomial, shares, counts)
    by_bin = sample.total(log_rising, total[..., None] * shares, counts)
    return constants.log_coefficient + by_bin - log_rising(total, size)


def _multinomial(proportions: Array, counts: Array) -> Array:
    return counts * jnp.log(proportions)


def _recruitment(p: Parameters, stock: Stock, inputs: Inputs) -> Scalar:
    """A stationary AR(1) series, which starts afresh after a year with no deviation."""
    deviations, sd = dynamics.recruitment_deviations(p, stock, inputs), jnp.exp(p["log_sigma_r"])
    random = inputs.modelled if inputs.deviating is None else inputs.deviating
    if inputs.rho is None:
        return normal_logpdf(deviations, 0, sd) @ random
    rho = setting(p, "rho", inputs) * jnp.pad(random[:-1], (1, 0))
    return (
        normal_logpdf(deviations, rho * jnp.roll(deviations, 1), sd * jnp.sqrt(1 - rho**2)) @ random
    )


def _fishing(p: Parameters, stock: Stock, inputs: Inputs) -> Scalar:
    """A random walk in F; or in log F, with a mean near log M, as that has to be a density."""
    log_f = p["log_f"].reshape(-1, len(inputs.modelled))
    walk = jnp.exp(log_f) if inputs.idle is None else log_f
    change, sigma = jnp.diff(walk), setting(p, "sigma_f", inputs)
    if inputs.f_degrees is None:
        changes = normal_logpdf(change, 0, sigma).sum(0)
    else:
        changes = student_logpdf(change, inputs.f_degrees, sigma).sum(0)
    if inputs.idle is None:
        return changes @ inputs.modelled[1:]
    mean, usual = log_f @ inputs.informed / inputs.informed.sum(), stock.biology.life.m / len(log_f)
    level = normal_logpdf(mean, jnp.log(usual), inputs.sigma_mean_f)
    return changes @ inputs.modelled[1:] + level.sum()


def _shortfall(catch: Array, log_taken: Array) -> Scalar:
    missed = jnp.where(catch > 0, jnp.log(jnp.where(catch > 0, catch, 1)) - log_taken, 0)
    return -((missed / _SHORTFALL_SD) ** 2).sum() / 2


def _status(stock: Stock, status: Status) -> Scalar:
    """As a density of the logit: what the data leave alone stays near the prior's middle."""
    spr = dynamics.recent_spr(stock, status)
    return status.prior.logpdf(spr) + jnp.log(spr) + jnp.log1p(-spr)


def _biology(p: Parameters, inputs: Inputs) -> Scalar:
    names = sorted(inputs.correlated)
    mean, sd = jnp.stack([inputs.correlated[name] for name in names], 1)
    scores = inputs.whitening @ ((jnp.stack([p[f"log_{name}"] for name in names]) - mean) / sd)
    return (normal_logpdf(scores, 0, 1) + jnp.log(jnp.diagonal(inputs.whitening) / sd)).sum()
