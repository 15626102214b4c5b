"""Twelve stocks of one species that share M through a random effect. The data are simulated.

Lengths show only the total mortality, M + F. So a fished stock's F is known only because its M is
near that of its neighbours, eight of which lie in reserves and are not fished.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxfish as jf

FISHED = ["Bank", "Bay", "Cape", "Sound"]
STOCKS = [f"Reserve {number}" for number in range(1, 9)] + FISHED
LIFE = jf.LifeHistory(linf=60, k=0.2, t0=-0.5, m=0.25, l50=32, l95=38, max_age=20)
EDGES = np.arange(12, 73, 3)
FISH = 2000  # measured from each stock, with one gear
TRUTH = {"log_median_m": np.log(0.25), "log_sigma_m": np.log(0.15), "log_a50": np.log(3.0)}
TRUTH["log_f"] = np.log([0.1, 0.2, 0.3, 0.5])


def one_stock(m: jax.Array, f: jax.Array, a50: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the share of each length in a sample from a stock in equilibrium, and its SPR."""
    life = dataclasses.replace(LIFE, m=m)
    stock = jf.biology.schedule(life)
    selected = jf.biology.logistic(stock.ages, a50, 1.5)
    numbers = jf.biology.numbers_per_recruit(stock, f * selected)
    # A sample is the catch of a fleet that is too small to add to the mortality.
    caught = jf.biology.baranov_catch(numbers, 1e-6 * selected, m + f * selected)
    shares = caught / caught.sum() @ jf.biology.age_length_key(life, EDGES)
    return shares, jf.biology.spawning_potential_ratio(stock, f * selected)


def derived(p: dict, data: dict) -> dict:
    m = jnp.exp(p["log_median_m"] + jnp.exp(p["log_sigma_m"]) * p["m_deviation"])
    f = jnp.append(jnp.zeros(len(STOCKS) - len(FISHED)), jnp.exp(p["log_f"]))
    shares, spr = jax.vmap(one_stock, (0, 0, None))(m, f, jnp.exp(p["log_a50"]))
    return {"m": m, "spr": spr[-len(FISHED) :], "shares": shares}


def observe(p: dict, data: dict) -> dict:
    """One statement gives the likelihood of the lengths, their simulation and their residuals."""
    return {"lengths": jf.observations.Multinomial(derived(p, data)["shares"])}


by_length = {"stock": STOCKS, "length": (EDGES[:-1] + EDGES[1:]) / 2}
start = {"log_median_m": -1.0, "log_sigma_m": -1.0, "log_a50": 1.0, "log_f": np.full(4, -1.0)}
model = jf.Model(
    lambda p, data: -norm.logpdf(p["m_deviation"]).sum(),
    start=start | {"m_deviation": np.zeros(len(STOCKS))},
    random=["m_deviation"],
    derived=derived,
    simulate=lambda key, p, data: {"m_deviation": jax.random.normal(key, (len(STOCKS),))},
    observe=observe,
    quantities={
        "log_f": jf.Quantity("F (log)", {"stock": FISHED}),
        "m": jf.Quantity("M (per year)", {"stock": STOCKS}, "log"),
        "spr": jf.Quantity("SPR", {"stock": FISHED}, "logit", target=0.4),
        "shares": jf.Quantity("Share of the sample", by_length, "logit"),
        "lengths": jf.Quantity("Lengths", by_length),
    },
)

rng = np.random.default_rng(1)
truth = jax.jit(derived)(TRUTH | {"m_deviation": rng.normal(size=len(STOCKS))}, {})
data = {"lengths": rng.multinomial(FISH, truth["shares"])}

fit = jf.fit(model, data)
residuals = jf.one_step_residuals(fit, "lengths")
alike = jf.fit(model, data, fix={"log_sigma_m": -10.0})
test = jf.likelihood_ratio(alike, fit)

print(fit.table("m").assign(truth=truth["m"]).round(3))
print(fit.table("spr").assign(truth=truth["spr"]).round(2))
print(residuals.groupby("stock", sort=False)["residual"].agg(["mean", "std"]).round(2))
print(f"The stocks all have one M: p = {test.p_value:.2g}")
