"""A population counted each year, whose log size is an autoregression. The data are simulated."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import poisson

import jaxfish as jf

YEARS = 80
TRUTH = {"mean": 2.5, "rho": 0.7, "log_sd": np.log(0.6)}


def nll(p: dict, data: dict) -> dict:
    process = jf.densities.AR1(p["rho"]).logpdf(p["log_size"] - p["mean"], jnp.exp(p["log_sd"]))
    # One term for each count, under the counts' own key, allows one-step-ahead residuals.
    return {"process": -process, "counts": -poisson.logpmf(data["counts"], jnp.exp(p["log_size"]))}


def derived(p: dict, data: dict) -> dict:
    return {"size": jnp.exp(p["log_size"]), "change": jnp.exp(p["log_size"][-1] - p["log_size"][0])}


def simulate(key: jax.Array, p: dict, data: dict) -> dict:
    def step(last: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        return p["rho"] * last + jnp.sqrt(1 - p["rho"] ** 2) * shock, last

    process, observation = jax.random.split(key)
    shocks = jax.random.normal(process, (YEARS + 1,))
    _, anomalies = jax.lax.scan(step, shocks[0], shocks[1:])
    size = jnp.exp(p["mean"] + jnp.exp(p["log_sd"]) * anomalies)
    return {"counts": jax.random.poisson(observation, size)}


model = jf.Model(
    nll,
    start={"mean": 1.0, "rho": 0.0, "log_sd": 0.0, "log_size": np.zeros(YEARS)},
    random=["log_size"],
    derived=derived,
    bounds={"rho": (-0.999, 0.999)},
    simulate=simulate,
)
fit = jf.fit(model, simulate(jax.random.key(1), TRUTH, {}), bias_correct=True)
residuals = jf.one_step_residuals(fit, "counts", kind="count")["residual"]

print(fit.table("size").tail(3))
print(fit.profile("rho"))
print(f"Residuals: mean {residuals.mean():.2f}, standard deviation {residuals.std():.2f}")
print(jf.importance_sampling(fit))
print(f"Mean score is zero: p = {jf.score_test(fit).p_value:.2f}")
