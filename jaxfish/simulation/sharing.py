"""Which of a study's cells are padded to the same sizes, so that they share a compilation."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax

from jaxfish.models.common.plan import ArrayPlan, Sizes
from jaxfish.models.common.problem import StockProblem

# Compiling takes about as long as this much more `work` in one cell of 100 replicates. The true
# number of replicates plays no part, so that a study which is extended keeps its rounding.
_WORK_OF_COMPILING = 120


class _Group(NamedTuple):
    cells: list[int]
    sizes: Sizes

    def joined(self, other: "_Group") -> "_Group":
        sizes = {axis: max(size, other.sizes[axis]) for axis, size in self.sizes.items()}
        return _Group(self.cells + other.cells, sizes)

    def work(self, plan: ArrayPlan) -> float:
        return len(self.cells) * plan.work(self.sizes)


def with_shared_sizes(problems: Mapping[int, StockProblem]) -> dict[int, StockProblem]:
    """Return each problem as tight as it can be, unless padding it costs less than compiling it."""
    plans: dict[object, ArrayPlan] = {}
    groups: dict[object, dict[object, _Group]] = {}
    for cell, problem in problems.items():
        assert isinstance(problem.plan, ArrayPlan)
        sizes = problem.plan.sizes(problem.data)
        kind = jax.tree.structure(problem.objective)
        plans[kind] = problem.plan
        alike = groups.setdefault(kind, {})
        alike.setdefault(tuple(sizes.values()), _Group([], sizes)).cells.append(cell)

    return {
        cell: problems[cell].resized(group.sizes)
        for kind, plan in plans.items()
        for group in _merged(plan, list(groups[kind].values()))
        for cell in group.cells
    }


def _merged(plan: ArrayPlan, groups: list[_Group]) -> list[_Group]:
    """Join the two groups that it costs least to join, for as long as that saves time."""

    def extra_work(pair: tuple[_Group, _Group]) -> float:
        first, second = pair
        return first.joined(second).work(plan) - first.work(plan) - second.work(plan)

    while len(groups) > 1:
        pair = min(itertools.combinations(groups, 2), key=extra_work)
        if extra_work(pair) > _WORK_OF_COMPILING:
            break
        groups = [group for group in groups if group not in pair] + [_Group.joined(*pair)]
    return groups
