"""New recruitments and observations from LIME's own equations."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfish.biology.equilibrium import under_shocks
from jaxfish.models.lime import dynamics
from jaxfish.models.lime.dynamics import Constants, Inputs, Parameters


def simulate(key: Array, p: Parameters, inputs: Inputs) -> tuple[Inputs, Parameters]:
    """Data with the same gaps and sample sizes as `inputs`, under the same F."""
    constants = dynamics.set_up(inputs)
    recruitment, overdispersion, sample, catch, index = jax.random.split(key, 5)
    drawn = {"log_relative_recruitment": jnp.log(_recruits(recruitment, p, constants))}
    p = p | drawn
    stock = dynamics.project(p, constants)

    size = inputs.counts.sum(-1).round()
    shares = dynamics.length_proportions(stock.numbers, stock, constants)
    if "log_theta" in p:
        concentration = dynamics.by_fleet(p, "theta", constants) * jnp.maximum(size, 1)
        shares = jax.random.dirichlet(overdispersion, concentration[..., None] * shares)

    def observe(key: Array, given: Array, log_predicted: Array, sd: float) -> Array:
        errors = sd * jax.random.normal(key, given.shape)
        return jnp.where(given > 0, jnp.exp(log_predicted + errors), 0)

    observed = inputs._replace(
        counts=jax.random.multinomial(sample, size, shares),
        catch=observe(
            catch, inputs.catch, dynamics.log_catch(p, stock, constants), inputs.sigma_catch
        ),
        abundance_index=observe(
            index,
            inputs.abundance_index,
            dynamics.log_index(p, stock, constants),
            inputs.sigma_index,
        ),
    )
    return observed, drawn


def _recruits(key: Array, p: Parameters, constants: Constants) -> Array:
    sigma, fishing = jnp.exp(p["log_sigma_r"]), dynamics.project(p, constants).fishing.sum(0)
    shocks = jnp.exp(sigma * jax.random.normal(key, (len(fishing),)) - sigma**2 / 2)
    return under_shocks(constants.schedule, fishing, shocks, 1.0)[:, 0]
