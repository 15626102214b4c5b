"""A delay-difference model (Deriso 1980; Schnute 1985), written as one yearly step.

Run this file to put it through every analysis, on a SIMULATED grouper. Or, from the command line:
    jaxfish fit examples/own_stock_model.toml
"""

from pathlib import Path

import jax.numpy as jnp

import jaxfish as jf
from jaxfish import biology


class DelayDifference(jf.StockModel):
    """Fish mature and are first caught at one age. From then on, weight goes to α + ρ × weight."""

    life: jf.LifeHistory
    recruit_age: int = 5
    sigma_r: float = 0.5
    sigma_index: float = 0.1

    target_accept = 0.97  # small steps, as the posterior narrows where the stock is most depleted

    def parameters(self, data: jf.StockSeries) -> dict:
        prior = jf.priors.LogNormal.from_median(10 * data.catch.max(), cv=2)
        return {
            "K": jf.Positive(20 * data.catch.max(), prior),
            "q": jf.Positive(1 / data.catch.max()),
            "shock": jf.ProcessError(data.years),
        }

    def constants(self, p: dict, data: jf.StockArrays) -> dict:
        ages = self.recruit_age + jnp.array([0, 1, 1000])
        lengths = biology.length_at_age(self.life, ages)
        first, second, last = biology.weight_at_length(self.life, lengths)
        rho = (last - second) / (last - first)
        growth = {"first_weight": first, "rho": rho, "alpha": last * (1 - rho)}
        return growth | {"r0": p["K"] / self.biomass_per_recruit(growth, 0.0)}

    def biomass_per_recruit(self, p: dict, harvest: float) -> float:
        s = jnp.exp(-self.life.m) * (1 - harvest)
        return (p["first_weight"] + p["alpha"] * s / (1 - s)) / (1 - p["rho"] * s)

    def unfished(self, p: dict) -> dict:
        return {
            "biomass": p["K"],
            "numbers": p["r0"] / -jnp.expm1(-self.life.m),
            "young": jnp.full(self.recruit_age, p["r0"]),  # the recruits of the years to come
        }

    def biomass(self, p: dict, stock: dict) -> float:
        return stock["biomass"]

    def begin_year(self, p: dict, survivors: dict, shock: float) -> dict:
        recruits = survivors["young"][0] * jnp.exp(self.sigma_r * shock - self.sigma_r**2 / 2)
        grown = p["alpha"] * survivors["numbers"] + p["rho"] * survivors["biomass"]
        biomass = grown + p["first_weight"] * recruits
        spawned = p["r0"] * biology.beverton_holt(biomass / p["K"], self.life.steepness)
        young = jnp.append(survivors["young"][1:], spawned)
        return {"biomass": biomass, "numbers": survivors["numbers"] + recruits, "young": young}

    def fish(self, p: dict, stock: dict, catch: float) -> biology.Fished:
        harvest, shortfall = biology.pope.capped(catch / stock["biomass"])
        s = jnp.exp(-self.life.m) * (1 - harvest)
        survivors = stock | {name: s * stock[name] for name in ("biomass", "numbers")}
        return biology.Fished(survivors, harvest, shortfall, stock["biomass"])

    def observe(self, p: dict, stock: dict, fished: biology.Fished) -> jf.densities.LogNormalError:
        return jf.densities.LogNormalError(p["q"] * stock["biomass"], self.sigma_index, survey=True)

    def equilibrium(self, p: dict, harvest: float) -> tuple[float, float]:
        spr = self.biomass_per_recruit(p, harvest) / self.biomass_per_recruit(p, 0.0)
        biomass = p["K"] * spr * biology.equilibrium_recruitment(spr, self.life.steepness)
        return harvest * biomass, biomass


if __name__ == "__main__":
    folder = Path(__file__).parent / "grouper"
    index, se = (jf.read_series(folder / "index.csv", column=name) for name in ("index", "se"))
    data = jf.StockData(catch=folder / "catch.csv", index=index, index_se=se)
    life = jf.LifeHistory(linf=80, k=0.16, t0=-0.5, m=0.2, l50=45, weight_a=1e-5, steepness=0.75)
    model = DelayDifference(life)

    fit = jf.fit(model, data)
    print(fit.summary(), jf.residuals(fit), jf.retrospective(fit), jf.hindcast(fit), sep="\n\n")
    print(jf.sensitivity(fit, "msy"))
    refits = jf.fit_many(model, simulated := fit.simulate(20))
    ahead = jf.forecast(fit, harvest=0.1)
    fit.report("results/delay_difference.html", include=[ahead])

    posterior = jf.sample(model, data)
    rules = {"steady": jf.procedures.ConstantCatch(250), "trend": jf.procedures.IndexTrend()}
    loop = jf.MSE(operating_models={"base": posterior}, procedures=rules, replicates=100).run()
    print(loop.summary()[["procedure", "average_catch", "final_depletion", "risk"]])
