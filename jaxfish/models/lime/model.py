"""LIME as the user sees it: options in, a problem for the engine out."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxfish.biology.life_history import LifeHistory, require_life
from jaxfish.data.lengths import Lengths
from jaxfish.data.stock import StockData
from jaxfish.errors import require_known, require_positive
from jaxfish.inference.objective import Functions
from jaxfish.inference.parameters import pad, round_up
from jaxfish.inference.problem import AbstractModel, Problem
from jaxfish.models.lengths import (
    check_lengths,
    extended,
    open_ended_bins,
    require_lengths,
    with_counts,
)
from jaxfish.models.lime import dynamics, likelihood, reporting
from jaxfish.models.lime.parameters import parameters
from jaxfish.models.lime.simulation import simulate

_FUNCTIONS = Functions("lime", likelihood.nll, reporting.derived, dynamics.set_up, simulate)
_LONG_GAP = 30


@dataclasses.dataclass(frozen=True)
class LIME(AbstractModel):
    """The length-based integrated mixed-effects model of Rudd and Thorson (2018).

    Args:
        life: the assumed life history.
        composition: the lengths' likelihood, "dirichlet_multinomial" or "multinomial".
        sigma_f: standard deviation of the change in F from one year to the next.
        sigma_catch, sigma_index: standard deviations of the lognormal observation errors.
        catch_units: whether catch is in "weight" or "numbers".
    """

    life: LifeHistory
    _: dataclasses.KW_ONLY
    composition: str = "dirichlet_multinomial"
    sigma_f: float = 0.2
    sigma_catch: float = 0.2
    sigma_index: float = 0.2
    catch_units: str = "weight"

    def __post_init__(self) -> None:
        require_life(self.life)
        require_known("composition", [self.composition], ["dirichlet_multinomial", "multinomial"])
        require_known("catch_units", [self.catch_units], ["weight", "numbers"])
        for name in ("sigma_f", "sigma_catch", "sigma_index"):
            object.__setattr__(self, name, require_positive(name, getattr(self, name)))

    def _problem(self, data: Any) -> Problem:
        given = require_lengths("LIME", data)
        notes = check_lengths(given, self.life) + data._unused_errors("LIME", "sigma_index")
        data = StockData(given, *(data._only(name, "LIME") for name in ("catch", "index")))
        lengths = extended(given, self.life, data.years)
        catch, index = _aligned(data.catch, lengths.years), _aligned(data.index, lengths.years)
        notes += _coverage_notes(data, lengths, catch, index)
        inputs = self._inputs(lengths, catch, index)
        overdispersed = self.composition == "dirichlet_multinomial"
        declared = parameters(inputs, lengths, catch, overdispersed)
        quantities = reporting.quantities(declared, lengths, catch, index, self.life.steepness)
        options = {name: value for name, value in vars(self).items() if name != "life"}
        return Problem(
            name="lime",
            functions=_FUNCTIONS,
            data=inputs,
            parameters=declared,
            quantities=quantities,
            headline=[name for name in reporting.HEADLINE if name in quantities],
            figures=[name for name in reporting.FIGURES if name in quantities],
            assumptions=vars(self.life) | {"max_age": inputs.life.max_age} | options,
            earlier_notes=lengths.notes,
            notes=notes,
            known_dense=True,  # the plus group links every cohort
            review=functools.partial(reporting.review, quantities),
            as_given=functools.partial(_as_given, data, lengths),
            compact=functools.partial(_compact, lengths),
        )

    def _inputs(self, lengths: Lengths, catch: np.ndarray, index: np.ndarray) -> dynamics.Inputs:
        life = self.life.traits()
        # A few standard sizes, so that most stocks share an executable with others.
        years, ages = round_up(len(lengths.years), 10), round_up(life.max_age + 1, 16)
        midpoints, edges = open_ended_bins(lengths.midpoints, lengths.bin_width)
        return dynamics.Inputs(
            life=life,
            ages=np.arange(ages, dtype=float),
            midpoints=midpoints,
            edges=edges,
            modelled=np.arange(years) < len(lengths.years),
            counts=pad(lengths.counts[None], (1, years, len(midpoints)), 0),
            sampled=None,
            catch=pad(np.nan_to_num(catch)[None], (1, years), 0),
            abundance_index=pad(np.nan_to_num(index), (years,), 0),
            catch_in_numbers=self.catch_units == "numbers",
            sigma_f=self.sigma_f,
            sigma_catch=self.sigma_catch,
            sigma_index=self.sigma_index,
        )


def _compact(lengths: Lengths, inputs: dynamics.Inputs) -> dynamics.Inputs:
    """Without most of the padding, and without the lengths of years that have none."""
    has_fish, bins = inputs.counts.any((0, 2)), round_up(len(lengths.midpoints), 8)
    return inputs._replace(
        ages=inputs.ages[: inputs.life.max_age + 1],
        midpoints=inputs.midpoints[:bins],
        edges=inputs.edges[: bins + 1],
        counts=inputs.counts[..., :bins],
        sampled=np.eye(len(has_fish))[has_fish],
    )


def _as_given(data: StockData, lengths: Lengths, inputs: dynamics.Inputs) -> StockData:
    """`data`, with the observations in `inputs`."""

    def series(old: pd.Series | None, padded: np.ndarray) -> pd.Series | None:
        return None if old is None else old.mask(old > 0, padded[old.index - lengths.years[0]])

    return StockData(
        with_counts(lengths, inputs.counts[0]),
        series(data.catch, inputs.catch[0]),
        series(data.index, inputs.abundance_index),
    )


def _aligned(series: pd.Series | None, years: np.ndarray) -> np.ndarray:
    return np.full(len(years), np.nan) if series is None else series.reindex(years).to_numpy(float)


def _coverage_notes(
    data: StockData, lengths: Lengths, catch: np.ndarray, index: np.ndarray
) -> list[str]:
    notes = [
        f"The {name} has no value above 0, so it says nothing of the stock's size. Check its file."
        for name, values in (("catch", catch), ("index", index))
        if getattr(data, name) is not None and not (values > 0).any()
    ]
    sampled = lengths.counts.any(1)
    if (contradicted := sampled & (catch == 0)).any():
        notes.append(
            f"The catch is 0 in {', '.join(map(str, lengths.years[contradicted]))}, so F is held "
            "at 0, yet fish were measured then. If the catch is unknown, leave it empty."
        )
    observed = lengths.years[sampled | ~np.isnan(catch) | ~np.isnan(index)]
    gaps = np.diff(observed)
    if gaps.max(initial=0) > _LONG_GAP:
        before, after = observed[gaps.argmax() :][:2]
        notes.append(
            f"There are no data between {before} and {after}. Look for a mistyped year, or one "
            "written with two digits."
        )
    return notes
