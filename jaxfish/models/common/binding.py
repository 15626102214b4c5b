"""`bind`: from new numbers and observations to a model's objective, as a pure function.

Sensitivity differentiates it, `as_function` and `as_simulator` expose it, and studies and closed
loops compile it. With plain arrays it runs in NumPy, and compiles nothing.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree

from jaxfish.inference.backends import Array, constant, log, updated
from jaxfish.inference.model.assumptions import Assumption
from jaxfish.inference.model.objective import Objective
from jaxfish.inference.model.problem import Problem
from jaxfish.inference.trees import changes_in, leaves_of, with_leaves
from jaxfish.models.common.numbers import Numbers, numbers_at
from jaxfish.models.common.placement import Slots
from jaxfish.models.common.plan import Plan
from jaxfish.models.common.problem import StockProblem
from jaxfish.models.common.starts import Starts


class Inputs(NamedTuple):
    """New values of some of a fit's assumptions, and the model that they belong to."""

    model: Any = None
    values: Sequence[tuple[Assumption, Array]] = ()

    def numbers(self) -> Numbers:
        """Return the model's own numbers among them, by their places in it."""
        own = [(each.place[1:], x) for each, x in self.values if each.place and not each.leaf]
        return numbers_at(self.model, own)


class Effect(NamedTuple):
    """The derivative by an input of some elements of one of the objective's leaves."""

    leaf: str
    where: tuple[Array, ...]  # an index that gives a vector of them
    rates: np.ndarray


class Binding(eqx.Module):
    """An objective, and all that it takes to give it other numbers and observations."""

    objective: Objective
    plan: Plan | None  # None for a `Model`, whose data reach its objective as they are
    parts: dict[str, Slots]
    starts: Starts

    @property
    def cacheable(self) -> bool:
        return self.objective.cacheable

    @property
    def built_in(self) -> bool:
        return self.objective.built_in

    @classmethod
    def of(
        cls, problem: Problem, parts: Mapping[str, Slots] | None = None, *, afresh: bool = False
    ) -> "Binding":
        """Prepare to change a problem.

        If it starts `afresh`, then its starts, bounds and default priors follow the new values, as
        they would in a new fit. Otherwise they stay as they are.
        """
        plan = problem.plan if isinstance(problem, StockProblem) else None
        starts = Starts.of(problem, afresh, held_too=plan is not None and plan.sets_held_values)
        return cls(problem.objective, plan, dict(parts or {}), starts)

    def bind(self, observations: Mapping[str, Array], inputs: Inputs | None = None) -> Objective:
        """Return the objective for these values. Whatever is left out stays as it was planned."""
        inputs = inputs or Inputs()
        objective = self.objective
        if self.plan is not None:
            objective = self._laid_out(self.plan, observations, inputs)
        for assumption, value in inputs.values:
            if assumption.leaf is not None:
                leaf, index = element_of(objective, assumption)
                new = log(value) if assumption.logged else value
                array = updated(leaves_of(objective)[leaf], index, new)
                objective = with_leaves(objective, {leaf: array})
        return objective

    def allows(self, observations: Mapping[str, Array]) -> Array:
        """Return whether the observations have the gaps that were planned for."""
        allowed: Array = np.True_
        for name, values in observations.items():
            allowed = allowed & self.parts[name].allows(constant(values))
        return allowed

    def effects(self, model: Any, assumption: Assumption) -> list[Effect]:
        """Return the derivative of `bind` by one input, wherever that is not 0."""
        if assumption.leaf is not None:  # a user's data may have thousands, so spare the tracing
            leaf, index = element_of(self.objective, assumption)
            rate = 1 / assumption.value if assumption.logged else 1.0
            return [Effect(leaf, (*index, None), np.array([rate]))]

        def bound(value: Array) -> Objective:
            return self.bind({}, Inputs(model, [(assumption, value)]))

        effects = []
        for leaf, change in changes_in(bound, assumption.value).items():
            where = np.nonzero(change) if change.ndim else (None,)
            if change.any():
                effects.append(Effect(leaf, where, change[where]))
        return effects

    def _laid_out(self, plan: Plan, observations: Mapping[str, Array], inputs: Inputs) -> Objective:
        model = inputs.model
        numbers = inputs.numbers()
        planned = self.objective.data
        placed = {name: (self.parts[name], values) for name, values in observations.items()}
        arrays: PyTree = plan.arrays(model, numbers, planned, placed)
        objective = dataclasses.replace(self.objective, data=arrays)
        if self.starts.afresh:
            return self.starts.apply(objective, plan.parameters(model, numbers, arrays))
        if numbers and plan.sets_held_values:
            as_observed = plan.arrays(model, numbers, planned, {}) if placed else arrays
            return self.starts.apply(objective, plan.parameters(model, numbers, as_observed))
        return objective


def element_of(objective: Objective, assumption: Assumption) -> tuple[str, tuple[int, ...]]:
    """Return the leaf and the index of an input that is an element of the objective.

    For a held parameter that is a slot of its block. Shared elements all have their group's first.
    """
    assert assumption.leaf is not None
    for kind, block in (("fixed", objective.fixed), ("random", objective.random)):
        slots = block.split(np.arange(block.size) if block.source is None else block.source)
        for name, own in slots.items():
            if assumption.leaf == f"held.{name}":
                return f"{kind}.start", (int(own[assumption.element]),)
    return assumption.leaf, assumption.element
