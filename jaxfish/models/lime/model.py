"""LIME as the user sees it: options in, a problem for the engine out."""

import dataclasses
import functools
import math
from typing import Any, Self

from jaxfish.aliases import Keywords, Record
from jaxfish.biology.life_history import OF_MALES, LifeHistory, require_life
from jaxfish.data.stock import StockData
from jaxfish.errors import require_table
from jaxfish.inference.distributions.priors import LogNormal
from jaxfish.inference.model.assumptions import Assumption, option_inputs, prior_inputs
from jaxfish.inference.model.problem import AbstractModel, Problem
from jaxfish.inference.optimise.descent import descend
from jaxfish.inference.optimise.quasi_newton import descend_by_gradient
from jaxfish.models.common.lengths import sample_notes
from jaxfish.models.common.life import TRAITS, life_assumptions, life_inputs
from jaxfish.models.common.priors import described, typical
from jaxfish.models.common.problem import StockFunctions, StockProblem
from jaxfish.models.lime import arrays, equations, outputs
from jaxfish.models.lime.data import observations_of, reading_notes
from jaxfish.models.lime.inner_hessian import inner_derivatives
from jaxfish.models.lime.options import Options
from jaxfish.models.lime.parameters import parameters
from jaxfish.models.lime.plan import LIMEPlan
from jaxfish.models.lime.projection import projection

_FUNCTIONS = StockFunctions(
    "lime",
    equations.nll,
    equations.derived,
    equations.set_up,
    equations.simulate,
    inner_derivatives=inner_derivatives,
    projection=projection,
    spr_and_yield=equations.spr_and_yield,
)
_ALWAYS_SHOWN = ("composition", "sigma_f", "sigma_catch", "sigma_index", "catch_units")


