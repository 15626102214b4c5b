"""New recruitments and observations from LIME's own equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.biology.recruitment import autoregressive
from jaxfish.inference.densities import redrawn
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Inputs, Parameters, setting
from jaxfish.models.lime.likelihood import concentration


def simulate(key: Array, p: Parameters, inputs: Inputs) -> tuple[Inputs, Parameters]:
    """Data with the same gaps and sample sizes as `inputs`, under the same biology and F.

    With a complete catch history it is the catch that stays, as far as the new stock can supply it.
    """
    recruitment, overdispersion, sample, catch, index, means = jax.random.split(key, 6)
    sigma, rho = jnp.exp(p["log_sigma_r"]), setting(p, "rho", inputs)
    scores = autoregressive(recruitment, len(inputs.modelled), 0.0 if rho is None else rho)
    deviating = 1 if inputs.deviating is None else inputs.deviating
    log_shocks = deviating * (sigma * scores - dynamics.bias(p, inputs))
    stock = dynamics.project(p, dynamics.set_up(inputs), log_shocks)
    if inputs.history is None:
        drawn = {"log_relative_recruitment": stock.log_recruits}
        sigma_catch = setting(p, "sigma_catch", inputs)
    else:
        drawn, sigma_catch = {"deviation": inputs.history @ (sigma * scores)}, 0.0

    size = inputs.counts.sum(-1).round()
    shares = dynamics.length_proportions(stock, inputs._replace(sampled=None))
    if "log_theta" in p:
        shares = jax.random.dirichlet(overdispersion, concentration(p, size)[..., None] * shares)
    log_catch, log_index = dynamics.log_catch(p, stock, inputs), dynamics.log_index(p, stock)
    observed = inputs._replace(
        counts=jax.random.multinomial(sample, size, shares),
        catch=redrawn(catch, inputs.catch, log_catch, sigma_catch),
        indices=redrawn(index, inputs.indices, log_index, dynamics.index_error(p, inputs)),
    )
    if inputs.mean_length is not None:
        predicted, sd = dynamics.log_mean_length(stock, inputs), inputs.sigma_mean_length
        observed = observed._replace(mean_length=redrawn(means, inputs.mean_length, predicted, sd))
    return observed, p | drawn
