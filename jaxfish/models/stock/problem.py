"""A `StockModel` joined to its data."""

import dataclasses
import functools
from collections.abc import Mapping

import jax
import numpy as np

from jaxfish.aliases import from_numpy
from jaxfish.data.stock import StockData
from jaxfish.errors import InputError, Message
from jaxfish.inference.distributions.priors import Prior
from jaxfish.inference.model import programs
from jaxfish.inference.model.assumptions import Assumption, leaf_name
from jaxfish.inference.model.parameters import Parameter, Shape
from jaxfish.inference.model.problem import Arrays
from jaxfish.models.common.priors import say_notes, scale_notes, within
from jaxfish.models.common.problem import Placement, StockFunctions, StockProblem
from jaxfish.models.common.series import StockSeries, with_indices
from jaxfish.models.stock.assumptions import Leaves, assumptions_of
from jaxfish.models.stock.fields import numbers_in, options_of, with_numbers
from jaxfish.models.stock.functions import ModelArrays, Step, key_of
from jaxfish.models.stock.model import StockModel
from jaxfish.models.stock.outputs import quantities_of, usual_review
from jaxfish.models.stock.parts import Positive, ProcessError, StockArrays

Declared = Mapping[str, Parameter | Positive | ProcessError]


def problem_of(model: StockModel, data: StockData) -> StockProblem:
    series = model.series(data)
    notes = [*series.notes, *model.check(series), *data._unused(model.title, *model.uses)]
    declared, equations = model.parameters(series), model.equations(series)
    parameters, arrays = _parameters(declared, series), _arrays(equations, series)
    positive = {name: x for name, x in declared.items() if isinstance(x, Positive)}
    priors = {name: x.prior for name, x in positive.items()}
    notes += scale_notes(priors, {n: x.plausible for n, x in positive.items() if x.plausible})
    process = next((n for n, x in declared.items() if isinstance(x, ProcessError)), None)
    step = Step(equations, process, tuple(series.sources))

    shapes: dict[str, Shape] = {}
    if _is_built_in(equations):
        outline = with_numbers(equations, dict.fromkeys(numbers_in(equations)))
        functions = _functions(step, f"{type(equations).__module__} {outline!r} {process}")
    else:
        functions, shapes, doubts = _traced(step, parameters, arrays, series)
        notes += doubts
    quantities = quantities_of(equations, series, parameters, process, shapes)
    quantities |= model.labels(series)

    def review(estimate: Arrays, se: Arrays) -> list[str]:
        found = say_notes(priors, estimate, se) + model.review(series, estimate, se)
        return usual_review(series, estimate, shapes) + found

    others_random = any(x.random for name, x in parameters.items() if name != process)
    own = {"class": type(model).__name__, "options": options_of(model)}
    return StockProblem(
        name=_name_of(model),
        functions=functions,
        data=arrays,
        parameters=parameters,
        quantities=quantities,
        headline=[name for name in model.headline() if name in quantities],
        figures=[name for name in model.figures() if name in quantities],
        assumptions=model.assumptions(series),
        notes=notes,
        known_dense=True,  # a search for a sparse Hessian would take longer than any fit
        review=review,
        as_given=lambda new: with_indices(data, series, new.data.log_index),
        target_accept=model.target_accept,
        inputs=functools.partial(_inputs, model, data, series, positive),
        data_terms=series.index_term(),
        redraws_all=not others_random or equations._defines("redraw"),
        saves_model=_is_built_in(model),
        own_model=None if _is_built_in(model) else own,
        later_catch=0.0,
        series=series,
        placements={
            "catch": Placement("data.data.catch", series.years),
            "index": Placement(
                "data.data.log_index", series.years, sources=series.sources, logged=True
            ),
        },
    )


def _is_built_in(model: StockModel) -> bool:
    return type(model).__module__.startswith("jaxfish.models.")


def _name_of(model: StockModel) -> str:
    from jaxfish.models.registry import MODELS  # whose models need this module

    return next((n for n, kind in MODELS.items() if kind is type(model)), type(model).__name__)


