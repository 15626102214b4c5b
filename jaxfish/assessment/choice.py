"""Which models `assess` fits to which data. docs/models/assess.md gives the reasons."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfish.aliases import Keywords
from jaxfish.biology.life_history import LifeHistory
from jaxfish.data.stock import SERIES, StockData
from jaxfish.errors import InputError, Message, require_known, require_table
from jaxfish.inference.distributions.priors import Beta, LogNormal, Prior
from jaxfish.inference.model.problem import Request
from jaxfish.models.common.lengths import pooling_notes
from jaxfish.models.common.priors import typical
from jaxfish.models.lbspr import LBSPR
from jaxfish.models.lime import LIME
from jaxfish.models.lime.data import is_short_lived
from jaxfish.models.lime.options import prior_notes

LENGTHS, RECENT_CATCH, WHOLE_CATCH = "lengths", "recent catch", "complete catch"
LBSPR_WEIGHT = {LENGTHS: 1 / 2, RECENT_CATCH: 1 / 3, WHOLE_CATCH: 0.0}
USUAL_STATUS = Beta(3, 3)

_LIFE_SD = {"linf": 0.03, "m": 0.2, "cv_length": 0.2}  # of their logarithms
TRAITS = ("linf", "k", "m", "l50", "cv_length")
_LEAD = 20  # years modelled before the first sample, unless the catch is complete
_LEAST_CATCHES = 5  # in the last ten years, for the catch to count as informative
_SIGMA_F = {LENGTHS: 0.4, RECENT_CATCH: 0.6}  # a catch shows how F changed, so it may be freer
_SETTINGS: Keywords = {
    "composition": "multinomial",
    "selects": "length",
    "max_sample_size": 30,
    "outliers": 0.001,
    "use_index_se": True,
    "sigma_r": 0.5,
    "rho": 0.4,
    "random_effects": "penalised",
}
_WALK: Keywords = {"fishing": "integrated", "sigma_catch": 0.1, "sigma_mean_f": 10}


class Attempt(NamedTuple):
    kind: str  # of the data that it uses
    request: Request
    notes: list[Message]


class Choice(NamedTuple):
    lime: Iterator[Attempt]  # to try in turn, until one converges
    lbspr: Request


def choose(
    life: LifeHistory, data: StockData, catch_history: str, catch_units: str, priors: object
) -> Choice:
    _require_lengths(data)
    require_known("value of catch_history:", [catch_history], ["partial", "complete"])
    priors = _priors(life, priors)
    notes = prior_notes(life, priors) + pooling_notes(data.lengths)
    notes += data._unused("assess", "lengths", *SERIES)
    pooled = dataclasses.replace(data.lengths._pooled(), sexes=_sex(data))
    data = data._with(lengths=pooled, ages=None, surveys=None, other=None)
    settings: Keywords = _SETTINGS | {"priors": priors, "catch_units": catch_units}
    settings["sampled"] = "throughout" if is_short_lived(life) else "midway"
    if (data._named("index").keys() - {"index"}) & data._named("catch").keys():
        settings["selective_indices"] = False  # as in the fits that calibrate the result
    usual: Keywords = {n: typical(priors.get(n), getattr(life, n)) for n in TRAITS}
    usual["l95"] = life.l95 and life.l95 + usual["l50"] - life.l50
    females = dataclasses.replace(life, male=None, **usual)
    return Choice(
        _attempts(life, data, settings, catch_history == "complete", notes),
        Request(LBSPR(females), StockData(data.lengths)),
    )


def _attempts(
    life: LifeHistory, data: StockData, settings: Keywords, complete: bool, notes: list[Message]
) -> Iterator[Attempt]:
    """From the fullest use of the data to the least."""
    if complete:
        exact = LIME(life, catch_history="complete", **settings)
        yield Attempt(WHOLE_CATCH, Request(exact, data), notes)
        note = Message.note(
            "catch_given_error",
            "No fit could take the catch exactly, as happens where a stock has long been heavily "
            "fished. The catch is allowed an error of 10% instead.",
        )
        yield Attempt(WHOLE_CATCH, _with_uncertain_catch(life, data, settings), [*notes, note])
        notes = [*notes, _failure("the whole catch history", "as if it were partial")]
    data, left_out = _recent(data)
    yield _from_recent_years(life, data, settings, notes + left_out)
    if data.catch is not None or data.index is not None:
        notes = [_failure("the catch or the index", "from the lengths alone"), *notes]
        yield _from_recent_years(life, StockData(data.lengths), settings, notes)


def _from_recent_years(
    life: LifeHistory, data: StockData, settings: Keywords, notes: list[Message]
) -> Attempt:
    kind = _kind(data)
    model = LIME(life, early_years=_LEAD, sigma_f=_SIGMA_F[kind], **_WALK, **settings)
    return Attempt(kind, Request(model, data), notes)


def _failure(part: str, instead: str) -> Message:
    return Message.grave(
        "data_not_fitted",
        f"No model could be fitted to {part} together with the lengths, so the stock is assessed "
        f"{instead}. Look for a mistyped value or a change of unit, and check the life history.",
    )


def _require_lengths(data: object) -> None:
    if not isinstance(data, StockData):
        raise InputError(f"The data are a {type(data).__name__}. Give a jaxfish.StockData.")
    if data.lengths is not None and data.lengths.counts.any():
        return
    if data.catch is not None and data.index is not None:
        remedy = (
            "With catch and an index, fit jaxfish.SurplusProduction (jaxfish init "
            "surplus_production); or jaxfish.ASPM, if you also know selectivity at age."
        )
    elif data.mean_length is not None:
        remedy = "With mean lengths alone, fit jaxfish.LIME and give it the selectivity."
    else:
        remedy = "Measure some fish; or, with catch and an index, fit jaxfish.SurplusProduction."
    raise InputError(f"assess needs lengths, and these data have none. {remedy}")


def _priors(life: LifeHistory, given: object) -> dict[str, Prior]:
    """The defaults, but for those that are given. None takes a value as exactly known."""
    given = require_table("priors", given, "{'m': jaxfish.priors.LogNormal(-1.2, 0.3)}")
    require_known("key of priors:", given, [*TRAITS, "spr", "s50", "s95_minus_s50"])
    priors: dict[str, Any] = {
        name: LogNormal(math.log(getattr(life, name)), sd) for name, sd in _LIFE_SD.items()
    }
    priors |= {"spr": USUAL_STATUS, "s95_minus_s50": LogNormal(math.log(0.1 * life.linf), 1)}
    priors |= given
    priors["spr"] = priors["spr"] or Beta(1, 1)
    return {name: prior for name, prior in priors.items() if prior is not None}


def _sex(data: StockData) -> tuple[str, ...]:
    """Lengths of one sex alone keep its name, so that LIME can warn of them."""
    return data.lengths.sexes if len(data.lengths.sexes) == 1 else ("",)


def _kind(data: StockData) -> str:
    if data.catch is None:
        return LENGTHS
    total = pd.DataFrame(data.catch).sum(axis=1, skipna=False).reindex(data.years[-10:])
    return RECENT_CATCH if (total > 0).sum() >= _LEAST_CATCHES else LENGTHS


def _recent(data: StockData) -> tuple[StockData, list[Message]]:
    """Without the years long before the first sample, which slow the fit and tell it little."""
    if (first := data.lengths.years[data.lengths.counts.any(1)][0] - _LEAD) <= data.years[0]:
        return data, []
    note = Message.caution(
        "early_data_left_out",
        f"The data before {first} are left out, as they are over {_LEAD} years older than the "
        "first lengths. If the catch goes back to the start of fishing, give "
        'catch_history="complete".',
    )
    return data._since(first), [note]


def _with_uncertain_catch(life: LifeHistory, data: StockData, settings: Keywords) -> Request:
    """The same history, with a parameter for each year's F.

    Under an exact catch, a stock that has long been overfished is balanced on a knife edge
    between collapse and recovery, and its optimum may be out of any optimiser's reach.
    """
    years = np.arange(data.years[0] - 1, data.years[-1] + 1)
    total = pd.DataFrame(data.catch).sum(axis=1).reindex(years, fill_value=0.0)
    unfished = {"log_relative_recruitment": np.where(years == years[0], 0, np.nan)}
    model = LIME(life, sigma_f=2, **_WALK, **settings)
    return Request(model, data._with(catch=total.rename("catch").rename_axis("year")), unfished)
