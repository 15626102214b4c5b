"""From new values of a fit's inputs and data to new leaves of its objective, under `jit`.

A model lays out its arrays in NumPy, which JAX cannot trace. So each change is replayed here, and
the replay is checked once against the model's own layout of slightly different values.
"""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree, Scalar

from jaxfish.analysis.sensitivity import matching
from jaxfish.data.lengths import Lengths
from jaxfish.errors import InputError, quietly, require_known
from jaxfish.inference.model.assumptions import Assumption, Move, leaves_of, replaced
from jaxfish.inference.model.given_data import as_arrays
from jaxfish.inference.model.problem import Problem, Request
from jaxfish.models.common.problem import Placement, StockProblem

Leaves = dict[str, PyTree]

_NUDGE, _AGREE = 1e-3, 1e-8  # a curved layout would miss by about the square of the nudge


class Change(abc.ABC):
    """One argument of the function that `as_function` returns."""

    name: str
    value: PyTree  # as in the fit

    @abc.abstractmethod
    def apply(self, leaves: Leaves, value: PyTree) -> Leaves:
        """Those of `leaves` that this value changes."""

    def allows(self, value: PyTree) -> Scalar | bool:
        return True

    def checked(self, value: PyTree) -> PyTree:
        array = value if isinstance(value, jax.Array) else _array(self.name, value)
        if array.shape != np.shape(self.value):
            raise InputError(
                f"{self.name} has shape {array.shape}. Give it shape {np.shape(self.value)}, as in "
                "the fit. For many values at once, use jax.vmap."
            )
        return array.astype(float)

    def nudged(self, request: Request, sign: int) -> tuple[Request, PyTree]:
        """The request with a slightly different value, and that value."""
        return request, self.value


class Changes:
    """The changes that some names stand for."""

    def __init__(self, problem: Problem, names: tuple[str, ...]) -> None:
        self._base = _leaves(problem)
        self._changes = {name: _change(problem, self._base, name) for name in names}
        if names and not problem.takes_any_data:
            with jax.ensure_compile_time_eval():
                self._require_faithful(problem.request)
        self._objective = problem.objective

    def checked(self, values: Mapping[str, PyTree]) -> dict[str, PyTree]:
        return {name: change.checked(values[name]) for name, change in self._changes.items()}

    def leaves(self, values: Mapping[str, PyTree]) -> tuple[Leaves, Scalar]:
        """By their names in the objective; and whether the fit can take these values."""
        leaves, allowed = self._applied(values), jnp.asarray(True)
        for name, change in self._changes.items():
            allowed &= change.allows(values[name])
        for kind in ("fixed", "random"):
            names = [f"held.{name}" for name, _ in getattr(self._objective, kind).shapes]
            if leaves.keys() & names:
                parts = (leaves.pop(name, self._base[name]) for name in names)
                leaves[f"{kind}.start"] = jnp.concatenate([jnp.ravel(x) for x in parts])
        return leaves, allowed

    def _applied(self, values: Mapping[str, PyTree]) -> Leaves:
        leaves: Leaves = {}
        for name, change in self._changes.items():
            leaves |= change.apply(self._base | leaves, values[name])
        return leaves

    def _require_faithful(self, request: Request) -> None:
        for sign in (-1, 1):
            changed, values = request, {}
            with contextlib.suppress(InputError):
                for name, change in self._changes.items():
                    changed, values[name] = change.nudged(changed, sign)
                if _agree(self._base, self._applied(values), _rebuilt(changed)):
                    return
        raise InputError(
            f"as_function cannot follow how this model uses {', '.join(self._changes)}. Change "
            "fewer of them at once, or refit with jaxfish.scenarios."
        )


@dataclasses.dataclass
class _Input(Change):
    """An assumed number; or several, as "m" stands for both sexes'."""

    name: str
    request: Request
    assumptions: list[Assumption]
    logged: set[str]  # the leaves that go as its logarithm

    def __post_init__(self) -> None:
        self.value = self.assumptions[0].value

    def apply(self, leaves: Leaves, value: Scalar) -> Leaves:
        changed: Leaves = {}
        for each in self.assumptions:
            for leaf, where, rate in each.moves:
                logged = leaf in self.logged
                step = each.value * jnp.log(value / each.value) if logged else value - each.value
                old = jnp.asarray(changed.get(leaf, leaves[leaf]), float)
                changed[leaf] = old.at[where].add(rate * step)
        return changed

    def checked(self, value: PyTree) -> PyTree:
        value = super().checked(value)
        if not isinstance(value, jax.core.Tracer) and self.request.model is not None:
            _with_input(self.request, self.assumptions, float(value))  # for the model's own checks
        return value

    def nudged(self, request: Request, sign: int) -> tuple[Request, PyTree]:
        if any(each.place is None for each in self.assumptions):  # a leaf itself
            return request, self.value
        value = self.value + sign * _NUDGE * (abs(self.value) or 1)
        return _with_input(request, self.assumptions, value), value


