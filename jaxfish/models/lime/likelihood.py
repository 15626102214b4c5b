"""LIME's joint negative log-likelihood, with all constants."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxfish.inference import densities
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Constants, Parameters, Stock

SIGMA_R_MEDIAN, _SIGMA_R_SDLOG = 0.737, 0.3


def nll(p: Parameters, constants: Constants) -> dict[str, Scalar]:
    inputs = constants.inputs
    stock = dynamics.project(p, constants)

    deviations = dynamics.recruitment_deviations(p, stock, constants)
    recruitment = densities.normal_logpdf(deviations, 0, jnp.exp(p["log_sigma_r"]))
    f = dynamics.by_fleet(p, "f", constants)
    random_walk = densities.normal_logpdf(f[:, 1:], f[:, :-1], inputs.sigma_f).sum(0)
    prior = densities.log_normal_logpdf(p["log_sigma_r"], math.log(SIGMA_R_MEDIAN), _SIGMA_R_SDLOG)
    log_catch, log_index = (
        g(p, stock, constants) for g in (dynamics.log_catch, dynamics.log_index)
    )
    return {
        "lengths": -_lengths(p, stock, constants),
        "catch": -_series(inputs.catch, log_catch, inputs.sigma_catch),
        "index": -_series(inputs.abundance_index, log_index, inputs.sigma_index),
        "recruitment": -recruitment @ inputs.modelled,
        "prior on f": -random_walk @ inputs.modelled[1:],
        "prior on sigma_r": -prior,
    }


def _lengths(p: Parameters, stock: Stock, constants: Constants) -> Scalar:
    numbers = dynamics.in_sampled_years(stock.numbers, constants.inputs)
    counts, proportions = constants.counts, dynamics.length_proportions(numbers, stock, constants)
    if "log_theta" in p:
        size = counts.sum(-1)
        # An empty sample adds nothing at any concentration, so long as that is positive.
        concentration = dynamics.by_fleet(p, "theta", constants) * jnp.where(size > 0, size, 1)
        kernel = densities.dirichlet_multinomial_kernel(counts, proportions, concentration)
    else:
        kernel = densities.multinomial_kernel(counts, proportions)
    return kernel.sum() + constants.log_coefficient


def _series(observed: Array, log_predicted: Array, sd: float) -> Scalar:
    seen = observed > 0
    log_observed = jnp.log(jnp.where(seen, observed, 1))
    return jnp.where(seen, densities.log_normal_logpdf(log_observed, log_predicted, sd), 0).sum()