def _parameters(declared: Declared, series: StockSeries) -> dict[str, Parameter]:
    parameters, first = {}, series.years == series.years[0]
    for name, each in declared.items():
        if name == "year" or (name == "shocks" and not isinstance(each, ProcessError)):
            raise InputError(f"StockModel has its own use for p['{name}']. Rename that parameter.")
        match each:
            case Positive():
                parameters[f"log_{name}"] = each._logarithm()
            case ProcessError() if np.array_equal(each.years, series.years):
                parameters[name] = Parameter(0.0 * first, each.integrated, held=first)
            case Parameter(prior=Prior() as prior):
                start = np.where(each.held, each.start, within(prior, each.start))
                parameters[name] = dataclasses.replace(each, start=start)
            case Parameter(prior=None):
                parameters[name] = dataclasses.replace(each, start=np.asarray(each.start, float))
            case _:
                raise InputError(
                    f"The parameter '{name}' is {each!r}. Give a jaxfish.Parameter(start), a "
                    "jaxfish.Positive(start) or a jaxfish.ProcessError(data.years), with any "
                    "prior from jaxfish.priors."
                )
    if sum(isinstance(each, ProcessError) for each in declared.values()) > 1:
        raise InputError("begin_year takes one shock a year. Declare only one ProcessError.")
    return parameters


def _arrays(equations: StockModel, series: StockSeries) -> ModelArrays:
    seen = ~np.isnan(series.indices)
    by_name: dict[str, jax.typing.ArrayLike] = {
        "years": series.years,
        "catch": np.nan_to_num(series.catch),
        "catch_known": ~np.isnan(series.catch),
        "log_index": np.log(np.where(seen, series.indices, 1)),
        "seen": seen,
        "index_se": series.errors,
    }
    options = {key_of(place): value for place, value in numbers_in(equations).items()}
    return from_numpy(ModelArrays, options, from_numpy(StockArrays, **by_name))


def _functions(step: Step, cache_id: str | tuple[int, str]) -> StockFunctions:
    return StockFunctions(
        cache_id,
        step.nll,
        step.derived,
        simulate=step.simulate,
        projection=step.projection,
        spr_and_yield=step.spr_and_yield if step.equations._defines("per_recruit") else None,
    )


def _traced(
    step: Step, parameters: Mapping[str, Parameter], arrays: ModelArrays, series: StockSeries
) -> tuple[StockFunctions, dict[str, Shape], list[Message]]:
    """A user's functions, told apart by their trace; the shapes of what they report; and doubts."""
    start = {name: parameter.start for name, parameter in parameters.items()}
    trace = programs.Trace.of(step.every_method, start, arrays)
    functions = _functions(step, (id(type(step.equations)), trace.digest))
    functions = dataclasses.replace(functions, setup=trace.guard)
    shapes = {name: x.shape for name, x in trace.shapes[1].items()}
    functions, doubts = trace.prepare(functions, start, arrays)
    if np.isnan(series.indices).all():
        text = "There is no index, so the results only restate the priors. Add one."
        doubts.append(Message.caution("no_index", text))
    elif np.isnan(series.catch[-1]):
        text = (
            f"The catch of {series.years[-1]} is not known, so that year's index is predicted as "
            "if nothing were caught. Add the catch, unless the index is from the year's start."
        )
        doubts.append(Message.caution("last_catch_unknown", text))
    if series.errors.any() and "sigma_index" in shapes and "log_sigma_index" not in parameters:
        text = "observe gives no sd, so index_se is left out. Give one, to use it."
        doubts.append(Message.caution("index_se_unused", text))
    return functions, shapes, doubts


def _inputs(
    model: StockModel, data: StockData, series: StockSeries, positive: Mapping[str, Positive]
) -> dict[str, Assumption]:
    # Aligning the data is slow, and few options change them.
    nudged = {p: x * 1.001 for p, x in numbers_in(model).items() if np.result_type(x).kind == "f"}
    moves_catch = not np.array_equal(
        with_numbers(model, nudged).series(data).catch, series.catch, equal_nan=True
    )

    def leaves(changed: StockModel) -> Leaves:
        aligned = changed.series(data) if moves_catch else series
        parameters = _parameters(changed.parameters(aligned), aligned)
        parts = {
            "data": _arrays(changed.equations(aligned), aligned),
            "held": {name: np.multiply(x.start, x.held) for name, x in parameters.items()},
            "priors": {name: x.prior for name, x in parameters.items()},
        }
        return {leaf_name(p): np.asarray(x, float) for p, x in jax.tree.leaves_with_path(parts)}

    held = {n: float(x.prior) for n, x in positive.items() if isinstance(x.prior, int | float)}
    return assumptions_of(model, held, leaves)
