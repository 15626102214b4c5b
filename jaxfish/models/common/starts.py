"""Giving an objective the starts, bounds and priors that a plan finds for new values.

This is the part of `lay_out` that depends on numbers. Which slots are free, held or shared was
settled on the host, and stays so.
"""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import numpy as np

from jaxfish.inference.backends import Array, namespace, totals
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.parameters import Block, Parameter, corner, pad
from jaxfish.inference.model.problem import Problem
from jaxfish.models.common.priors import within


class Starts(eqx.Module):
    follows: dict[str, Array]  # by parameter, the elements whose start the plan decides
    afresh: bool = eqx.field(static=True)  # whether free elements, and their bounds, follow

    @classmethod
    def of(cls, problem: Problem, afresh: bool, held_too: bool) -> "Starts":
        """Find the elements that follow. None that the user gave in `fix` or `start` does."""
        fix = problem.request.fix or {}
        started = problem.request.start or {}
        follows = {}
        for block in (problem.objective.fixed, problem.objective.random):
            for name, free in _estimated(block).items():
                parameter = problem.parameters[name]
                shape = np.shape(parameter.start)
                held_by_model = parameter.held & np.isnan(fix.get(name, np.full(shape, np.nan)))
                chosen = free[corner(shape)] & (afresh and name not in started)
                follows[name] = pad(chosen | (held_by_model & held_too), free.shape, False)
        return cls(follows, afresh)

    def apply(self, objective: Objective, declared: Mapping[str, Parameter]) -> Objective:
        """Return the objective with what these parameters declare."""
        priors = objective.priors | {n: x.prior for n, x in declared.items() if x.prior is not None}
        declared = {n: dataclasses.replace(x, prior=priors.get(n)) for n, x in declared.items()}
        fixed = self._applied(objective.fixed, declared)
        random = self._applied(objective.random, declared)
        return dataclasses.replace(objective, fixed=fixed, random=random, priors=priors)

    def _applied(self, block: Block, declared: Mapping[str, Parameter]) -> Block:
        estimated = _estimated(block)
        own = {n: _under_prior(x, estimated[n]) for n, x in declared.items() if n in estimated}
        if not own:
            return block

        def column(field: str, chosen: Mapping[str, Array]) -> Array:
            arrays = block.split(getattr(block, field))
            for name, parameter in own.items():
                new = getattr(parameter, field)
                xp = namespace(chosen[name], new, arrays[name])
                arrays[name] = xp.where(chosen[name], new, arrays[name])
            return _joined(arrays)

        start = column("start", self.follows)
        if block.source is not None:  # shared elements start from their mean
            follows = _joined({name: 1.0 * self.follows[name] for name in estimated})
            count = totals(follows, block.source, block.size)[block.source]
            total = totals(follows * start, block.source, block.size)[block.source]
            start = namespace(total).where(count > 0, total / count.clip(min=1), start)
        if not self.afresh:
            return dataclasses.replace(block, start=start)
        lower = column("lower", estimated)
        upper = column("upper", estimated)
        return dataclasses.replace(block, start=start, lower=lower, upper=upper)


def _estimated(block: Block) -> dict[str, Array]:
    """Return, by parameter, the elements that are free or share a free one's value."""
    return block.split(block.free if block.source is None else block.free[block.source])


def _under_prior(parameter: Parameter, estimated: Array) -> Parameter:
    """Return the parameter with its start and its bounds inside the range of its prior."""
    prior = parameter.prior
    if prior is None:
        return parameter
    xp = namespace(estimated, prior, parameter.start, parameter.lower, parameter.upper)
    start = xp.where(estimated, within(prior, parameter.start), parameter.start)
    if parameter.random:
        return dataclasses.replace(parameter, start=start)
    lower = xp.maximum(parameter.lower, prior.support[0])
    upper = xp.minimum(parameter.upper, prior.support[1])
    return dataclasses.replace(parameter, start=start, lower=lower, upper=upper)


def _joined(arrays: Mapping[str, Array]) -> Array:
    return namespace(arrays).concatenate([array.ravel() for array in arrays.values()])
