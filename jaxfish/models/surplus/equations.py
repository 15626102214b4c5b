"""State-space surplus production (Meyer and Millar 1999), as one yearly step.

For year t, in P = B / K, with m the shape of Pella and Tomlinson's curve:

    P[1]      = φ exp(ε[1])                                           ε ~ N(0, σ)
    P[t + 1]  = (P + r P (1 − P^(m − 1)) / (m − 1) − C[t] / K) exp(ε[t + 1])
    I[t]      = q K P[t] exp(η[t])                                    η ~ N(0, τ)

The stock is log P. The random effects are those states themselves, up to the year after the last,
so no year waits on another. A model without process error has no `sigma_squared`; one without its
own observation error has no `tau_squared`.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PyTree, Scalar

from jaxfish import StockArrays, StockModel, StockRun, biology
from jaxfish.densities import LogNormalError

Values = dict[str, PyTree]


class Equations(StockModel):
    variance_ratio: float | None  # τ² / σ²
    ratio_penalty: float | None
    compared: Float[Array, " year+1"]  # +1 and −1 at the years of the biomass ratio

    def constants(self, p: Values, data: StockArrays) -> Values:
        sigma = jnp.exp(p["log_sigma_squared"] / 2) if "sigma_squared" in p else jnp.zeros(())
        if "tau_squared" in p:
            return {"sigma": sigma, "tau": jnp.exp(p["log_tau_squared"] / 2)}
        if self.variance_ratio is not None:
            tau = jnp.full_like(p["log_q"], sigma * jnp.sqrt(self.variance_ratio))
            return {"sigma": sigma, "tau": tau}
        return {"sigma": sigma}  # the index is exact

    def unfished(self, p: Values) -> Scalar:
        return jnp.zeros(())

    def initial(self, p: Values) -> Scalar:
        return p["log_phi"]

    def biomass(self, p: Values, stock: Array) -> Array:
        return p["K"] * jnp.exp(stock)

    def process_sd(self, p: Values) -> Array:
        return p["sigma"]

    def begin_year(self, p: Values, survivors: Scalar, shock: Scalar) -> Scalar:
        return survivors + shock

    def fish(self, p: Values, stock: Array, catch: Array) -> biology.Fished:
        left = biology.production.log_next(stock, catch / p["K"], p["r"], p["shape"])
        biomass = self.biomass(p, stock)
        return biology.Fished(left, catch / biomass, jnp.zeros_like(catch), biomass)

    def observe(self, p: Values, stock: Scalar, fished: biology.Fished) -> LogNormalError:
        return LogNormalError(p["log_q"] + p["log_K"] + stock, p.get("tau", 0.0), log=True)

    def trajectory(self, p: Values, data: StockArrays) -> tuple[Array, biology.Fished]:
        if "log_state" not in p:
            return super().trajectory(p, data)
        states = p["log_state"][:-1]
        if "tau" not in p:
            states = jnp.where(data.seen[0], data.log_index[0] - p["log_q"] - p["log_K"], states)
        return states, self.fish(p, states, data.catch)

    def likelihood(self, p: Values, data: StockArrays, run: StockRun) -> dict[str, Array]:
        terms = {}
        if "log_state" in p:
            expected = jnp.append(p["log_phi"], run.fished.survivors)
            terms["process"] = -norm.logpdf(_states(p, run), expected, p["sigma"])
        if "tau" not in p:
            return terms | {"index": data.seen * data.log_index}  # the states' Jacobian
        terms["index"] = super().likelihood(p, data, run)["index"]
        if self.ratio_penalty is not None:
            # Winker et al.'s double logistic: between half and twice the given ratio.
            relative = (jnp.ravel(p["tau"]) / p["sigma"]) ** 2 / self.ratio_penalty
            walls = jnp.stack([(relative - 0.5) / 0.02, (2 - relative) / 0.04])
            terms["prior on the variance ratio"] = -jax.nn.log_sigmoid(walls)
        return terms

    def msy(self, p: Values) -> tuple[Scalar, Scalar, Scalar]:
        harvest, biomass = (
            p["r"] / p["shape"],
            p["K"] * biology.production.msy_depletion(p["shape"]),
        )
        return harvest, harvest * biomass, biomass

    def derived(self, p: Values, data: StockArrays, run: StockRun) -> dict[str, Array]:
        states = _states(p, run)
        return {name: p[name] for name in ("sigma", "tau") if name in p} | {
            "biomass_ratio": jnp.exp(self.compared @ states),
            "depletion_next": jnp.exp(states[-1]),
            "biomass_next": self.biomass(p, states[-1]),
            "b_over_bmsy_next": self.biomass(p, states[-1]) / p["bmsy"],
        }

    def redraw(self, key: Array, p: Values, data: StockArrays) -> dict[str, Array]:
        if "log_state" not in p:
            return {}
        errors = p["sigma"] * jax.random.normal(key, self.compared.shape)
        shocked = p | {"log_phi": p["log_phi"] + errors[0], "shocks": errors[:-1]}
        states, fished = super().trajectory(shocked, data)
        return {"log_state": jnp.append(states, fished.survivors[-1] + errors[-1])}

    def catchable(self, p: Values, stock: Scalar, tac: Scalar) -> Scalar:
        return tac * jnp.exp(-biology.pope.capped(tac / self.biomass(p, stock))[1])

    def die_off(self, p: Values, stock: Scalar, survival: Scalar) -> Scalar:
        return stock + jnp.log(survival)


def _states(p: Values, run: StockRun) -> Float[Array, " year+1"]:
    return jnp.append(run.stock, p.get("log_state", run.fished.survivors)[-1])
