"""Which of a study's cells are padded to the same sizes, so that they share a compilation."""

from collections.abc import Mapping
from typing import TypeVar

import jax

from jaxfish.models.common.plan import ArrayPlan, Sizes
from jaxfish.models.common.problem import StockProblem

K = TypeVar("K")

# A fit's time goes roughly as its number of ages. Compiling takes as long as this many ages more
# would add to one cell of the usual 100 replicates. The true number of replicates plays no part,
# so that a study which is extended goes on with the same rounding.
_AGES_IN_A_COMPILATION = 60


def with_shared_sizes(problems: Mapping[K, StockProblem]) -> dict[K, StockProblem]:
    """Return each problem as tight as it can be, unless padding it costs less than compiling it."""
    kinds: dict[object, dict[K, Sizes]] = {}
    for key, problem in problems.items():
        assert isinstance(problem.plan, ArrayPlan)
        sizes = problem.plan.sizes(problem.data)
        kinds.setdefault(jax.tree.structure(problem.objective), {})[key] = sizes

    resized: dict[K, StockProblem] = {}
    for needs in kinds.values():
        for group in _groups({key: sizes.get("age", 0) for key, sizes in needs.items()}):
            common = {axis: max(needs[key][axis] for key in group) for axis in needs[group[0]]}
            resized |= {key: problems[key].resized(common) for key in group}
    return resized


def _groups(ages: Mapping[K, int]) -> list[list[K]]:
    """Return the cells in groups, from the longest-lived down."""
    groups: list[list[K]] = []
    for count in sorted(set(ages.values()), reverse=True):
        cells = [key for key in ages if ages[key] == count]
        if groups and len(cells) * (ages[groups[-1][0]] - count) < _AGES_IN_A_COMPILATION:
            groups[-1] += cells
        else:
            groups.append(cells)
    return groups
