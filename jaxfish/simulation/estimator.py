"""A model as a study uses it, and what the study keeps of each fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfish.biology.life_history import LifeHistory
from jaxfish.data.stock import StockData
from jaxfish.errors import InputError, require_list
from jaxfish.inference.estimates import Estimates
from jaxfish.inference.model import Model
from jaxfish.inference.problem import AbstractModel, Request
from jaxfish.inference.quantities import locate
from jaxfish.inference.tasks import Task

SCORES = ("estimate", "se", "lower", "upper", "lower_50", "upper_50")


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A study's model, with more settings than the model alone.

    Args:
        model: a model; or a function from the assumed `LifeHistory` to one, such as `jf.LIME`.
        data: the names of the data scenarios to fit; by default, all.
        fix, start: as for `fit`.
    """

    model: Any
    _: dataclasses.KW_ONLY
    data: Sequence[str] | None = None
    fix: Mapping[str, Any] | None = None
    start: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, AbstractModel) and not callable(self.model):
            raise InputError(
                f"An estimator is {self.model!r}. Give a model, or a function from a life history "
                "to a model, such as jaxfish.LIME."
            )
        if self.data is not None:
            object.__setattr__(self, "data", require_list("data", self.data))

    def _assuming(self, true_life: LifeHistory | None, errors: Mapping[str, float]) -> "Assumed":
        """A model that was built with a life history keeps its own, as the base of any error."""
        model, built = self.model, isinstance(self.model, AbstractModel)
        life = getattr(model, "life", true_life) if built else true_life
        if life is None:
            if errors or not built:
                raise InputError(
                    "This operating model has no life history to pass on. Give an estimator that "
                    "is already built, as in jaxfish.LIME(life)."
                )
            return Assumed(self, model, None)
        life = _misspecified(life, errors)
        if not built:
            model = model(life)
        elif hasattr(model, "life"):
            model = dataclasses.replace(model, life=life)
        if not isinstance(model, AbstractModel):
            raise InputError(f"An estimator's function returned {model!r}. Make it return a model.")
        return Assumed(self, model, life)


@dataclasses.dataclass(frozen=True)
class Assumed:
    """An estimator under one life history."""

    estimator: Estimator
    model: AbstractModel
    life: LifeHistory | None

    def score(self, data: Any, labels: Sequence[str]) -> Task[dict[str, Any]]:
        """One row of results, whatever becomes of the fit."""
        if isinstance(self.model, Model) and isinstance(data, StockData):
            data = _plain_arrays(data, self.life)
        problem = Request(self.model, data, self.estimator.fix, self.estimator.start).attempt()
        scores = np.full((len(labels), len(SCORES)), np.nan)
        if isinstance(problem, InputError):
            converged, nll, notes = False, np.nan, [f"This data set could not be fitted. {problem}"]
        else:
            fit = yield from Estimates._fitting(
                problem.for_many({x.partition("[")[0] for x in labels})
            )
            converged, nll, notes = fit.converged, fit.nll, fit.warnings
            for row, label in enumerate(labels):
                try:
                    scores[row] = _scores(fit, label)
                except InputError as error:
                    notes.append(f"This fit does not report {label}. {error}")
        status = {"converged": converged, "nll": nll, "warnings": " ".join(notes)}
        return dict(zip(SCORES, scores.T, strict=True)) | status


def _scores(fit: Estimates, label: str) -> list[Any]:
    """Of the smoothed series, if the model was asked for one."""
    name, index = locate(fit._problem.quantities, label)
    name = f"{name}_smoothed" if f"{name}_smoothed" in fit.estimate else name
    quantity, estimate, se = fit._problem.quantities[name], fit.estimate[name], fit.se[name]
    limits = (*quantity.interval(estimate, se), *quantity.interval(estimate, se, 0.5))
    return [values[index] for values in (estimate, se, *limits)]


def _misspecified(life: LifeHistory, errors: Mapping[str, float]) -> LifeHistory:
    changed = {}
    for name, factor in errors.items():
        if getattr(life, name) is None:
            raise InputError(f"{name} is to be misspecified, but is not set. Give it a value.")
        changed[name] = factor * getattr(life, name)
    if "l50" in changed and life.l95 is not None:
        changed["l95"] = life.l95 + changed["l50"] - life.l50  # the curve moves whole
    return dataclasses.replace(life, **changed)


def _plain_arrays(data: StockData, life: LifeHistory | None) -> dict[str, Any]:
    """A stock's data for a user's own model, which takes only arrays."""
    arrays: dict[str, Any] = {"years": data.years}
    if data.lengths is not None:
        arrays |= {"midpoints": data.lengths.midpoints, "counts": data.lengths.counts}
        if data.lengths.seasons > 1:
            arrays["by_month"] = data.lengths.tallies.sum((0, 1)).swapaxes(0, 1)
    for name, series in (("catch", data.catch), ("index", data.index)):
        arrays[name] = None if series is None else series.reindex(data.years).to_numpy()
    arrays["life"] = life and vars(life)
    return {name: value for name, value in arrays.items() if value is not None}
