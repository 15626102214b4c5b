"""The ASPM as the user sees it: options in, a problem for the engine out."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.biology.life_history import LifeHistory, require_life
from jaxfish.errors import (
    InputError,
    require_known,
    require_list,
    require_non_negative,
    require_number,
    require_positive,
    require_year,
)
from jaxfish.inference.inputs import Input, Move
from jaxfish.inference.objective import Functions
from jaxfish.inference.parameters import Parameter
from jaxfish.inference.priors import Normal
from jaxfish.inference.problem import AbstractModel, Arrays, Problem
from jaxfish.inference.quantities import Quantity
from jaxfish.models import series as shared
from jaxfish.models.aspm import equations
from jaxfish.models.life import life_inputs, one_sex_notes
from jaxfish.models.priors import (
    SCALES,
    PriorOrValue,
    checked_priors,
    described,
    held_inputs,
    positive,
    say_notes,
    scale_notes,
)
from jaxfish.models.series import Series

_FUNCTIONS = Functions(
    "aspm",
    equations.nll,
    equations.derived,
    simulate=equations.simulate,
    project=equations.project,
    per_recruit=equations.per_recruit,
)
_HEADLINE = ("depletion", "b_over_bmsy", "h_over_hmsy", "spawning_biomass", "msy", "K", "m")
_FIGURES = (
    "depletion",
    "h_over_hmsy",
    "spawning_biomass",
    "recruitment_deviation",
    "predicted_index",
)
_BY_AGE = ("selectivity", "survey_selectivity", "maturity", "relative_m")
_FEWEST_VALUES = 3


@dataclasses.dataclass(frozen=True)
class ASPM(AbstractModel):
    """An age-structured production model, fitted to catch, CPUE and surveys.

    Values by age start at age 0, and the last one given holds for all older ages.

    Args:
        life: growth, weight, M, steepness and the plus group; and maturity, unless given by age.
        selectivity, survey_selectivity, maturity: by age. Surveys select as the fishery by default.
        relative_m: by age, multiples of M.
        priors: for K, the unfished spawning biomass; and for m and steepness, to estimate them.
        surveys: the names of the indices that are of biomass at the start of the year. The others
            are CPUE: of exploitable biomass at mid-year.
        survey_q: a range, for a uniform prior with rounded ends on each survey's catchability.
        catchability_drift: the yearly change in the log catchability of each CPUE.
        sigma_r: recruitment's standard deviation; or a dict of them by each period's first year.
        first_year: when the stock was at its unfished equilibrium; by default, the first catch's.
        deviations: recruitment's are "penalised" fixed effects, or are "integrated" out.
        prior_scale: `fit` seeks a lognormal prior's peak on the "log" scale, which is its median;
            or on the "natural" one.
    """

    life: LifeHistory
    _: dataclasses.KW_ONLY
    selectivity: Sequence[float]
    survey_selectivity: Sequence[float] | None = None
    maturity: Sequence[float] | None = None
    relative_m: Sequence[float] = (1.0,)
    priors: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    surveys: Sequence[str] = ()
    survey_q: Sequence[float] | None = None
    catchability_drift: float = 0.0
    sigma_r: Any = 0.4
    first_year: int | None = None
    deviations: str = "penalised"
    prior_scale: str = dataclasses.field(default="log", metadata={"formerly": "natural"})

    _later_catch = 0.0

    def __post_init__(self) -> None:
        require_life(self.life)
        require_known("value of prior_scale:", [self.prior_scale], SCALES)
        require_known("value of deviations:", [self.deviations], ["penalised", "integrated"])
        given = [
            name
            for name in _BY_AGE
            if getattr(self, name) is not None or name in ("selectivity", "relative_m")
        ]
        checked: dict[str, Any] = {name: self._checked_by_age(name) for name in given}
        periods = self.sigma_r if isinstance(self.sigma_r, Mapping) else {0: self.sigma_r}
        checked |= {
            "priors": checked_priors(self.priors, ["K", "m", "steepness"]),
            "surveys": tuple(map(str, require_list("surveys", self.surveys)))
            if self.surveys
            else (),
            "catchability_drift": require_number("catchability_drift", self.catchability_drift),
            "sigma_r": {
                require_year("A period of sigma_r", year): require_positive(
                    "sigma_r", periods[year]
                )
                for year in require_list("sigma_r", list(periods))
            },
        }
        if self.survey_q is not None:
            ends = [
                require_non_negative("survey_q", q) for q in require_list("survey_q", self.survey_q)
            ]
            if len(ends) != 2 or ends[0] >= ends[1] or not self.surveys:
                raise InputError(
                    "Give survey_q as a range, such as [0.5, 1.3], and name the surveys in surveys."
                )
            checked["survey_q"] = tuple(ends)
        if abs(checked["catchability_drift"]) >= 0.5:
            raise InputError("catchability_drift is a rate. Give 0.03 for 3% a year.")
        if isinstance(h := checked["priors"].get("steepness"), float):
            dataclasses.replace(self.life, steepness=h)  # checks its range
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _problem(self, data: Any) -> Problem:
        series = shared.series_of("The ASPM", data, {}, self.first_year)
        inputs = self._inputs(series)
        priors: dict[str, PriorOrValue] = {
            "K": None,
            "m": self.life.m,
            "steepness": self.life.steepness,
        }
        priors |= self.priors
        plausible = {"K": series.plausible_k, "steepness": (0.2, 1)}
        notes = scale_notes(priors, plausible | {"m": (self.life.m / 2.5, 2.5 * self.life.m)})
        declared = self._parameters(series, priors)
        notes += series.notes + data._unused("The ASPM", "catch", "index")
        notes += one_sex_notes("The ASPM", self.life)
        if priors["steepness"] == 1:
            notes.append(
                "A steepness of 1 lets recruitment ignore the spawners, so MSY and B / Bmsy are "
                "optimistic. Give the life history a steepness."
            )
        life = {n: x for n, x in vars(self.life).items() if n not in ("m", "steepness", "male")}
        options = {name: x for name, x in vars(self).items() if name not in ("life", "priors")}
        return Problem(
            name="aspm",
            functions=_FUNCTIONS,
            data=inputs,
            parameters=declared,
            quantities=_quantities(series, declared),
            headline=shared.at_steepness(priors["steepness"], _HEADLINE),
            figures=_FIGURES,
            assumptions=life | options | described(priors),
            notes=notes,
            known_dense=True,
            review=functools.partial(_review, series, priors),
            as_given=lambda new: shared.with_indices(data, series, new.log_index),
            target_accept=0.95,  # the posterior narrows where the stock is most depleted
            series=series,
            inputs=self._assumed(inputs, series, priors),
            data_terms=series.index_term(),
        )

    def _assumed(
        self, inputs: equations.Inputs, series: Series, priors: Mapping[str, PriorOrValue]
    ) -> dict[str, Input]:
        traits = ["linf", "k", "t0", "weight_a", "weight_b", "fecundity_b"]
        traits += ["l50", "l95", "cv_length"] if self.maturity is None else []
        assumed = life_inputs(self.life, traits) | held_inputs(priors)

        def add(name: str, key: int | None, *moves: Move, label: bool = True) -> None:
            place = ("model", name) if key is None else ("model", name, key)
            value = getattr(self, name) if key is None else getattr(self, name)[key]
            assumed[f"{name}[{key}]" if label else name] = Input(value, moves, place)

        add("catchability_drift", None, Move("data.drift", rate=~inputs.is_survey), label=False)
        for number, year in enumerate(sorted(self.sigma_r)):
            years = Move("data.sigma_r", rate=self._periods(series) == number)
            add("sigma_r", year, years, label=len(self.sigma_r) > 1)
        for end in range(2 * (self.survey_q is not None)):
            add("survey_q", end, Move("data.survey_q", (end,)))
        for name in _BY_AGE:
            twin = ["survey_selectivity"] * (name == "selectivity" and not self.survey_selectivity)
            for age in range(count := len(getattr(self, name) or ())):
                ages = (slice(age, age + 1 if age + 1 < count else None),)
                add(name, age, *(Move(f"data.{leaf}", ages) for leaf in (name, *twin)))
        return assumed

    def _periods(self, series: Series) -> np.ndarray:
        """Each year's place among the periods of `sigma_r`."""
        return (np.searchsorted(sorted(self.sigma_r), series.years, "right") - 1).clip(min=0)

    def _inputs(self, series: Series) -> equations.Inputs:
        require_known("index in surveys:", self.surveys, series.sources)
        seen, is_survey = ~np.isnan(series.indices), np.isin(series.sources, self.surveys)
        for name, count in zip(series.sources, seen.sum(1), strict=True):
            if count < _FEWEST_VALUES:
                raise InputError(
                    f"'{name}' has {count} values, and the ASPM needs at least {_FEWEST_VALUES} in "
                    "each index to estimate its q and its error. Add values, or leave it out."
                )
        if np.isnan(series.catch[-1]) and seen[~is_survey, -1].any():
            raise InputError(
                f"There is CPUE for {series.years[-1]}, but no catch. Give that year's catch; or, "
                "if the index is a survey, name it in surveys."
            )
        starts = sorted(self.sigma_r)
        if starts[0] > series.years[1]:
            raise InputError(f"sigma_r begins in {starts[0]}. Give a value from {series.years[1]}.")
        return equations.Inputs(
            life=self.life.traits(),
            maturity=None if self.maturity is None else self._by_age(self.maturity),
            relative_m=self._by_age(self.relative_m),
            selectivity=self._by_age(self.selectivity),
            survey_selectivity=self._by_age(self.survey_selectivity or self.selectivity),
            sigma_r=np.array([self.sigma_r[year] for year in starts])[self._periods(series)],
            catch=np.nan_to_num(series.catch),
            catch_known=~np.isnan(series.catch),
            log_index=np.log(np.where(seen, series.indices, 1)),
            seen=seen,
            is_survey=is_survey,
            drift=self.catchability_drift * ~is_survey,
            survey_q=None if self.survey_q is None else np.array(self.survey_q),
        )

    def _parameters(
        self, series: Series, priors: Mapping[str, PriorOrValue]
    ) -> dict[str, Parameter]:
        """The search starts from a stock that is large enough to supply the catch."""
        k = 3 * np.nanmax(series.catch) / min(self.life.m, 1)
        if self.survey_q is not None:  # its prior is too steep to start far from
            surveyed = series.indices[np.isin(series.sources, self.surveys)]
            k = max(k, np.nanmean(surveyed) / np.mean(self.survey_q))
        steepness = positive(
            priors["steepness"], min(self.life.steepness, 0.9), self.prior_scale, highest=1
        )
        vague_k = Parameter(np.log(k), sampling_prior=Normal(np.log(k), 2.0))
        first = np.arange(len(series.years)) == 0
        return {
            "log_K": positive(priors["K"], k, self.prior_scale) if "K" in self.priors else vague_k,
            "log_m": positive(priors["m"], self.life.m, self.prior_scale),
            "log_steepness": dataclasses.replace(steepness, lower=np.log(shared.LEAST_STEEPNESS)),
            "recruitment_deviation": Parameter(
                0.0 * first, self.deviations == "integrated", held=first
            ),
        }

    def _by_age(self, values: Sequence[float]) -> np.ndarray:
        return np.pad(values, (0, self.life.traits().max_age + 1 - len(values)), "edge")

    def _checked_by_age(self, name: str) -> tuple[float, ...]:
        check = require_positive if name == "relative_m" else require_non_negative
        values = tuple(check(name, value) for value in require_list(name, getattr(self, name)))
        if len(values) > (ages := self.life.traits().max_age + 1):
            raise InputError(
                f"{name} has {len(values)} values, but the ages are 0 to {ages - 1}. "
                f"Give fewer, or raise max_age."
            )
        if name != "relative_m" and not (max(values) <= 1 and max(values[1:] or values) > 0):
            raise InputError(
                f"{name} is {list(values)}. Give shares from 0 to 1, not all of them 0."
            )
        return values


