"""An abundance index from survey hauls, with a field in space and time. The data are simulated."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxfish as jf
from jaxfish.densities import AR1, Separable, SparsePrecision, negative_binomial_logpmf

YEARS, SIDE, HAULS = 6, 8, 1500

# Each cell of a square grid resembles its neighbours. Any graph, or a mesh, would do as well.
line = sparse.eye_array(SIDE, k=1) + sparse.eye_array(SIDE, k=-1)
neighbours = sparse.kronsum(line, line)
roughness = sparse.diags_array(np.ravel(neighbours.sum(1))) - neighbours
space = SparsePrecision(sparse.eye_array(SIDE**2), roughness)


def nll(p: dict, data: dict) -> dict:
    field = Separable(AR1(jnp.tanh(p["atanh_rho"])), space(jnp.exp(p["log_kappa"]), 1.0))
    mean = jnp.exp(p["log_level"][data["year"]] + p["field"][data["year"], data["cell"]])
    return {
        "field": -field.logpdf(p["field"], jnp.exp(p["log_sd"])),
        "catch": -negative_binomial_logpmf(data["catch"], mean, jnp.exp(p["log_size"])),
    }


def derived(p: dict, data: dict) -> dict:
    return {"abundance": jnp.exp(p["log_level"][:, None] + p["field"]).sum(1)}


rng = np.random.default_rng(1)
in_time = 0.6 ** abs(np.arange(YEARS) - np.arange(YEARS)[:, None])
in_space = np.linalg.inv(0.3 * np.eye(SIDE**2) + roughness.toarray())
field = rng.multivariate_normal(
    np.zeros(YEARS * SIDE**2), np.kron(in_time, in_space), method="cholesky"
)
density = np.exp(np.linspace(2, 1, YEARS)[:, None] + field.reshape(YEARS, -1))
year, cell = rng.integers(YEARS, size=HAULS), rng.integers(SIDE**2, size=HAULS)
catch = rng.negative_binomial(3, 3 / (3 + density[year, cell]))

start = dict.fromkeys(("atanh_rho", "log_kappa", "log_sd", "log_size"), 0.0)
start |= {"log_level": np.zeros(YEARS), "field": np.zeros((YEARS, SIDE**2))}
model = jf.Model(nll, start, random=["field"], derived=derived)
fit = jf.fit(model, {"year": year, "cell": cell, "catch": catch}, bias_correct=True)
index = fit.table("abundance").assign(truth=density.sum(1))
print(index.round())