@dataclasses.dataclass
class _Entry(Change):
    """A part of the data of a user's own model, which reaches the objective as it is."""

    name: str
    value: PyTree
    prefix: str

    def apply(self, leaves: Leaves, value: PyTree) -> Leaves:
        return {f"{self.prefix}.{n}".removesuffix("."): x for n, x in leaves_of(value).items()}

    def checked(self, value: PyTree) -> PyTree:
        value = as_arrays(value)
        if (found := jax.tree.map(np.shape, value)) != (old := jax.tree.map(np.shape, self.value)):
            raise InputError(
                f"{self.name} has shape {found}. Give it shape {old}, as in the fit. For many "
                "values at once, use jax.vmap."
            )
        return jax.tree.map(lambda x, old: x.astype(jnp.result_type(x, old)), value, self.value)


class _Observed(Change):
    """A stock's lengths, catch or index. The years that have data must stay the same."""

    def __init__(self, name: str, given: PyTree, placement: Placement, leaf: np.ndarray) -> None:
        self.name, self._given, self._placement = name, given, placement
        slots = np.arange(leaf.size).reshape(leaf.shape)
        if isinstance(given, Lengths):
            slots = _along(slots, -1, placement.midpoints, given.midpoints)
            slots = _along(slots, -2, placement.years, given.years)
            self._slots = slots.squeeze(tuple(np.flatnonzero(np.equal(slots.shape[:-2], 1))))
            whole = given.counts if self._slots.ndim == 2 else np.append(leaf, 0)[self._slots]
            self.value = np.asarray(whole, float)
        else:
            table, rows = pd.DataFrame(given), slots.reshape(-1, leaf.shape[-1])
            chosen = [placement.sources.index(str(n)) if len(rows) > 1 else 0 for n in table]
            self._slots = _along(
                rows[chosen], -1, placement.years, table.index.to_numpy()
            ).T.reshape(given.shape)
            self.value = given.to_numpy(float)
        self._used = self._slots >= 0
        self._used &= np.append(np.broadcast_to(placement.kept, leaf.shape), False)[self._slots]
        self._used &= isinstance(given, Lengths) or self.value > 0

    def apply(self, leaves: Leaves, value: Array) -> Leaves:
        old, new = self.value[self._used], jnp.asarray(value)[self._used]
        step = jnp.log(new / old) if self._placement.logged else new - old
        leaf = jnp.asarray(leaves[self._placement.leaf], float)
        flat = leaf.ravel().at[self._slots[self._used]].add(step)
        return {self._placement.leaf: flat.reshape(leaf.shape)}

    def allows(self, value: PyTree) -> Scalar:
        old, new = self.value > 0, value > 0
        same = old.any(-1) == new.any(-1) if isinstance(self._given, Lengths) else old == new
        return same.all() & ~(value < 0).any()

    def checked(self, value: PyTree) -> PyTree:
        labelled = isinstance(value, pd.Series | pd.DataFrame | Lengths)
        if labelled and _labels(value) != _labels(self._given):
            raise InputError(f"Give {self.name} for the same years and columns as the fit's.")
        value = super().checked(value.counts if isinstance(value, Lengths) else value)
        if isinstance(value, np.ndarray) and not self.allows(value):
            raise InputError(
                f"The new {self.name} must be above 0 in the same years as the fit's, and nowhere "
                "negative. For other years of data, make a new fit."
            )
        return value

    def nudged(self, request: Request, sign: int) -> tuple[Request, PyTree]:
        lengths = isinstance(self._given, Lengths)
        shape = self.value.shape[-2:] if lengths else self.value.shape
        factors = 1 + sign * _NUDGE * np.random.default_rng(0).uniform(size=shape)
        if lengths:
            new = dataclasses.replace(self._given, tallies=self._given.tallies * factors)
        else:
            new = self._given * factors
        return request._replace(data=request.data._with(**{self.name: new})), self.value * factors