def _quantities(series: Series, declared: Mapping[str, Parameter]) -> dict[str, Quantity]:
    year = {"year": series.years}
    return shared.shared_quantities(series, declared) | {
        "K": Quantity("Unfished spawning biomass", {}, "log"),
        "depletion": Quantity("Spawning biomass / unfished", year, "log"),
        "spawning_biomass": Quantity("Spawning biomass", year, "log"),
        "exploitable_biomass": Quantity("Exploitable biomass", year, "log"),
        "exploitable_k": Quantity("Unfished exploitable biomass", {}, "log"),
        "exploitable_bmsy": Quantity("Exploitable biomass at MSY", {}, "log"),
        "recruitment": Quantity("Recruitment", year, "log"),
        "recruitment_deviation": Quantity("Recruitment deviation", year),
        "m": Quantity("M (per year)", {}, "log"),
        "steepness": Quantity("Steepness", {}, "logit"),
        "sigma_index": Quantity("Index error", series.by_source, "log"),
    }


def _review(
    series: Series, priors: Mapping[str, PriorOrValue], estimate: Arrays, se: Arrays
) -> list[str]:
    notes = shared.heavy_harvest(series.years, estimate) + say_notes(priors, estimate, se)
    if np.isnan(estimate["msy"]):
        notes.append(
            "MSY and what rests on it cannot be given: yield still rises when nearly all selected "
            "fish are caught. Check the steepness, and that fish are caught before all mature."
        )
    return notes + [
        f"The index '{name}' is fitted almost exactly, so its error, which comes from its "
        "residuals, is near 0 and it outweighs all else. Lower sigma_r, or leave it out."
        for name, sd in zip(series.sources, np.ravel(estimate["sigma_index"]), strict=True)
        if sd < 0.01
    ]