@dataclasses.dataclass(frozen=True)
class LIME(Options, AbstractModel):
    """The length-based integrated mixed-effects model of Rudd and Thorson (2018).

    With no options it is the published model; `LIME.recommended` is more accurate.

    Args:
        life: the assumed life history.
        composition: the lengths' likelihood, "dirichlet_multinomial" or "multinomial".
        sigma_f: standard deviation of the yearly change in F; in log F, if that is integrated.
        sigma_catch, sigma_index, sigma_mean_length: lognormal observation errors.
        catch_units: whether catch is in "weight" or "numbers".
        by_fleet: give each fleet of the data its own F, selectivity and θ.
        fleet_shares: by fleet, its share of one total F.
        share: any of "selectivity", "theta" and "q", to be the same for all fleets or indices.
        steps: time steps a year, such as 12 for months.
        sampled: whether fish are measured "at_start" of a step, "midway", or "throughout" it.
        dome_sd: selectivity falls beyond S95 as a normal curve with this sd; or a dict by fleet.
        selectivity: known values by length, as in {20: 0, 30: 1}; or a dict of them by fleet.
        fishing: F is a "penalised" fixed effect; or log F is a random walk, "integrated" out.
        sigma_mean_f: of that walk's mean about log M.
        rho: the autocorrelation of recruitment deviations.
        deviation_years: the only years whose recruitment is random.
        early_years: the model starts at least this long before the first sample.
        estimate: any of cv_length, sigma_f, sigma_catch, sigma_index, dome_sd and rho.
        priors: for those but rho; for sigma_r, theta, s50 and s95_minus_s50; and for m, linf, k
            and l50. Whatever has a prior is estimated. One for "spr" is on stock status: the SPR
            at the mean F of the last ten years.
        correlation: between logarithms of the last four, as in {"linf": {"k": -0.7}}.
        biology: those four are "estimated" as fixed effects, or are "integrated" out.
        catch_history: "complete" if the catch goes back to the start of fishing. The stock then
            starts unfished, and F is whatever takes each year's catch.
        selects: whether the gear samples by "age", or by "length" within each age too.
        max_sample_size: a cap on how many fish a year's sample counts as.
        outliers: the share of the measurements that may be of any length at all.
        use_index_se: add the data's `index_se` to `sigma_index`, as variances.
        f_degrees: changes in log F follow Student's t with these degrees of freedom.
        sigma_r: the standard deviation of log recruitment, if it is not to be estimated.
        random_effects: they are "integrated" out; or "penalised", and taken at their mode.

    Example:
        >>> fit = jf.fit(jf.LIME(life), jf.StockData(lengths=lengths))
        >>> print(fit.converged, fit.estimate["spr"][-1].round(2))
        True 0.16
    """

    @classmethod
    def recommended(cls, life: LifeHistory, **options: Any) -> Self:
        """The variant that did best in simulation, which may improve between releases.

        Any option may be changed.
        """
        require_life(life)
        priors = {
            "sigma_f": LogNormal(math.log(0.33), 0.5),  # wide enough for F to step
            "theta": LogNormal(math.log(10), 2.0),
            "s95_minus_s50": LogNormal(math.log(0.1 * life.linf), 1.0),
        }
        chosen: Keywords = {"rho": 0.4, "use_index_se": True}
        if options.get("catch_history") != "complete":
            chosen |= {"fishing": "integrated", "early_years": 10}
        chosen |= options
        if chosen.get("composition") == "multinomial":
            del priors["theta"]
        if "sigma_f" in chosen or chosen.get("fishing") != "integrated":
            del priors["sigma_f"]
        priors |= require_table("priors", options.get("priors"), "{'m': LogNormal(-1, 0.3)}")
        chosen["priors"] = priors
        return cls(life, **chosen)

    def _problem(self, data: StockData) -> Problem:
        seen = observations_of(self, data)
        prior_linf = (self.priors or {}).get("linf")
        plan = LIMEPlan(seen.lengths.fleets, None if prior_linf is None else typical(prior_linf, 0))
        inputs = plan.assume(self, arrays.inputs_of(self, data, seen))
        declared = parameters(self, seen, inputs, plan.starts(inputs))
        reported = outputs.quantities(self, seen, inputs, declared)
        return StockProblem(
            name="lime",
            functions=_FUNCTIONS,
            data=inputs,
            parameters=declared,
            quantities=reported,
            headline=outputs.headline(self, reported),
            figures=[name for name in outputs.FIGURES if name in reported],
            assumptions=self._assumptions(),
            earlier_notes=reading_notes(self, seen.lengths),
            notes=seen.notes,
            known_dense=True,  # the plus group links every cohort
            review=functools.partial(outputs.review, self, seen, reported),
            descent=descend_by_gradient if self.random_effects == "penalised" else descend,
            as_given=functools.partial(arrays.as_given, data, seen),
            redraws_all="integrated" not in (self.fishing, self.biology),
            inputs=functools.partial(self._assumed, inputs),
            later_catch=0.0 if self._from_unfished else math.nan,
            data_terms=outputs.data_terms(self, seen),
            placements=arrays.placements(data, seen, inputs),
            plan=plan,
            sample_notes=None
            if self._from_unfished
            else functools.partial(sample_notes, self.life),
        )

    def _assumptions(self) -> Record:
        shown = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)[1:]
            if field.name in _ALWAYS_SHOWN or getattr(self, field.name) != field.default
        }
        priors = shown.pop("priors", {})
        life = life_assumptions(self.life) | {"max_age": self.life.traits().max_age}
        return life | shown | described(priors)

    def _assumed(self, inputs: arrays.ModelArrays) -> dict[str, Assumption]:
        used = {
            "sigma_f": not self._from_unfished,
            "sigma_catch": inputs.catch.any() and not self._from_unfished,
            "sigma_index": inputs.indices.any(),
            "sigma_mean_length": inputs.mean_length is not None,
            "sigma_mean_f": self.fishing == "integrated",
        } | {
            n: getattr(inputs, n) is not None
            for n in ("rho", "max_sample_size", "outliers", "f_degrees")
        }
        assumed = self._life_inputs() | option_inputs(self, *filter(used.get, used))
        if self.sigma_r is not None:
            own = ("model", "sigma_r")
            assumed["sigma_r"] = Assumption(self.sigma_r, own, "held.log_sigma_r", logged=True)
        if inputs.status is not None:
            assumed |= prior_inputs("spr", inputs.status.prior, "data.status.prior")
        for option in ("dome_sd", "fleet_shares"):
            if self._is_by_fleet(option):
                for name, value in getattr(self, option).items():
                    assumed[f"{option}[{name}]"] = Assumption(value, ("model", option, name))
            elif getattr(self, option) is not None:
                assumed |= option_inputs(self, option)
        for name, prior in inputs.correlated.items():
            for i, key in enumerate(("meanlog", "sdlog")):
                place = ("model", "priors", name, key)
                element = Assumption(float(prior[i]), place, f"data.correlated.{name}", (i,))
                assumed[f"prior on {name}: {key}"] = element
        return {n: x for n, x in assumed.items() if n.partition("[")[0] not in self._estimated}

    def _life_inputs(self) -> dict[str, Assumption]:
        """A value that the males share moves theirs too."""
        assumed, male = life_inputs(self.life, TRAITS), self.life.male or {}
        for name in filter(male.__contains__, OF_MALES):
            assumed[f"{name}[female]"] = assumed.pop(name)
            assumed[f"{name}[male]"] = Assumption(male[name], ("model", "life", "male", name))
        return assumed