def _change(problem: Problem, base: Leaves, name: str) -> Change:
    data, placements = problem.data, getattr(problem, "placements", {})
    parts = [n for n in placements if getattr(problem.request.data, n) is not None]
    if isinstance(problem, StockProblem) and name in parts:
        placement = placements[name]
        return _Observed(name, getattr(problem.request.data, name), placement, base[placement.leaf])
    if problem.takes_any_data:
        entries = {str(key): (x, f"data.{key}") for key, x in _entries(data)}
        entries, parts = {"data": (data, "data")} | entries, [*entries] or ["data"]
        if name in entries:
            change = _Entry(name, *entries[name])
            _require_same_pattern(problem, name, change.apply(base, change.value))
            return change

    inputs = problem.all_inputs([name.partition("[")[0]])
    if not any(name in (n, n.partition("[")[0]) for n in inputs):
        require_known("input", [name], [*parts, *inputs][:100])
    assumptions = [inputs[found] for found in matching(name, inputs)]
    if len({each.value for each in assumptions}) > 1:
        first = matching(name, inputs)[0]
        raise InputError(f"{name} has several values. Name one, as in solve(**{{'{first}': ...}}).")
    moves = [move for each in assumptions for move in each.moves]
    _require_same_pattern(problem, name, {move.leaf: move for move in moves})
    _require_unshared(problem, name, moves)
    if problem.takes_any_data:
        return _Input(name, Request(None, None), assumptions, set())
    return _Input(name, problem.request, assumptions, _logged(problem.request, base, assumptions))


def _entries(data: PyTree) -> Iterator[tuple[object, PyTree]]:
    return iter((data if isinstance(data, Mapping) else getattr(data, "_asdict", dict)()).items())


def _require_same_pattern(problem: Problem, name: str, leaves: Mapping[str, object]) -> None:
    if leaves.keys() & problem.objective.reach.rests_on:
        raise InputError(
            f"{name} decides which random effects are linked, so cannot change within a compiled "
            "fit. Use jaxfish.fit_many for such data sets."
        )


def _require_unshared(problem: Problem, name: str, moves: list[Move]) -> None:
    """Only the first of a group of shared elements is ever read."""
    for block in (problem.objective.fixed, problem.objective.random):
        slots = {f"held.{n}": x for n, x in block.split(np.arange(block.size)).items()}
        moved = [x for m in moves if m.leaf in slots for x in np.ravel(slots[m.leaf][m.where])]
        if block.source is not None and not set(block.source[moved]) <= set(moved):
            raise InputError(f"{name} shares its value with an earlier element. Name that one.")


def _logged(request: Request, base: Leaves, assumptions: list[Assumption]) -> set[str]:
    """The leaves that a nudge moves more nearly as a logarithm than as a straight line."""
    old = assumptions[0].value
    if old <= 0 or any(each.place is None for each in assumptions):
        return set()

    def is_logged(move: Move, new: float, found: Leaves) -> bool:
        step = np.asarray(found[move.leaf])[move.where] - np.asarray(base[move.leaf])[move.where]
        return np.allclose(step, move.rate * old * np.log(new / old), 1e-5, 1e-14)

    for new in old * (1 + _NUDGE * np.array([-1, 1])):
        with contextlib.suppress(InputError, ValueError):  # out of range, or of another shape
            found = _rebuilt(_with_input(request, assumptions, new))
            return {m.leaf for each in assumptions for m in each.moves if is_logged(m, new, found)}
    return set()


def _with_input(request: Request, assumptions: list[Assumption], value: float) -> Request:
    for each in assumptions:
        if each.place is not None:
            request = replaced(request, each.place, np.log(value) if each.logged else float(value))
    return request


def _leaves(problem: Problem) -> Leaves:
    objective = problem.objective
    blocks = (objective.fixed, objective.random)
    held = {f"held.{n}": x for block in blocks for n, x in block.split(block.start).items()}
    return leaves_of(objective) | held


def _rebuilt(request: Request) -> Leaves:
    with quietly():
        return _leaves(request.build_problem())


def _agree(base: Leaves, replayed: Leaves, rebuilt: Leaves) -> bool:
    """Whole numbers, starts, bounds and default priors may differ: a refit keeps the fit's."""

    def same(name: str) -> bool:
        ours, theirs = np.asarray(replayed.get(name, base[name])), np.asarray(rebuilt[name])
        if ours.shape != theirs.shape:
            return False
        counted = ours != base[name] if name.startswith("held.") else theirs.dtype.kind == "f"
        return bool((np.isclose(ours, theirs, _AGREE, 1e-10, True) | ~np.asarray(counted)).all())

    names = {name for name in base if name.startswith("data.")} | replayed.keys()
    return names <= rebuilt.keys() and all(map(same, names))


def _along(slots: np.ndarray, axis: int, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`slots` at the `wanted` labels of an axis; −1 at those that the model does not have."""
    places = pd.Index(np.round(known, 8)).get_indexer(pd.Index(np.round(wanted, 8)))
    found = np.moveaxis(slots, axis, -1)[..., places]
    return np.moveaxis(np.where(places < 0, -1, found), -1, axis)


def _labels(data: pd.Series | pd.DataFrame | Lengths) -> list[list[object]]:
    if isinstance(data, Lengths):
        return [data.years.tolist(), data.midpoints.tolist()]
    return [axis.tolist() for axis in data.axes]


def _array(name: str, value: object) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give numbers.") from None
